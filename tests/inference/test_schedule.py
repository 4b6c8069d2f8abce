import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jsdssim.inference.sampling.schedule import side_by_side


@pytest.mark.parametrize("paths", [[2.0], [-3.0], [2.0, -3.0]])
def test_paths_give_their_own_results(paths):
    def magnitude(path, scale):
        return jax.lax.cond(path["x"] > 0, lambda x: x, jnp.negative, path["x"]) * scale

    found = side_by_side(magnitude, {"x": jnp.array(paths)}, jnp.full((len(paths), 3), 10.0))
    np.testing.assert_array_equal(found, np.outer(np.abs(paths), [10, 10, 10]))


def test_a_single_path_runs_only_the_branch_that_it_takes():
    taken = []

    def branch(name):
        return lambda: jax.debug.callback(lambda: taken.append(name))

    side_by_side(lambda x: jax.lax.cond(x > 0, branch("yes"), branch("no")), jnp.ones(1))
    jax.effects_barrier()
    assert taken == ["yes"]
