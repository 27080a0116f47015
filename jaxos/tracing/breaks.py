"""Finds the dates at which a problem's functions change abruptly, as they do for a dividend.

At each date of a few paths, every function is called as if it were that date, the one before and
the one after, on the same state and noise. If time only passes, the two changes are nearly equal.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxos.aliases import Date, Tree
from jaxos.sampling import streams
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics

_PATHS = 64
_LEAST_PATHS = 3  # One or two may cross a threshold that moves smoothly.
_ROUNDINGS = 256  # Changes that differ by fewer epsilons of the usual size are equal.


def _is_abrupt(results: Float[Array, "3 *numbers 1 paths"], epsilon: float) -> Bool[Array, ""]:
    """From what one function gives on three dates in a row."""
    results = results.astype(float).reshape(3, -1, _PATHS)
    results = jnp.where(jnp.isfinite(results), results, 0)
    first, second = jnp.diff(results, axis=0)
    sizes = jnp.abs(results).max(axis=0)
    rounding = _ROUNDINGS * epsilon * jnp.maximum(sizes, sizes.mean(axis=1, keepdims=True))
    differs = jnp.abs(second - first) > (jnp.abs(first) + jnp.abs(second)) / 2 + rounding
    return differs.any(axis=0).sum() >= _LEAST_PATHS


@jax.jit
def _abrupt(problem: CheckedProblem) -> Bool[Array, "steps-2 results"]:
    """For the dates from 2 to the last but one: each leaf of the next state, and each payment."""
    dynamics = Dynamics(problem)
    keys = streams.block_keys(jnp.zeros(2, jnp.uint32), jnp.arange(1))
    batch = (1, _PATHS)

    def as_of(state: Tree, other: Tree) -> Tree:
        """`state`, with the leaves of `other` that no noise reaches. They may be clocks."""
        leaves, structure = jax.tree.flatten(state)
        choices = zip(problem.facts.moving, leaves, jax.tree.leaves(other), strict=True)
        chosen = [own if moving else its for moving, own, its in choices]
        return jax.tree.unflatten(structure, chosen)

    def one_date(recent: Tree, t: Date) -> tuple[Tree, Bool[Array, " results"]]:
        """`recent` has the states of the dates `t - 2`, `t - 1` and `t`."""
        before = jax.tree.map(lambda leaf: leaf[1], recent)
        now = jax.tree.map(lambda leaf: leaf[2], recent)
        noise = dynamics.noise(keys, t, _PATHS)

        def results(clocks: Tree, date: Date) -> tuple[Tree, Tree]:
            reached = dynamics.step(as_of(before, clocks), noise, date)
            state = as_of(now, reached)
            side = dynamics.side_payments(state, date, batch)
            return reached, [dynamics.reward(state, date, batch), side]

        dates = jnp.maximum(t + jnp.arange(-1, 2, dtype=t.dtype), 1)
        found = jax.tree.leaves(lax.map(lambda pair: results(*pair), (recent, dates)))
        abrupt = [_is_abrupt(leaf, problem.facts.rounding) for leaf in found if leaf.size]
        latest = dynamics.step(now, dynamics.noise(keys, t + 1, _PATHS), t + 1)
        recent = jax.tree.map(lambda old, new: jnp.append(old[1:], new[None], 0), recent, latest)
        return recent, jnp.stack(abrupt)

    start = jax.tree.map(lambda leaf: lax.broadcast(leaf, (3,)), dynamics.start(batch))
    _, abrupt = lax.scan(one_date, start, jnp.arange(problem.steps, dtype=jnp.int32))
    return abrupt[2:]


def breaks(problem: CheckedProblem) -> Bool[np.ndarray, "dates causes"]:
    """Whether each function, or what is allowed, changes abruptly on either side of each date."""
    changes = np.diff(problem.decisions.open_dates)
    of_allowed = np.append(changes, False) | np.append(False, changes)
    return np.column_stack([np.pad(_abrupt(problem), ((2, 1), (0, 0))), of_allowed])
