"""The work that is timed: ours, and what users would run instead."""

import gzip
import logging
import shutil
from pathlib import Path

import numpy as np

from jpji_bids.cli import main


def app(bids: Path, output: Path, level: str, *options: object) -> None:
    shutil.rmtree(output if level == "participant" else output / "group", ignore_errors=True)
    if main([str(word) for word in (bids, output, level, *options)]):
        raise RuntimeError(f"The {level} level failed on {bids}.")


def quietly(bids: Path, output: Path, level: str, *options: object) -> None:
    logging.disable(logging.INFO)
    app(bids, output, level, *options)


def find_one_participant(bids: Path) -> None:
    from jpji_bids.errors import Problems
    from jpji_bids.inputs.folders import find_derivatives
    from jpji_bids.inputs.selection import find_runs, selection_of

    root, selection = find_derivatives(bids, ["0007"]), selection_of({"sub": ["0007"]}, None, None)
    assert len(find_runs(root, selection, False, Problems())) == 5


def runs_of(bids: Path) -> tuple[list[str], str]:
    bolds = sorted(map(str, bids.glob("sub-*/func/*_bold.nii.gz")))
    return bolds, bolds[0].replace("preproc_bold", "brain_mask")


def decode(bids: Path) -> None:
    with gzip.open(runs_of(bids)[0][0]) as file:
        while file.read(2**22):
            pass


def cleaned_by_nilearn(bold: str, mask: str) -> np.ndarray:
    from nilearn.interfaces.fmriprep import load_confounds_strategy
    from nilearn.maskers import NiftiMasker

    confounds, kept = load_confounds_strategy(bold, "simple")
    masker = NiftiMasker(mask, smoothing_fwhm=6, detrend=True, standardize="zscore_sample", reports=False)
    return masker.fit_transform(bold, confounds=confounds, sample_mask=kept)


def masker_and_pca(bids: Path) -> None:
    from sklearn.decomposition import PCA

    bolds, mask = runs_of(bids)
    PCA(20).fit_transform(cleaned_by_nilearn(bolds[0], mask).T)


def canica_and_dual_regression(bids: Path, cores: int) -> None:
    """Without statistics or a report, and writing nothing."""
    from joblib import Parallel, delayed
    from joblib.externals.loky import get_reusable_executor
    from nilearn.decomposition import CanICA
    from nilearn.interfaces.fmriprep import load_confounds_strategy

    bolds, mask = runs_of(bids)
    model = CanICA(
        mask=mask,
        n_components=20,
        smoothing_fwhm=6,
        standardize="zscore_sample",
        n_jobs=cores,
        random_state=0,
    )
    model.fit(bolds, confounds=load_confounds_strategy(bolds, "simple")[0])
    Parallel(cores)(delayed(dual_regression)(bold, mask, model.components_) for bold in bolds)
    get_reusable_executor().shutdown()  # or idle workers keep this process alive for minutes


def dual_regression(bold: str, mask: str, group_maps: np.ndarray) -> np.ndarray:
    data = cleaned_by_nilearn(bold, mask)
    return np.linalg.pinv(data @ np.linalg.pinv(group_maps)) @ data
