"""Configs: TOML files that describe a whole run, and the objects that they stand for."""

from pathlib import Path

from jsdssim.config.building import build
from jsdssim.config.keys import suggest
from jsdssim.config.kinds import as_table
from jsdssim.config.problem import Problem
from jsdssim.config.schema import Config
from jsdssim.errors import ConfigError

__all__ = ["Config", "Problem", "as_table", "build", "demo_names", "demo_path"]

_DEMOS = Path(__file__).parent / "demos"


def demo_names() -> list[str]:
    """The cases of `jsdssim demo`."""
    return sorted(path.stem for path in _DEMOS.glob("*.toml"))


def demo_path(name: str) -> Path:
    """The config file of a demo case."""
    if name not in demo_names():
        raise ConfigError(f"There is no demo {name!r}. {suggest(name, demo_names())}")
    return _DEMOS / f"{name}.toml"
