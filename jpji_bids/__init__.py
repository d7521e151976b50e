"""Joint, partially joint and individual ICA of multi-subject fMRI.

The names in `__all__` are the Python API. The modules below are internal and may change.
"""

from typing import TYPE_CHECKING, Any

from jpji_bids._version import __version__

if TYPE_CHECKING:
    from jpji_bids.estimator import JpJIICA
    from jpji_bids.network_measures import NetworkMeasures

__all__ = ["JpJIICA", "NetworkMeasures", "__version__"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `--help` does not wait for SciPy.
    if name == "JpJIICA":
        from jpji_bids.estimator import JpJIICA

        return JpJIICA
    if name == "NetworkMeasures":
        from jpji_bids.network_measures import NetworkMeasures

        return NetworkMeasures
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
