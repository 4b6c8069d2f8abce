"""The door for all data: a path, or a table in memory. Archives, size limits and encodings."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import os
import re
import sys
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, TYPE_CHECKING, Any, NamedTuple, TypeAlias, Union

from jsdssim._checks.limits import check_limit
from jsdssim.errors import FileFormatError, InputError, JsdssimWarning, TooLargeError
from jsdssim.geometry.polygons import Polygon

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

PathLike = str | os.PathLike[str]
Data: TypeAlias = Union[PathLike, "pd.DataFrame", "xr.Dataset", "xr.DataArray", "Source"]

COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|!|/([-/=\s]|$)|```|>(?! ?[-\d.]+$))")
"""The start of a line that is not data. A spreadsheet's #N/A and a bound such as >5 are data."""

GUESSED_ENCODING = "cp1252 (assumed)"

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
_SIGNATURES = {
    rb"CDF[\x01\x02\x05]|\x89HDF": "netCDF",
    rb"\xcd\xf3\x00\x01|\xcd\xf2\x60\x02|\x00\x00\xff\xff\x00\x00\xff\xff": "CDF",
    rb"\xd0\xcf\x11\xe0": "xls",
    rb"PK\x03\x04": "xlsx",
    rb"II[*+]\0|MM\0[*+]": "GeoTIFF",
    rb"SQLite format 3\0.{52}GP": "GeoPackage",
    rb"\0\0\x27\x0a": "shapefile",
    rb"fgb\x03": "FlatGeobuf",
    rb"PAR1[\x00-\x1f]": "Parquet",
    rb"ARROW1\0": "Arrow",
    rb'(\xef\xbb\xbf)?\s*\{\s*".*?type"\s*:\s*"(Feature|(Multi)?(Point|Polygon))': "GeoJSON",
    # These are only named, in a refusal.
    rb'(\xef\xbb\xbf)?[\s\[]*\{\s*"[^"]*"\s*:': "JSON",
    rb"SQLite format 3\0": "SQLite",
    rb"GRIB...[\x01\x02]": "GRIB",
    rb"\x0e\x03\x13\x01": "HDF4",
    rb"SIMPLE  = {10}": "FITS",
    rb"\x93NUMPY": "NumPy",
    rb"MATLAB \d\.\d MAT-file": "MATLAB",
    rb"RD[XAB]\d\n|X\n\0\0\0[\x02\x03]": "R data",
    rb"DSBB|DSRB": "binary Surfer",
    rb"%PDF-\d": "PDF",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "picture",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ]": "tar, 7z, RAR or Zstandard",
}
SIDECARS = (".dbf", ".shx", ".prj", ".cpg", ".tfw")
"""The files that complete a shapefile or a raster of the same name."""

_INDEXES = (".sbn", ".sbx", ".qix", ".qpj", ".qmd", ".xml", ".ovr")
_HELD = {"DataFrame": "pandas", "Dataset": "xarray", "DataArray": "xarray"}
_PACKAGING = re.compile(r"(^|/)(__MACOSX/|\.|readme|licen[cs]e|citation)|\.(pdf|md|docx?)$", re.I)


class Source(NamedTuple):
    """A file's unpacked `content`, or a table `held` in memory, and its name in messages.

    `beside` gives the content of the file that differs from it only by a suffix, if there is one.
    Of several tables in it, that with the `wanted` columns is read.
    """

    name: str
    content: bytes
    held: Any = None
    beside: Callable[[str], bytes | None] = lambda suffix: None
    wanted: tuple[str, ...] = ()

    @property
    def kind(self) -> str:
        if kind := _held_kind(self.held):
            return kind
        head = self.content[:65536]
        matches = (kind for start, kind in _SIGNATURES.items() if re.match(start, head, re.S))
        return next(matches, "text")


def is_data(given: object) -> bool:
    """Whether this is a path, a table of pandas or xarray, or shapes."""
    return isinstance(given, str | os.PathLike | Source) or bool(_held_kind(_as_table(given)))


def is_shape(given: object) -> bool:
    return isinstance(given, Polygon) or isinstance(getattr(given, "geom_type", None), str)


def _as_table(given: Any) -> Any:
    """A Series, or shapes, as a DataFrame of one column."""
    if (pandas := sys.modules.get("pandas")) and isinstance(given, pandas.Series):
        return given.to_frame("value" if given.name is None else given.name)
    shapes = given if isinstance(given, list) and given else [given]
    if not all(map(is_shape, shapes)):
        return given
    import pandas as pd

    return pd.DataFrame({"geometry": shapes})


def accept(data: Data) -> Path | Source:
    """A file as its path, and a table in memory as a source. Each has a `name`, and can be read."""
    if isinstance(data, Source):
        return data
    if isinstance(data, str | os.PathLike):
        return Path(data).expanduser()
    if kind := _held_kind(data := _as_table(data)):
        return Source(f"the {kind}", b"", data)
    raise InputError(
        f"Give the path of a file, a DataFrame, a Dataset or a DataArray, not a "
        f"{type(data).__name__}."
    )


def _held_kind(given: object) -> str | None:
    # Whoever holds such a table has imported its library, which spares others the wait.
    types = {kind: getattr(sys.modules.get(library), kind, ()) for kind, library in _HELD.items()}
    return next((kind for kind, known in types.items() if isinstance(given, known)), None)


def read_text(path: PathLike, encoding: str | None = None) -> str:
    """Read a text file however it was saved.

    Byte-order marks, UTF-16 and UTF-32 are recognised, and line ends become ``"\\n"``. Bytes that
    are not UTF-8 are read as Windows-1252, with a warning, unless `encoding` is given.
    """
    source = load(path)
    text, found = decode(source, encoding)
    if found == GUESSED_ENCODING:
        warn(f"{source.name} is not UTF-8 and was read as cp1252. Save it as UTF-8 to be sure.")
    return text


def warn(message: str) -> None:
    warnings.warn(message, JsdssimWarning, stacklevel=3)


@contextlib.contextmanager
def reading(name: str, kind: str) -> Iterator[None]:
    """Turn whatever another library raises on a damaged file into an error of ours."""
    try:
        yield
    except (InputError, JsdssimWarning):
        raise
    except MemoryError:
        raise TooLargeError(f"{name} does not fit in memory. Split it, or thin it.") from None
    except Exception as error:
        cause = str(getattr(error, "strerror", None) or error)[:200]
        raise FileFormatError(
            f"{name} cannot be read as {kind} ({type(error).__name__}: {cause}). "
            "It may be damaged or cut short: save or download it again."
        ) from error


def load(path: Data, member: str | None = None) -> Source:
    """Read a file, and unpack it if it is a zip, gzip, bzip2 or xz archive."""
    given = accept(path)
    source = given if isinstance(given, Source) else _read(given)
    if source.content.startswith(b"PK\x03\x04"):
        with reading(source.name, "a zip archive"):
            return _unzip(source, member)
    if member is not None:
        raise InputError(f"member={member!r} was given, but {source.name} is not a zip archive.")
    for start, module in ((rb"\x1f\x8b", gzip), (rb"BZh\d1AY", bz2), (rb"\xfd7zXZ", lzma)):
        if re.match(start, source.content):
            with reading(source.name, "an archive"), module.open(io.BytesIO(source.content)) as raw:
                # These formats do not state their size, so it is counted before any is kept.
                size = 0
                while block := raw.read(2**24):
                    size += len(block)
                    check_limit("unpacked_size", size, source.name)
                raw.seek(0)
                return source._replace(content=raw.read())
    return source


def _read(file: Path) -> Source:
    def beside(suffix: str) -> bytes | None:
        others = (file.with_suffix(spelled) for spelled in (suffix, suffix.upper()))
        return next((_read(other).content for other in others if other.is_file()), None)

    try:
        check_limit("file_size", size := file.stat().st_size, file.name)
        with file.open("rb") as stream:
            return Source(file.name, _drain(stream, "file_size", file.name, size), None, beside)
    except OSError as error:
        raise FileFormatError(f"{file} cannot be opened: {error.strerror}.") from None


def _drain(stream: IO[bytes], limit: str, name: str, expected: int = 0) -> bytes:
    """Read to the end, but not for ever: a pipe states no size."""
    blocks, size = [], 0
    with reading(name, "a file"):
        while block := stream.read(max(expected - size, 2**20)):
            blocks.append(block)
            check_limit(limit, size := size + len(block), name)
        return b"".join(blocks)


def _unzip(source: Source, member: str | None) -> Source:
    with zipfile.ZipFile(io.BytesIO(source.content)) as archive:
        sizes = {info.filename: info.file_size for info in archive.infolist() if not info.is_dir()}
        if "xl/workbook.xml" in sizes and member is None:
            check_limit("unpacked_size", sum(sizes.values()), source.name)
            return source
        if "mimetype" in sizes and "content.xml" in sizes:
            raise FileFormatError(f"{source.name} is OpenDocument. Save it as .xlsx or as CSV.")
        if member is None:
            chosen = [name for name in sizes if not _PACKAGING.search(name)]
            chosen = [x for x in chosen if not x.lower().endswith(SIDECARS + _INDEXES)] or chosen
        else:
            chosen = [name for name in sizes if member in (name, PurePosixPath(name).name)]
        if len(chosen) != 1:
            raise FileFormatError(
                f"{source.name} holds {listing(list(sizes))}. Choose one of them with member=."
            )
        check_limit("unpacked_size", sizes[chosen[0]], source.name)
        with archive.open(chosen[0]) as stream:
            content = _drain(stream, "unpacked_size", source.name)

    def beside(suffix: str) -> bytes | None:
        wanted = str(PurePosixPath(chosen[0]).with_suffix(suffix)).lower()
        return next((_unzip(source, x).content for x in sizes if x.lower() == wanted), None)

    inner = Source(f"{chosen[0]} in {source.name}", content, None, beside)
    if inner.kind == "xlsx":
        with zipfile.ZipFile(io.BytesIO(content)) as book:
            check_limit("unpacked_size", sum(i.file_size for i in book.infolist()), inner.name)
    return inner


def unread(source: Source) -> FileFormatError:
    return FileFormatError(
        f"{source.name} is in a format that cannot be read here: {source.kind}. Save it as CSV or "
        "netCDF. In Python, a DataFrame or an xarray object serves as a table too."
    )


def decode(source: Source, encoding: str | None = None) -> tuple[str, str]:
    """Return the text, with plain line ends and no padding characters, and its encoding."""
    if source.held is not None:
        raise InputError(f"Give the path of a file here, not a {source.kind}.")
    if source.kind not in ("text", "JSON", "GeoJSON"):
        raise unread(source)
    content = source.content
    found = encoding or _marked_encoding(content)
    try:
        text = content.decode(found or "utf-8-sig")
    except (LookupError, TypeError):
        raise InputError(f"encoding={encoding!r} is unknown. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        if found:
            raise FileFormatError(
                f"{source.name} is not valid {found} ({error}). It may be cut short; "
                "otherwise give the right encoding=."
            ) from None
        # Byte by byte, so that a UTF-8 file with one stray letter keeps its other letters.
        text = content.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)
        found = GUESSED_ENCODING
    # Binary data may follow a header of text. Zeros at the end only pad a file.
    whole = text.rstrip("\0")
    for part in (whole[:4096], whole[:: 1 + len(whole) // 4099]):
        controls = len(re.findall(r"[\x01-\x08\x0e-\x19]", part))
        if controls > 2 + len(part) / 100 or part.count("\0") > 2 + len(part) / 5:
            raise FileFormatError(f"{source.name} is neither text nor a format that jsdssim reads.")
    if "\r" in text:
        if b"\r\r\n" in content[:65536]:  # Python's csv module writes these on Windows.
            text = text.replace("\r\r\n", "\n")
        text = io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)
    for padding in "\ufeff\0":
        if padding in text:
            text = text.replace(padding, "")
    if "\x1b" in text:
        text = re.sub(r"\x1b\[[\d;]*m", "", text)  # Colour codes, copied from a terminal.
    return text.rstrip("\x1a"), found or "utf-8"


def as_utf8(source: Source, encoding: str | None = None) -> tuple[bytes, str]:
    """What `decode` gives, as bytes. Plain text is not copied."""
    content = source.content
    if encoding or not content.isascii() or any(code in content for code in b"\0\x1a\x1b\r"):
        text, found = decode(source, encoding)
        return text.encode(errors="replace"), found
    return content, decode(Source(source.name, content[:4096]))[1]


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:400]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def listing(items: list[str], most: int = 20) -> str:
    """Names for a message."""
    shown = ", ".join(repr(item[:60]) for item in items[:most]) or "nothing"
    return shown + (f" and {len(items) - most} more" if len(items) > most else "")
