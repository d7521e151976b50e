"""What users would pick instead. None of them types its sources, so all get the same matching of maps."""

from collections.abc import Callable, Sequence
from importlib.util import find_spec

import nibabel as nib
import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform
from sklearn.decomposition import FastICA

from jpji_bids.decomposition.published.subspaces import signal_shares
from jpji_bids.decomposition.reduction import principal_components, standardise
from jpji_bids.simulation import Study

MATCHING_CORRELATION = 0.5
NEVER = 1e6  # a distance that no average brings under the limit
FLOAT32_NOISE = 1e-5

Peer = Callable[[Study, Sequence[int], int], list[np.ndarray]]


def matching_limit(study: Study, orders: Sequence[int]) -> float:
    """Noise weakens the correlation of two maps of one source, so the limit falls with it."""
    return MATCHING_CORRELATION * signal_shares(principal_components(study.datasets[0], orders[0])).mean()


def match_maps(maps: Sequence[np.ndarray], limit: float) -> list[np.ndarray]:
    """Source ids by average linkage of the maps, never joining two of one dataset."""
    owners = np.repeat(np.arange(len(maps)), [len(components) for components in maps])
    distances = 1 - np.abs(np.corrcoef(np.concatenate(maps)))
    distances[owners[:, None] == owners] = NEVER
    tree = linkage(squareform(distances.clip(0), checks=False), "average")
    ids = fcluster(tree, 1 - limit, "distance")
    return [ids[owners == k] for k in range(len(maps))]


def subject_ica(study: Study, orders: Sequence[int], seed: int) -> list[np.ndarray]:
    """scikit-learn's FastICA of each dataset alone."""
    ica = FastICA(whiten=False, max_iter=1000, random_state=seed)
    return [ica.fit_transform(whitened.T.astype(float)).T for whitened in whiten(study, orders)]


def canica(study: Study, orders: Sequence[int], seed: int) -> list[np.ndarray]:
    """nilearn's group ICA, told the true number of distinct sources, then dual regression."""
    from nilearn.decomposition import CanICA
    from nilearn.masking import apply_mask, unmask

    mask = nib.Nifti1Image(np.atleast_3d(study.mask).astype(np.uint8), study.affine)
    model = CanICA(
        mask=mask,
        n_components=len(np.unique(np.concatenate(study.source_ids))),
        smoothing_fwhm=None,  # the truth is not smoothed,
        standardize=False,  # and scaling each voxel would flatten its peaks
        do_cca=False,  # with this many components, whitening them would mostly raise noise
        random_state=seed,
    )
    model.fit([unmask(data, mask) for data in study.datasets])
    group = standardise(apply_mask(model.components_img_, mask))
    return [dual_regression(data, group, order) for data, order in zip(study.datasets, orders, strict=True)]


def dual_regression(data: np.ndarray, group: np.ndarray, order: int) -> np.ndarray:
    """The dataset's versions of the `order` group maps that are strongest in it.

    Plain dual regression gives every dataset every map, and so could never get a partial source right.
    """
    data = data - data.mean(axis=1, keepdims=True)
    courses = data @ np.linalg.pinv(group)
    strongest = np.argsort(courses.var(axis=0))[-order:]
    return np.linalg.pinv(courses[:, strongest], FLOAT32_NOISE) @ data


def iva(name: str) -> Peer:
    """A function of the `independent-vector-analysis` package, with its defaults."""

    def fit(study: Study, orders: Sequence[int], seed: int) -> list[np.ndarray]:
        import independent_vector_analysis

        whitened = whiten(study, [max(orders)] * len(orders))  # it needs one order for all
        np.random.seed(seed)  # noqa: NPY002 (the package draws from the global generator)
        unmixing = getattr(independent_vector_analysis, name)(np.dstack(whitened).astype(float))[0]
        return [unmixing[:, :, k] @ components for k, components in enumerate(whitened)]

    return fit


def whiten(study: Study, orders: Sequence[int]) -> list[np.ndarray]:
    return [
        principal_components(data, order).maps for data, order in zip(study.datasets, orders, strict=True)
    ]


PEERS: dict[str, Peer] = {"subject-ica": subject_ica, "canica": canica}
# Its licence is unclear, so it is no dependency of the app.
if find_spec("independent_vector_analysis"):
    PEERS |= {"iva-g": iva("iva_g"), "iva-l-sos": iva("iva_l_sos")}
