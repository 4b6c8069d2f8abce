"""Running a config or interpolating a table into a folder, safely and resumably."""

from typing import TYPE_CHECKING, Any

from jsdssim.workflow.cluster import Cluster
from jsdssim.workflow.running import Listener, run

if TYPE_CHECKING:
    from jsdssim.workflow.interpolation import interpolate

__all__ = ["Cluster", "Listener", "interpolate", "run"]


def __getattr__(name: str) -> Any:
    if name != "interpolate":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from jsdssim.workflow.interpolation import interpolate  # It loads pandas, which takes time.

    return interpolate
