import os
import subprocess
import sys
import time

import jax
import pytest

import jsdssim as js
from jsdssim._runtime import cache, kept

# Prints a result, and how many programs it loaded from the cache.
PROGRAM = """
import logging, sys, jax, jsdssim as js
from jax.extend.backend import get_compile_options

hits = []
jax.monitoring.register_event_listener(lambda name: hits.append(name.endswith("cache_hits")))
if sys.argv[1:]:
    from unittest import mock
    for name in ("write_bytes", "unlink"):
        mock.patch(f"pathlib.Path.{name}", side_effect=PermissionError(13, "Read-only")).start()
logging.getLogger("jax").setLevel(logging.ERROR)
js.cache_compilations()
assert logging.getLogger("jax").level == logging.ERROR
options = get_compile_options(num_replicas=1, num_partitions=1).executable_build_options
assert not options.debug_options.xla_gpu_per_fusion_autotune_cache_dir
print(jax.jit(lambda x: x**2 + 1)(3), sum(hits))
"""


def start(cache, *arguments):
    plain = {key: value for key, value in os.environ.items() if not key.startswith(("JAX_", "TF_"))}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-W", "error::UserWarning", "-c", PROGRAM, *arguments]
    return subprocess.Popen(command, env=plain | {"JSDSSIM_CACHE": str(cache)}, **pipes)


@pytest.mark.slow
def test_the_cache_is_shared_and_survives_damage_without_a_word(tmp_path):
    def outcome(*arguments):
        return start(tmp_path, *arguments).communicate(timeout=120)

    assert outcome("read-only") == ("10 0\n", "")
    for process in [start(tmp_path), start(tmp_path)]:
        printed, complaints = process.communicate(timeout=120)
        assert (printed[:3], complaints) == ("10 ", "")
    assert outcome("read-only") == ("10 1\n", "")
    (entry,) = tmp_path.glob("*/*")
    entry.write_bytes(entry.read_bytes()[:-50])
    assert outcome("read-only") == ("10 0\n", "")
    assert outcome() == ("10 0\n", "")
    assert outcome() == ("10 1\n", "")


def test_no_flipped_bit_and_no_misplaced_entry_is_given_to_jax(tmp_path):
    store = cache._Store(tmp_path)
    store.put("a", b"program")
    whole = (tmp_path / "a-cache").read_bytes()
    assert store.get("a") == b"program"
    (tmp_path / "b-cache").write_bytes(whole)
    assert store.get("b") is None
    for bit in range(8 * len(whole)):
        (tmp_path / "a-cache").write_bytes((int.from_bytes(whole) ^ 1 << bit).to_bytes(len(whole)))
        assert store.get("a") is None


def test_the_oldest_entries_go_and_nothing_else(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 250)
    entries = [f"cpu-{age % 2}/jit_f-{age:064x}-cache" for age in range(4)]
    others = ["cpu-0/notes-cache", "mine.txt", f"mine/jit_f-{0:064x}-cache"]
    for age, name in enumerate(entries + others):
        (path := tmp_path / name).parent.mkdir(exist_ok=True)
        path.write_bytes(bytes(100))
        os.utime(path, (1e9 - age, 1e8 + age))
    cache._trim(tmp_path)
    left = {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*") if path.is_file()}
    assert left == {*entries[:2], *others}


def test_no_cache_is_no_error_and_jaxs_own_is_left_alone(tmp_path, monkeypatch):
    monkeypatch.setitem(values := dict(jax.config.values), "jax_compilation_cache_dir", None)
    monkeypatch.setattr(type(jax.config), "values", values)
    assert js.cache_compilations() is None  # The tests set JSDSSIM_CACHE=off.
    (tmp_path / "file").touch()
    assert js.cache_compilations(tmp_path / "file" / "cache") is None
    values["jax_compilation_cache_dir"] = str(tmp_path / "theirs")
    assert js.cache_compilations() == tmp_path / "theirs"
    assert list(tmp_path.iterdir()) == [tmp_path / "file"]


# Prints results, and how many of our functions it traced.
SIMULATION = """
import jax, numpy as np, jsdssim as js
jax.config.update("jax_enable_x64", True)
js.cache_compilations()
traced = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **more: traced.append("trace" in event and fun_name == "_solve")
)

class Own(js.covariance.Isotropic):
    def __call__(self, angle):
        return {variance} * jax.numpy.exp(-angle / 30)

model = {model}
data = js.Observations.points([10.0], [20.0], [1.0], 1.0)
posterior = js.condition(js.Prior(js.Grid.from_points([10.0, 50.0], [20.0, 0.0]), model), data)
fields = js.simulate(jax.random.key(0), posterior, 2, 2)
print(round(float(posterior.mean[0]), 9), sum(traced), np.asarray(fields).tolist())
"""


def simulated(cache, model, variance=1.0):
    code = SIMULATION.format(model=model, variance=variance)
    environment = os.environ | {"JSDSSIM_CACHE": str(cache)}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    mean, traces, fields = printed.split(maxsplit=2)
    return float(mean), int(traces), fields


@pytest.mark.slow
def test_a_later_process_traces_nothing_again_unless_its_entry_is_damaged(tmp_path):
    first = simulated(tmp_path, "js.covariance.Matern(1.0, 30.0, 0.8)")
    assert first[:2] == (0.5, 1)
    assert simulated(tmp_path, "js.covariance.Matern(1.0, 30.0, 0.8)") == (0.5, 0, first[2])
    assert simulated(tmp_path, "js.covariance.Matern(3.0, 20.0, 1.7)")[:2] == (0.75, 0)
    (entry,) = tmp_path.glob("*/_solve-*")
    content = bytearray(entry.read_bytes())
    content[len(content) // 2] ^= 1
    entry.write_bytes(content)
    assert simulated(tmp_path, "js.covariance.Matern(1.0, 30.0, 0.8)") == first


@pytest.mark.slow
def test_the_users_code_is_traced_each_time_since_it_may_have_changed(tmp_path):
    assert simulated(tmp_path, "Own()", 1.0)[:2] == (0.5, 1)
    assert simulated(tmp_path, "Own()", 3.0)[:2] == (0.75, 1)


def test_a_call_has_another_key_in_other_source_and_none_once_the_source_changes(
    tmp_path, monkeypatch
):
    def key_with(source, age):
        (path := tmp_path / "module.py").write_text(source)
        os.utime(path, (time.time() - age,) * 2)
        folder = jax.config.values["jax_compilation_cache_dir"]
        return kept.Shelf(cache._Store(tmp_path), folder).key("module.function", (1, 2))

    monkeypatch.setattr(kept, "_PACKAGE", tmp_path)
    assert key_with("a = 1", 1e8) == key_with("a = 1", 1e7) != key_with("a = 2", 1e7)
    assert key_with("a = 1", 0) is None
