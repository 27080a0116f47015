"""Checks a rule's stops one step ahead, on fresh inner samples.

A fitted continuation value can be wrong either way. The mean of the next date's fitted value cannot
fall below that of the next reward. So where stopping never pays, it shows no gain for any fit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxos.aliases import Date, KeyData, Tree
from jaxos.fitting.control_variate import ControlVariate, FittedMartingale
from jaxos.fitting.value_function import ValueTable
from jaxos.sampling import streams
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics

_REPLICATES = 16
_SURE = 6  # Standard errors. The inner means are skewed, and many states are tested.
_ROUNDINGS = 16
_PATHS = 4096  # Among which a date's stops are sought,
_STOPS = 64  # and the most that are then checked.


class Gains(NamedTuple):
    """What stopping gains over going on for one step, by independent sets of inner samples."""

    replicates: Float[Array, " replicates *states"]
    rounding: Float[Array, "*states"]

    @property
    def are_clear(self) -> Bool[Array, "*states"]:
        stderr = self.replicates.std(axis=0, ddof=1) / _REPLICATES**0.5
        return self.replicates.mean(axis=0) > _SURE * stderr + self.rounding


def work_per_state(problem: CheckedProblem, values: ValueTable) -> float:
    """Of `Lookahead.gains`, at most."""
    return _REPLICATES * ControlVariate.of(problem, values, rounds=None).cost(problem, 1).work


class Lookahead:
    """For a problem with one stop. Make it inside a traced function, and outside its loops."""

    def __init__(self, dynamics: Dynamics, values: ValueTable, key: KeyData) -> None:
        self._dynamics = dynamics
        control_variate = ControlVariate.of(dynamics.problem, values, rounds=None)
        self._martingale = FittedMartingale(dynamics, control_variate)
        self._keys = streams.block_keys(key, jnp.arange(_REPLICATES))
        self.function = self._martingale.function

    def gains(self, state: Tree, t: Date, count: int) -> Gains:
        """For a batch `[1, count]` of states, before the last date."""
        dynamics = self._dynamics
        batch = (1, count)

        def replicate(key: KeyData) -> Float[Array, " count"]:
            return self._martingale.expected(key[:, None], state, t + 1, batch)[0]

        centre = self._martingale.centre(t + 1)
        reward = dynamics.reward(state, t, batch)
        discount = dynamics.discount_at(state, t, batch)
        now = reward - dynamics.running(state, t, batch) - discount * centre
        gains = now - discount * lax.map(replicate, self._keys.T)
        sizes = jnp.abs(reward[0]) + jnp.abs(centre)
        # Where there is no choice, the answer is clear.
        may_stop, must_stop = dynamics.leeway(state, t, batch)
        gains = jnp.where(must_stop, 1 + sizes[None], jnp.where(may_stop, gains, 0))
        return Gains(gains, _ROUNDINGS * dynamics.problem.facts.rounding * sizes)


@jax.jit
def tied_dates(problem: CheckedProblem, values: ValueTable, key: KeyData) -> Bool[Array, " dates"]:
    """The dates at which the rule stops, but gains nothing by it, on average or in any state."""
    dynamics = Dynamics(problem)
    lookahead = Lookahead(dynamics, values, streams.derive(key, "inner"))
    keys = streams.block_keys(key, jnp.arange(1))
    batch = (1, _PATHS)

    def one_date(state: Tree, t: Date) -> tuple[Tree, Bool[Array, ""]]:
        (stops,) = lookahead.function.at(t)(state, dynamics.reward(state, t, batch)).choice
        (chosen,) = jnp.nonzero(stops, size=_STOPS, fill_value=jnp.argmax(stops))
        each = lookahead.gains(jax.tree.map(lambda leaf: leaf[..., chosen], state), t, _STOPS)
        mean = jax.tree.map(lambda part: part.mean(axis=-1), each)
        is_tied = stops.any() & ~each.are_clear.any() & ~mean.are_clear
        return dynamics.step(state, dynamics.noise(keys, t + 1, _PATHS), t + 1), is_tied

    _, tied = lax.scan(one_date, dynamics.start(batch), jnp.arange(problem.steps, dtype=jnp.int32))
    return jnp.append(tied, False)
