"""Quality flags: which columns judge a column's records, and what their codes mean."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jsdssim.io import names, numbers
from jsdssim.io.tables.table import Scheme, Table, Verdict

_WORDS: dict[Verdict, str] = {
    "absent": r"(value_|data_)?(missing|absent|fill|no_?data"
    r"|not_(recorded|measured|observed|available|sampled|reported))(_value|_data|_flag)?",
    "bad": r"(value_|data_|qc_)?(probably_|potentially_correctable_)?"
    r"(bad|fail(ed)?|invalid|rejected|erroneous|do_not_use)"
    r"(_value|_data|_measurement|_quality|_data_that_are_potentially_correctable)?",
    "doubtful": r"(value_|data_|qc_)?(questionable|suspect|suspicious|doubtful|worst_quality)"
    r"(_value|_data|_measurement|_or_of_high_interest)?",
}
_OCEAN = Scheme({"absent": "9", "bad": "34"})
_WOCE = Scheme({"absent": "59", "bad": "4", "doubtful": "3"})
_ODV = Scheme({"bad": "8", "doubtful": "4"})
# What Argo, OceanSITES, SeaDataNet, QARTOD and WOCE agree on.
_COMMON = Scheme({"absent": "9", "bad": "4", "doubtful": "3"})
_SWARM = Scheme({"absent": ["255"]})
_SCHEMES = {
    r"seadatanet|argo|oceansites|gtspp|medatlas": _OCEAN,
    r"woce": _WOCE,
    r"qartod|iode|eseas": _COMMON,
    r"^wod$": Scheme({"doubtful": "123456789"}),
    r"bodc": Scheme({"absent": "N", "bad": "KLMO"}),
    r"pangaea": Scheme({"bad": "/", "doubtful": "?"}),
    r"^(odv)?$": _ODV,
}
_SWARM_FLAGS = {
    r"f(_res\w*)?": ("flags_f",),
    r"b_vfm": ("flags_b",),
    r"b_nec(_res\w*)?|b_[nec]": ("flags_b", "flags_q"),
}
_OWN_ENDINGS = {"_qc": _COMMON, "_flag_w": _WOCE, "_qartod": _COMMON, "_qc_agg": _COMMON}
_OWN_ENDINGS |= dict.fromkeys(("_flag", "_qf", "_quality", "_quality_flag", "_qc_flag"), Scheme({}))
_OF_ALL = ("flag", "status", "quality", "qc", "quality_flag", "qc_flag", "quality_level")
# As Ocean Data View writes them. pandas numbers those that repeat.
_ODV_FLAG = re.compile(r"(?:QF|QV:(\w+))(?::(.+?))?(?:\.\d+)?", re.I)


def is_flag(table: Table, column: int) -> bool:
    is_named = re.search(r"(^|_)flags?(_|$)|_qc$", table.stems[column])
    return bool(is_named or _ODV_FLAG.fullmatch(table.names[column])) or column in table.schemes


def named_scheme(name: str) -> Scheme | None:
    return next((s for key, s in _SCHEMES.items() if re.search(key, name, re.I)), None)


def declared_scheme(attrs: Mapping[str, Any]) -> Scheme | None:
    """What a flag's CF attributes say."""
    meanings = str(attrs.get("flag_meanings", "")).replace(",", " ").split()
    codes, masks = (_listed(attrs.get(name, [])) for name in ("flag_values", "flag_masks"))
    if not meanings or len(meanings) not in (len(codes), len(masks)):
        return named_scheme(said) if (said := str(attrs.get("conventions", ""))) else None
    marked: dict[Verdict, list[str]] = {}
    bits: dict[Verdict, list[tuple[int, int]]] = {}
    for i, verdict in enumerate(map(_verdict_of, meanings)):
        if verdict and len(masks) == len(meanings):
            pattern = int(float((codes if len(codes) == len(masks) else masks)[i]))
            bits.setdefault(verdict, []).append((int(float(masks[i])), pattern))
        elif verdict:
            marked.setdefault(verdict, []).append(codes[i])
    return Scheme(marked, bits)


def _listed(attribute: Any) -> list[str]:
    """Numbers, also where they are stored as text such as ``0b, 1b``."""
    return re.findall(r"-?\d+\.?\d*|\b[A-Za-z]\b", " ".join(map(str, np.ravel(attribute))))


def _verdict_of(word: str) -> Verdict | None:
    key = names.key(word)
    return next((verdict for verdict, words in _WORDS.items() if re.fullmatch(words, key)), None)


def of(table: Table, column: int) -> dict[int, Scheme]:
    """The flags of a column, each with its scheme. What the file declares comes first."""
    found = dict.fromkeys(table.flags.get(column, []), Scheme({})) | dict(_usual(table, column))
    found |= dict(_beside(table, column))
    spans = table.dimensions
    return {
        flag: table.schemes.get(flag, scheme)
        for flag, scheme in found.items()
        if flag != column and not table.is_vector(flag)
        if not spans or spans[flag].keys() <= spans[column].keys()
        if flag in table.schemes or scheme.codes or not table.is_numeric(flag)
    }


def _usual(table: Table, column: int) -> Iterator[tuple[int, Scheme]]:
    name = table.stems[column]
    usual = dict.fromkeys(_OF_ALL, Scheme({})) | {name + e: s for e, s in _OWN_ENDINGS.items()}
    for key, flags in _SWARM_FLAGS.items():
        usual |= dict.fromkeys(flags if re.fullmatch(key, name) else (), _SWARM)
    if name in ("lat", "latitude"):
        usual["position_qc"] = _COMMON
    return ((table.by_stem[stem], s) for stem, s in usual.items() if stem in table.by_stem)


def _beside(table: Table, column: int) -> Iterator[tuple[int, Scheme]]:
    """Ocean Data View's flags name their variable, or follow it, or judge the whole sample."""
    for flag, name in enumerate(table.names):
        if name[:1] in "Qq" and (match := _ODV_FLAG.fullmatch(name)):
            before = flag - 1 - table.stems[flag - 1].startswith("standard_dev")
            judged = table.matches(match[2]) if match[2] else [before]
            if column in judged or (match[2] or "").upper() == "SAMPLE":
                # A bare QF is known only in ODV's own files.
                is_known = match[1] or table.stems[:2] == ["cruise", "station"]
                yield flag, (is_known and named_scheme(match[1] or "")) or Scheme({})


def verdicts(table: Table, scheme: Scheme, cells: np.ndarray) -> Iterator[tuple[Verdict, Any]]:
    """The mask of the rows that get each verdict. Words such as "bad" need no scheme."""
    index: Any = slice(None)
    words: list[str] = []
    if cells.dtype == numbers.TEXT:
        distinct, index = np.unique(cells.astype(object), return_inverse=True)
        words = distinct.tolist()
        values = np.array([numbers.readings(word).get(".", np.nan) for word in words])
    elif cells.dtype.kind == "f":
        values = cells
    else:
        return
    if scheme is _COMMON and ((values > 9) & (values < 99) | (values % 1 > 0)).any():
        scheme = Scheme({})  # Some other scheme, as of bits or shares.
    whole = np.where(np.abs(values) < 2**62, values, 0).astype(np.int64)
    for verdict in _WORDS:
        codes = list(scheme.codes.get(verdict, ()))
        marked = np.isin(values, [float(code) for code in codes if numbers.is_number(code)])
        if words:
            marked |= [word in codes or _verdict_of(word) == verdict for word in words]
        elif scheme is _SWARM and verdict == "absent" and table.dimensions:
            marked |= np.isnan(values)  # As the usual fill value of a byte, 255 may be masked.
        for mask, pattern in scheme.bits.get(verdict, ()):
            marked |= (whole & mask == pattern) & ~np.isnan(values)
        yield verdict, marked[index]
