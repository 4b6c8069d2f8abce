import atexit
import gc
import os
from importlib.metadata import version

# Small cases spend their time compiling, and these make that three times as fast. The test of
# jitted against NumPy results at full size starts a process without them. XLA ends the process on
# a flag that it does not know, and later series lack all but the first.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0"
    + " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    * version("jaxlib").startswith("0.9."),
)
os.environ["JSDSSIM_CACHE"] = "off"
# Workers already fill the cores, and BLAS threads that wait for one keep another busy.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import matplotlib
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_traceback_in_locations_limit", 0)  # Only profilers read them.
matplotlib.use("Agg")
# Tracing makes millions of objects that stay, and each collection would walk them all.
gc.set_threshold(100_000, 20, 100)


def pytest_collection_finish():
    gc.freeze()  # What has been imported stays, so no collection need walk it.


def pytest_sessionfinish():
    gc.freeze()
    if "PYTEST_XDIST_WORKER" in os.environ:
        # By then a worker has sent all results, and would take seconds to free its programs.
        atexit.register(os._exit, 0)


@pytest.fixture(autouse=True)
def _room_for_programs():
    """Tests also compile programs without a call that would see to this."""
    from jsdssim._runtime.programs import make_room_for_programs

    make_room_for_programs()


@pytest.fixture(scope="session")
def data_file():
    """A function from the name of a public data file to its path, which skips without it."""
    from jsdssim import datasets
    from jsdssim.errors import DataUnavailableError

    def fetch(name):
        try:
            return datasets.fetch(name)
        except DataUnavailableError as error:
            pytest.skip(str(error))

    return fetch
