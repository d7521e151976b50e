"""Joint, partially joint and individual ICA of multi-subject fMRI.

The names in `__all__` are the Python API. The modules below are internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jpji_bids._version import __version__

if TYPE_CHECKING:
    from jpji_bids.analysis import Analysis, load
    from jpji_bids.estimator import JpJIICA
    from jpji_bids.from_scans import analyse
    from jpji_bids.network_measures import NetworkMeasures

__all__ = ["Analysis", "JpJIICA", "NetworkMeasures", "__version__", "analyse", "load"]

_MODULES = {
    "analyse": "from_scans",
    "load": "analysis",
    "Analysis": "analysis",
    "JpJIICA": "estimator",
    "NetworkMeasures": "network_measures",
}


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `--help` does not wait for SciPy.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
