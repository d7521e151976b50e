"""The temporal covariance of the noise in a cleaned run, as a matrix that whitens it.

Order criteria count every direction that stands above an equal noise floor. Noise that is autocorrelated,
louder in one run, or cut out of a cleaned run has no equal floor until it is whitened. The noise is taken to
be AR(1), unless the data were filtered in time. Then its spectrum is estimated, within the pass band.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.fft import dct
from scipy.linalg import orth, pinvh, solve_banded
from scipy.ndimage import uniform_filter1d
from scipy.optimize import minimize_scalar
from scipy.sparse import csr_array, diags_array

from jpji_bids.decomposition.order import SIGNAL_TO_FLOOR
from jpji_bids.decomposition.reduction import principal_axes, singular_axes
from jpji_bids.parallel.threads import map_on_spare_cores
from jpji_bids.signal.cleaning import COLLINEAR, regress_out

AUTOCORRELATION_RANGE = (-0.5, 0.9)
FEWEST_TO_FIT = 16  # dimensions
NEGLIGIBLE = 1e-3  # of the variance of denoised data: the directions that hold no more were cleaned away
REMNANT_NOISE = 0.5  # of the tenth percentile of the variances; sampling spreads them less
NULL_NOISE = 1e-4  # of the largest variance of the noise
# The fit's time grows with the cube of the volumes, so it starts on segments of at least this many.
SEGMENT_VOLUMES = 400
SEGMENT_TOLERANCE = 0.003  # their autocorrelation will do if it is this close to the whole run's

SPECTRUM_ITERATIONS = 12
SPECTRUM_SMOOTHING = 5  # frequencies that are averaged
# Data were filtered if a quarter of the frequencies have less than this share of the band's noise,
STOP_BAND = 0.01
# or of its leverage among the data's dimensions, as a sharp filter leaves none for them.
STOP_BAND_LEVERAGE = 0.3
PASS_BAND = 0.15  # the least share of the noise there
MOST_NOISE_FREE = 40  # dimensions; only simulations lack noise, and they have fewer sources


@dataclass(frozen=True)
class Noise:
    """Of one run. `regress_out(removed, whitening @ data)` has unit white noise."""

    whitening: np.ndarray | csr_array  # dimensions x volumes
    removed: np.ndarray  # orthonormal columns: what cleaning took, as the whitening leaves it
    filtered: bool

    def whitened(self, matrix: np.ndarray) -> np.ndarray:
        """From volumes x anything to dimensions x anything, in which the noise is white."""
        return regress_out(self.removed, self.whitening @ matrix)

    @property
    def matrix(self) -> np.ndarray:
        """Both steps of the whitening in one."""
        is_dense = isinstance(self.whitening, np.ndarray)
        return regress_out(self.removed, self.whitening if is_dense else csr_array(self.whitening).toarray())

    @cached_property
    def covariance(self) -> np.ndarray:
        """Volumes x volumes, of the noise."""
        return pinvh(self.matrix.T @ self.matrix, rtol=1e-10)

    def whitener(self, rows: np.ndarray) -> np.ndarray:
        """Dimensions x chosen volumes: whitens the noise in those `rows` of the run that are True."""
        if rows.all():
            return self.matrix
        variances, axes = np.linalg.eigh(self.covariance[np.ix_(rows, rows)])
        kept = variances > NULL_NOISE * variances[-1]
        return (axes[:, kept] / np.sqrt(variances[kept])).T


@dataclass(frozen=True)
class Segment:
    """Successive rows of a cleaned run."""

    covariance: np.ndarray  # rows x rows
    removed: np.ndarray  # orthonormal columns: the time courses that cleaning took
    volumes: np.ndarray  # the rows' indices in the run, which have gaps after scrubbing

    def split(self) -> list["Segment"]:
        """Each part loses as many dimensions to the cleaning as the whole, so it must have many more."""
        count = len(self.volumes) // max(SEGMENT_VOLUMES, 4 * self.removed.shape[1])
        if count < 2:
            return [self]
        return [
            Segment(
                self.covariance[np.ix_(rows, rows)], orth(self.removed[rows], COLLINEAR), self.volumes[rows]
            )
            for rows in np.array_split(np.arange(len(self.volumes)), count)
        ]

    def ar1_noise(self, autocorrelation: float, variance: float = 1.0) -> Noise:
        """First-order autoregressive noise in these volumes, with what the cleaning took whitened alike."""
        whitening = _ar1_whitening(self.volumes, autocorrelation) / np.sqrt(variance)
        return Noise(whitening, np.linalg.qr(whitening @ self.removed)[0], filtered=False)

    def eigenvalues(self, autocorrelation: float) -> np.ndarray:
        """The ascending variances of the data, once such AR(1) noise is whitened."""
        noise = self.ar1_noise(autocorrelation)
        white = noise.whitened(noise.whitened(self.covariance).T)
        values = np.linalg.eigvalsh(white)[self.removed.shape[1] :]
        return np.maximum(values, 1e-12 * values[-1])


def fit_noise(run: Segment, denoised: bool = False) -> Noise:
    """Fit the noise of a run of voxels: within its pass band if it was filtered, and else as AR(1).

    The autocorrelation is the one whose whitening makes the weaker half of the eigenvalues most equal.
    No pipeline says which time courses it took out of a run, so the data must tell. Unless the run is known
    to be `denoised`, a few dimensions are taken for noise-free sources, and not for a narrow band.
    """
    parts = run.split()
    rank = len(run.volumes) - run.removed.shape[1]
    is_noisy = rank > min(MOST_NOISE_FREE, len(run.volumes) / 3)
    spectra = [part.eigenvalues(0) for part in parts] if is_noisy and not denoised else []
    are_broadband = map(_is_broadband, spectra, (len(part.volumes) for part in parts))
    if denoised or not all(are_broadband):
        variances, axes = np.linalg.eigh(run.covariance)
        kept = np.cumsum(variances) >= NEGLIGIBLE * variances.sum()
        if noise := _band_limited_noise(variances[kept], axes[:, kept], run.volumes):
            return noise
        if denoised:
            run = replace(run, removed=axes[:, ~kept])
            parts = run.split()
    elif len(spectra) == 1 and (weak := np.sum(spectra[0] < REMNANT_NOISE * np.quantile(spectra[0], 0.1))):
        # Where confounds that another pipeline regressed are like our drifts, little of the noise is left.
        run = replace(run, removed=np.linalg.eigh(run.covariance)[1][:, : run.removed.shape[1] + weak])
    if len(parts) > 1:
        # Their guess is off if there are so many sources that these reach into a part's weaker half.
        guess = _fit_autocorrelation([part.eigenvalues for part in parts])
        nearby = map_on_spare_cores(run.eigenvalues, [guess - SEGMENT_TOLERANCE, guess + SEGMENT_TOLERANCE])
        eigenvalues = run.eigenvalues(guess)
        if _log_spread(eigenvalues) <= min(map(_log_spread, nearby)):
            return run.ar1_noise(guess, float(np.median(eigenvalues)))
    enough = len(run.volumes) - run.removed.shape[1] >= FEWEST_TO_FIT
    best = _fit_autocorrelation([run.eigenvalues]) if enough else 0.0
    return run.ar1_noise(best, float(np.median(run.eigenvalues(best))))


def fit_parcel_noise(series: np.ndarray, volumes: np.ndarray) -> Noise:
    """The same fit as `fit_noise` gives a denoised run, from volumes x parcels `series`.

    It works in the time courses that the series span. These are no more than the parcels, however long the
    run, so no volumes x volumes matrix is needed.
    """
    variances, basis = singular_axes(series - series.mean(axis=1, keepdims=True, dtype=float))
    kept = np.cumsum(variances[::-1])[::-1] >= NEGLIGIBLE * variances.sum()
    variances = variances[kept]
    basis = basis[:, kept]
    if noise := _band_limited_noise(variances, basis, volumes):
        return noise
    white = basis / np.sqrt(variances)  # these time courses whiten the data

    def ar1_covariance(autocorrelation: float) -> np.ndarray:
        whitening = _ar1_whitening(volumes, autocorrelation)
        coloured = solve_banded((0, 1), [np.append(0, whitening.diagonal(-1)), whitening.diagonal()], white)
        return coloured.T @ coloured

    def eigenvalues(autocorrelation: float) -> np.ndarray:
        return 1 / np.linalg.eigvalsh(ar1_covariance(autocorrelation))[::-1]

    best = _fit_autocorrelation([eigenvalues]) if len(variances) >= FEWEST_TO_FIT else 0.0
    sizes, axes = np.linalg.eigh(ar1_covariance(best))
    whitening = (white @ axes / np.sqrt(sizes * np.median(1 / sizes))).T
    return Noise(whitening, np.empty((len(whitening), 0)), filtered=False)


def _ar1_whitening(volumes: np.ndarray, autocorrelation: float) -> csr_array:
    """Volumes x volumes: each less what the last one predicts of it, across any gap, at unit variance."""
    memory = np.append(0, autocorrelation ** np.diff(volumes))
    gain = 1 / np.sqrt(1 - memory**2)
    return diags_array([gain, -(gain * memory)[1:]], offsets=[0, -1], format="csr")


def _log_spread(eigenvalues: np.ndarray) -> float:
    """How uneven the logarithms are in the weaker half of ascending eigenvalues, the noise."""
    return float(np.log(eigenvalues[: len(eigenvalues) // 2]).var())


def _fit_autocorrelation(segments: Sequence[Callable[[float], np.ndarray]]) -> float:
    """Minimise the mean `_log_spread`. Each segment gives its eigenvalues for an autocorrelation."""

    def cost(autocorrelation: float) -> float:
        spectra = map_on_spare_cores(lambda eigenvalues: eigenvalues(autocorrelation), segments)
        return float(np.mean([_log_spread(spectrum) for spectrum in spectra]))

    return minimize_scalar(cost, bounds=AUTOCORRELATION_RANGE, options={"xatol": 1e-3}).x


def _is_broadband(eigenvalues: np.ndarray, volumes: int) -> bool:
    """A quick way to rule out a filter, which leaves many directions with next to nothing."""
    weak, usual = np.quantile(eigenvalues, [0.1, 0.7])
    return len(eigenvalues) > 0.6 * volumes and weak > 0.05 * usual


def _band_limited_noise(variances: np.ndarray, basis: np.ndarray, volumes: np.ndarray) -> Noise | None:
    """Noise with a smooth power spectrum, whitened within its pass band; None if the data were not filtered.

    The volumes x dimensions `basis` holds the data's principal axes in time, which have these `variances`.
    """
    if len(variances) < FEWEST_TO_FIT or _is_broadband(variances, len(volumes)):
        return None
    in_run = np.zeros((np.ptp(volumes) + 1, len(variances)))
    in_run[volumes - volumes.min()] = basis
    cosines = dct(in_run, axis=0, norm="ortho").T  # dimensions x frequencies
    leverage = np.sum(cosines**2, axis=0)
    power = _noise_power(variances, cosines)
    if not (_has_stop_band(power * leverage, STOP_BAND) or _has_stop_band(leverage, STOP_BAND_LEVERAGE)):
        return None
    sizes, axes = principal_axes(cosines * power @ cosines.T)
    band = sizes > PASS_BAND * np.quantile(sizes[sizes > STOP_BAND * sizes[0]], 0.75)
    whitener = axes[:, band] / np.sqrt(sizes[band])
    white = np.linalg.eigvalsh(whitener.T * variances @ whitener)
    floor = np.median(white[white > STOP_BAND * np.median(white)])
    return Noise((basis @ whitener).T / np.sqrt(floor), np.empty((band.sum(), 0)), filtered=True)


def _has_stop_band(by_frequency: np.ndarray, share: float) -> bool:
    """Does a quarter of the frequencies have less than this share of the highest ones' value?"""
    low, high = np.quantile(by_frequency, [0.25, 0.9])
    return bool(low < share * high)


def _noise_power(variances: np.ndarray, cosines: np.ndarray) -> np.ndarray:
    """The noise's variance at each frequency, from principal axes as dimensions x frequencies `cosines`.

    Each is raised or lowered until the data, but for their sources, look white.
    """

    def smooth_ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
        above, below = uniform_filter1d([above, below], SPECTRUM_SMOOTHING)
        return above / (below + 1e-9)

    power = smooth_ratio(variances @ cosines**2, np.sum(cosines**2, axis=0))
    scaled = cosines / np.sqrt(variances)[:, None]  # in which the data are white
    for _ in range(SPECTRUM_ITERATIONS):
        power = np.maximum(power, 1e-4 * power.max())
        noise = scaled * np.sqrt(power)
        noise_to_data, axes = np.linalg.eigh(noise @ noise.T)
        shares = (axes.T @ noise) ** 2 / noise_to_data[:, None]
        noise_only = np.where(noise_to_data < 1 / SIGNAL_TO_FLOOR, 1, 1 / noise_to_data)
        power *= smooth_ratio(noise_only @ shares, shares.sum(axis=0))
    return np.maximum(power, 0)
