"""First derivatives of the optimum as differences of short solves, in one pure function.

They include what paths miss: the jumps of a payment, and outcomes that are seldom drawn.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from jaxos.aliases import KeyData
from jaxos.problem.ranges import Range
from jaxos.sampling import streams
from jaxos.sensitivity.closures import Inputs, Vector, pick, replaced
from jaxos.sensitivity.fixed_solve import Rule, Solved, mean_of
from jaxos.sensitivity.jumps import size_of
from jaxos.sensitivity.stencils import BACKWARD, CENTRAL, FORWARD, gaps_of_the_fit, weighted_sum
from jaxos.solver.duality import MOST_GAP

MOST_NUMBERS = 16
"""Each number costs five solves."""

_STEP = 0.01  # As a share of the number's size.
_STENCILS = (CENTRAL, FORWARD, BACKWARD)
# A difference is accepted if its noise and its biases stay below this share of itself. For one that
# is near 0, the share is of a slope that would change the value by a fifth over the number's size.
_MOST_ERROR = 0.1
_SMALL_SLOPE = 0.2


def _stencil(x: Array, step: Array, low: Array, high: Array) -> Int[Array, ""]:
    """Which of `_STENCILS` stays in range. It keeps to one side of 0, where a chance would end."""
    low = jnp.where((x >= 0) & (high > 0), jnp.maximum(low, 0), low)
    high = jnp.where(x < 0, jnp.minimum(high, 0), high)
    return jnp.where(x - 2 * step < low, 1, jnp.where(x + 2 * step > high, 2, 0))


def _slope(
    solve_at: Callable[[Array], Solved], x: Array, low: Array, high: Array
) -> Float[Array, ""]:
    """The derivative in one number at `x`, or NaN if the difference does not settle."""
    step = _STEP * size_of(x)
    table = [(each.offsets, each.weights(1), each.bias_weights(1)) for each in _STENCILS]
    offsets, weights, bias_weights = jnp.asarray(np.array(table))[_stencil(x, step, low, high)]
    solved = lax.map(solve_at, x + step * offsets)
    earned = solved.blocks.earned
    assert solved.overruled is not None
    gaps = gaps_of_the_fit(solved.blocks.gap, solved.overruled)
    slope = mean_of(weighted_sum(weights, earned) / step)
    step_bias = weighted_sum(bias_weights, earned).mean() / step
    fit_bias = weighted_sum(weights, gaps).mean() / (2 * step)  # The bounds err on opposite sides.
    error = jnp.sqrt(slope.stderr**2 + step_bias**2 + fit_bias**2)
    scale = jnp.maximum(jnp.abs(slope.mean), _SMALL_SLOPE * jnp.abs(earned[0].mean()) / size_of(x))
    settled = (error <= _MOST_ERROR * scale) & (solved.gap_share[0] <= MOST_GAP)
    return jnp.where(settled, slope.mean, jnp.nan)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def slopes_by_refits(
    nearby: Callable[[Inputs, KeyData, Rule], Solved],
    varied: tuple[int, ...],
    ranges: tuple[Range, ...],
    wanted: Bool[Array, " varied"],
    inputs: Inputs,
    key: KeyData,
    rule: Rule,
) -> Vector:
    """The derivative in each of the `varied` inputs that is `wanted`, and 0 for the others."""
    here = pick(inputs, varied)
    numbers, unravel = ravel_pytree(here)
    owners = np.repeat(np.arange(len(here)), [part.size for part in here])
    ends = jnp.asarray(np.array(ranges)[owners], float)
    queue = jnp.argsort(~wanted[owners])
    key = streams.derive(key, "nearby")

    def add_slope(
        turn: Int[Array, ""], slopes: Float[Array, " numbers"]
    ) -> Float[Array, " numbers"]:
        place = queue[turn]

        def solve_at(x: Array) -> Solved:
            moved = unravel(numbers.at[place].set(x.astype(numbers.dtype)))
            return nearby(replaced(inputs, varied, moved), key, rule)

        slope = _slope(solve_at, numbers[place].astype(float), *ends[place])
        return slopes.at[place].set(slope.astype(slopes.dtype))

    # Unlike a branch, a loop that runs no turn costs nothing under `vmap` too.
    slopes = lax.fori_loop(0, wanted[owners].sum(), add_slope, jnp.zeros_like(numbers))
    return unravel(slopes)
