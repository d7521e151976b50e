"""The only code that knows what shape the data have. Everything else sees columns and a `Space`.

A new format is a module with an `Image`, a `Space` and a line in `READERS`.
"""

from collections.abc import Callable
from pathlib import Path

from jpji_bids.errors import BadData
from jpji_bids.files.content import require_content
from jpji_bids.spaces.interface import Image
from jpji_bids.spaces.volume import mni_brain, open_nifti

__all__ = ["READERS", "mni_brain", "open_image"]

READERS: dict[str, Callable[[Path], Image]] = {".nii.gz": open_nifti, ".nii": open_nifti}
CIFTI_ENDINGS = (".dtseries.nii", ".dscalar.nii", ".dlabel.nii")


def open_image(path: Path) -> Image:
    """Read and check the header, and that the file is as long as the header says."""
    require_content(path)
    extension = next((known for known in READERS if path.name.lower().endswith(known)), None)
    if extension is None or path.name.endswith(CIFTI_ENDINGS):
        raise BadData(
            f"{path} is not a NIfTI volume in one file: convert it to .nii.gz, as with nib-convert."
        )
    return READERS[extension](path)
