"""Running a config into a folder, safely and resumably."""

from jsdssim.workflow.cluster import Cluster
from jsdssim.workflow.output import OutputFolder, default_folder, whole_file, write_json
from jsdssim.workflow.running import Listener, run, write_result

__all__ = [
    "Cluster",
    "Listener",
    "OutputFolder",
    "default_folder",
    "run",
    "whole_file",
    "write_json",
    "write_result",
]
