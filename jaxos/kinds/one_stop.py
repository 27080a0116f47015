"""The paper's own way to decide: when to stop, once.

    value = max(reward, running + discount * E[value at the next state])

The best plan in hindsight is the date with the largest payoff, net of the martingale.
"""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxos.aliases import Batch, Tree
from jaxos.kinds.kind import Decisions, FittedDate, Terminal, Words
from jaxos.kinds.rounding import Sensitivity
from jaxos.kinds.walk import Backup, Choice, Entry, Ledger, Score, Situation, Visit, above_floor
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.path import AnyProblem

_RAREST_FLOOR = 500  # The least reward is a floor if more than one path in this many gets just it.


class _Ledger(NamedTuple):
    carried: Float[Array, "*batch"]  # By a plan that has not stopped.
    over: Bool[Array, "*batch"]
    earned: Float[Array, "*batch"]
    best: Float[Array, "*batch"]
    rounding: Sensitivity
    mode: None = None

    def credited(self, amount: Float[Array, "*batch"]) -> Self:
        return self._replace(carried=self.carried + amount)

    def after(self, visit: Visit) -> Self:
        stops = (visit.choice & visit.may_stop) | visit.must_stop
        if_stopped = self.carried + visit.worth * visit.reward
        return self._replace(
            carried=jnp.where(visit.must_stop, -jnp.inf, self.carried),
            over=self.over | stops,
            earned=jnp.where(stops & ~self.over, if_stopped, self.earned),
            best=jnp.maximum(self.best, stop_in_hindsight(self.carried, visit)),
            rounding=rounding_after(self.rounding, visit, self.over),
        )

    def lapsed(self) -> Self:
        earned = jnp.where(self.over, self.earned, self.carried)
        return self._replace(earned=earned, best=jnp.maximum(self.best, self.carried))

    @property
    def score(self) -> Score:
        strayed = jnp.zeros_like(self.over)
        return Score(self.earned, self.best, self.earned, self.rounding.total, strayed)


def stop_in_hindsight(carried: Float[Array, "*batch"], visit: Visit) -> Float[Array, "*batch"]:
    """What the upper bound counts for a stop at this date."""
    payment = above_floor(visit.worth * visit.reward, visit.floor, visit.is_last)
    return jnp.where(visit.may_stop, carried + payment, -jnp.inf)


def rounding_after(rounding: Sensitivity, visit: Visit, over: Bool[Array, "*batch"]) -> Sensitivity:
    now = visit.now
    return rounding.after(visit.walk.sensitivities, now.state, visit.t, now.t, visit.worth, over)


class OneStop(Decisions):
    """A choice is whether to stop."""

    @staticmethod
    def suits(given: AnyProblem) -> bool:
        return True

    @property
    def most_terms(self) -> float:
        return (
            math.inf if self.optional_stops.any() and not self.problem.given.state_discount else 1
        )

    @property
    def optional_stops(self) -> Bool[np.ndarray, " dates"]:
        return self.problem.allowed & (not self.problem.horizon.stationary)

    def first_offers(self) -> tuple[float, float]:
        path = self.problem.path()
        sign, at_first = self.problem.sign, (path.init(), jnp.int32(0))
        reward = sign * float(path.reward(*at_first)) if self.problem.allowed[0] else -math.inf
        cancel = sign * float(path.cancel(*at_first))
        return reward, cancel if math.isfinite(cancel) else math.inf

    def continuation(self, date: FittedDate, state: Tree, reward: Array) -> Float[Array, "*batch"]:
        dynamics = date.dynamics
        onward = date.predict(state, reward).reshape(reward.shape)
        if self.problem.has_running_or_discount:
            # This is discount * (onward + centre) - centre, in an order that loses no digits.
            discount = dynamics.discount_at(state, date.t, reward.shape)
            discounted = discount * onward + (discount - 1) * date.centre
            onward = dynamics.running(state, date.t, reward.shape) + discounted
        low, high = date.limits
        onward = jnp.clip(onward, low - date.centre, high - date.centre)
        return jnp.where(dynamics.leeway(state, date.t, reward.shape).must_stop, -jnp.inf, onward)

    def bellman(self, date: FittedDate, state: Tree, reward: Array) -> Backup:
        return self._stop_or(date.continuation(state, reward), date, state, reward)

    def _stop_or(self, onward: Array, date: FittedDate, state: Tree, reward: Array) -> Backup:
        """The better of stopping and of `onward`, where there is a choice."""
        now = reward - date.centre
        may_stop, must_stop = date.dynamics.leeway(state, date.t, reward.shape)
        last = self.problem.horizon.is_last(date.t)
        value = jnp.where(last, now, jnp.where(may_stop, jnp.maximum(now, onward), onward))
        worthwhile = (now >= onward) & (reward > date.floor)
        return Backup(value, choice=last | must_stop | (may_stop & worthwhile))

    def ends(self, choice: Choice) -> Bool[Array, "*batch"]:
        return choice

    def terminal(
        self, rewards: Float[Array, " paths"], plain: Bool[np.ndarray, " paths"]
    ) -> Terminal:
        """The floor is the least reward, if many paths get exactly that: 0 for an option."""
        least = rewards.min()
        is_floor = (rewards == least).sum(dtype=float) > len(rewards) // _RAREST_FLOOR + 1
        if self.problem.given.running is not None:
            is_floor = jnp.asarray(False)  # What has accrued differs from date to date.
        elif self.problem.has_running_or_discount:
            is_floor &= least == 0  # Only 0 is worth the same at every date.
        # Differences from one of the rewards lose no digits to a large constant.
        centre = rewards[0] + jnp.where(plain, rewards - rewards[0], 0).sum() / plain.sum()
        return Terminal(centre=centre, floor=jnp.where(is_floor, least, -jnp.inf))

    def ledger(self, batch: Batch) -> Ledger:
        zeros = jnp.zeros(batch)
        return _Ledger(zeros, zeros != 0, zeros, zeros - jnp.inf, Sensitivity.none(batch))

    def stake(self, visit: Visit) -> Float[Array, "*batch"]:
        return jnp.where(visit.may_stop, visit.reward, 0)

    @property
    def words(self) -> Words:
        return Words("stop", {0: "go on", 1: "stop"})

    def reported(self, entry: Entry) -> Array:
        return entry.action != 0

    def legal_choice(
        self, dynamics: Dynamics, wanted: Choice, now: Situation
    ) -> Bool[Array, "*batch"]:
        may_stop, must_stop = dynamics.leeway(now.state, now.t, wanted.shape)
        return (wanted & may_stop) | must_stop | self.problem.horizon.is_last(now.t)

    def entry(self, dynamics: Dynamics, choice: Choice, now: Situation) -> Entry:
        assert now.reward is not None
        payment = jnp.where(choice, now.reward, dynamics.running(now.state, now.t, choice.shape))
        return Entry(
            action=choice.astype(float),
            mode=jnp.zeros(choice.shape, jnp.int32),
            cash=payment,
        )
