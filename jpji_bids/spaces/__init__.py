"""The only code that knows what shape the data have. Everything else sees columns and a `Space`.

A new format is a module with an `Image`, a `Space` and a line in `READERS`. Its geometry is optional.
"""

from collections.abc import Callable
from pathlib import Path

from jpji_bids.errors import BadData
from jpji_bids.files.content import require_content
from jpji_bids.spaces.interface import Image
from jpji_bids.spaces.parcels import Parcels
from jpji_bids.spaces.parcels.readers import open_ptseries, open_table
from jpji_bids.spaces.surface.cifti import Cifti, open_cifti
from jpji_bids.spaces.surface.gifti import Gifti, open_gifti
from jpji_bids.spaces.volume import Volume, compute_mask, mni_brain, open_nifti

__all__ = ["READERS", "compute_mask", "is_volume", "mni_brain", "open_image"]

CIFTI_KINDS = ("dtseries", "dscalar", "dlabel", "dconn", "pscalar", "plabel", "pconn")
READERS: dict[str, Callable[[Path], Image]] = {f".{kind}.nii": open_cifti for kind in CIFTI_KINDS}
READERS |= {".ptseries.nii": open_ptseries}
READERS |= {".nii.gz": open_nifti, ".nii": open_nifti, ".gii": open_gifti, ".tsv": open_table}
VOLUME_EXTENSIONS = (".nii.gz", ".nii")
SURFACE_RUN_EXTENSIONS = (".dtseries.nii", ".func.gii")
OUTPUT_EXTENSIONS = (Volume.extension, Cifti.extension, Gifti.extension, Parcels.extension)


def extension_of(path: Path) -> str | None:
    return next((known for known in READERS if path.name.lower().endswith(known)), None)


def is_volume(path: Path) -> bool:
    return extension_of(path) in VOLUME_EXTENSIONS


def open_image(path: Path) -> Image:
    """Read and check the header, and that the file is as long as the header says."""
    extension = extension_of(path)
    if extension != ".gii":  # its reader says which hemisphere is missing
        require_content(path)
    if extension is None:
        raise BadData(
            f"{path} is not a NIfTI volume in one file, nor CIFTI or GIFTI: convert it to .nii.gz, as with "
            "nib-convert."
        )
    return READERS[extension](path)
