"""Three real cohorts, each from the path of a clone. Their commits are fixed, so no checkout is needed."""

import io
import subprocess
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy.signal import detrend

from benchmarks.group_ica import Scans


@dataclass(frozen=True)
class Cohort:
    scans: Scans
    mask: np.ndarray | None = None  # None for parcels
    affine: np.ndarray | None = None
    people: pd.DataFrame | None = None

    def having(self, scans: Scans) -> "Cohort":
        return replace(self, scans=[normalised(scan) for scan in scans])

    def part(self, people: slice = slice(None), volumes: slice = slice(None)) -> "Cohort":
        return self.having([scan[volumes] for scan in self.scans[people]])

    def ends(self, length: int) -> tuple["Cohort", "Cohort"]:
        return self.part(volumes=slice(length)), self.part(volumes=slice(-length, None))


def normalised(scan: np.ndarray) -> np.ndarray:
    level = detrend(scan.astype(float), axis=0)
    return level / level.std(axis=0)


@dataclass(frozen=True)
class Clone:
    path: Path
    commit: str

    def git(self, *arguments: str) -> bytes:
        return subprocess.run(["git", "-C", self.path, *arguments], check=True, capture_output=True).stdout

    def find(self, pattern: str) -> list[str]:
        names = self.git("ls-tree", "-r", "--name-only", self.commit).decode().splitlines()
        return [name for name in names if Path(name).match(pattern)]

    def open(self, name: str) -> io.BytesIO:
        return io.BytesIO(self.git("show", f"{self.commit}:{name}"))


def forty(path: Path) -> Cohort:
    """github.com/trendscenter/coinstac-mancova: forty resting scans of 148 volumes and 10 mm voxels."""
    clone = Clone(path, "a8efb05efdf39b338ee2d0d719a79a364d0bc51f")
    names = [name for name in clone.find("rtswa_*.nii") if name.startswith("test/input")]
    brain, *images = (
        nib.Nifti1Image.from_bytes(clone.open(name).read()) for name in ["local_data/mask.nii", *names]
    )
    volumes = np.array([image.get_fdata() for image in images])
    mask = (np.squeeze(brain.get_fdata()) > 0) & (np.ptp(volumes, axis=-1).min(axis=0) > 0)
    return Cohort([], mask, images[0].affine).having([scan[mask].T for scan in volumes])


def read_abide(path: Path) -> tuple[Scans, pd.DataFrame]:
    """github.com/hanzh346/BrainGNN_Pytorch: ABIDE I (Di Martino et al., 2014) in 200 parcels, as prepared
    by the Preprocessed Connectomes Project. People with an empty parcel are left out.

    Age and motion are logarithms, and motion is missing for a few.
    """
    clone = Clone(path, "eef3463")
    names = clone.find("cpac/filt_noglobal/*_rois_cc200.1D")
    scans = {Path(name).name.split("_rois")[0]: np.loadtxt(clone.open(name)) for name in names}
    table = pd.read_csv(clone.open("data/ABIDE_pcp/Phenotypic_V1_0b_preprocessed1.csv"), index_col="FILE_ID")
    table = table.loc[[name for name, scan in scans.items() if np.ptp(scan, axis=0).all()]]
    people = pd.DataFrame(
        {
            "diagnosis": table["DX_GROUP"].map({1: "autism", 2: "control"}),
            "age": np.log(table["AGE_AT_SCAN"]),
            "sex": table["SEX"].map({1: "M", 2: "F"}),
            "site": table["SITE_ID"],
            "motion": np.log(table["func_mean_fd"]),
        }
    )
    return [scans[name] for name in people.index], people.reset_index(drop=True)


def abide(path: Path) -> Cohort:
    scans, people = read_abide(path)
    return Cohort([], people=people.assign(autism=people["diagnosis"] == "autism")).having(scans)


def hcp(path: Path) -> Cohort:
    """github.com/ColeLab/ActflowToolbox: thirty people of the Human Connectome Project, in 360 parcels."""
    import h5py

    clone = Clone(path, "dfacbcb")
    files = (h5py.File(clone.open(name)) for name in clone.find("examples/HCP_example_data/*restrun1*"))
    return Cohort([]).having([np.transpose(file["restdata"]) for file in files])
