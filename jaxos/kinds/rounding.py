"""How far rounding can move a bound. No sample shows that error, so it is added to the interval.

The rounding errors of a state can all point one way, and then add up: after `t` steps the state may
be off by `t` epsilons of its size. A payment at date `t` then moves by that times its elasticity,
the change in the payment for a relative change in the state. A walk adds up `t * elasticity` over
what the rule is paid, and that sum is its `rounding_sensitivity`.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxos.aliases import Batch, Date, Tree
from jaxos.sampling import streams
from jaxos.tracing.batched import Batched
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.path import DATE, OnePath

PAYMENTS = ("reward", "running", "cancel")
_PROBE_PATHS = 64
_PROBE_DATES = 256  # Where there is no last date.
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
        if path is None:
            return
        for name in PAYMENTS:
            if getattr(path.problem, name) is not None:
                measure = functools.partial(_elasticity, path, getattr(path, name))
                self._functions[name] = Batched(measure, path.state, DATE)

    def of(self, payment: str, state: Tree, t: Date) -> Float[Array, "*batch"] | float:
        """For the problem's function with the name `payment`."""
        return self._functions[payment](state, t) if payment in self._functions else 0.0


class Sensitivity(NamedTuple):
    """The `rounding_sensitivity` of paths that stop once, up to some date."""

    total: Float[Array, "*batch"]  # If a path that still goes on were to end at this date.
    of_running: Float[Array, "*batch"]

    @staticmethod
    def none(batch: Batch) -> "Sensitivity":
        return Sensitivity(total=jnp.zeros(batch), of_running=jnp.zeros(batch))

    def after(
        self, elasticities: Elasticities, state: Tree, t: Date, weight: Array, ended: Array
    ) -> "Sensitivity":
        """With date `t` entered, unless a path has `ended`. `weight` is its age, discounted."""
        of_running = self.of_running + weight * elasticities.of("running", state, t)
        of_ending = elasticities.of("reward", state, t) + elasticities.of("cancel", state, t)
        total = of_running + weight * of_ending
        return Sensitivity(total=jnp.where(ended, self.total, total), of_running=of_running)


@jax.jit
def sensitivity_of_waiting(problem: CheckedProblem) -> Float[Array, ""]:
    """The largest mean `rounding_sensitivity` of stopping at a fixed date, from a few paths."""
    dynamics = Dynamics(problem)
    elasticities = Elasticities(dynamics.path)
    keys = streams.block_keys(jnp.zeros(2, jnp.uint32), jnp.arange(1))
    batch = (1, _PROBE_PATHS)
    never = jnp.zeros(batch, bool)

    def one_date(carry: tuple[Tree, Sensitivity], t: Date) -> tuple[Tree, Float[Array, ""]]:
        state, so_far = carry
        state = dynamics.step(state, dynamics.noise(keys, t, _PROBE_PATHS), t)
        so_far = so_far.after(elasticities, state, t, t * dynamics.discount_factor(t), never)
        return (state, so_far), so_far.total.mean()

    dates = jnp.arange(1, (problem.steps or _PROBE_DATES) + 1, dtype=jnp.int32)
    _, totals = lax.scan(one_date, (dynamics.start(batch), Sensitivity.none(batch)), dates)
    return totals.max()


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
