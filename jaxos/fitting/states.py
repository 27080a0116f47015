"""The states that a fit learns from."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxos.aliases import KeyData, Tree
from jaxos.fitting.spline import Spline
from jaxos.fitting.value_function import Approximator
from jaxos.tracing.dynamics import Dynamics, select_paths
from jaxos.tracing.importance import MULTIPLES, NoiseShifter, numbers

BLOCK = 16
PLAIN = 4  # The first paths of each block, whose noise is left as it is.
_LIVES = 8  # With no last date, ages go up to this many mean lives.


def widening(dynamics: Dynamics, approximator: Approximator) -> np.ndarray | None:
    """For each path in a block, a factor for its noise and how many standard deviations it is carried aside.

    A spline has knots to spare for the tails, and a network has not.
    """
    if not (isinstance(approximator, Spline) and numbers(dynamics.problem).any()):
        return None
    if dynamics.problem.infinite_horizon:
        return np.array([[*[1] * PLAIN, *np.geomspace(1.1, 2, BLOCK - PLAIN)], [0] * BLOCK])
    return np.array(
        [
            [*[1] * PLAIN, *np.geomspace(1.3, 3.5, 6), *[1.4] * 6],
            [*[0] * (PLAIN + 6), -8, -5.5, -3, 3, 5.5, 8],
        ]
    )


def sound(fine: Array, tree: Tree) -> Tree:
    """`tree` with the first path of its block in place of each moved path that is not `fine`.

    The user's functions need not be finite where plain paths never go.
    """
    first = jax.tree.map(lambda x: x[..., :1], tree)
    return select_paths(
        fine | lax.broadcast_to_rank(jnp.arange(BLOCK) < PLAIN, fine.ndim), tree, first
    )


def training_states(
    dynamics: Dynamics, keys: KeyData, spread: Any = None, drift_shift: Any = None
) -> Tree:
    """Shaped `[dates, *one_path, blocks, BLOCK]`. With no last date there is one row, of states at geometric ages."""
    batch, mover = (
        (keys.shape[1], BLOCK),
        None if spread is None and drift_shift is None else NoiseShifter(dynamics),
    )

    def change(t: Array, z: Array) -> Array:
        if drift_shift is None:
            factor, aside = jnp.asarray(spread, float)[:, None, None]
            return z * factor + aside * (jnp.sqrt(t) - jnp.sqrt(t - 1))
        return (
            z
            + drift_shift[:, None, None]
            * jnp.asarray(np.repeat(MULTIPLES, BLOCK // len(MULTIPLES)), float)[None, None]
        )

    def move(state: Tree, t: Array) -> Tree:
        if mover is None:
            return dynamics.step(state, dynamics.noise(keys, t, BLOCK), t)
        state = mover.step(keys, state, t, BLOCK, functools.partial(change, t))[0]
        return sound(dynamics.nan_unless_finite(state, batch) == 0, state)

    if not dynamics.problem.infinite_horizon:
        return dynamics.trajectories(keys, BLOCK, dynamics.steps, move)

    def age(t: Array, state: Tree) -> Tree:
        return select_paths(
            dynamics.survives(keys, t, BLOCK), move(state, t), dynamics.start(batch)
        )

    turns = jnp.ceil(_LIVES / (1 - dynamics.discount)).astype(jnp.int32)
    return jax.tree.map(
        lambda x: x[None], lax.fori_loop(jnp.int32(1), turns + 1, age, dynamics.start(batch))
    )
