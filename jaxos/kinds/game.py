"""Games: the other side may stop too, as the issuer of a callable bond may.

    value = max(reward, min(cancel, running + discount * E[value at the next state]))

One fit gives both rules and one martingale. With the other side's rule held fixed, the holder's
best date in hindsight is an upper bound. With the holder's rule held fixed, the other side's best
date in hindsight is a lower bound. Both hold for any fit. docs/games.md has the proof.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxos.aliases import Batch, Date, Tree
from jaxos.kinds.kind import FittedDate, Need, Terminal, Words
from jaxos.kinds.one_stop import OneStop, rounding_after, stop_in_hindsight
from jaxos.kinds.rounding import Sensitivity
from jaxos.kinds.walk import Backup, Choice, Entry, Ledger, Score, Situation, Visit
from jaxos.tracing.dynamics import Dynamics, Payment
from jaxos.tracing.path import AnyProblem

_Paths = Float[Array, "*batch"]


class Stops(NamedTuple):
    """The choice in a game. If both sides stop, the holder's stop counts."""

    holder: Bool[Array, "*batch"]
    other: Bool[Array, "*batch"]


def _cancellation(dynamics: Dynamics, state: Tree, t: Date, reward: _Paths) -> Payment:
    """What a cancellation pays. Where a stop is allowed, the holder may answer by stopping."""
    cancel = dynamics.cancel(state, t, reward.shape)
    may_stop = dynamics.leeway(state, t, reward.shape).may_stop
    answered = jnp.where(may_stop, jnp.maximum(cancel.amount, reward), cancel.amount)
    return cancel._replace(amount=answered)


class _Ledger(NamedTuple):
    """Three plays of each path so far: both rules, and each rule against the other's hindsight."""

    carried: _Paths  # By a play that neither side has ended.
    stopped: Bool[Array, "*batch"]  # By the holder's rule.
    cancelled: Bool[Array, "*batch"]  # By the other side's rule.
    earned: _Paths
    best: _Paths
    worst: _Paths
    rounding: Sensitivity
    mode: None = None

    @property
    def over(self) -> Bool[Array, "*batch"]:
        return self.stopped | self.cancelled

    def credited(self, amount: _Paths) -> Self:
        return self._replace(carried=self.carried + amount)

    def after(self, visit: Visit) -> Self:
        stops = visit.choice.holder | visit.must_stop
        cancel = _cancellation(visit.walk.dynamics, visit.now.state, visit.t, visit.reward)
        may_cancel = cancel.allowed & ~visit.is_last
        cancels = visit.choice.other & may_cancel
        ending = self.carried + visit.worth * jnp.where(stops, visit.reward, cancel.amount)
        # The upper bound leaves out stops at the floor, so every other ending must pay that much.
        if_cancelled = self.carried + jnp.maximum(visit.worth * cancel.amount, visit.floor)
        holder_can_get = jnp.maximum(
            stop_in_hindsight(self.carried, visit), jnp.where(cancels, if_cancelled, -jnp.inf)
        )
        other_can_force = jnp.where(stops | may_cancel, ending, jnp.inf)
        earned = jnp.where(~self.over & (stops | cancels), ending, self.earned)
        return self._offered(holder_can_get, other_can_force)._replace(
            carried=jnp.where(visit.must_stop, -jnp.inf, self.carried),
            stopped=self.stopped | stops,
            cancelled=self.cancelled | cancels,
            earned=earned,
            rounding=rounding_after(self.rounding, visit, self.over),
        )

    def lapsed(self) -> Self:
        earned = jnp.where(self.over, self.earned, self.carried)
        return self._offered(self.carried, self.carried)._replace(earned=earned)

    def _offered(self, to_holder: _Paths, to_other: _Paths) -> Self:
        """With one more ending for each side's hindsight, unless the opposing rule has stopped."""
        return self._replace(
            best=jnp.where(self.cancelled, self.best, jnp.maximum(self.best, to_holder)),
            worst=jnp.where(self.stopped, self.worst, jnp.minimum(self.worst, to_other)),
        )

    @property
    def score(self) -> Score:
        strayed = jnp.zeros_like(self.stopped)
        return Score(self.earned, self.best, self.worst, self.rounding.total, strayed)


class Game(OneStop):
    """A choice is `Stops`. At a last date the holder gets the reward."""

    @staticmethod
    def suits(given: AnyProblem) -> bool:
        return given.cancel is not None

    @property
    def optional_stops(self) -> Bool[np.ndarray, " dates"]:
        return np.zeros_like(self.problem.allowed)

    def require(self, call: str, *needs: Need) -> None:
        if Need.ONE_STOP in needs or Need.ONE_SIDE in needs:
            raise TypeError(
                f"{call} is for one side's stop, and with cancel both sides may stop. "
                "Use jaxos.solve."
            )

    def bellman(self, date: FittedDate, state: Tree, reward: Array) -> Backup:
        onward = date.continuation(state, reward)
        cancel = date.dynamics.cancel(state, date.t, reward.shape)
        if_cancelled = jnp.where(cancel.allowed, cancel.amount - date.centre, jnp.inf)
        value, stop = self._stop_or(jnp.minimum(if_cancelled, onward), date, state, reward)
        cancels = cancel.allowed & (if_cancelled <= onward) & ~self.problem.horizon.is_last(date.t)
        return Backup(value, Stops(holder=stop, other=cancels))

    def ends(self, choice: Choice) -> Bool[Array, "*batch"]:
        return choice.holder | choice.other

    def terminal(
        self, rewards: Float[Array, " paths"], plain: Bool[np.ndarray, " paths"]
    ) -> Terminal:
        """A holder who cannot answer a cancellation may get less than the last date's floor."""
        terminal = super().terminal(rewards, plain)
        if self.problem.allowed.all() and not self.problem.may_forbid:
            return terminal
        return terminal._replace(floor=jnp.full_like(terminal.floor, -jnp.inf))

    def ledger(self, batch: Batch) -> Ledger:
        zeros = jnp.zeros(batch)
        return _Ledger(
            carried=zeros,
            stopped=zeros != 0,
            cancelled=zeros != 0,
            earned=zeros,
            best=zeros - jnp.inf,
            worst=zeros + jnp.inf,
            rounding=Sensitivity.none(batch),
        )

    def stake(self, visit: Visit) -> _Paths:
        cancel = _cancellation(visit.walk.dynamics, visit.now.state, visit.t, visit.reward)
        return super().stake(visit) + jnp.where(cancel.allowed & ~visit.is_last, cancel.amount, 0)

    @property
    def words(self) -> Words:
        return Words("stop", {-1: "the other side stops", 0: "go on", 1: "the holder stops"})

    def reported(self, entry: Entry) -> Array:
        return entry.action.astype(jnp.int32)

    def user_choice(self, choice: Choice, mode: Array | None) -> Choice:
        return choice.holder

    def cancels(self, choice: Choice) -> Bool[Array, "*batch"]:
        return choice.other

    def legal_choice(self, dynamics: Dynamics, wanted: Choice, now: Situation) -> Choice:
        holder = super().legal_choice(dynamics, wanted.holder, now)
        may_cancel = dynamics.cancel(now.state, now.t, holder.shape).allowed
        return Stops(holder, other=wanted.other & may_cancel & ~self.problem.horizon.is_last(now.t))

    def entry(self, dynamics: Dynamics, choice: Choice, now: Situation) -> Entry:
        assert now.reward is not None
        cancel = _cancellation(dynamics, now.state, now.t, now.reward)
        ending = now._replace(reward=jnp.where(choice.holder, now.reward, cancel.amount))
        entry = super().entry(dynamics, self.ends(choice), ending)
        return entry._replace(action=jnp.select([choice.holder, choice.other], [1.0, -1.0], 0.0))
