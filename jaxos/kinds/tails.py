"""What the payments lose to the end of the noise. No sample shows that, so it is probed for.

A word has 32 bits, so a normal number ends at 6.3. A uniform number in float32, and any draw from a
key, has only 23. The last cell of such a number gives one draw, where its law has a whole tail. The
probe steps from plain paths with one word in that cell, and then 9 and 81 times as far from the
end. If a payment grows like a power `g` of the inverse distance, its last two changes have the
ratio `9^g`, and the cell loses less than its chance times the last change, over `1 - g`.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from jaxos.aliases import Date, Tree
from jaxos.kinds.rounding import PROBE_DATES
from jaxos.sampling import streams
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics, branch
from jaxos.tracing.source import Source, numbers

_LEAST_PATHS = 64
_CELL_WORDS = np.array([1, 2**9])  # The words in a cell of 32 bits, and in one of 23.
_CELLS_FROM_END = np.array([0.5, 4.5, 40.5])
_STEEPEST = 0.99  # From a power of 1 on, the mean is infinite.


def _far_words() -> UInt32[np.ndarray, "ends resolutions distances"]:
    low = np.outer(_CELL_WORDS, _CELLS_FROM_END).astype(np.uint32)
    return np.stack([low, ~low])


def _payments(dynamics: Dynamics, state: Tree, t: Date, batch: tuple[int, ...]) -> Array:
    """All that date `t` can pay, as `[payments, *batch]`."""
    side = [payment.amount[None] for payment in dynamics.side_payments(state, t, batch)]
    return jnp.concatenate([dynamics.reward(state, t, batch).reshape(-1, *batch), *side])


@jax.jit
def truncation_error(problem: CheckedProblem) -> Float[Array, ""]:
    """Summed over the dates, the numbers of a step and both their ends. Some word is a number."""
    dynamics = Dynamics(problem)
    source = Source(dynamics)
    far = _far_words()
    is_number = numbers(problem)
    # Each path moves one number. It is a block of its own, and its far words are its samples.
    paths = max(_LEAST_PATHS, is_number.sum())
    is_moved = np.arange(len(is_number))[:, None] == np.resize(np.flatnonzero(is_number), paths)
    keys = streams.block_keys(jnp.zeros(2, jnp.uint32), jnp.arange(paths))
    batch = (paths, far.size)

    def one_date(state: Tree, t: Date) -> tuple[Tree, Float[Array, "ends resolutions 2"]]:
        plain = streams.bits(keys, streams.PATHS, t, len(is_number), 1)
        words = jnp.where(is_moved[..., None], far.reshape(1, 1, -1), plain)
        reached = source.step(branch(state), words, t).state
        paid = _payments(dynamics, reached, t, batch).reshape(-1, paths, *far.shape)
        changes = jnp.abs(jnp.diff(paid))
        changes = jnp.where(jnp.isfinite(changes), changes, 0).max(axis=0)
        # A number that differs between single words does not end with the coarser cell.
        is_fine = (changes[..., :1, :] > 0).any(axis=-1, keepdims=True)
        changes = changes.at[..., 1:, :].multiply(~is_fine)
        following = source.step(branch(state), plain, t).state
        state = jax.tree.map(lambda leaf: leaf[..., 0], following)
        return state, dynamics.discount_factor(t) * changes.mean(axis=0)

    dates = jnp.arange(1, (problem.steps or PROBE_DATES) + 1, dtype=jnp.int32)
    _, changes = lax.scan(one_date, dynamics.start((paths,)), dates)
    last, earlier = jnp.unstack(changes.sum(axis=0), axis=-1)
    power = jnp.clip(jnp.log(last / earlier) / math.log(9), 0, _STEEPEST)
    lost = jnp.where(last > 0, last / (1 - power), 0) * (_CELL_WORDS[None] * 2.0**-32)
    return int(is_number.sum()) * lost.sum()
