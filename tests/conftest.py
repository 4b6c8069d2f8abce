import jax
import matplotlib
import pytest

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")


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
