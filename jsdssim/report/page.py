"""Building a page from sections of text, figures and tables."""

import base64
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib import resources
from os import PathLike
from pathlib import Path

import jinja2
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from jsdssim._version import __version__
from jsdssim.errors import InputError, OutputError
from jsdssim.io.writing import whole_file
from jsdssim.report.figures import DPI
from jsdssim.report.verdicts import Verdict

# TOML's writer gives each number a line, and a spectrum would fill a screen.
_NUMBER_LIST = re.compile(r"= \[\n((?: +[-+.\de]+,\n)* +[-+.\de]+),\n\]")


@dataclass(frozen=True)
class Picture:
    """A figure, saved as `name`.png and shown in the page. A `wide` one takes a row by itself."""

    name: str
    figure: Figure
    caption: str = ""
    wide: bool = False


@dataclass(frozen=True)
class Table:
    """Rows of text and numbers under a header, if any. Numbers are shown to four digits."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""


@dataclass(frozen=True)
class Section:
    """A heading, a paragraph, figures and tables."""

    title: str
    text: str = ""
    pictures: Sequence[Picture] = ()
    tables: Sequence[Table] = ()


def write_page(
    directory: str | PathLike[str],
    title: str,
    sections: Iterable[Section],
    *,
    verdicts: Sequence[Verdict] = (),
    facts: Mapping[str, object] | None = None,
    notes: Sequence[str] = (),
    settings: str = "",
    coastlines: bool = True,
) -> list[str]:
    """Write `report.html` and each figure into `directory`, and return the figures' file names.

    The page holds its figures and loads nothing. All text is shown literally.

    Parameters
    ----------
    directory
        It is created if need be. Files of the same names in it are replaced.
    title, sections
        The heading and the body.
    verdicts, facts, notes
        Shown at the top: answers, a few labelled figures, and sentences such as credits.
    coastlines
        Whether the page credits the source of its maps' coasts.
    settings
        Shown at the bottom as it is, such as a config's text.
    """
    sections, figures = list(sections), dict[str, Figure]()
    for picture in (picture for section in sections for picture in section.pictures):
        name = f"{picture.name}.png"
        if not re.fullmatch(r"\w[\w.-]*", picture.name) or name.lower() in map(str.lower, figures):
            raise InputError(
                f"The picture name {picture.name!r} is taken, or is no plain file name. Use "
                "letters, digits, _ and -, and each name once."
            )
        figures[name] = picture.figure
    # Compressing leaves Python idle, so the next figure is drawn meanwhile.
    with ThreadPoolExecutor(1) as background:
        files = dict(zip(figures, background.map(_png, map(_drawn, figures.values())), strict=True))

    page = rendered(
        "page.html.jinja",
        title=title,
        sections=sections,
        images={name: base64.b64encode(png).decode() for name, png in files.items()},
        verdicts=verdicts,
        facts=facts or {},
        notes=[notes] if isinstance(notes, str) else notes,
        settings=_NUMBER_LIST.sub(lambda found: f"= [{' '.join(found[1].split())}]", settings),
        coastlines=coastlines,
    )
    try:
        Path(directory).mkdir(parents=True, exist_ok=True)
        for name, content in (files | {"report.html": page.encode(errors="replace")}).items():
            with whole_file(Path(directory, name), overwrite=True) as partial:
                partial.write_bytes(content)
    except OSError as error:
        raise OutputError(
            f"The report could not be written to {directory}: {error.strerror}. Free some space, "
            "or choose another folder."
        ) from error
    return list(files)


def rendered(template: str, **values: object) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["shown"] = shown
    source = resources.files(__package__).joinpath(template).read_text("utf-8")
    return environment.from_string(source).render(version=__version__, **values)


def shown(value: object) -> str:
    """A table's entry as text."""
    if getattr(value, "shape", None) == ():
        value = np.asarray(value).item()
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.4g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def _drawn(figure: Figure) -> Image.Image:
    buffer = io.BytesIO()
    # Explicit settings, so that a user's matplotlibrc cannot darken the page's figures.
    figure.savefig(buffer, format="tiff", dpi=DPI, facecolor="white", transparent=False)
    return Image.open(buffer)


def _png(image: Image.Image) -> bytes:
    buffer = io.BytesIO()
    image.convert("RGB").save(buffer, "png", dpi=(DPI, DPI), compress_level=1)
    return buffer.getvalue()
