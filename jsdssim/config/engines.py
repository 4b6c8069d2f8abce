"""The keys that choose an engine."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from jsdssim import engines
from jsdssim.config.keys import Section, arguments_of, kind_of, require_known
from jsdssim.errors import ConfigError

_EXPORTED = (getattr(engines, name) for name in engines.__all__)
ENGINES = {kind.name: kind for kind in _EXPORTED if engines.Engine in kind.__bases__}


class EngineKeys(Section):
    """`engine` is a name, or a table of a `kind` and its arguments, such as `neighbours`."""

    engine: str | dict[str, Any] | None = None
    neighbours: Annotated[int, Field(ge=1)] | None = None

    def chosen_engine(self) -> engines.Engine | None:
        """The engine that the keys name, or None if they leave the choice to `engines.Auto`."""
        named = None if self.engine in ("auto", {"kind": "auto"}) else self.engine
        if named is None and self.neighbours is None:
            return None
        table = {"kind": named} if isinstance(named, str) else dict(named or {})
        kind = kind_of(table, ENGINES, "neighbourhood" if self.neighbours else None)
        arguments = {key: value for key, value in table.items() if key != "kind"}
        if self.neighbours is not None:
            if kind != "neighbourhood" or "neighbours" in arguments:
                raise ConfigError(
                    f"neighbours = {self.neighbours} conflicts with engine = {self.engine!r}. "
                    "Leave one of them out."
                )
            arguments["neighbours"] = self.neighbours
        require_known(arguments, arguments_of(ENGINES[kind]), f"setting of the {kind} engine")
        return ENGINES[kind](**arguments)

    @model_validator(mode="after")
    def _check_engine(self) -> Self:
        self.chosen_engine()
        return self
