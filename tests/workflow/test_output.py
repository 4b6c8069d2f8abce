import errno
import json

import netCDF4
import numpy as np
import pytest

import jsdssim as js
from jsdssim.errors import FileFormatError, InputError, OutputError
from jsdssim.inference.sampling.simulation import Batch
from jsdssim.io import ensemble_grid
from jsdssim.io.ensemble import write_batches
from jsdssim.io.writing import whole_file
from jsdssim.model import LayeredGrid
from jsdssim.workflow.batches import BatchStore
from jsdssim.workflow.output import OutputFolder


def test_one_node_and_one_realization_survive(tmp_path):
    grid = js.Grid.from_points([10.0], [20.0])
    write_batches(tmp_path / "ensemble.nc", grid, [Batch(0, np.array([[3.0]]), {})], 1, {})
    with js.io.open_ensemble(tmp_path) as ensemble:
        assert ensemble["realizations"].values.tolist() == [[3.0]]
        assert "deviation" not in ensemble


def test_layers_come_back_with_their_grids_and_units(tmp_path):
    grids = {"core": js.Grid.gauss_legendre(3, 3480.0), "crust": js.Grid.equal_area(7)}
    fields, units = np.arange(44.0).reshape(2, 22), {"core": "nT", "crust": "A"}
    path = tmp_path / "ensemble.nc"
    write_batches(path, LayeredGrid(grids), [Batch(0, fields, {})], 2, {}, units=units)
    with js.io.open_ensemble(path) as ensemble:
        assert ensemble["layer"].attrs["flag_meanings"] == "core crust"
        assert ensemble_grid(ensemble).names == ("core", "crust")
    for name, nodes in (("core", slice(15)), ("crust", slice(15, None))):
        with js.io.open_ensemble(path, layer=name) as layer:
            np.testing.assert_array_equal(layer["realizations"], fields[:, nodes])
            assert layer["mean"].attrs["units"] == units[name]
            assert ensemble_grid(layer) == grids[name]
    with pytest.raises(InputError, match="core, crust"):
        js.io.open_ensemble(path, layer="mantle")


def test_failed_realizations_are_missing_and_stay_out_of_the_moments(tmp_path):
    fields = 1e9 + np.random.default_rng(0).normal(size=(6, 4))
    good = np.array([True, False, True, False, True, True])
    cuts = (slice(0, 3), slice(3, 4), slice(4, 6))
    batches = [Batch(cut.start, fields[cut], {"converged": good[cut]}) for cut in cuts]
    write_batches(tmp_path / "ensemble.nc", js.Grid.equal_area(4), batches, 6, {})
    with js.io.open_ensemble(tmp_path) as ensemble:
        np.testing.assert_array_equal(ensemble["converged"], good)
        assert np.isnan(ensemble["realizations"].values[~good]).all()
        np.testing.assert_allclose(ensemble["mean"], fields[good].mean(axis=0), rtol=1e-15)
        np.testing.assert_allclose(ensemble["deviation"], fields[good].std(0, ddof=1), rtol=1e-5)


def test_float32_batches_are_stored_so_and_keep_their_moments(tmp_path):
    fields = (1e4 + np.random.default_rng(0).normal(size=(500, 4))).astype(np.float32)
    write_batches(tmp_path / "ensemble.nc", js.Grid.equal_area(4), [Batch(0, fields, {})], 500, {})
    with js.io.open_ensemble(tmp_path) as ensemble:
        np.testing.assert_array_equal(ensemble["realizations"].values, fields, strict=True)
        np.testing.assert_allclose(ensemble["mean"], fields.astype(float).mean(0), rtol=1e-14)


def test_partial_and_newer_files_do_not_open(tmp_path):
    path, grid, half = tmp_path / "e.nc", js.Grid.equal_area(4), [Batch(0, np.ones((1, 4)), {})]
    with pytest.raises(OutputError, match="1 of 2"):
        write_batches(path, grid, half, 2, {})
    with pytest.raises(FileFormatError, match="not a complete"):
        js.io.open_ensemble(path)
    write_batches(path, grid, half, 1, {})
    (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:-100])
    with pytest.raises(FileFormatError, match="damaged"):
        js.io.open_ensemble(tmp_path / "cut.nc")
    with netCDF4.Dataset(path, "a") as file:
        file.format_version = 99
    with pytest.raises(FileFormatError, match="Upgrade"):
        js.io.open_ensemble(path)


def test_a_file_appears_whole_or_not_at_all(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("old")
    with pytest.raises(OutputError, match="--overwrite"), whole_file(path):
        pass
    with pytest.raises(KeyboardInterrupt), whole_file(path, overwrite=True) as partial:
        partial.write_text("ne")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def publish(path, fingerprint, names, **options):
    with OutputFolder(path, fingerprint, **options) as folder:
        for name in names:
            (folder.staging / name).write_text(fingerprint)
        return folder.publish({"score": np.nan, "values": np.arange(2)})


def test_a_new_result_replaces_all_of_the_old_and_nothing_else(tmp_path):
    out = tmp_path / "out"
    summary = publish(out, "a", ["mean.png", "flux.png"])
    assert (summary["score"], summary["values"]) == (None, [0, 1])
    for mine in (tmp_path / "outside.txt", out / "mine.png"):
        mine.write_text("mine")
    (out / "summary.json").write_text(
        json.dumps(summary | {"files": ["flux.png", "../outside.txt"]})
    )
    publish(out, "b", ["mean.png"], overwrite=True)
    assert {path.name for path in out.glob("*.png")} == {"mean.png", "mine.png"}
    assert (tmp_path / "outside.txt").exists()


def test_a_figure_does_not_replace_a_file_of_the_users(tmp_path):
    (tmp_path / "mean.png").write_text("mine")
    with pytest.raises(OutputError, match=r"mean\.png"):
        publish(tmp_path, "a", ["mean.png"])
    assert (tmp_path / "mean.png").read_text() == "mine"


def test_overlapping_batches_give_each_realization_once(tmp_path):
    store, fields = BatchStore(tmp_path, "a"), np.arange(10.0)[:, None]
    for start, stop in ((0, 4), (2, 6), (3, 5), (8, 10)):
        store.save(Batch(start, fields[start:stop], {}))
    BatchStore(tmp_path, "b").save(Batch(6, fields[:2], {}))
    assert store.missing(range(12)) == [range(6, 8), range(10, 12)]
    assert np.concatenate([b.fields for b in store]).ravel().tolist() == [0, 1, 2, 3, 4, 5, 8, 9]


def test_without_flock_a_living_run_keeps_its_folder_and_a_dead_one_does_not(tmp_path, monkeypatch):
    def no_flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", no_flock)
    monkeypatch.setattr("jsdssim.workflow.lock._BEAT_SECONDS", 0.05)
    with OutputFolder(tmp_path, "a") as first:
        with pytest.raises(OutputError, match="Another run is writing"):
            OutputFolder(tmp_path, "a").__enter__()
        first._lock._stop.set()  # As if it were killed, or suspended.
        with pytest.warns(js.errors.JsdssimWarning, match="no flock"):
            second = OutputFolder(tmp_path, "a").__enter__()
        (second.staging / "mine.txt").touch()
        with pytest.raises(OutputError, match="took over"):
            first.publish({})
    assert second.publish({})["files"] == ["mine.txt"]
    second.__exit__()
    assert (tmp_path / ".jsdssim-lock").read_bytes() == b""
