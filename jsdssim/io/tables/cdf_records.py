"""A check of the linked records of a CDF file.

cdflib trusts their counts and pointers, so one damaged byte can keep it looping for hours.
"""

import struct
from collections.abc import Iterator

from jsdssim._checks.limits import check_limit
from jsdssim.io.source import Source

_MOST_DIMENSIONS = 10
_GLOBAL, _R_VARIABLE, _ATTRIBUTE, _R_ENTRY, _INDEX, _VALUES, _Z_VARIABLE, _Z_ENTRY = range(2, 10)
_PACKED_VALUES = 13


def check_records(source: Source) -> None:
    """Raise `ValueError` or `struct.error` unless each list has the length that is stated."""
    records = _Records(source.content)
    if source.content[4:8] == b"\xcc\xcc\x00\x01":  # Packed as a whole.
        check_limit("unpacked_size", records.fields(8, "PP", 10)[1], source.name)
        return
    if source.content.startswith(b"\0"):  # Before version 2.6, records had other layouts.
        return
    (start,) = records.fields(8, "P", 1)
    r_head, z_head, head, _, r_count, count, _, rank, z_count = records.fields(
        start, "PPPPiiiii", _GLOBAL
    )
    _require(rank <= _MOST_DIMENSIONS)
    for attribute in records.chain(head, _ATTRIBUTE, count):
        _, r_first, r_entries, z_first, z_entries = records.fields(attribute, "PP8xi8xPi")
        for entry in (
            *records.chain(r_first, _R_ENTRY, r_entries),
            *records.chain(z_first, _Z_ENTRY, z_entries),
        ):
            _require(records.fields(entry, "P12xi")[1] <= len(source.content))
    for variable in records.chain(r_head, _R_VARIABLE, r_count):
        records.check_index(records.fields(variable, "P8xP")[1])
    for variable in records.chain(z_head, _Z_VARIABLE, z_count):
        _, index, _, _, rank = records.fields(variable, f"P8xPP28xP4x{records.name_length}xi")
        _require(rank <= _MOST_DIMENSIONS)
        records.check_index(index)


class _Records:
    def __init__(self, content: bytes) -> None:
        self.content = content
        self.pointer, self.name_length = ("q", 256) if content[1] == 0xF3 else ("i", 64)
        self.seen: set[int] = set()

    def fields(self, start: int, layout: str, *kinds: int) -> list[int]:
        """A record's fields after its size and kind. `layout` is struct's; P is a pointer."""
        _require(start > 0)
        layout = f">Pi{layout}".replace("P", self.pointer)
        size, kind, *values = struct.unpack_from(layout, self.content, start)
        _require(struct.calcsize(layout) <= size <= len(self.content) - start)
        _require(kind in kinds or not kinds)
        return values

    def chain(self, start: int, kind: int, count: int | None = None) -> Iterator[int]:
        """The starts of the `count` records of a linked list, or of all of them."""
        found = 0
        while start != 0 if count is None else found < count:
            _require(start not in self.seen)
            self.seen.add(start)
            (following,) = self.fields(start, "P", kind)
            yield start
            start, found = following, found + 1

    def check_index(self, head: int) -> None:
        for index in self.chain(head, _INDEX):
            _, slots, used = self.fields(index, "Pii")
            _require(0 <= used <= slots <= len(self.content))
            for target in self.fields(index, f"P8x{8 * slots}x{used}P")[1:]:
                self.fields(target, "", _INDEX, _VALUES, _PACKED_VALUES)
                if struct.unpack_from(f">{self.pointer}i", self.content, target)[1] == _INDEX:
                    self.check_index(target)


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError("its records do not fit together")
