"""The Python that is timed: calls of ours, and what a user would write instead."""

from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from joblib.externals.loky import get_reusable_executor
from nilearn import signal
from nilearn.connectome import ConnectivityMeasure
from nilearn.decomposition import CanICA
from nilearn.interfaces.fmriprep import load_confounds_strategy
from nilearn.maskers import NiftiMasker
from nilearn.masking import apply_mask
from sklearn.decomposition import PCA

from benchmarks import group_ica
from jpji_bids import NetworkMeasures, analyse, load

SCANS = ("*_bold.nii.gz", "*_bold.dtseries.nii", "*hemi-L*_bold.func.gii", "*_seg-*_timeseries.tsv")
ORDER = 20


def _scans_in(study: Path) -> list[Path]:
    return sorted(path for pattern in SCANS for path in study.glob(f"sub-*/func/{pattern}"))


def _people_in(study: Path) -> pd.DataFrame:
    return pd.read_csv(study / "participants.tsv", sep="\t", index_col="participant_id")


def _mask_in(study: Path) -> Path:
    return min(study.glob("sub-*/func/*_mask.nii.gz"))


def _cleaned(path: Path) -> np.ndarray:
    """Time x columns, z-scored. Only volumes are smoothed, since nilearn's cleaning knows no mesh."""
    if path.suffix == ".tsv":
        return signal.clean(np.loadtxt(path, skiprows=1), standardize="zscore_sample")
    if path.suffix == ".gz":
        confounds, kept = load_confounds_strategy(str(path), "simple")
        mask = _mask_in(path.parents[2])
        masker = NiftiMasker(mask, smoothing_fwhm=6, detrend=True, standardize="zscore_sample", reports=False)
        return masker.fit_transform(path, confounds=confounds, sample_mask=kept)
    if path.suffix == ".gii":
        sides = [path, path.with_name(path.name.replace("hemi-L", "hemi-R"))]
        data = np.hstack([[array.data for array in nib.load(side).darrays] for side in sides])
    else:
        data = nib.load(path).get_fdata(dtype=np.float32)
    table = pd.read_csv(next(path.parent.glob("*confounds_timeseries.tsv")), sep="\t")
    confounds = table.filter(regex="^(trans_|rot_|csf$|white_matter$)").bfill()
    return signal.clean(data[:, data.std(axis=0) > 0], confounds=confounds, standardize="zscore_sample")


def call_analyse(study: Path, output: Path, **options: object) -> None:
    scans = _scans_in(study)
    people = _people_in(study).loc[[path.parents[1].name for path in scans]]
    analyse(scans, people.reset_index(), output, **options)


def call_load(output: Path) -> list[object]:
    analysis = load(output)
    results = [analysis.sources, analysis.tests, analysis.measures, analysis.maps.get_fdata()]
    for name in analysis.datasets["participant_id"]:
        results += [analysis.personal_maps(name).get_fdata(), analysis.personal_courses(name)]
    return results


def read_results(output: Path) -> list[object]:
    """The files that `call_load` reads."""
    tables = ["group/*_sources.tsv", "group/*jpji_tests.tsv", "group/*_measures.tsv"]
    tables += ["sub-*/func/*networks_mixing.tsv"]
    images = ["group/*jpji_components.nii.gz", "sub-*/func/*networks_components.nii.gz"]
    results = [pd.read_csv(path, sep="\t") for pattern in tables for path in output.glob(pattern)]
    return results + [nib.load(path).get_fdata() for pattern in images for path in output.glob(pattern)]


def call_network_measures(study: Path) -> None:
    NetworkMeasures().fit_transform([_cleaned(path) for path in _scans_in(study)])


def tangent_connectivity(study: Path) -> None:
    scans = [_cleaned(path) for path in _scans_in(study)]
    courses = group_ica.dual_regression(scans, group_ica.group_maps(scans, ORDER))[0]
    ConnectivityMeasure(kind="tangent", vectorize=True).fit_transform(courses)


def bare_script(
    study: Path,
    order: int = ORDER,
    terms: Sequence[str] = ("group",),
    permutations: int = 5000,
    templates: Path | None = None,
) -> None:
    """From the files to a p for each term. It chooses no order, and writes nothing."""
    scans = [_cleaned(path) for path in _scans_in(study)]
    maps = apply_mask(templates, _mask_in(study)) if templates else group_ica.group_maps(scans, order)
    group_ica.corrected_p(scans, maps, _people_in(study), terms, permutations, np.random.default_rng(0))


def clean_and_reduce(study: Path) -> None:
    """The first scan, by nilearn and scikit-learn's PCA."""
    PCA(ORDER).fit_transform(_cleaned(_scans_in(study)[0]).T)


def canica_and_dual_regression(study: Path) -> None:
    """On all cores, with no test and no file. The memory of its worker processes is not counted."""
    scans = [str(path) for path in _scans_in(study)]
    options = {"smoothing_fwhm": 6, "standardize": "zscore_sample", "n_jobs": -1, "random_state": 0}
    model = CanICA(mask=_mask_in(study), n_components=ORDER, **options)
    model.fit(scans, confounds=load_confounds_strategy(scans, "simple")[0])
    Parallel(-1)(delayed(_regress)(Path(scan), model.components_) for scan in scans)
    get_reusable_executor().shutdown()  # or idle workers keep this process alive for minutes


def _regress(scan: Path, maps: np.ndarray) -> None:
    group_ica.dual_regression([_cleaned(scan)], maps)
