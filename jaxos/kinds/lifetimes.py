"""How long paths matter, where no one discount says so. A few plain paths measure it.

It sets only sizes, so no bound rests on it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxos.aliases import Date, Tree
from jaxos.sampling import streams
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics

_BATCH = (1, 256)
_MOST_DATES = 2**16
_LIFETIMES = 10  # After this many, a discount has taken all but `exp(-_LIFETIMES)`.
_GOLDEN_RATIO = 0.618034  # Its multiples are spread evenly, modulo 1.
_LEAST_DATES = 64  # Costs are watched for this long, in case one is negative.


def _step(dynamics: Dynamics, state: Tree, t: Date) -> Tree:
    keys = streams.block_keys(jnp.zeros(2, jnp.uint32), jnp.arange(1))
    return dynamics.step(state, dynamics.noise(keys, t + 1, _BATCH[1]), t + 1)


def _rounded_up(lifetime: float) -> float:
    """Nearby problems share a lifetime, and so their programs."""
    return float(2 ** (math.ceil(2 * math.log2(max(lifetime, 2))) / 2))


class _Discounting(NamedTuple):
    t: Date
    state: Tree
    log_worth: Float[Array, ""]  # Of the mean product so far.


@jax.jit
def _dates_until_worthless(problem: CheckedProblem) -> Date:
    """A few paths would miss the rare ones that keep the mean up, so they are resampled.

    A discount above 1 counts twice, as it does in the variance of the walk's weights.
    """
    dynamics = Dynamics(problem)
    count = _BATCH[1]

    def one_date(paths: _Discounting) -> _Discounting:
        discount = jnp.ravel(dynamics.discount_at(paths.state, paths.t, _BATCH))
        mass = jnp.cumsum(discount * jnp.maximum(discount, 1))
        evenly = (jnp.arange(count) + (paths.t * _GOLDEN_RATIO) % 1) / count
        chosen = jnp.minimum(jnp.searchsorted(mass, mass[-1] * evenly), count - 1)
        state = _step(dynamics, jax.tree.map(lambda leaf: leaf[..., chosen], paths.state), paths.t)
        return _Discounting(paths.t + 1, state, paths.log_worth + jnp.log(mass[-1] / count))

    def matters(paths: _Discounting) -> Bool[Array, ""]:
        return (paths.t < _MOST_DATES) & (paths.log_worth > -_LIFETIMES)

    start = _Discounting(jnp.int32(0), dynamics.start(_BATCH), jnp.zeros(()))
    return lax.while_loop(matters, one_date, start).t


def of_discount(problem: CheckedProblem) -> float:
    """That of a constant discount which takes as long to leave nothing."""
    dates = int(_dates_until_worthless(problem))
    if dates == _MOST_DATES:
        raise ValueError(
            "With no last date, the product of discount must fall to 0 on average, even with each "
            f"factor above 1 squared. After {dates:,} steps it has not. Lower it, or give steps."
        )
    return _rounded_up(dates / _LIFETIMES)


class _Paying(NamedTuple):
    t: Date
    state: Tree
    accrued: Float[Array, "1 paths"]  # These two are minus the costs.
    best: Float[Array, "1 paths"]  # Of a stop so far.
    dates: Float[Array, ""]  # The mean of those on which a later stop might still have been best.

    @property
    def is_open(self) -> Bool[Array, "1 paths"]:
        return self.accrued > self.best


@jax.jit
def _with_foresight(problem: CheckedProblem) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The mean dates that are worth a visit, or NaN after a fault, and whether they ever end."""
    dynamics = Dynamics(problem)

    def one_date(paths: _Paying) -> _Paying:
        t, state = paths.t, paths.state
        reward, running = dynamics.reward(state, t, _BATCH), dynamics.running(state, t, _BATCH)
        may_stop, must_stop = dynamics.leeway(state, t, _BATCH)
        return _Paying(
            t=t + 1,
            state=_step(dynamics, state, t),
            accrued=jnp.where(must_stop, -jnp.inf, paths.accrued + running),
            best=jnp.where(may_stop, jnp.maximum(paths.best, paths.accrued + reward), paths.best),
            dates=faults.carry_nan(paths.dates + paths.is_open.mean(), (reward + running).min()),
        )

    def matters(paths: _Paying) -> Bool[Array, ""]:
        return (paths.t < _LEAST_DATES) | ((paths.t < _MOST_DATES) & paths.is_open.any())

    zeros = jnp.zeros(_BATCH)
    start = _Paying(jnp.int32(0), dynamics.start(_BATCH), zeros, zeros - jnp.inf, jnp.zeros(()))
    end = lax.while_loop(matters, one_date, start)
    return end.dates, ~end.is_open.any()


def of_costs(problem: CheckedProblem) -> float:
    """For costs with no discount: how long it takes until waiting has cost more than a stop."""
    dates, ends = jax.device_get(_with_foresight(problem))
    if math.isnan(dates):
        faults.explain(problem, _with_foresight)
    if not ends:
        raise ValueError(
            "With no last date and no discount, running must add up to the cost of a stop, but on "
            f"some paths it has not after {_MOST_DATES:,} steps. Give a discount, or steps."
        )
    return _rounded_up(float(dates))
