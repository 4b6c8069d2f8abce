"""Running a config into a folder, safely and resumably."""

from jsdssim.workflow.cluster import Cluster
from jsdssim.workflow.running import Listener, run

__all__ = ["Cluster", "Listener", "run"]
