"""Is a file there, whole, and as it was? And where are TemplateFlow's and nilearn's templates?"""

import hashlib
import os
import re
import zlib
from importlib.util import find_spec
from pathlib import Path

from platformdirs import user_cache_dir

from jpji_bids.errors import BadData, MissingInput
from jpji_bids.files.names import files_of

RUN_NAME = re.compile(r"_(bold|preproc)\.(nii|nii\.gz|dtseries\.nii|func\.gii)$")
POINTER_STARTS = (b"/annex/objects/", b"version https://git-lfs")


def require_content(path: Path) -> None:
    """Refuse a file that is absent, unreadable, or a placeholder for content that was never fetched."""
    try:
        with path.open("rb") as file:
            fetched = not file.read(32).startswith(POINTER_STARTS)
    except OSError as error:
        if not (path.is_symlink() and isinstance(error, FileNotFoundError)):
            raise MissingInput(f"{path} cannot be read ({error.strerror}): check the path.") from error
        fetched = False
    if not fetched:
        raise MissingInput(f"{path} is a link whose content is missing: fetch it, with `datalad get`.")


def damaged(path: Path, reason: object) -> BadData:
    cure = "copy it again, or rerun the step that made it"
    return BadData(f"{path} is damaged or cut short ({reason}): {cure}.")


def file_signature(path: Path) -> str:
    """Tells whether an input has changed. Large images are judged by size and time, to spare reading them."""
    paths = [part for part in files_of(path) if part == path or part.exists()]
    if RUN_NAME.search(path.name):
        stats = map(Path.stat, paths)
        text = "; ".join(f"{stat.st_size} bytes, modified {stat.st_mtime_ns}" for stat in stats)
        # A link may come to lead to another scan of the same size and time, as from one archive.
        if path.is_symlink() and path.readlink().is_absolute():
            text += f", link {zlib.crc32(bytes(path.readlink())):08x}"
        return text
    return f"sha256:{hashlib.sha256(b''.join(map(Path.read_bytes, paths))).hexdigest()[:16]}"


def is_there(path: Path) -> bool:
    """A link counts, though its content may not have been fetched."""
    return path.exists() or path.is_symlink()


def templateflow_homes() -> list[Path]:
    """Since its release 25 it is in the platform's cache folder. Before, it was in ~/.cache everywhere."""
    if named := os.environ.get("TEMPLATEFLOW_HOME"):
        return [Path(named).expanduser()]
    return [Path(user_cache_dir("templateflow")), Path("~/.cache/templateflow").expanduser()]


def cached_template(space: str, ending: str) -> Path | None:
    """The file `tpl-<space>_<ending>`. Importing templateflow to ask would write to disk."""
    paths = (home / f"tpl-{space}" / f"tpl-{space}_{ending}" for home in templateflow_homes())
    # What has not been downloaded has an empty placeholder.
    return next((path for path in filter(os.path.isfile, paths) if path.stat().st_size), None)


def nilearn_file(name: str) -> Path:
    """One of the templates that come with nilearn. Importing it to ask would take a second."""
    nilearn = find_spec("nilearn")
    assert nilearn and nilearn.origin
    return Path(nilearn.origin).parent / "datasets" / "data" / name


def mni152_file(kind: str) -> Path:
    """`t1`, `gm` or `wm` at 1 mm, with values up to 255."""
    return nilearn_file(f"mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz")
