"""The ways to do the linear algebra of kriging. Give one to `condition` as `engine=`.

To write your own, subclass `Engine` and `Solution`.
"""

from jsdssim.engines.auto import Auto
from jsdssim.engines.base import Draws, Engine, Evidence, HeldOut, Kriged, Solution
from jsdssim.engines.exact import Exact
from jsdssim.engines.iterative import Iterative
from jsdssim.engines.low_rank import LowRank
from jsdssim.engines.neighbourhood import Neighbourhood
from jsdssim.engines.problem import KrigingProblem
from jsdssim.engines.sampler import PathSampler, Steps
from jsdssim.engines.state_space import StateSpace

__all__ = [
    "Auto",
    "Draws",
    "Engine",
    "Evidence",
    "Exact",
    "HeldOut",
    "Iterative",
    "Kriged",
    "KrigingProblem",
    "LowRank",
    "Neighbourhood",
    "PathSampler",
    "Solution",
    "StateSpace",
    "Steps",
]
