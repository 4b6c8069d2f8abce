"""Teaching the network to take white noise off the remainders of kriged examples."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jsdssim._runtime import Progress
from jsdssim.errors import ConvergenceError
from jsdssim.patterns.network import Network, Parameters, Surroundings
from jsdssim.patterns.stencil import Stencil

if TYPE_CHECKING:
    import optax


GROUP = 32
"""The examples that one node of a batch is read from; they lie side by side in memory."""

NOISE_STREAM = 2
"""The seed's key for the noise of the examples' data; those below it are used here."""

_NODES_PER_STEP = 32
_STEPS_AT_ONCE = 50
_LEARNING_RATE = 6e-3
_LOWEST_NOISE = 0.03
_HIGHEST_NOISE = 3.0  # times the deviation of the remainder's strongest mode


class Lesson(NamedTuple):
    """Examples on the even grid, in the network's units."""

    remainders: Float[np.ndarray, "examples n"]
    means: Float[np.ndarray, "examples n"]
    setting: Float[Array, "s n"]
    scale: float
    share: float
    signature: np.ndarray


class _Bank(NamedTuple):
    """Pyramids of `GROUP` fields each, one below the other."""

    remainders: Array
    means: Array
    noise: Array
    starts: Array
    setting: Array


def fit_network(
    lesson: Lesson, stencil: Stencil, steps: int, seed: int, progress: Progress
) -> Network:
    """Minimise the denoising error over all noise levels, each weighted by its own inverse."""
    remainders, means = (fields.astype(np.float32) for fields in (lesson.remainders, lesson.means))
    # A stream of its own: the examples take the seed with their numbers.
    random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[0]))
    noise = random.standard_normal(remainders.shape, np.float32)
    keys = [jax.random.fold_in(jax.random.key(seed), stream) for stream in range(NOISE_STREAM)]
    bank, signal, noise_variance, parameters, state = _prepare(
        keys[0], stencil, remainders, means, noise, lesson.setting
    )
    strongest = np.sqrt(np.linalg.eigvalsh(remainders @ remainders.T / len(remainders))[-1])
    network = Network(
        parameters,
        jax.device_put(np.float64(lesson.scale)),
        jax.device_put(np.float32(lesson.share)),
        jax.device_put(np.array([_LOWEST_NOISE, _HIGHEST_NOISE * strongest], np.float32)),
        signal,
        noise_variance,
        jax.device_put(lesson.signature),
    )
    done = np.arange(steps)
    warm = np.minimum(1, (done + 1) / min(100, steps / 5))
    rates = (_LEARNING_RATE * warm * (1 + np.cos(np.pi * done / steps)) / 2).astype(np.float32)
    for start in range(0, steps, _STEPS_AT_ONCE):
        own = rates[start : start + _STEPS_AT_ONCE]
        padded = np.pad(own, (0, _STEPS_AT_ONCE - own.size))
        network, state, loss = _advance(
            network, state, stencil, bank, keys[1], np.array(start), padded
        )
        if not np.isfinite(loss):
            raise ConvergenceError(
                f"Training the network failed by step {start + own.size}. Check the image for "
                "extreme values, or transform it so that its histogram has shorter tails."
            )
        if progress is not None:
            progress(start + own.size, steps)
    return network


def _optimiser() -> "optax.GradientTransformation":
    import optax

    return optax.chain(optax.clip_by_global_norm(5.0), optax.scale_by_adam(b2=0.98))


@jax.jit
def _prepare(
    key: Array, stencil: Stencil, remainders: Array, means: Array, noise: Array, setting: Array
) -> tuple[_Bank, Array, Array, Parameters, "optax.OptState"]:
    n_examples, n_nodes = remainders.shape
    pyramids = [stencil.pyramid(fields.T) for fields in (remainders, means, noise)]
    some = jnp.linspace(0, n_nodes - 1, 128).astype(np.int32)
    signal, noise = (jnp.mean(stencil.read(p, some) ** 2, axis=(1, 2)) for p in pyramids[::2])
    rows = len(pyramids[0])
    stacked = (p.reshape(rows, -1, GROUP).swapaxes(0, 1).reshape(-1, GROUP) for p in pyramids)
    starts = rows * jnp.arange(n_examples // GROUP, dtype=np.int32)
    parameters = Parameters.initial(key, 2 * signal.size + len(setting))
    bank = _Bank(*stacked, starts, setting)  # type: ignore[call-arg]
    return bank, signal, noise, parameters, _optimiser().init(parameters)


def _loss(network: Network, stencil: Stencil, bank: _Bank, key: Key[Array, ""]) -> Array:
    keys = jax.random.split(key, 3)
    nodes = jax.random.randint(keys[0], (_NODES_PER_STEP,), 0, bank.setting.shape[1], np.int32)
    example, other = jax.random.choice(keys[1], bank.starts, (2, _NODES_PER_STEP))
    even = jnp.arange(GROUP, dtype=np.float32) / GROUP
    stage = (even + jax.random.uniform(keys[2], (), np.float32)) % 1
    clean = stencil.read(bank.remainders, nodes, example)
    noisy = clean + network.noise_level(stage) * stencil.read(bank.noise, nodes, other)
    around = Surroundings(stencil.read(bank.means, nodes, example), bank.setting[:, nodes])
    estimate, spread = network.denoise(noisy, around, stage)
    # Nodes that the data fix have nothing to teach, and must not drown the others.
    floor = 0.02 * jnp.minimum(network.noise_level(stage), 1)
    squares = (estimate - clean[0]) ** 2 / (spread**2 + floor**2)
    log_error = network.log_error(stage)
    return jnp.mean(squares * jnp.exp(-log_error) + log_error)


@jax.jit
def _advance(
    network: Network,
    state: "optax.OptState",
    stencil: Stencil,
    bank: _Bank,
    key: Array,
    start: Array,
    rates: Array,
) -> tuple[Network, "optax.OptState", Array]:
    def holding(parameters: Parameters) -> Network:
        return eqx.tree_at(lambda n: n.parameters, network, parameters)

    def step(carry: tuple, inputs: tuple[Array, Array]) -> tuple[tuple, Array]:
        (parameters, state), (number, rate) = carry, inputs
        own = jax.random.fold_in(key, number)
        loss, slope = jax.value_and_grad(lambda p: _loss(holding(p), stencil, bank, own))(
            parameters
        )
        direction, state = _optimiser().update(slope, state)
        return (jax.tree.map(lambda p, d: p - rate * d, parameters, direction), state), loss

    numbers = start + jnp.arange(rates.size)
    (parameters, state), losses = jax.lax.scan(step, (network.parameters, state), (numbers, rates))
    return holding(parameters), state, losses.mean()
