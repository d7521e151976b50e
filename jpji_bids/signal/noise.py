"""The temporal covariance of the noise in cleaned data.

Order criteria count every direction that stands above an equal noise floor. Noise that is
autocorrelated, louder in one run, or cut out of a cleaned run has no equal floor until it is whitened.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space, orth
from scipy.optimize import minimize_scalar
from scipy.sparse import csr_array, diags_array

from jpji_bids.decomposition.order.band import filtered_noise, has_no_empty_directions
from jpji_bids.decomposition.reduction import whitener
from jpji_bids.parallel.threads import map_on_spare_cores
from jpji_bids.signal.cleaning import COLLINEAR, regress_out

AUTOCORRELATION_RANGE = (-0.5, 0.9)
FEWEST_FOR_A_FIT = 16
NEGLIGIBLE = 1e-3  # of the variance of denoised data: the directions that hold no more were cleaned away
# The fit's time grows with the cube of the volumes, so it starts on pieces of at least this many.
PIECE_VOLUMES = 400
NEAR = 0.003  # the pieces' autocorrelation will do if it is this close to the whole run's


@dataclass(frozen=True)
class Noise:
    """Of one run. `without(removed, whitening @ data)` has unit white noise."""

    covariance: np.ndarray
    whitening: np.ndarray | csr_array
    removed: np.ndarray  # orthonormal columns: what cleaning took, as the whitening leaves it
    filtered: bool

    def whitener(self, rows: np.ndarray) -> np.ndarray:
        """As one matrix, for the chosen rows of the run."""
        if not rows.all():
            return whitener(self.covariance[np.ix_(rows, rows)])
        return self.whitened(np.eye(len(rows)))

    def whitened(self, matrix: np.ndarray) -> np.ndarray:
        return regress_out(self.removed, self.whitening @ matrix)


@dataclass(frozen=True)
class Stretch:
    """Successive rows of a cleaned run."""

    covariance: np.ndarray
    removed: np.ndarray  # orthonormal columns: the time courses that cleaning took
    volumes: np.ndarray  # the rows' indices in the run, which have gaps after scrubbing
    denoised: bool = False  # by another pipeline, which does not say which time courses it took

    def pieces(self) -> list["Stretch"]:
        """Each loses as many dimensions to the cleaning as the whole, so it must have many more."""
        count = len(self.volumes) // max(PIECE_VOLUMES, 4 * self.removed.shape[1])
        if count < 2:
            return [self]
        return [
            Stretch(
                self.covariance[np.ix_(rows, rows)], orth(self.removed[rows], COLLINEAR), self.volumes[rows]
            )
            for rows in np.array_split(np.arange(len(self.volumes)), count)
        ]

    def whitening(self, autocorrelation: float) -> tuple[csr_array, np.ndarray]:
        """Each volume less what the last one predicts of it, and what that makes of `removed`."""
        memory = np.append(0, autocorrelation ** np.diff(self.volumes))
        gain = 1 / np.sqrt(1 - memory**2)
        matrix = diags_array([gain, -(gain * memory)[1:]], offsets=[0, -1], format="csr")
        return matrix, np.linalg.qr(matrix @ self.removed)[0]

    def spectrum(self, autocorrelation: float) -> np.ndarray:
        """The rising variances of the data, once AR(1) noise of this kind is whitened."""
        matrix, removed = self.whitening(autocorrelation)
        white = regress_out(removed, matrix @ regress_out(removed, matrix @ self.covariance).T)
        values = np.linalg.eigvalsh(white)[removed.shape[1] :]
        return np.maximum(values, 1e-12 * values[-1])


def fit_noise(run: Stretch) -> Noise:
    if run.denoised:
        variances, axes = np.linalg.eigh(run.covariance)
        run = replace(run, removed=axes[:, np.cumsum(variances) < NEGLIGIBLE * variances.sum()])
    pieces = run.pieces()
    if not all(has_no_empty_directions(own.spectrum(0), len(own.volumes)) for own in pieces):
        band = filtered_noise(run.covariance, null_space(run.removed.T), run.volumes, run.denoised)
        if band is not None:
            matrix = whitener(band)
            return Noise(band, matrix, np.empty((len(matrix), 0)), filtered=True)
    if len(pieces) > 1:
        # Their guess is off if there are so many sources that these reach into a piece's weaker half.
        guess = flattest_autocorrelation(pieces)
        spectra = [run.spectrum(guess), *map_on_spare_cores(run.spectrum, [guess - NEAR, guess + NEAR])]
        if np.argmin([unevenness(own) for own in spectra]) == 0:
            return autoregressive_noise(run, guess, np.median(spectra[0]))
    enough = len(run.volumes) - run.removed.shape[1] >= FEWEST_FOR_A_FIT
    best = flattest_autocorrelation([run]) if enough else 0.0
    return autoregressive_noise(run, best, np.median(run.spectrum(best)))


def unevenness(spectrum: np.ndarray) -> float:
    """Of the weaker half, which is taken for noise."""
    return float(np.log(spectrum[: len(spectrum) // 2]).var())


def flattest_autocorrelation(pieces: list[Stretch]) -> float:
    """That of the AR(1) noise which leaves the spectra least uneven."""

    def cost(autocorrelation: float) -> float:
        return float(
            np.mean(map_on_spare_cores(lambda own: unevenness(own.spectrum(autocorrelation)), pieces))
        )

    return minimize_scalar(cost, bounds=AUTOCORRELATION_RANGE, options={"xatol": 1e-3}).x


def autoregressive_noise(run: Stretch, autocorrelation: float, level: float) -> Noise:
    lags = np.abs(run.volumes[:, None] - run.volumes)
    uncleaned = (level * autocorrelation ** np.arange(lags.max() + 1))[lags]
    matrix, removed = run.whitening(autocorrelation)
    covariance = regress_out(run.removed, regress_out(run.removed, uncleaned).T)
    return Noise(covariance, matrix / np.sqrt(level), removed, filtered=False)
