"""How far rounding can move a bound. No sample shows that error, so it is added to the interval.

The rounding errors of a state can all point one way, and then add up: after `t` steps the state may
be off by `t` epsilons of its size. A payment at date `t` then moves by that times its elasticity,
the change in the payment for a relative change in the state. A walk adds up `t * elasticity` over
what the rule is paid, and that sum is its `rounding_sensitivity`.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxos.aliases import Date, Tree
from jaxos.tracing.batched import Batched
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.path import DATE, OnePath

_NUDGE = 2.0**-7  # The relative change in the state that an elasticity is measured with.
# How many units in the last place an operation may be off, by the tolerances in JAX's own tests.
_ULPS = {"tpu": {"exp": 100, "exp2": 100, "expm1": 100, "log": 4000, "log1p": 4000, "pow": 4000}}


def _elasticity(
    path: OnePath, payment: Callable[[Tree, Date], Array], state: Tree, t: Date
) -> Float[Array, ""]:
    """By the smaller of two differences, since a payment need not be smooth, and may jump."""

    def paid(factor: float) -> Array:
        def scale(leaf: Array) -> Array:
            return leaf * factor if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

        return payment(path.cast(jax.tree.map(scale, state)), t).astype(float)

    here = paid(1)
    slope = jnp.minimum(jnp.abs(paid(1 + _NUDGE) - here), jnp.abs(paid(1 - _NUDGE) - here)) / _NUDGE
    return jnp.where(jnp.isfinite(slope), slope, 0).max()


class Elasticities:
    """The elasticities of the payments of `path`, on batches of states. With none, all are 0."""

    def __init__(self, path: OnePath | None = None) -> None:
        self._functions: dict[str, Batched] = {}
        if path is not None:
            measure = functools.partial(_elasticity, path, path.reward)
            self._functions["reward"] = Batched(measure, path.state, DATE)

    def of(self, payment: str, state: Tree, t: Date) -> Float[Array, "*batch"] | float:
        """For the problem's function with the name `payment`."""
        return self._functions[payment](state, t) if payment in self._functions else 0.0


def rounding_error(
    problem: CheckedProblem, mean_dates: float, value: float, sensitivity: float
) -> float:
    """A floor for the error of a bound near `value`, from the mean `rounding_sensitivity`."""
    errors = _ULPS.get(problem.platform, {})
    ulps = max([1, *(errors.get(name, 1) for name in problem.facts.operations)])
    # The larger errors of a coarse `exp` or `log` vary with its argument, so they add like noise.
    coarse = (ulps - 1) * (abs(value) + sensitivity / math.sqrt(mean_dates))
    roundings_of_value = 2.0
    if problem.has_running_or_discount:  # A rounded discount is wrong the same way at every step.
        roundings_of_value += mean_dates / 2
    return float(problem.facts.rounding * (roundings_of_value * abs(value) + sensitivity + coarse))
