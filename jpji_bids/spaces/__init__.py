"""The only code that knows what shape the data have. Everything else sees columns and a `Space`.

A new format is a module with an `Image`, a `Space` and a line in `READERS`.
"""

from collections.abc import Callable
from pathlib import Path

from jpji_bids.files.content import require_content
from jpji_bids.spaces.interface import Image
from jpji_bids.spaces.volume import mni_brain, open_nifti

__all__ = ["READERS", "mni_brain", "open_image"]

READERS: dict[str, Callable[[Path], Image]] = {".nii.gz": open_nifti, ".nii": open_nifti}


def open_image(path: Path) -> Image:
    """Read and check the header, and that the file is as long as the header says."""
    require_content(path)
    return READERS.get("".join(path.suffixes), open_nifti)(path)
