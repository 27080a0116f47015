"""Makes a rule wait at a date where stopping gains no more than the fit's error.

Where stopping early never pays, as for a put with no interest, the reward can equal the value of
going on over a wide range. The fit's noise then decides, and the rule stops in patches. That costs
no value, but the dates of its stops mean nothing. So such a date's continuation value is raised by
its error. A date at which stopping really pays is left as it is, and so is its boundary.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxos.methods.method import Regression

_ROUNDINGS = 8  # A gain of fewer epsilons of the values is a tie.
_RESERVE = 2  # The raise is this many times the largest gain, since other states may have more.
# All dates together may be raised by this share of the values' spread. A larger error is left for
# the duality gap to show, and for a better fit to mend.
_MOST_RAISE = 0.02


def raise_for_ties(data: Regression, predicted: Float[Array, " paths"]) -> Float[Array, ""]:
    """What to add to a fit of the targets, which is `predicted`.

    It is 0 unless most stops gain less than their own residual.
    """
    assert data.hurdles is not None
    (targets,) = data.targets
    gains = data.hurdles - predicted
    stops = gains >= 0
    rounding = _ROUNDINGS * jnp.finfo(targets.dtype).eps * (jnp.abs(targets) + jnp.abs(data.centre))
    is_clear = gains > jnp.abs(targets - predicted) + rounding
    votes = jnp.where(is_clear, -1, stops).sum()
    spread = data.plain @ jnp.abs(predicted)
    error = jnp.where(stops, _RESERVE * gains + rounding, 0).max()
    return jnp.where(votes > 0, jnp.minimum(error, _MOST_RAISE * spread / data.steps), 0)
