"""The epochs of a prior, and the keys that say when data were taken."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, PlainValidator, model_validator

from jsdssim._checks.times import dates_as_years
from jsdssim.config import kinds
from jsdssim.config.keys import Section, listed
from jsdssim.errors import ConfigError

_MOST_EPOCHS = 100_000
_DURATION = re.compile(r"(\d+\.?\d*) ?(s|min|h|d|w|month|y)[a-z]*")
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
_MONTHS = {"month": 1, "y": 12}


def is_date(value: Any) -> bool:
    return isinstance(value, str) and not isinstance(dates_as_years(value), str)


def _check_moment(value: Any) -> Any:
    if not (is_date(value) or (type(value) in (int, float) and np.isfinite(value))):
        raise ConfigError(f"must be a number or a date such as 2016-08-04, but is {value!r:.60}.")
    return value


Moment = Annotated[Any, AfterValidator(_check_moment)]


class Span(Section):
    """Epochs from `start` to `stop`, a `step` apart or `count` of them."""

    start: Moment
    stop: Moment
    step: Annotated[float, Field(gt=0)] | str | None = None
    count: Annotated[int, Field(ge=2, le=_MOST_EPOCHS)] | None = None

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        if (self.step is None) == (self.count is None):
            raise ConfigError("give step or count.")
        if dates_as_years(self.stop) <= dates_as_years(self.start):
            raise ConfigError("stop must lie after start.")
        return self

    def epochs(self) -> np.ndarray:
        if isinstance(self.step, str):
            return dates_as_years(self._dates(self.step))
        start, stop = (float(dates_as_years(end)) for end in (self.start, self.stop))
        if self.step is None:
            return np.linspace(start, stop, self.count or 0)
        return start + self.step * _steps((stop - start) / self.step)

    def _dates(self, step: str) -> np.ndarray:
        found = _DURATION.fullmatch(step.strip().lower())
        if not (found and float(found[1]) and is_date(self.start) and is_date(self.stop)):
            raise ConfigError(
                f'step is {step!r}. Give a number, or between two dates one such as "6 h", '
                '"1 day" or "3 months".'
            )
        start, stop = (np.datetime64(end, "us") for end in (self.start, self.stop))
        if found[2] in _SECONDS:
            length = np.timedelta64(round(1e6 * float(found[1]) * _SECONDS[found[2]]) or 1, "us")
            return start + length * _steps((stop - start) / length)
        if (months := float(found[1]) * _MONTHS[found[2]]) % 1:
            raise ConfigError(f"step is {step!r}, but months must be whole. Give it in days.")
        first, last = start.astype("M8[M]"), stop.astype("M8[M]")
        dates = first + int(months) * _steps((last - first).astype(int) / months) + (start - first)
        return dates[dates <= stop]


def _steps(count: float) -> np.ndarray:
    if count >= _MOST_EPOCHS:
        raise ConfigError(f"this makes more than {_MOST_EPOCHS:,} epochs. Raise the step.")
    return np.arange(int(count + 1e-9) + 1)


def epochs_of(times: Span | list[Any]) -> np.ndarray:
    """As numbers, with dates as decimal years."""
    if isinstance(times, Span):
        return times.epochs()
    return np.array([dates_as_years(time) for time in times], float)


def _as_times(value: Any) -> Span | list[Any]:
    if isinstance(value, Mapping):
        times: Any = Span.model_validate(value)
    else:
        times = list(map(_check_moment, listed(value)))
    if not (epochs := epochs_of(times)).size or (np.diff(epochs) <= 0).any():
        raise ConfigError("must be one or more epochs, each later than the one before.")
    return times


def _check_timing(value: Any) -> Any:
    if not (isinstance(value, str) or (isinstance(value, list) and all(map(is_date, value)))):
        kinds.check_argument("", value)
    return value


Times = Annotated[Any, PlainValidator(_as_times)]
TimingKey = Annotated[Any, AfterValidator(_check_timing)]
"""A number or a date, one for each datum, or the name of a column."""
