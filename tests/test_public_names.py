"""Programs written against one release keep working, so the public surface changes by choice."""

import functools
import inspect
import re
from pathlib import Path

import numpy as np
import public_names
import pytest

import jsdssim as js

# The core of the interface. Unlike the record, no command rewrites this.
CORE = """
Grid.gauss_legendre(n_lat, radius=6371.2)
Grid.equal_area(n, radius=6371.2)
Grid.regular(step, radius=6371.2)
Grid.healpix(nside, radius=6371.2)
Grid.lebedev(order, radius=6371.2)
Grid.from_points(lat, lon, weights=None, radius=6371.2)
covariance.Spectral(degree_variance, taper=None)
covariance.Spectral.from_lowes(power, taper=None)
covariance.ExponentialTaper(rates=(0.24, 0.096), weight=0.5, n_extra=500)
covariance.Exponential(variance, scale)
covariance.Exponential.__call__(angle)
covariance.Exponential.matrix(grid)
LookupTable.from_training(values)
Prior(grid, covariance, mean=0.0, table=None)
Prior.split(fields)
CopulaPrior(grid, covariance, training)
operators.magnetic(grid, lat, lon, radius, component='r')
operators.Operator.__call__(fields)
operators.Operator.matrix()
Observations(operator, values, noise)
Observations.points(lat, lon, values, noise=0.0)
condition(prior, *observations, neighbours=None)
sample(key, posterior)
simulate(key, posterior, n, per_path=1)
replay(posterior, path, values)
log_evidence(prior, *observations)
fit(loss, model, free=None, optimizer=None)
io.read_observations(path, value=None, columns=None)
io.read_coefficients(path, epoch=None)
""".strip().splitlines()


def test_the_public_surface_is_as_recorded():
    recorded = public_names.RECORD.read_text(encoding="utf-8").splitlines()
    present = public_names.lines()
    changes = [f"- {line}" for line in recorded if line not in present]
    changes += [f"+ {line}" for line in present if line not in recorded]
    advice = "If programs that used the '-' lines still work, run `make public-names`."
    assert not changes, "\n".join([advice, *changes])


@pytest.mark.parametrize("call", CORE)
def test_a_core_name_starts_with_its_arguments(call):
    name, arguments = call.removesuffix(")").split("(", 1)
    found = functools.reduce(getattr, name.split("."), js)
    present = public_names.signature(found.__init__ if inspect.isclass(found) else found)
    assert present == f"({arguments})" or present.startswith(f"({arguments}, ")


def test_the_core_attributes_and_keywords_exist():
    grid = js.Grid.gauss_legendre(2)
    assert grid.lat.shape == grid.lon.shape == grid.weights.shape == (grid.size,)
    assert grid.radius == 6371.2
    prior = js.Prior(grid, np.eye(grid.size))
    posterior = js.condition(prior)
    assert posterior.mean.shape == posterior.variance.shape == (6,)
    assert posterior.covariance.shape == (6, 6)
    assert list(js.Prior.stack(core=prior, crust=prior).split(np.zeros(12))) == ["core", "crust"]
    assert js.operators.stack(core=np.ones((1, 6)), crust=np.ones((1, 6))).shape == (1, 12)
    assert inspect.signature(js.LookupTable.from_training).parameters["lookup"].default == "smooth"
    members = {*dir(js.Fit), *inspect.get_annotations(js.Fit)}
    assert {"model", "losses", "converged", "standard_errors"} <= members


def test_the_api_reference_lists_every_public_module():
    page = (Path(__file__).parents[1] / "docs/reference/api.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| `(jsdssim[.\w]*)` \|", page, re.MULTILINE)
    assert sorted(listed) == [module.__name__ for module in public_names.modules()]


def test_every_public_function_and_class_has_a_docstring():
    bare = [
        f"{module.__name__}.{name}"
        for module in public_names.modules()
        for name in public_names.exports(module)
        if callable(value := getattr(module, name)) and not value.__doc__
    ]
    assert not bare


def test_what_a_subclass_must_define_has_a_public_name():
    sources = "".join(path.read_text("utf-8") for path in Path(js.__file__).parent.rglob("*.py"))
    abstract = re.findall(r"abstractmethod\s+def (\w+)", sources)
    assert "pair" in abstract
    assert [name for name in abstract if re.match("_[^_]", name)] == []
