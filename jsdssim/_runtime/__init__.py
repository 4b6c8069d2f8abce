"""The machine that the work runs on: its memory, its threads and compiled programs."""

from collections.abc import Callable

Progress = Callable[[int, int], None] | None
"""Called with the work done and its total, if it is given."""
