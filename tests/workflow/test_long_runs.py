import errno
import ipaddress
import json
import shutil
import signal
import socket
import threading
import types

import jax
import numpy as np
import psutil
import pytest
from commands import SMALL, STATIONS, brief_report, jsdssim, reach_moment, small_case, start

import jsdssim as js
from jsdssim import workflow
from jsdssim._runtime import blas
from jsdssim.config import Config, build
from jsdssim.errors import InputError
from jsdssim.report import write_report
from jsdssim.workflow import Cluster
from jsdssim.workflow.batches import BatchStore


@pytest.fixture(autouse=True)
def without_figures(monkeypatch):
    monkeypatch.setattr("jsdssim.report.write_report", brief_report)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    problem = build(Config.read(small_case(tmp_path_factory.mktemp("case"))))
    return np.asarray(js.simulate(jax.random.key(0), problem.condition(), 48, 4, batch_size=4))


@pytest.fixture
def command(tmp_path):
    return "run", small_case(tmp_path), "--out", tmp_path / "out"


def stored(out):
    with js.io.open_ensemble(out) as ensemble:
        return ensemble["realizations"].values


def batches(out):
    return {path.name: path.stat().st_mtime_ns for path in out.glob("*/*.npz")}


def visible(out):
    return {path.name for path in out.iterdir() if not path.name.startswith(".")}


def interrupt_after(count, command, monkeypatch, error=KeyboardInterrupt):
    save = BatchStore.save

    def failing(store, batch):
        if batch.start >= count:
            raise error
        save(store, batch)

    with monkeypatch.context() as patch:
        patch.setattr(BatchStore, "save", failing)
        return jsdssim(*command)


@pytest.mark.slow
def test_a_run_survives_kills_ctrl_c_and_a_full_disk(command, unbroken):
    out, saved = command[-1], {}

    def check_saved(count):
        assert len(batches(out)) == count
        assert saved.items() <= batches(out).items(), "a finished batch was drawn again"
        assert "summary.json" not in visible(out)
        saved.update(batches(out))

    with start("before:0000012.npz", *command) as process:
        reach_moment(process)
        refused = jsdssim(*command, "--overwrite")
        process.kill()
    assert refused.status == 1 and "Another run is writing" in refused.err
    check_saved(2)

    with start("before:0000024.npz", *command) as process:
        reach_moment(process)
        process.send_signal(signal.SIGINT)
        assert process.stderr.read() == "Interrupted. Repeat the command to resume.\n"
    assert process.returncode == 130
    check_saved(5)

    with start("disk:20000", *command) as process:  # Room for a batch, but not for the ensemble.
        printed, error = process.communicate()
    assert "Resuming: 20 of 48" in printed, error
    assert process.returncode == 1 and "Free some space" in error and "Traceback" not in error
    check_saved(12)
    assert visible(out) == {"jsdssim-unfinished"}

    with start("publishing:report.html", *command) as process:
        reach_moment(process)
        process.kill()
    check_saved(12)
    np.testing.assert_allclose(stored(out), unbroken, atol=1e-10)

    last = jsdssim(*command)
    assert last.status == 0 and "Resuming: 48 of 48" in last.out
    assert visible(out) == {"ensemble.nc", "report.html", "summary.json"}
    np.testing.assert_allclose(stored(out), unbroken, atol=1e-10)


@pytest.mark.slow
def test_devices_and_processes_give_the_same_ensemble(command, unbroken, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    shared = (*command, "--distributed", "--coordinator", address, "--processes", 2)
    processes = [
        start("before:0000004.npz", *shared, "--process-id", 0),
        start("before:0000028.npz", *shared, "--process-id", 1),
        start("never", *command[:-1], tmp_path / "four", "--devices", 4),
    ]
    try:
        listening = []
        for process in processes[:2]:
            reach_moment(process)
            sockets = psutil.Process(process.pid).net_connections()
            listening += [s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN]
        addresses = [ipaddress.ip_address(ip.removeprefix("::ffff:")) for ip in listening]
        assert addresses and all(address.is_loopback for address in addresses)
        for process in processes[:2]:
            print(file=process.stdin, flush=True)
        printed = [process.communicate(timeout=300) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0, 0], printed
    assert "[1] Simulated 24 of 24" in printed[1][0] and "Writing" not in printed[1][0]
    assert "on 4 devices" in printed[2][0]
    np.testing.assert_allclose(stored(command[-1]), unbroken, atol=1e-10)
    np.testing.assert_allclose(stored(tmp_path / "four"), unbroken, atol=1e-10)


def test_no_space_for_a_batch_loses_nothing(command, unbroken, monkeypatch):
    full = OSError(errno.ENOSPC, "No space left on device")
    stopped = interrupt_after(8, command, monkeypatch, full)
    assert stopped.status == 1 and "Free some space" in stopped.err
    assert "Resuming: 8 of 48" in jsdssim(*command).out
    np.testing.assert_allclose(stored(command[-1]), unbroken, atol=1e-10)


def test_the_disk_must_hold_what_is_still_to_be_written(command, monkeypatch):
    def with_room_for(realizations):
        free = types.SimpleNamespace(free=realizations * 66 * 8)
        with monkeypatch.context() as patch:
            patch.setattr(shutil, "disk_usage", lambda path: free)
            return jsdssim(*command)

    refused = with_room_for(2 * 48 - 1)
    assert refused.status == 1 and "disk space" in refused.err
    assert "Conditioning" not in refused.out and not command[-1].exists()
    interrupt_after(8, command, monkeypatch)
    assert "disk space" in with_room_for(2 * 48 - 9).err
    assert "Resuming: 8 of 48" in with_room_for(2 * 48 - 8).out


def test_a_refused_run_leaves_the_disk_as_it_was(tmp_path):
    config = small_case(tmp_path, SMALL.replace('value = "depth"', 'value = "height"'))
    (tmp_path / "empty").mkdir()
    before = set(tmp_path.rglob("*"))
    for out in ("new/deeper", "empty/new", "empty", "."):
        assert "height" in jsdssim("run", config, "--out", tmp_path / out).err
        assert set(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    ("name", "content"),
    [("stations.csv", STATIONS.replace("3.5", "2.5")), ("case.toml", SMALL + "seed = 1\n")],
)
def test_a_change_is_never_mixed_in(command, unbroken, monkeypatch, tmp_path, name, content):
    assert interrupt_after(8, command, monkeypatch).status == 130
    before = batches(command[-1])
    (tmp_path / name).write_text(content)
    assert "different unfinished run" in jsdssim(*command).err
    assert batches(command[-1]) == before
    assert "Resuming" not in jsdssim(*command, "--overwrite").out
    assert np.abs(stored(command[-1]) - unbroken).max(axis=1).min() > 0.1


def test_comments_file_names_and_batch_size_are_no_change(command, monkeypatch, tmp_path):
    interrupt_after(8, command, monkeypatch)
    (tmp_path / "stations.csv").rename(tmp_path / "moved.csv")
    text = SMALL.replace("stations", "moved").replace("batch_size = 4", "batch_size = 5 # more")
    (tmp_path / "case.toml").write_text(text)
    assert "Resuming: 8 of 48" in jsdssim(*command).out


def test_a_damaged_batch_is_drawn_again(command, unbroken, monkeypatch):
    interrupt_after(8, command, monkeypatch)
    first = min(command[-1].glob("*/*.npz"))
    first.write_bytes(first.read_bytes()[:300] + b"damage" + first.read_bytes()[306:])
    assert "0 to 3 were damaged" in jsdssim(*command).err
    assert "Resuming: 44 of 48" in jsdssim(*command).out
    np.testing.assert_allclose(stored(command[-1]), unbroken, atol=1e-10)


def test_unfinished_work_of_another_format_is_not_resumed(command, monkeypatch):
    interrupt_after(8, command, monkeypatch)
    state = command[-1] / "jsdssim-unfinished" / "state.json"
    state.write_text(json.dumps(json.loads(state.read_text()) | {"format_version": 2}))
    assert "upgrade to resume" in jsdssim(*command).err


def test_a_run_resumes_after_an_upgrade_and_its_result_is_kept(command, unbroken, monkeypatch):
    interrupt_after(8, command, monkeypatch)
    monkeypatch.setattr("jsdssim.io.writing.__version__", "99.0")
    assert "Resuming: 8 of 48" in jsdssim(*command).out
    np.testing.assert_allclose(stored(command[-1]), unbroken, atol=1e-10)
    monkeypatch.setattr("jsdssim.io.writing.__version__", "100.0")
    assert "already holds" in jsdssim(*command).out


def test_a_release_that_draws_otherwise_is_never_mixed_in(command, unbroken, monkeypatch):
    with monkeypatch.context() as earlier:
        key = jax.random.key
        earlier.setattr("jsdssim.io.writing.__version__", "0.0.1")
        earlier.setattr(jax.random, "key", lambda seed: key(seed + 1))
        interrupt_after(8, command, monkeypatch)
    before = batches(command[-1])
    for _ in range(2):
        assert "Finish it with jsdssim==0.0.1 jax==" in jsdssim(*command).err
    assert batches(command[-1]) == before
    assert "Resuming" not in jsdssim(*command, "--overwrite").out
    np.testing.assert_allclose(stored(command[-1]), unbroken, atol=1e-10)


@pytest.mark.slow
def test_a_copula_run_resumes_and_keeps_its_status(tmp_path, monkeypatch):
    text = SMALL.replace("[prior]", '[prior]\nmethod = "copula"').replace("= 48", "= 8")
    text += '[[observations]]\nkind = "harmonic_coefficients"\nmax_degree = 0\n'
    command = "run", small_case(tmp_path, text + "values = [1.3]\nnoise = 0.05\n"), "--out"
    with monkeypatch.context() as patch:
        patch.setattr("jsdssim.report.write_report", write_report)
        summary = workflow.run(Config.read(command[1]), tmp_path / "whole")
    assert summary["not_converged"] == 0 and "histograms.png" in summary["files"]
    assert "converge" in (tmp_path / "whole" / "report.html").read_text(encoding="utf-8")
    interrupt_after(4, (*command, tmp_path / "out"), monkeypatch)
    assert "Resuming: 4 of 8" in jsdssim(*command, tmp_path / "out").out
    with js.io.open_ensemble(tmp_path / "out") as ensemble:
        assert ensemble["converged"].dtype == bool and ensemble["converged"].all()
        fields = ensemble["realizations"].values
        np.testing.assert_allclose(fields @ ensemble["weight"].values / (4 * np.pi), 1.3, atol=0.25)
    assert fields.min() >= 0.2 and fields.max() <= 3.5
    np.testing.assert_allclose(fields, stored(tmp_path / "whole"), atol=1e-8)


@pytest.mark.parametrize(("count", "per_path", "processes"), [(100, 32, 3), (5, 32, 4), (2, 1, 3)])
def test_shares_hold_each_realization_once(count, per_path, processes):
    shares = [Cluster(i, processes).share(count, per_path) for i in range(processes)]
    assert [number for share in shares for number in share] == list(range(count))


def test_the_cluster_comes_from_slurm_or_is_given_in_full(monkeypatch):
    monkeypatch.delenv("SLURM_STEP_NODELIST", raising=False)
    for place in [(None, None, None), ("127.0.0.1:1", 2, None), ("host", 2, 0), ("a:1", 2, 2)]:
        with pytest.raises(InputError, match="--"):
            Cluster.find(*place)
    for name, value in {"STEP_NODELIST": "localhost", "PROCID": "2", "NTASKS": "4"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert Cluster.find(None, None, None) == Cluster(2, 4)


def test_no_thread_imports_while_the_blas_libraries_are_sought(command, monkeypatch):
    search, before, beside = blas.ThreadpoolController, set(threading.enumerate()), []

    def watched():
        beside.append(set(threading.enumerate()) - before)
        return search()

    blas.blas_libraries.cache_clear()
    monkeypatch.setattr(blas, "ThreadpoolController", watched)
    jsdssim(*command)
    assert beside == [set()]
