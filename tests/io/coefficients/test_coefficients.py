from pathlib import Path

import numpy as np
import pyshtools
import pytest
from chaosmagpy import chaos, data_utils

from jsdssim import datasets, harmonics, io
from jsdssim.errors import FileFormatError, InputError, JsdssimWarning, OutputError, TooLargeError

STORED = Path(__file__).parents[2] / "stored" / "shc"
PLAIN = "1 0 -29000.5 0.0\n1 1 -1500.5 4600.5\n"
GFC = """\
Made by J\xe4ggi
radius of the Earth, as below
earth_gravity_constant 0.3986004415D+15
radius 6378136.3
max_degree 2
errors no
end_of_head ====
gfc 0 0 1.0D+00 0.0
gfct 2 0 1.0D-06 0.0 20100101
trnd 2 0 1.0D-08 0.0
acos 2 0 1.0D-09 0.0 1.0
asin 2 0 2.0D-09 0.0 2.0
gfc 2 1 0.0 0.0
gfc 2 2 3.0D-06 4.0D-06
"""
IGRF = """\
# A table
c/s deg ord DGRF IGRF SV
g/h n m 2015.0 2020.0 2020-25
g 1 0 -100 -110 4
g 1 1 10 20 0
h 1 1 5 5 -1
"""


@pytest.fixture
def save(tmp_path):
    def save(text, encoding="latin-1"):
        (tmp_path / "model").write_bytes(text.encode(encoding))
        return tmp_path / "model"

    return save


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        "A model\nn m g h\n" + PLAIN.replace("\n", "\r\n"),
        PLAIN.replace(" 0.0", "").replace("-29000.5", "-2.90005D+04"),
        PLAIN.replace(" ", ";").replace(".", ","),
        'h,g,m,n\n0,"-29,000.5",0,1\n4600.5,-1500.5,1,1\n',
        'n,m,g,h\n1,0,"-29000,5",\n1,1,"-1500,5","4600,5"\n',
        "h,g,m,n\nnT,nT,-,-\n0.0,-29000.5,0.0,1.0\n4600.5,-1500.5,1.0,1.0\n",
        "1 1 1 1 1\n2000\n1 0 -29000.5\n1 1 -1500.5\n1 -1 4600.5\n",
        "1 1 1 1 0\n2000\n1 0 -29000.5\n1 1 -1500.5\n1 1 4600.5\n",
    ],
)
def test_spellings_of_a_dipole(save, text):
    model = io.read_coefficients(save(text, "utf-16"))
    assert model.coeffs[:, 1].tolist() == [[-29000.5, -1500.5], [0, 4600.5]]
    assert (model.r0, model.normalization, model.csphase) == (6371200, "schmidt", 1)
    assert io.describe(save(text))["kind"] == "coefficients"


def test_shc_has_its_true_spline_order(save):
    rows = "1 0 0 1 4 9 16 25\n1 1 0 0 0 0 0 0\n1 -1 0 0 0 0 0 0\n"
    for step in (5, 1):
        path = save(f"1 1 6 6 {step}\n2000 2001 2002 2003 2004 2005\n{rows}")
        assert io.read_coefficients(path, 2002.5).coeffs[0, 1, 0] == pytest.approx(6.25)
    for epoch in (2005.1, 1999.9, None):
        with pytest.raises(InputError, match="2000 to 2005"):
            io.read_coefficients(path, epoch)


def test_shc_blocks_add_up(save):
    crust = "".join(f"2 {m} 7\n" for m in (0, 1, -1, 2, -2))
    path = save(f"1 1 2 2 1\n2000 2010\n1 0 0 10\n1 1 0 0\n1 -1 0 0\n2 2 1 1 1\n2005\n{crust}")
    assert io.read_coefficients(path, 2003).coeffs[0, :, 0] == pytest.approx([0, 3, 7])


def test_igrf_table_interpolates_and_forecasts(save):
    for epoch, expected in ((2017.5, [[-105, 15], [0, 5]]), (2022, [[-102, 20], [0, 3]])):
        np.testing.assert_allclose(io.read_coefficients(save(IGRF), epoch).coeffs[:, 1], expected)
    with pytest.raises(InputError, match="2015 to 2025"):
        io.read_coefficients(save(IGRF), 2026)


def test_geomag_blocks_are_the_same_model_as_the_igrf_table(save):
    blocks = """\
   DGRF2015  2015.00  1  0  0 2015.00 2020.00   -1.0  600.0         DGRF2015   0
 1 0  -100.00  0.00  0.00  0.00  DGRF2015  1
 1 1    10.00  5.00  0.00  0.00  DGRF2015  2
   IGRF2020  2020.00  1  1  0 2020.00 2025.00   -1.0  600.0         IGRF2020   0
 1 0  -110.00  0.00  4.00  0.00  IGRF2020  1
 1 1    20.00  5.00  0.00 -1.00  IGRF2020  2
"""
    for epoch in (2015, 2017.5, 2024):
        expected = io.read_coefficients(save(IGRF), epoch).coeffs
        np.testing.assert_allclose(io.read_coefficients(save(blocks), epoch).coeffs, expected)
    for cut in ("   IGRF2020", " 1 1    20"):
        with pytest.raises(FileFormatError, match="cut short"):
            io.read_coefficients(save(blocks[: blocks.index(cut)]), 2016)


def test_gfc_time_terms(save):
    model = io.read_coefficients(save(GFC), 2012.5)
    assert model.coeffs[0, 2, 0] == pytest.approx(1e-6 + 2.5e-8 - 1e-9 + 2e-9, rel=1e-12, abs=0)
    assert (model.gm, model.r0, model.coeffs[1, 2, 2]) == (3.986004415e14, 6378136.3, 4e-6)


def test_gfc_has_comments_among_and_after_its_records(save):
    text = GFC.replace("gfc 2 1", "CMMNT from 3 lasers\ngfc 2 1").replace(
        "D-06\n", "D-06 (in 2019) 5\n"
    )
    assert io.read_coefficients(save(text)).coeffs[1, 2, 2] == 4e-6
    with pytest.raises(FileFormatError, match="line 13: a row must start with"):
        io.read_coefficients(save(GFC.replace("gfc 2 1", "gcf 2 1")))


@pytest.mark.parametrize(("second", "expected"), [(1, 1), (2, -2)])
def test_gfc_seasons_go_on_where_intervals_repeat_their_amplitudes(save, second, expected):
    head = GFC[: GFC.index("gfct")].replace("errors", "format icgem2.0\nerrors")
    spans = {"20130101 20140702.1200": 1, "20140702.1200 20500101": second}
    rows = "".join(f"gfct 2 0 0 0 {s}\nacos 2 0 {a} 0 {s} 1\n" for s, a in spans.items())
    path = save(head + rows + GFC[GFC.index("gfc 2 1") :])
    assert io.read_coefficients(path, 2016).coeffs[0, 2, 0] == pytest.approx(expected)


@pytest.mark.parametrize(
    "name", ["CHAOS-8.1_core.shc", "IGRF14.shc", "WMM2015v2.COF", "GOCO06s_l20.gfc"]
)
def test_a_derivative_is_the_limit_of_differences(data_file, name):
    def at(epoch, derivative):
        return io.read_coefficients(data_file(name), epoch, derivative=derivative).coeffs

    for order in (1, 2):
        expected = (at(2017.3005, order - 1) - at(2017.2995, order - 1)) / 0.001
        np.testing.assert_allclose(at(2017.3, order), expected, atol=1e-4 * abs(expected).max())


def test_the_rate_at_an_epoch_is_that_after_it_and_a_static_model_has_none(save):
    rate = io.read_coefficients(save(IGRF), np.datetime64("2020-01-01"), derivative=1)
    assert rate.coeffs[0, 1, 0] == pytest.approx(float(IGRF.splitlines()[3].split()[-1]))
    with pytest.raises(InputError, match="does not say how it changes"):
        io.read_coefficients(save(PLAIN), derivative=1)


def test_gfc_intervals(save):
    head = GFC[: GFC.index("gfct")].replace("errors", "format icgem2.0\nerrors")
    spans = ("20000101.0000 20050101.0000", "20050101.0000 20100101.0000")
    rows = "".join(f"gfct 2 0 {i} 0 {s}\ntrnd 2 0 0.5 0 {s}\n" for i, s in enumerate(spans))
    path = save(head + rows + GFC[GFC.index("gfc 2 1") :])
    assert [io.read_coefficients(path, t).coeffs[0, 2, 0] for t in (2004, 2006)] == [2, 1.5]
    with pytest.raises(InputError, match="2000 to 2010"):
        io.read_coefficients(path, 2011)


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        (PLAIN + "2 0 1 0\n", FileFormatError, "degree 2, order 1.*sparse=True"),
        (PLAIN + "1 1 1 0\n", FileFormatError, "more than once"),
        (PLAIN + "1 2 1 0\n", FileFormatError, "line 3.*name no coefficient"),
        (PLAIN.replace("4600.5", "NaN"), FileFormatError, "line 2.*not a finite"),
        ("n,m,g,h\n1,0,,0\n1,1,1,1\n", FileFormatError, "line 2"),
        ("lat,lon,value\n1,2,3\n", FileFormatError, "known format"),
        (PLAIN + "1000000 0 1 0\n", TooLargeError, "degree"),
        ("1 99999999 1 1 1\n2000\n1 0 1\n", TooLargeError, "degree"),
        (GFC.replace("max_degree 2", "max_degree 900000"), TooLargeError, "degree"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "",
)
def test_refusals(save, text, error, message):
    with pytest.raises(error, match=message):
        io.read_coefficients(save(text))


def test_sparse_files_on_request(save):
    assert io.read_coefficients(save("n m g h\n3 2 1 2\n"), sparse=True).coeffs.sum() == 3


@pytest.mark.parametrize("name", ["CHAOS-8.1_core.shc", "IGRF14.shc"])
def test_shc_agrees_with_chaosmagpy(data_file, name):
    theirs = chaos.BaseModel.from_shc(str(data_file(name)))
    ours = io.read_coefficients(data_file(name), 2018.365)
    expected = theirs.synth_coeffs((2018.365 - 2000) * 365.25)
    np.testing.assert_allclose(harmonics.pack(ours)[1:], expected, rtol=0, atol=1e-6)


def test_static_files_agree_with_numpy(data_file):
    n, m, value = np.loadtxt(data_file("LCS-1.shc"), skiprows=5).T
    ours = io.read_coefficients(data_file("LCS-1.shc")).coeffs
    np.testing.assert_array_equal(ours[(m < 0) * 1, n.astype(int), abs(m).astype(int)], value)
    rows = np.loadtxt(data_file("Julien_Gauss_JFM_E-8_snap.dat"))
    n, m = rows[:, :2].astype(int).T
    np.testing.assert_array_equal(datasets.dynamo_snapshot().coeffs[:, n, m].T, rows[:, 2:])


def test_wmm_agrees_with_numpy_and_with_chaos(data_file):
    data_file("CHAOS-8.1_core.shc")
    rows = np.loadtxt(data_file("WMM2015v2.COF"), skiprows=1, max_rows=90)
    n, m = rows[:, :2].astype(int).T
    ours = io.read_coefficients(data_file("WMM2015v2.COF"), 2017.0).coeffs
    np.testing.assert_allclose(ours[:, n, m].T, rows[:, 2:4] + 2 * rows[:, 4:])
    np.testing.assert_allclose(ours, datasets.chaos(2017.0, max_degree=12).coeffs, atol=5)


@pytest.mark.parametrize(("epoch", "date"), [(None, None), (2015 + 59 / 365, "20150301")])
def test_gfc_agrees_with_pyshtools(data_file, epoch, date):
    path = data_file("GOCO06s_l20.gfc")
    expected, gm, radius = pyshtools.shio.read_icgem_gfc(path, epoch=date, encoding="utf-8")
    ours = io.read_coefficients(path, epoch)
    np.testing.assert_allclose(ours.coeffs, expected, rtol=1e-12)
    assert (ours.gm, ours.r0, ours.normalization) == (gm, radius, "4pi")


@pytest.mark.parametrize("count", [1, 4])
def test_written_sets_read_back_equal(tmp_path, count):
    vectors = np.random.default_rng(0).normal(size=(count, 15))
    sets = harmonics.unpack(vectors)
    path = io.write_shc(tmp_path / "a.shc", sets, comment="Zürich\n1 2 3")
    np.testing.assert_array_equal(io.read_coefficient_sets(path), sets)
    np.testing.assert_array_equal(data_utils.load_shcfile(str(path))[1].T, vectors)
    model = chaos.BaseModel.from_shc(str(path))
    np.testing.assert_array_equal(model.synth_coeffs(model.breaks[:-1]), vectors)
    with pytest.raises(OutputError, match="overwrite"):
        io.write_shc(path, 2 * sets)
    io.write_shc(path, 2 * sets, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]


def test_objects_are_written_at_the_reference_radius(tmp_path, save):
    model = io.read_coefficients(save(PLAIN), 2020.0)
    moved = model.change_ref(r0=3480e3).convert(normalization="4pi")
    moved.year = 2020.0
    again = io.read_coefficients(io.write_shc(tmp_path / "a.shc", moved))
    np.testing.assert_allclose(again.coeffs, model.coeffs)
    assert again.year == 2020


def test_a_monopole_does_not_shift_what_chaosmagpy_reads(tmp_path):
    vectors = np.random.default_rng(1).normal(size=(3, 9))
    path = io.write_shc(tmp_path / "a.shc", harmonics.unpack(vectors), [2000, 2001, 2002])
    model = chaos.BaseModel.from_shc(str(path))
    np.testing.assert_array_equal(model.synth_coeffs(model.breaks[:-1]), vectors[:, 1:])
    np.testing.assert_array_equal(harmonics.pack(io.read_coefficient_sets(path)), vectors)


def test_surface_harmonics_stay_surface_harmonics(tmp_path):
    given = pyshtools.SHCoeffs.from_random(np.ones(3), seed=0)
    with pytest.warns(JsdssimWarning, match="chaosmagpy"):
        again = io.read_coefficients(io.write_shc(tmp_path / "a.shc", given))
    assert isinstance(again, pyshtools.SHCoeffs)
    np.testing.assert_allclose(again.convert("4pi").coeffs, given.coeffs)
    with pytest.warns(JsdssimWarning, match="holds no magnetic field"):
        io.read_coefficient_sets(tmp_path / "a.shc")


@pytest.mark.parametrize("version", [1, 2])
def test_each_version_of_our_shc_files_opens(save, version):
    gauss = io.read_coefficients(STORED / f"gauss_{version}.shc", 2010)
    surface = io.read_coefficients(STORED / f"surface_{version}.shc")
    assert isinstance(gauss, pyshtools.SHMagCoeffs) and isinstance(surface, pyshtools.SHCoeffs)
    assert harmonics.pack(gauss).tolist() == [1, 6, 4, -2]
    np.testing.assert_allclose(harmonics.pack(surface), [0.5, 3, 2, -1])
    later = (STORED / "gauss_2.shc").read_text().replace("version 2", "version 3")
    with pytest.raises(FileFormatError, match="Upgrade"):
        io.read_coefficients(save(later), 2010)


def test_writing_again_what_the_first_version_wrote_is_no_clash(tmp_path):
    sets = harmonics.unpack(np.ones(3))
    path = io.write_shc(tmp_path / "a.shc", sets)
    path.write_text(path.read_text().partition("\n")[2])
    assert io.write_shc(path, sets) == path
