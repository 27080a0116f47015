"""How far rounding can move a bound. No sample shows that error, so it is added to the interval.

The rounding errors of a state can all point one way, and then add up: after `t` steps the state may
be off by `t` epsilons of its size. A payment at date `t` then moves by that times its elasticity,
the change in the payment for a relative change in the state. A payment's own arithmetic rounds too,
which matters where its terms cancel. The larger of the two is the payment's *sensitivity*, in
epsilons. A walk adds that up over what the rule is paid, as its `rounding_sensitivity`.

With modes there is a payment at every date, so that sum would grow with the square of the dates.
There a path carries the *drift* of its state: the part of those errors that can really add up. And
the error from each constant of a payment keeps its sign, so that a sale undoes that of a purchase.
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
from jaxos.tracing.drift import Errors, can_follow, drift_after, errors_of
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.path import DATE, OnePath
from jaxos.tracing.roundoff import with_error

SIGNED = 4  # The constants of a payment whose errors keep their signs from date to date.
_PROBE_PATHS = 64
PROBE_DATES = 256  # Where there is no last date.
_NUDGE = 2.0**-7  # The relative change in the state that an elasticity is measured with.
_CANCELS = 16  # The terms of a payment cancel if its error is this many times its size.
# How many units in the last place an operation may be off in float32, where that is many: the most
# over all generations, by the page "Numerical accuracy" of JAX's manual. `pow` goes through `log`.
_ULPS = {
    "tpu": {"cosh": 99, "erf_inv": 427, "erfc": 157, "exp": 116, "exp2": 142, "logistic": 243}
    | {"atanh": 2184, "expm1": 1772, "sinh": 1794, "tanh": 1366}
    | dict.fromkeys(("acosh", "asinh", "log", "log1p", "pow"), 4035)
}


def _elasticity(payment: Callable[[Tree], Array], state: Tree) -> Float[Array, "*moves"]:
    """By the smaller of two differences, since a payment need not be smooth, and may jump."""

    def paid(factor: float) -> Array:
        def scale(leaf: Array) -> Array:
            return leaf * factor if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

        return payment(jax.tree.map(scale, state))

    here = paid(1)
    return jnp.minimum(jnp.abs(paid(1 + _NUDGE) - here), jnp.abs(paid(1 - _NUDGE) - here)) / _NUDGE


def _sensitivity(
    dynamics: Dynamics, name: str, state: Tree, t: Date, age: Date
) -> Float[Array, "*moves"]:
    """Of the payment with `name`, in a state that has been through `age` steps."""
    path = dynamics.path

    def payment(state: Tree) -> Array:
        return getattr(path, name)(path.cast(state), t).astype(float)

    # Noise keeps the errors of two numbers from adding up in opposite ways. Without it they can.
    roundings = [1 if moving else age + 1 for moving in dynamics.problem.facts.moving]
    paid, own = with_error(payment, (state,), roundings)
    if name != "running" and paid.ndim == 0:
        # The value's own roundings cover a single payment that does not cancel. It may be a huge
        # number that only stands for "never".
        own = jnp.where(own > _CANCELS * jnp.abs(paid), own, 0)
    errors = (age * _elasticity(payment, state), own)
    return jnp.maximum(*(jnp.where(jnp.isfinite(error), error, 0) for error in errors))


def _of_moves(path: OnePath, drift: list[Array], state: Tree, t: Date) -> Errors:
    """The errors of all constants but the last `SIGNED` lose their signs."""
    errors = errors_of(lambda state, t: path.reward(state, t).astype(float), drift, state, t)
    signed = [jnp.zeros_like(errors.rest)] * SIGNED + errors.signed
    errors = Errors(signed[-SIGNED:], errors._replace(signed=errors.signed[:-SIGNED]).total)
    return jax.tree.map(lambda error: jnp.where(jnp.isfinite(error), error, 0), errors)


class Sensitivities:
    """Those of a problem's payments, on batches of states. With no `dynamics`, all are 0."""

    def __init__(self, dynamics: Dynamics | None = None) -> None:
        self._dynamics = dynamics

    def of(self, name: str, state: Tree, t: Date, age: Date) -> Float[Array, "..."] | float:
        """For the problem's function with `name`. With modes, each move has its own."""
        dynamics = self._dynamics
        if dynamics is None or getattr(dynamics.problem.given, name) is None:
            return 0.0
        measure = functools.partial(_sensitivity, dynamics, name)
        return Batched(measure, dynamics.path.state, DATE, DATE)(state, t, age)

    def first_drift(self, state: Tree) -> list[Array] | None:
        """That of each leaf of a `state` at date 0, or None if no drift is carried."""
        if self._dynamics is None or not self._dynamics.problem.decisions.outputs:
            return None
        path = self._dynamics.path
        if can_follow(path.step, path.state, path.noise, DATE) and can_follow(
            path.reward, path.state, DATE
        ):
            return [jnp.abs(leaf.astype(float)) / 2 for leaf in jax.tree.leaves(state)]
        return None

    def next_drift(
        self, drift: list[Array] | None, state: Tree, noise: Tree, t: Date
    ) -> list[Array] | None:
        """After the step from `state` to date `t`."""
        if drift is None or self._dynamics is None:
            return None
        path = self._dynamics.path
        step = functools.partial(drift_after, path.step, self._dynamics.problem.facts.moving)
        after = Batched(step, _like_drift(path), path.state, path.noise, DATE)(
            drift, state, noise, t
        )
        # Where a slope is infinite, as a root's is at 0, the error goes on as it was.
        return [
            jnp.where(jnp.isfinite(new), new, old) for new, old in zip(after, drift, strict=True)
        ]

    def of_moves(self, state: Tree, t: Date, age: Date, drift: list[Array] | None) -> Errors:
        """For each move's reward, with `SIGNED` signed errors."""
        if drift is None or self._dynamics is None:
            return Errors([jnp.zeros(())] * SIGNED, jnp.asarray(self.of("reward", state, t, age)))
        path = self._dynamics.path
        measure = functools.partial(_of_moves, path)
        return Batched(measure, _like_drift(path), path.state, DATE)(drift, state, t)


def _like_drift(path: OnePath) -> list[Array]:
    return [jnp.zeros(leaf.shape) for leaf in jax.tree.leaves(path.state)]


class Sensitivity(NamedTuple):
    """The `rounding_sensitivity` of paths that stop once, up to some date."""

    total: Float[Array, "*batch"]  # If a path that still goes on were to end at this date.
    of_running: Float[Array, "*batch"]

    @staticmethod
    def none(batch: Batch) -> "Sensitivity":
        return Sensitivity(total=jnp.zeros(batch), of_running=jnp.zeros(batch))

    def after(
        self,
        sensitivities: Sensitivities,
        state: Tree,
        t: Date,
        age: Date,
        discount: Array | float,
        ended: Array,
    ) -> "Sensitivity":
        """With date `t` entered, unless a path has `ended`. `discount` takes it back to date 0."""
        names = ("reward", "running", "cancel")
        reward, running, cancel = (sensitivities.of(name, state, t, age) for name in names)
        of_running = self.of_running + discount * running
        total = of_running + discount * (reward + cancel)
        return Sensitivity(total=jnp.where(ended, self.total, total), of_running=of_running)


@jax.jit
def sensitivity_of_waiting(problem: CheckedProblem) -> Float[Array, ""]:
    """The largest mean `rounding_sensitivity` of stopping at a fixed date, from a few paths."""
    dynamics = Dynamics(problem)
    sensitivities = Sensitivities(dynamics)
    keys = streams.block_keys(jnp.zeros(2, jnp.uint32), jnp.arange(1))
    batch = (1, _PROBE_PATHS)
    # With modes, `Sensitivity` has the axes of the moves first.
    never = jnp.zeros(dynamics.payable(jnp.int32(0)).shape + batch, bool)

    def one_date(carry: tuple[Tree, Sensitivity], t: Date) -> tuple[Tree, Float[Array, ""]]:
        state, so_far = carry
        state = dynamics.step(state, dynamics.noise(keys, t, _PROBE_PATHS), t)
        so_far = so_far.after(sensitivities, state, t, t, dynamics.discount_factor(t), never)
        return (state, so_far), so_far.total.mean(axis=(-2, -1)).max()

    dates = jnp.arange(1, (problem.steps or PROBE_DATES) + 1, dtype=jnp.int32)
    _, totals = lax.scan(one_date, (dynamics.start(batch), Sensitivity.none(never.shape)), dates)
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
