"""Makes a rule wait at a date where stopping gains no more than the fit's error.

Where stopping early never pays, as for a put with no interest, the reward can equal the value of
going on over a wide range. The fit's noise then decides, and the rule stops in patches. That costs
no value, but the dates of its stops mean nothing. So such a date's continuation value is raised by
its error. A date at which stopping really pays is left as it is, and so is its boundary.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxos.aliases import Tree
from jaxos.fitting.approximator import Regression
from jaxos.fitting.value_function import ValueAtDate

_ROUNDINGS = 8  # A gain of fewer epsilons of the values is a tie.
_RESERVE = 2  # The raise is this many times the largest gain, since other states may have more.
# All dates together may be raised by this share of the values' spread. A larger error is left for
# the duality gap to show, and for a better fit to mend.
_MOST_RAISE = 0.02


def hurdle(following: ValueAtDate, state: Tree, reward: Array) -> Float[Array, "*batch"]:
    """The target below which the rule stops at the date before `following`. It is finite."""
    dynamics = following.dynamics
    t = following.t - 1
    even = (reward - dynamics.running(state, t, reward.shape)) / dynamics.discount
    may_stop = dynamics.allowed(t) & (reward > following.floor) & jnp.isfinite(even)
    return jnp.where(may_stop, even - following.centre, jnp.finfo(even.dtype).min)


def raise_for_ties(
    data: Regression, predicted: Float[Array, " paths"], mean: Float[Array, " 1"]
) -> Float[Array, ""]:
    """What to add to a fit of the targets, which is `mean + predicted`.

    It is 0 unless most stops gain less than their own residual.
    """
    assert data.hurdles is not None
    (targets,) = data.targets
    gains = data.hurdles - mean - predicted
    stops = gains >= 0
    rounding = _ROUNDINGS * jnp.finfo(targets.dtype).eps * (jnp.abs(targets) + jnp.abs(data.offset))
    is_clear = gains > jnp.abs(targets - mean - predicted) + rounding
    votes = jnp.where(is_clear, -1, stops).sum()
    spread = data.plain @ jnp.abs(predicted)
    error = jnp.where(stops, _RESERVE * gains + rounding, 0).max()
    return jnp.where(votes > 0, jnp.minimum(error, _MOST_RAISE * spread / data.steps), 0)
