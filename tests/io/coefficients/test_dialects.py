"""Tables of coefficients as other programs and people write them."""

import contextlib
import warnings

import numpy as np
import openpyxl
import pyshtools
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jsdssim import io
from jsdssim.errors import FileFormatError, InputError, JsdssimWarning

SEEDED = settings(
    max_examples=250,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)


def random_model(seed, degree=3, scale=1000.0):
    array = np.tril(np.random.default_rng(seed).normal(size=(2, degree + 1, degree + 1))) * scale
    array[1, :, 0] = array[:, 0] = 0
    return array


def rows_of(array, form="{:.8e}", separator=" ", low=1):
    pairs = [(n, m) for n in range(low, array.shape[1]) for m in range(n + 1)]
    cells = ([f"{n:5d}", f"{m:5d}", *map(form.format, array[:, n, m])] for n, m in pairs)
    return "".join(separator.join(row) + "\n" for row in cells)


@pytest.fixture
def save(tmp_path):
    def save(content, name="model"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@st.composite
def tables(draw):
    """The cells of a table in some layout, and the coefficients that they hold."""
    degree = draw(st.integers(1, 5))
    array = random_model(draw(st.integers(0, 99)), degree).round(3)
    layout = draw(st.sampled_from(["pairs", "named", "signed", "repeated", "marked"]))
    pairs = [(n, m) for n in range(1, degree + 1) for m in range(n + 1)]
    if layout in ("pairs", "named", "marked") and draw(st.booleans()):
        pairs.sort(key=lambda pair: pair[::-1])
    terms = [(part, n, m) for n, m in pairs for part in range(1 + (m > 0))]
    errors = draw(st.booleans()) and layout != "repeated"
    if layout in ("pairs", "named"):
        header, blank = ["n", "m", "g", "h"], draw(st.booleans()) and not errors
        rows = [
            [n, m, array[0, n, m], None if blank and not m else array[1, n, m]] for n, m in pairs
        ]
        if errors:
            header, rows = [*header, "dg", "dh"], [[*row, 0.25, 0.5] for row in rows]
        order = range(len(header))
        if layout == "named" and not blank:
            order = draw(st.permutations(order))
        rows = [[row[i] for i in order] for row in [header] * (layout == "named") + rows]
    elif layout == "marked":
        letters = draw(st.sampled_from(["gh", "GH"]))
        order = draw(st.permutations(range(5 if draw(st.booleans()) else 4)))
        rows = [[letters[p], n, m, array[p, n, m], i] for i, (p, n, m) in enumerate(terms, 1)]
        rows = [[row[i] for i in order] + [0.25] * errors for row in rows]
    else:
        sign = -1 if layout == "signed" else 1
        rows = [[n, m * sign**p, array[p, n, m]] + [0.25] * errors for p, n, m in terms]
    return rows, array


@st.composite
def files(draw):
    rows, array = draw(tables())
    separator = draw(st.sampled_from([" ", "\t", ",", ", ", ";", " | "]))
    width = draw(st.sampled_from([0, 18]))
    number = draw(st.sampled_from(["{:.3f}", "{:+.4f}", "{:.9e}", "{:.9E}"]))
    spelling = draw(st.sampled_from(["", "ED", "" if "," in separator else ".,"]))
    table, align = str.maketrans(spelling[:1], spelling[1:]), draw(st.sampled_from("<>"))

    def cell(value):
        text = number.format(value).translate(table) if isinstance(value, float) else value
        return f"{'' if text is None else text:{align}{width}}"

    above = draw(st.sampled_from([[], ["# Model 7, of 2019", ""], ["A model, by Ångström; v2"]]))
    lines = above + [separator.join(map(cell, row)) for row in rows] + [""]
    text = draw(st.sampled_from(["\n", "\r\n"])).join(lines)
    return text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))), array


@SEEDED
@given(files())
def test_any_dialect_reads_back_the_same_numbers(save, file):
    content, array = file
    model = io.read_coefficients(save(content), kind="magnetic", radius=6371.2)
    np.testing.assert_array_equal(model.coeffs, array)


@settings(SEEDED, max_examples=25)
@given(tables(), st.integers(0, 2))
def test_any_layout_reads_from_a_workbook(tmp_path, table, margin):
    (rows, array), book = table, openpyxl.Workbook()
    book.active.append(["Notes on the model"])
    sheet = book.create_sheet("Model")
    for row in [["Table S1"], [], *rows]:
        sheet.append([None] * margin + row)
    book.save(tmp_path / "a.xlsx")
    model = io.read_coefficients(tmp_path / "a.xlsx", kind="magnetic", radius=6371.2)
    np.testing.assert_array_equal(model.coeffs, array)


def test_a_workbook_with_two_models_asks_for_the_sheet(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    for title, scale in (("main", 1), ("half", 0.5)):
        sheet = book.create_sheet(title)
        sheet.append([None, "deg", "ord", "DGRF", "IGRF", "SV"])
        sheet.append(["g/h", "n", "m", 2000, 2005.0, "2005-10"])
        for start in (["g", 1, 0], ["g", 1, 1], ["h", 1, 1]):
            sheet.append([*start, 100 * scale, 200 * scale, 4])
    book.save(path)
    with pytest.raises(FileFormatError, match=r"'main', 'half'\. Choose one with sheet="):
        io.read_coefficients(path, 2001)
    assert io.read_coefficients(path, 2001, sheet="half").coeffs[1, 1, 1] == pytest.approx(60)
    assert io.read_coefficients(path, 2007, sheet=2).coeffs[1, 1, 1] == pytest.approx(208)
    assert io.describe(path, sheet="main")["format"] == "IGRF table"


@pytest.mark.parametrize(
    "text",
    [
        "g(1,0) = -29000.5\ng(1,1) = -1500.5\nh(1,1) = 4600.5\n",
        'term,value\n"g[1,0]",-29000.5\n"g[1,1]",-1500.5\n"h[1,1]",4600.5\n',
        " 1 0-29000.5     0.0\n 1 1 -1500.5  4600.5\n",
        "n m g[µT] h[µT]\n1 0 -29.0005 0\n1 1 -1.5005 4.6005\n",
        "1\t\t0\t\t-29000.5\t\t0\n1\t\t1\t\t-1500.5\t\t4600.5\n",
        "h,g,m,n\n,-29000.5,0,1\n4600.5,-1500.5,1,1\n",
    ],
)
def test_rarer_spellings(save, text):
    model = io.read_coefficients(save(text), radius=6371.2)
    assert isinstance(model, pyshtools.SHMagCoeffs)
    np.testing.assert_allclose(model.coeffs[:, 1], [[-29000.5, -1500.5], [0, 4600.5]])


@pytest.mark.parametrize("format", ["shtools", "dov"])
def test_files_that_pyshtools_writes(tmp_path, format):
    array, path = random_model(0, scale=1e-3), str(tmp_path / "model")
    errors = np.abs(array) / 10
    gravity = pyshtools.SHGravCoeffs.from_array(array.copy(), 4.463e5, 16e3, 3.3e-4, errors=errors)
    gravity.to_file(path, format, header="An asteroid")
    found = io.read_coefficients(path)
    assert (found.gm, found.r0, found.normalization) == (4.463e5, 16e3, "4pi")
    np.testing.assert_array_equal(found.coeffs, gravity.coeffs)

    pyshtools.SHMagCoeffs.from_array(array, 1737.4e3).to_file(path, format)
    found = io.read_coefficients(path)
    assert isinstance(found, pyshtools.SHMagCoeffs) and found.r0 == 1737.4e3
    np.testing.assert_array_equal(found.coeffs, array)
    assert io.describe(path)["reference radius"] == "1737.4 km"
    moved = found.change_ref(r0=6371.2e3).coeffs
    np.testing.assert_allclose(io.read_coefficient_sets(path)[0], moved)


MOON = random_model(1, scale=1e-5)
SHADR = rows_of(np.vstack([MOON, np.abs(MOON) / 9]), "{:23.16E}", ",").replace(
    "\n", " " * 13 + "\r\n"
)
LABEL = "PDS_VERSION_ID = PDS3\r\n^SHADR_COEFFICIENTS_TABLE = 82\r\nROWS = 9\r\nEND\r\n"
SHADR_HEADERS = {
    "km": " 0.1738E+04, 0.49028E+04, 0.77E-05,    3,    3,    1, 0.0E+00, 0.0E+00",
    "GM first, in metres": " 4.9028E+12, 1.738E+06, 0.0E+00,    3,    3,    1, 0.0E+00, 0.0E+00",
    "below its label": LABEL + " 1738.0, 4902.8, 0.0, 3, 3, 1, 0.0, 0.0",
}


@pytest.mark.parametrize("header", SHADR_HEADERS.values(), ids=SHADR_HEADERS)
def test_pds_shadr(save, header):
    path = save(f"{header:<242}\r\n{SHADR}")
    found = io.read_coefficients(path)
    assert (found.gm, found.r0, found.normalization) == (pytest.approx(4.9028e12), 1738e3, "4pi")
    np.testing.assert_array_equal(found.coeffs[:, 1:], MOON[:, 1:])
    assert found.coeffs[0, 0, 0] == 1 and io.describe(path)["format"] == "PDS SHADR"
    with pytest.raises(FileFormatError, match=r"degree 3, order 0\. Is the file cut short"):
        io.read_coefficients(save(f"{header}\r\n{SHADR[: SHADR.index('    3,    0')]}"))


def test_shadr_agrees_with_pyshtools_and_keeps_to_its_header(save):
    path = save(f"{SHADR_HEADERS['km']}\n{SHADR}")
    theirs = pyshtools.SHGravCoeffs.from_file(str(path), header_units="km", errors=True)
    ours = io.read_coefficients(path)
    assert (ours.gm, ours.r0) == pytest.approx((theirs.gm, theirs.r0))
    np.testing.assert_array_equal(ours.coeffs, theirs.coeffs)
    zonal = "1738.0, 4902.8, 0, 3, 0, 0, 0, 0\n2, 0, -2e-4, 0, 0, 0\n3, 0, -8e-6, 0, 0, 0\n"
    assert io.read_coefficients(save(zonal)).normalization == "unnorm"
    shape = io.read_coefficients(
        save(f"{SHADR_HEADERS['km']}\n0, 0, 1737.15, 0, 0, 0\n{SHADR}"), kind="surface"
    )
    assert isinstance(shape, pyshtools.SHCoeffs) and shape.normalization == "4pi"


CRUST = rows_of(random_model(2, scale=3.0))
UNKNOWN = {
    "a mean": "0 0 -2382.7 0\n" + rows_of(random_model(3)),
    "too small for nT": rows_of(MOON, low=2),
    "named C and S": "l m Clm Slm\n" + CRUST,
    "a radius alone": "3396.0 3\n" + CRUST,
    "tagged rows": "".join(
        f"GRCOF2 {row} 0 0 20020404 ynnn\n" for row in rows_of(MOON).splitlines()
    ),
}


@pytest.mark.parametrize("text", UNKNOWN.values(), ids=UNKNOWN)
def test_coefficients_of_unknown_kind_are_not_called_magnetic(save, text):
    with pytest.warns(JsdssimWarning, match="unknown quantity.*kind= and normalization="):
        assert isinstance(io.read_coefficients(save(text)), pyshtools.SHCoeffs)
    assert io.describe(save(text))["field"] == "not stated"
    told = io.read_coefficients(save(text), gm=4e14, radius=6378.0, normalization="4pi")
    assert (told.gm, told.r0, told.normalization) == (4e14, 6378e3, "4pi")


def test_what_the_lines_above_the_rows_say(save):
    found = io.read_coefficients(save("# Crustal thickness, fully normalized\n" + CRUST))
    assert isinstance(found, pyshtools.SHCoeffs) and found.normalization == "4pi"
    for words in ("reference radius of 3,393.5 km", "a = 3393500 m", "Ref. radius (km): 3393.5"):
        assert io.read_coefficients(save(f"# Mars, in nT, {words}\n{CRUST}")).r0 == 3393.5e3
    for line in ("3390.0 1999.0 2004.5", "3390000 3", "3390.0"):
        assert io.read_coefficients(save(f"Magnetic model\n{line}\n{CRUST}")).r0 == 3390e3
    assert io.read_coefficients(save(f"IGRF\n3 3 2020.0\n{CRUST}")).r0 == 6371.2e3
    for words in ("Jupiter's magnetic field", "Dynamo, plotted at r = 3480 km"):
        with pytest.warns(JsdssimWarning, match=r"taken as 6371\.2 km. Give radius="):
            io.read_coefficients(save(f"# {words}\n{CRUST}"))
    with pytest.warns(JsdssimWarning, match="taken as Gauss coefficients in nT. Give kind="):
        assert io.read_coefficients(save(CRUST)).r0 == 6371.2e3


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("3390.0 3520.5 7\n" + CRUST, {}, "line 1: this header line .* radius="),
        (LABEL, {}, "only the label"),
        ("grid_format long_lat_value\nend_of_head\n1 0 5\n", {}, "ICGEM grid"),
        ("CDF\x01", {}, "netCDF file"),
        ("g 1 0 5\ng 1 1 5\nq 1 1 5\n", {}, "line 3: column 1 must be g or h"),
        (
            "1 0 5 0\n1 1 5 5 5\n2 0 5 0\n2 1 5 5\n2 2 5 5\n",
            {},
            "line 2: there are 5 entries where 4 .* Mend",
        ),
        ("1 0 5 0\n2 0 5 0\n2 1 5 5\n2 2 5 5\n", {}, r"degree 1, order 1\. If they are meant"),
        ("1 0 5 0\n2 0 5 0\n1 1 5 5\n", {}, "degree 2, order 1. Is the file cut short"),
        (CRUST, {"kind": "gravity"}, "Give gm= and radius="),
        (CRUST, {"kind": "magnetic", "gm": 4e14}, "gm= does not apply"),
        (CRUST, {"kind": "surface", "radius": 1.0}, "radius= does not apply"),
        (CRUST, {"kind": "geoid"}, "kind must be one of"),
        (CRUST, {"radius": -1}, "positive"),
        (CRUST, {"sheet": "a"}, "not a workbook"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_refusal_names_the_true_cause(save, text, options, message):
    with pytest.raises(InputError, match=message):
        io.read_coefficients(save(text), **options)


@pytest.mark.parametrize(
    "text",
    [
        "x y z\n0 0 5.5\n1 0 6.5\n2 0 7.5\n0 1 1.5\n",
        "lat lon class value\n10 5 g 1.5\n20 7 h 2.5\n",
        "site lat lon value\nA 10 0 1\nA 20 5 2\nA 30 6 3\n",
    ],
)
def test_ordinary_tables_are_no_models(save, text):
    assert io.describe(save(text))["kind"] == "table"


PATCHES = [b"", b"\n", b'"', b",", b"-", b"9e999", b" 0 ", b"\xff", b"#", b"g", b"nan", b"99999999"]
WHOLE = st.one_of(
    files().map(lambda file: file[0]),
    st.sampled_from([f"{h}\n{SHADR}" for h in SHADR_HEADERS.values()] + [*UNKNOWN.values()]).map(
        str.encode
    ),
)


@pytest.mark.slow
@settings(SEEDED, max_examples=400)
@given(WHOLE, st.floats(0, 1), st.sampled_from([0, 1, 5, 10**6]), st.sampled_from(PATCHES))
def test_a_damaged_file_gives_a_result_or_our_own_error(save, content, where, length, patch):
    at = int(where**2 * len(content))
    path = save(content[:at] + patch + content[at + length :])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", JsdssimWarning)
        try:
            assert np.isfinite(io.read_coefficients(path).coeffs).all()
        except InputError as error:
            # That would be an exception of Python's, which says nothing of the file.
            assert "cannot be read as a model" not in str(error)
        with contextlib.suppress(InputError):
            io.describe(path)
