"""The states that a fit learns from. Some paths get changed noise, so that they reach the tails."""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxos.aliases import Date, KeyData, Tree
from jaxos.methods.needs import BLOCK, PLAIN, Exploration
from jaxos.problem.laws import COUNT
from jaxos.tracing.dynamics import Dynamics, select_paths
from jaxos.tracing.importance import Directions, NoiseShifter, draw_shifts

# With wider noise behind a count, paths jump so often that they take a spline's knots far away. On
# Merton's put that made the gap ten times as large.
_WIDEST_FOR_COUNTS = 1.4

_Paths = TypeVar("_Paths")
_Normals = Float[Array, "noise blocks BLOCK"]


def plain_paths(count: int, changed: bool) -> Bool[np.ndarray, " count"]:
    """Which of `count` paths keep their own noise, where that of others may be `changed`."""
    return np.arange(count) % BLOCK < (PLAIN if changed else BLOCK)


def replace_unusable(usable: Bool[Array, "... BLOCK"], paths: _Paths) -> _Paths:
    """`paths`, with the first of its block in place of each changed path that is not `usable`.

    The user's functions need not be finite where plain paths never go. A plain path is never
    replaced, so that its faults show.
    """
    first = jax.tree.map(lambda leaf: leaf[..., :1], paths)
    plain = lax.broadcast_to_rank(jnp.arange(BLOCK) < PLAIN, usable.ndim)
    return select_paths(usable | plain, paths, first)


def _explored(exploration: Exploration, roles: str, t: Date, z: _Normals) -> _Normals:
    """The shifts up to date `t` add up to `shift` standard deviations of the sum of the noise."""
    widest = np.array([_WIDEST_FOR_COUNTS if role == COUNT else np.inf for role in roles])
    factor = jnp.asarray(np.minimum(exploration.factor, widest[:, None, None]), float)
    shift = jnp.asarray(exploration.shift, float)[None, None]
    return z * factor + shift * (jnp.sqrt(t) - jnp.sqrt(t - 1))


def _with_drift(shifts: _Normals, t: Date, z: _Normals) -> _Normals:
    """Unlike an exploration, a drift shift is the same at every date."""
    return z + shifts


def training_states(
    dynamics: Dynamics,
    keys: KeyData,
    exploration: Exploration | None = None,
    drift_shift: Directions | None = None,
) -> Tree:
    """Shaped `[rows, *one_path, blocks, BLOCK]`. A `drift_shift` overrules `exploration`."""
    horizon = dynamics.problem.horizon
    if drift_shift is not None:
        shifts = draw_shifts(drift_shift, keys, BLOCK)
        is_plain = np.arange(BLOCK)[None, None] < PLAIN
        change = functools.partial(_with_drift, jnp.where(is_plain, 0, shifts))
    elif exploration is not None:
        change = functools.partial(_explored, exploration, dynamics.problem.facts.roles)
    else:
        return horizon.training_states(
            dynamics,
            keys,
            BLOCK,
            lambda state, t: dynamics.step(state, dynamics.noise(keys, t, BLOCK), t),
        )
    shifter = NoiseShifter(dynamics, counts=drift_shift is None)

    def changed_step(state: Tree, t: Date) -> Tree:
        state, _ = shifter.step(keys, state, t, BLOCK, functools.partial(change, t))
        finite = dynamics.nan_unless_finite(state, (keys.shape[1], BLOCK)) == 0
        return replace_unusable(finite, state)

    return horizon.training_states(dynamics, keys, BLOCK, changed_step)
