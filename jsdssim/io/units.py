"""Conversion between units as files spell them, by Astropy."""

import functools
import re
import unicodedata
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jsdssim.errors import FileFormatError
from jsdssim.io.source import warn

_DEGREE = r"(?:°|º|deg(?:s|rees?)?\.?)"
_ABOVE = r"[ _]?\(?(?:a\.?m?\.?s\.?l\.?|msl|above .*)\)?"
# Each is tried on the whole text, in any case.
_UNITS = {
    rf"{_DEGREE}?[ _]?(?:c|celsius|centigrade)|oc": "deg_C",
    rf"{_DEGREE}?[ _]?(?:f|fahrenheit)": "deg_F",
    rf"{_DEGREE}?[ _]?(?:k|kelvins?)": "K",
    rf"(?:decimal[ _])?{_DEGREE}(?:[ _]?(?:n|e|north|east|true|t))?|dd": "deg",
    r"'|′|arc[ _-]?min(?:ute)?s?|min(?:ute)?s? of arc": "arcmin",
    r"\"|″|′′|arc[ _-]?sec(?:ond)?s?": "arcsec",
    r"%|pct|per ?cent": "%",
    r"‰|per ?mil(?:le)?": "1e-3",
    r"ppm": "1e-6",
    r"ppb": "1e-9",
    r"fraction|0-1": "1",
    rf"(?:m|met(?:er|re)s?)(?:{_ABOVE})?|gpm": "m",
    rf"(?:ft|feet|foot)(?:{_ABOVE})?": "ft",
    r"mb|millibars?": "mbar",
    r"mph": "mi/h",
    r"cfs": "ft3/s",
    r"hfu": "41.84 mW/m2",
}
# Each is tried on every word, in any case.
_WORDS = {
    r"gauss": "G",
    r"gammas?|γ|nt": "nT",
    r"ut|microt": "uT",
    r"mgals?": "mGal",
    r"km": "km",
    r"hpa": "hPa",
    r"dbar|decibars?": "dbar",
    r"kts?|knots?": "kn",
    r"degc": "deg_C",
    r"in|inches": "inch",
    r"feet": "ft",
    r"sec": "s",
    r"y": "yr",
    r"per": "/",
    r"degrees?": "deg",
}
_PREFIXED = re.compile(r"\b(nano|micro|milli|centi|kilo)[- ](?=[a-z])", re.I)


def convert(
    values: ArrayLike, unit: str, wanted: str, where: str = "", *, is_difference: bool = False
) -> np.ndarray:
    """Numbers in `unit` as numbers in `wanted`. Where either is blank, they stay as they are.

    Parameters
    ----------
    where
        What the numbers are, for the error if the units are not of one quantity.
    is_difference
        Whether they are differences or errors, to which a temperature scale's zero does not apply.
    """
    if (rule := conversion(unit, wanted)) is None:
        raise FileFormatError(
            f"{where or 'A number'} is in {unit!r}, which cannot be converted to {wanted!r}. If "
            "either is misspelt or wrong, state it as in 'nT', 'degC' or 'mW/m2'."
        )
    factor, shift = rule
    given = np.asarray(values)
    return given if rule == (1, 0) else given * factor + shift * (not is_difference)


def convert_labelled(
    values: ArrayLike, unit: str, wanted: str, where: str, *, is_difference: bool = False
) -> np.ndarray:
    """As `convert`, but where either may be a mere label, such as "residual". That is warned of."""
    if conversion(unit, wanted) is None and not (is_unit(unit) and is_unit(wanted)):
        warn(
            f"{where} is marked {unit!r}, and was taken to be in {wanted!r}. If these are two "
            "units, spell them as in 'nT', 'degC' or 'mW/m2', and they are converted."
        )
        return np.asarray(values)
    return convert(values, unit, wanted, where, is_difference=is_difference)


def conversion(unit: str, wanted: str) -> tuple[float, float] | None:
    """The factor and the shift from `unit` to `wanted`; None if they are not of one quantity."""
    if not unit or not wanted or unit == wanted:
        return 1.0, 0.0
    from astropy import units

    source, target = _parsed(unit), _parsed(wanted)
    if source is not None and target is not None:
        scales = units.temperature()
        if source.is_equivalent(target, scales):
            zero, large = source.to(target, [0.0, 1e15], scales)
            return float(f"{(large - zero) / 1e15:.15g}"), float(f"{zero:.12g}")
    return (1.0, 0.0) if _letters(unit) == _letters(wanted) else None


def is_unit(text: str) -> bool:
    return bool(text) and _parsed(text) is not None


def is_angle(unit: str) -> bool:
    return is_unit(unit) and conversion(unit, "deg") is not None


def _letters(unit: str) -> str:
    return re.sub(r"[\s_^.]", "", unicodedata.normalize("NFKC", unit).casefold())


@functools.lru_cache(256)
def _parsed(unit: str) -> Any:
    from astropy import units  # Here, as it takes long to import.

    def known(text: str) -> Any:
        try:
            with warnings.catch_warnings(action="ignore"), units.imperial.enable():
                return units.Unit(text)
        except (ValueError, TypeError, ArithmeticError):
            return None

    def respelled(found: re.Match[str]) -> str:
        word = found[0]
        usual = (name for text, name in _WORDS.items() if re.fullmatch(text, word, re.I))
        name = word.lower().removesuffix("s").replace("metre", "meter").replace("litre", "liter")
        long = (x for x in (name, name.capitalize()) if len(x) > 2 and known(x))
        return next(usual, None) or (word if known(word) else next(long, word))

    text = unicodedata.normalize("NFKC", unit.replace("º", "°")).strip().replace("−", "-")
    if len(text) > 60 or (re.fullmatch(r"[\d.\s]*", text) and text != "1"):
        return None  # Such as the year in "Depth (2020)".
    text = next((name for key, name in _UNITS.items() if re.fullmatch(key, text, re.I)), text)
    if text.isupper() and "/" in text and not re.search("[WKJT]/|/K$", text):
        text = text.lower()  # UMOL/KG, MG/L
    text = _PREFIXED.sub(r"\1", text.replace("μ", "u").replace("·", " ").replace("°C", "degC"))
    return known(re.sub(r"deg_[CF]|[^\W\d_]+", respelled, text))
