"""The units that files state become those of the config."""

import numpy as np
import pytest

from jsdssim.config import Config, build
from jsdssim.errors import InputError, JsdssimWarning

PRIOR = {"covariance": {"kind": "exponential", "variance": 1.0, "scale": 30.0}}


def problem(folder, units, *sets, prior=PRIOR):
    for number, (_, text) in enumerate(sets):
        (folder / f"{number}.csv").write_text(text)
    config = {"units": units, "prior": prior}
    config["grid"] = {"kind": "gauss_legendre", "n_lat": 8, "radius": 3480.0}
    config["observations"] = [keys | {"file": f"{i}.csv"} for i, (keys, _) in enumerate(sets)]
    return build(Config.from_dict(config, folder))


ELEMENTS = {"kind": "magnetic_elements", "radius": 6371.2}


@pytest.mark.parametrize(
    ("units", "keys", "header", "value", "noise"),
    [
        ("nT", ELEMENTS | {"element": "I"}, "I (rad),sigma", np.degrees(1.2), np.degrees(0.5)),
        ("nT", ELEMENTS | {"element": "D"}, "D (arcmin),sigma (deg)", 0.02, 0.5),
        ("nT", ELEMENTS | {"element": "F"}, "F (uT),sigma", 1200, 500),
        ("K", {"kind": "points"}, "T (°C),sigma", 274.35, 0.5),
        ("K", {"kind": "points"}, "T,sigma", 1.2, 0.5),
        ("kg/m2", {"kind": "gravity_attraction", "radius": 6400.0}, "g (mGal),sigma", 1.2e-5, 5e-6),
    ],
)
def test_values_and_noise_are_converted(tmp_path, units, keys, header, value, noise):
    built = problem(tmp_path, units, (keys, f"lat,lon,{header}\n50,10,1.2,0.5\n"))
    (data,) = built.observations.values()
    assert (data.values[0], data.noise_variance[0] ** 0.5) == pytest.approx((value, noise))
    assert any("converted" in note for note in built.notes) == (value != 1.2)


def test_the_first_file_sets_the_unit_that_a_config_lacks(tmp_path):
    (tmp_path / "training.csv").write_text("depth (cm)\n100\n300\n200\n")
    paths = {"kind": "path_average", "value": "q", "noise": 1.0}
    sets = [({"kind": "points"}, "lat,lon,q (m)\n1,2,3\n")]
    sets += [(paths, "start_lat (rad),start_lon,end_lat (rad),end_lon,q (km)\n0,0,1,0,3\n")]
    built = problem(tmp_path, "", *sets, prior=PRIOR | {"training": "training.csv"})
    points, means = built.observations.values()
    assert (points.values[0], means.values[0]) == (3, 3000)
    assert means.operator.positions[0][0] == pytest.approx(np.degrees(0.5))
    assert np.mean(built.prior.mean) == pytest.approx(2)


def test_another_quantity_is_refused_and_a_mere_label_is_named(tmp_path):
    with pytest.raises(InputError, match=r"0\.csv: the value is in 'hPa', which cannot .* 'K'"):
        problem(tmp_path, "K", ({"kind": "points"}, "lat,lon,p (hPa)\n1,2,3\n"))
    with pytest.warns(JsdssimWarning, match="marked 'anomaly', and was taken to be in 'K'"):
        problem(tmp_path, "K", ({"kind": "points"}, "lat,lon,T (anomaly)\n1,2,3\n"))


@pytest.mark.parametrize("row", ["0,0,120,0,3,1", "0,0,0,180,3,1", "0,0,1,1,3,"])
def test_an_error_about_one_datum_names_its_line(tmp_path, row):
    paths = {"kind": "path_average", "columns": {"noise": "sigma"}}
    text = f"start_lat,start_lon,end_lat,end_lon,value,sigma\n0,0,1,1,3,1\n\n{row}\n"
    with pytest.raises(InputError, match=r"That is line 4 of 0\.csv"):
        problem(tmp_path, "", (paths, text))


def test_coefficients_beside_data_in_another_unit_are_warned_of(tmp_path):
    (tmp_path / "dipole.txt").write_text("n m g h\n1 0 -29000 0\n1 1 -1500 4600\n")
    data = {"kind": "points"}, "lat,lon,B (uT)\n1,2,3\n"
    with pytest.warns(JsdssimWarning, match=r"dipole\.txt were taken to be in uT"):
        problem(tmp_path, "", data, prior=PRIOR | {"training": "dipole.txt", "method": "gaussian"})
