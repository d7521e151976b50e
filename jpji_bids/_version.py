"""The name, and the version, whose one source is the file `version` at the top of the repository."""

from importlib import metadata
from pathlib import Path

APP = "jpji-bids"

_TOP = Path(__file__).resolve().parents[1]
_IN_CHECKOUT = (_TOP / "run.py").is_file() and (_TOP / "version").is_file()

__version__ = (_TOP / "version").read_text().strip() if _IN_CHECKOUT else metadata.version(APP)
