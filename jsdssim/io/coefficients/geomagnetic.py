"""The file formats of geomagnetic models: SHC, IGRF tables, and the COF files of WMM and Geomag."""

import dataclasses
import re
from collections.abc import Callable

import numpy as np

from jsdssim._checks.limits import check_limit
from jsdssim.io.coefficients import shc
from jsdssim.io.coefficients.models import Line, Model, ModelText, both_parts, scatter, to_float
from jsdssim.io.coefficients.rows import sine_rows

_FORECAST_YEARS = 5.0
_HIGHEST_SPLINE_ORDER = 20


def is_shc_header(words: list[str]) -> bool:
    """Lowest and highest degree, count of epochs, spline order and step; then perhaps a span."""
    if len(words) not in (5, 7) or not all(re.fullmatch(r"\d{1,9}", word) for word in words[:5]):
        return False
    return int(words[0]) <= int(words[1]) > 0 < int(words[2])


def read_shc(text: ModelText, start: int) -> Model:
    """Read an SHC file. One with several blocks, such as core and crust, gives their sum."""
    blocks, degrees = [], set[int]()
    while start < len(text.lines):
        line, words = text.lines[start]
        if not is_shc_header(words):
            raise text.error("there are more rows than the header declares.", line)
        block, start = _shc_block(text, start)
        own = set(range(int(words[0]), block.degree + 1))
        if own & degrees:
            raise text.error("a second block repeats degrees of the first. Split the file.", line)
        blocks.append(block)
        degrees |= own
    if len(blocks) == 1:
        return _as_we_wrote_it(blocks[0], text)
    degree = max(degrees)
    varying = [block for block in blocks if block.span] or blocks[:1]

    def at(epoch: float | None, derivative: int = 0) -> np.ndarray:
        total = np.zeros((2, degree + 1, degree + 1))
        for block in blocks:
            if block.derived or not derivative:
                own = block.derived(epoch, derivative) if block.derived else block.at(epoch)
                total[:, : block.degree + 1, : block.degree + 1] += own
        return total

    spans = np.array([block.span for block in varying if block.span])
    span = (spans[:, 0].max(), spans[:, 1].min()) if spans.size else None
    derived = at if all(block.derived for block in varying) else None
    return Model("SHC", degree, at, varying[0].epochs, span, span is not None, derived=derived)


def _as_we_wrote_it(model: Model, text: ModelText) -> Model:
    """Take in what the format has no place for, and `shc.shc_lines` states in comments."""
    stated = [(line, found) for line, remark in text.remarks if (found := shc.STAMP.match(remark))]
    if not stated:
        is_surface = any(shc.UNSTAMPED_SURFACE in remark for _, remark in text.remarks)
        return dataclasses.replace(model, kind="surface") if is_surface else model
    line, stamp = stated[-1]
    if int(stamp["version"]) > shc.FORMAT_VERSION:
        raise text.error(
            f"it has format version {stamp['version']}, but this jsdssim reads up to "
            f"{shc.FORMAT_VERSION}. Upgrade jsdssim."
        )
    if stamp["kind"] == "surface":
        return dataclasses.replace(model, kind="surface")
    if stamp["monopoles"] is None:
        return model
    monopoles = np.array(text.floats(line, stamp["monopoles"].split(), len(model.epochs)))
    epochs = np.array(model.epochs)
    monopole = _spline(epochs, monopoles, 1, 1)[0]

    def at(epoch: float | None) -> np.ndarray:
        array = model.at(epoch)
        array[0, 0, 0] = monopole(epochs[0] if epoch is None else epoch)
        return array

    return dataclasses.replace(model, at=at, derived=None)


def _shc_block(text: ModelText, start: int) -> tuple[Model, int]:
    header_line, header = text.lines[start]
    low, high, count, order, step = (int(word) for word in header[:5])
    check_limit("degree", high, text.source)
    position = start + 1

    def take(size: int) -> Line:
        """The next `size` words, which may be wrapped over several lines."""
        nonlocal position
        words: list[str] = []
        while len(words) < size and position < len(text.lines):
            words += text.lines[position][1]
            position += 1
        return text.lines[position - 1][0], words

    epochs = np.array(text.floats(*take(count), count))
    date = float(epochs[0]) if count > 1 and order == 1 and not np.ptp(epochs) else None
    if date is not None:
        epochs = np.arange(1.0, count + 1)
    if (np.diff(epochs) <= 0).any():
        raise text.error("the epochs must increase.", header_line + 1)
    rows: list[Line] = []
    while position < len(text.lines) and len(rows) < (high + 1) ** 2 - low**2:
        rows.append(take(count + 2))
    table = text.matrix(rows, count + 2)
    text.check_last_number(rows)
    n, m = text.indices(table[:, 0], np.abs(table[:, 1]), [line for line, _ in rows])
    part = sine_rows(table)
    text.check_complete(part, n, m, low, high)
    if count > 1 and not 1 <= order <= min(count, _HIGHEST_SPLINE_ORDER):
        raise text.error(f"{count} epochs cannot define a spline of order {order}.", header_line)
    curve, end = _spline(epochs, table[:, 2:].T, order, max(step, 1))

    def at(epoch: float | None, derivative: int = 0) -> np.ndarray:
        return scatter(part, n, m, curve(epochs[0] if epoch is None else epoch, derivative), high)

    span = (epochs[0], end) if count > 1 else None
    notes = {"spline_order": str(order)} if span else {}
    notes = notes if date is None else {"date_of_all_sets": f"{date:.8g}"}
    stated = tuple(epochs[epochs <= end])
    model = Model("SHC", high, at, stated, span, count > 1, notes=notes, date=date)
    model.derived = at if span and order > 1 and date is None else None
    return model, position


def _spline(
    epochs: np.ndarray, values: np.ndarray, order: int, step: int
) -> tuple[Callable[..., np.ndarray], float]:
    """The spline that the snapshots sample, with a break at every `step`-th, and its last epoch."""
    if order == 1 or len(epochs) == 1:
        return lambda t, derivative=0: values[np.count_nonzero(epochs[1:] <= t)], epochs[-1]
    from scipy import interpolate

    breaks = epochs[::step]
    used = epochs <= breaks[-1]
    if len(breaks) < 2 or len(breaks) + order - 2 > used.sum() or order == 2:
        return interpolate.make_interp_spline(epochs, values, order - 1), epochs[-1]
    knots = np.pad(breaks, order - 1, mode="edge")
    return interpolate.make_lsq_spline(epochs[used], values[used], knots, order - 1), breaks[-1]


def is_igrf_header(words: list[str]) -> bool:
    """The names of the marker, the degree and the order, and then epochs."""
    start = " ".join(words[:3]).lower()
    named = re.fullmatch(r"(g ?[/|_]? ?h|c/s|type|coef\w*) (n|l|deg\w*) (m|ord\w*)", start)
    return named is not None and len(words) > 3 and bool(np.isfinite(to_float(words[3])))


def read_igrf(text: ModelText, start: int) -> Model:
    """Read rows of ``g n m``, a value per epoch, and perhaps the secular variation after them."""
    (header_line, header), *rows = text.lines[start:]
    has_rate = not np.isfinite(to_float(header[-1]))
    epochs = np.array(text.floats(header_line, header[3 : len(header) - has_rate]))
    if not epochs.size or (np.diff(epochs) <= 0).any():
        raise text.error("the epochs must increase.", header_line)
    for line, words in rows:
        if words[0].lower() not in ("g", "h"):
            raise text.error(f"a row must start with g or h, not {words[0][:20]!r}.", line)
    table = text.matrix([(line, words[1:]) for line, words in rows], len(header) - 1)
    text.check_last_number(rows)
    part = np.array([words[0].lower() == "h" for _, words in rows], dtype=int)
    n, m = text.indices(table[:, 0], table[:, 1], [line for line, _ in rows])
    degree = int(n.max())
    text.check_complete(part, n, m, 1, degree)
    values, listed = table[:, 2:].T.copy(), tuple(epochs)
    if has_rate:
        values[-1] = values[-2] + _FORECAST_YEARS * values[-1]
        epochs = np.append(epochs, epochs[-1] + _FORECAST_YEARS)
    curve, end = _spline(epochs, values, 2, 1)

    def at(epoch: float | None, derivative: int = 0) -> np.ndarray:
        return scatter(part, n, m, curve(epochs[0] if epoch is None else epoch, derivative), degree)

    span = (epochs[0], end) if len(epochs) > 1 else None
    return Model("IGRF table", degree, at, listed, span, len(listed) > 1, derived=span and at)


def is_cof_header(words: list[str]) -> bool:
    """An epoch, the model's name, and its date of release."""
    return (
        2 <= len(words) <= 4
        and re.fullmatch(r"[12]\d{3}([.,]\d+)?", words[0]) is not None
        and re.match(r"[A-Za-z]{2}", words[1]) is not None
    )


def read_cof(text: ModelText, start: int) -> Model:
    """Read rows of ``n m g h`` and their rates, closed by a row of nines."""
    (_, header), *rows = text.lines[start:]
    end = next((i for i, (_, words) in enumerate(rows) if words[0].startswith("99999")), None)
    if end is None and not text.sparse:
        raise text.error(
            "the closing line of nines is absent. Is the file cut short? If not, give sparse=True."
        )
    rows = rows[:end]
    table = text.matrix(rows, 6)
    n, m = text.indices(table[:, 0], table[:, 1], [line for line, _ in rows])
    degree, base, index = int(n.max()), to_float(header[0]), both_parts(n, m)
    text.check_complete(*index, 1, degree)

    def at(epoch: float | None, derivative: int = 0) -> np.ndarray:
        years, rates = 0.0 if epoch is None else epoch - base, table[:, 4:]
        values = rates * (derivative == 1) if derivative else table[:, 2:4] + years * rates
        return scatter(*index, values.ravel(), degree)

    span = (base, base + _FORECAST_YEARS)
    return Model("WMM COF", degree, at, (base,), span, notes={"model": header[1]}, derived=at)


def is_geomag_header(words: list[str]) -> bool:
    """A model's name, its epoch, three degrees, the years in which it holds, and more."""
    return (
        len(words) >= 9
        and words[0][:1].isalpha()
        and all(re.fullmatch(r"[12]\d{3}\.\d+", words[i]) for i in (1, 5, 6))
        and all(re.fullmatch(r"\d{1,9}", word) for word in words[2:5])
    )


def read_geomag(text: ModelText, start: int) -> Model:
    """Read the blocks of NOAA's Geomag program: a model for each epoch, and rates for the last."""
    starts = [i for i in range(start, len(text.lines)) if is_geomag_header(text.lines[i][1])]
    degree = max(int(text.lines[i][1][2]) for i in starts)
    check_limit("degree", degree, text.source)
    check_limit("cells", 2 * len(starts) * (degree + 1) ** 2, text.source)
    epochs, values = [], []
    for first, stop in zip(starts, [*starts[1:], None], strict=True):
        (line, header), *rows = text.lines[first:stop]
        if rows and len(rows[-1][1]) < len(rows[0][1]):
            raise text.wrong_width(rows[-1][0], len(rows[-1][1]), len(rows[0][1]))
        table = text.matrix([(number, words[:6]) for number, words in rows], 6)
        index = both_parts(*text.indices(table[:, 0], table[:, 1], [number for number, _ in rows]))
        text.check_complete(*index, 1, int(header[2]))
        epochs.append(float(header[1]))
        values.append(scatter(*index, table[:, 2:4].ravel(), degree))
    listed, end = tuple(epochs), float(header[6])
    if end > epochs[-1]:
        if not (int(header[3]) or text.sparse):
            raise text.error("the last model has no rates. Is the file cut short?", line)
        values.append(
            values[-1] + (end - epochs[-1]) * scatter(*index, table[:, 4:].ravel(), degree)
        )
        epochs.append(end)
    if (np.diff(epochs) <= 0).any():
        raise text.error("the epochs must increase.")
    curve = _spline(np.array(epochs), np.array(values), 2, 1)[0]

    def at(epoch: float | None, derivative: int = 0) -> np.ndarray:
        return curve(epochs[0] if epoch is None else epoch, derivative)

    span, derived = (epochs[0], epochs[-1]), at if len(epochs) > 1 else None
    return Model("Geomag COF", degree, at, listed, span, len(listed) > 1, derived=derived)
