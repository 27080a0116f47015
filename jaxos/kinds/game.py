"""Games: the other side may stop too, as the issuer of a callable bond may.

    value = max(reward, min(cancel, running + discount * E[value at the next state]))

One fit gives both rules and one martingale. With the other side's rule held fixed, the holder's
best date in hindsight is an upper bound. With the holder's rule held fixed, the other side's best
date in hindsight is a lower bound. Both hold for any fit. docs/games.md has the proof.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxos.aliases import Batch, Date, KeyData, Tree
from jaxos.kinds.infinite_horizon import InfiniteHorizon, Prospects, Score
from jaxos.kinds.kind import FittedDate, Need, Terminal
from jaxos.kinds.one_stop import OneStop
from jaxos.kinds.reward_process import Paths, RewardProcess, Seen
from jaxos.kinds.rounding import Sensitivity
from jaxos.kinds.stopping import Stopping
from jaxos.kinds.walk import Backup, Choice, Entry, Situation, Walk, WalkResult, with_score
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Cancellation, Dynamics

_Paths = Float[Array, "*batch"]


class Stops(NamedTuple):
    """The choice in a game. If both sides stop, the holder's stop counts."""

    holder: Bool[Array, "*batch"]
    other: Bool[Array, "*batch"]


class _Offers(NamedTuple):
    """What one date pays, net of the martingale."""

    if_stopped: _Paths
    if_cancelled: _Paths
    may_cancel: Bool[Array, "*batch"]


class _Ledger(NamedTuple):
    """Three plays of each path so far: both rules, and each rule against the other's hindsight."""

    stopped: Bool[Array, "*batch"]  # By the holder's rule.
    cancelled: Bool[Array, "*batch"]  # By the other side's rule.
    earned: _Paths
    best: _Paths
    worst: _Paths

    @staticmethod
    def empty(batch: Batch) -> "_Ledger":
        return _Ledger(
            stopped=jnp.zeros(batch, bool),
            cancelled=jnp.zeros(batch, bool),
            earned=jnp.zeros(batch),
            best=jnp.full(batch, -jnp.inf, float),
            worst=jnp.full(batch, jnp.inf, float),
        )

    @property
    def over(self) -> Bool[Array, "*batch"]:
        return self.stopped | self.cancelled

    def after(self, stops: Stops, offers: _Offers, hindsight: _Offers) -> "_Ledger":
        """With one more date entered. `hindsight` is what the upper bound counts for `offers`."""
        cancels = stops.other & offers.may_cancel
        ending = jnp.where(stops.holder, offers.if_stopped, offers.if_cancelled)
        holder_can_get = jnp.maximum(
            hindsight.if_stopped, jnp.where(cancels, hindsight.if_cancelled, -jnp.inf)
        )
        other_can_force = jnp.where(stops.holder | offers.may_cancel, ending, jnp.inf)
        return _Ledger(
            stopped=self.stopped | stops.holder,
            cancelled=self.cancelled | cancels,
            earned=jnp.where(~self.over & (stops.holder | cancels), ending, self.earned),
            best=jnp.where(self.cancelled, self.best, jnp.maximum(self.best, holder_can_get)),
            worst=jnp.where(self.stopped, self.worst, jnp.minimum(self.worst, other_can_force)),
        )


def _cancellation(dynamics: Dynamics, state: Tree, t: Date, reward: _Paths) -> Cancellation:
    """What a cancellation pays. On a date that allows it, the holder may answer by stopping."""
    cancel = dynamics.cancel(state, t, reward.shape)
    answered = jnp.where(dynamics.allowed(t), jnp.maximum(cancel.amount, reward), cancel.amount)
    return cancel._replace(amount=answered)


class _Game(Stopping):
    """What games share, with a last date or without."""

    expandable = False
    two_sided = True

    def require(self, call: str, *needs: Need) -> None:
        if Need.ONE_STOP in needs:
            raise TypeError(
                f"{call} is for one side's stop, and with cancel both sides may stop. "
                "Use jaxos.solve."
            )
        super().require(call, *needs)

    @property
    def first_stop_apart(self) -> bool:
        return False

    def bellman(self, date: FittedDate, state: Tree, reward: Array) -> Backup:
        onward = date.continuation(state, reward)
        cancel = date.dynamics.cancel(state, date.t, reward.shape)
        if_cancelled = jnp.where(cancel.allowed, cancel.amount - date.centre, jnp.inf)
        value, stop = self._stop_or(jnp.minimum(if_cancelled, onward), date, reward)
        cancels = cancel.allowed & (if_cancelled <= onward) & ~self.is_last(date.t)
        return Backup(value, Stops(holder=stop, other=cancels))

    def ends(self, choice: Choice) -> Bool[Array, "*batch"]:
        return choice.holder | choice.other

    def user_choice(self, choice: Choice, mode: Array | None) -> Choice:
        return choice.holder

    def cancels(self, choice: Choice) -> Bool[Array, "*batch"]:
        return choice.other

    def legal_choice(self, dynamics: Dynamics, wanted: Choice, now: Situation) -> Choice:
        holder = super().legal_choice(dynamics, wanted.holder, now)
        may_cancel = dynamics.cancel(now.state, now.t, holder.shape).allowed
        return Stops(holder, other=wanted.other & may_cancel & ~self.is_last(now.t))

    def entry(self, dynamics: Dynamics, choice: Choice, now: Situation) -> Entry:
        assert now.reward is not None
        cancel = _cancellation(dynamics, now.state, now.t, now.reward)
        ending = now._replace(reward=jnp.where(choice.holder, now.reward, cancel.amount))
        entry = super().entry(dynamics, self.ends(choice), ending)
        return entry._replace(action=jnp.select([choice.holder, choice.other], [1.0, -1.0], 0.0))


class _Progress(NamedTuple):
    ledger: _Ledger
    rounding: Sensitivity
    mean_cancel: _Paths  # For the diagnostics.
    memory: Tree
    fault: _Paths


class Game(_Game, OneStop):
    """A game with a last date, at which the holder gets the reward."""

    @staticmethod
    def suits(problem: CheckedProblem) -> bool:
        return problem.given.cancel is not None and not problem.infinite_horizon

    def terminal(
        self, rewards: Float[Array, " paths"], plain: Bool[np.ndarray, " paths"]
    ) -> Terminal:
        """A holder who cannot answer a cancellation may get less than the last date's floor."""
        terminal = super().terminal(rewards, plain)
        if self.problem.allowed.all():
            return terminal
        return terminal._replace(floor=jnp.full_like(terminal.floor, -jnp.inf))

    def follow(self, walk: Walk, keys: KeyData, lanes: int, memory: Tree = None) -> WalkResult:
        batch = (keys.shape[1], lanes)
        start = _Progress(
            ledger=_Ledger.empty(batch),
            rounding=Sensitivity.none(batch),
            mean_cancel=jnp.zeros(batch),
            memory=memory,
            fault=jnp.zeros(batch),
        )
        process = RewardProcess(walk.dynamics, walk.martingale, keys, walk.differentiable)
        walked = process.walk(lanes, functools.partial(self._play, walk, process), start)
        progress = walked.notes
        rewards = walked.diagnostics.rewards + progress.mean_cancel
        return WalkResult(
            earned=progress.ledger.earned + progress.fault,
            best=progress.ledger.best,
            worst=progress.ledger.worst + progress.fault,
            rounding_sensitivity=progress.rounding.total,
            diagnostics=walked.diagnostics._replace(rewards=rewards),
            memory=progress.memory,
        )

    def _play(
        self,
        walk: Walk,
        process: RewardProcess,
        progress: _Progress,
        paths: Paths,
        seen: Seen,
        t: Date,
    ) -> _Progress:
        situation = Situation(paths.state, t, seen.raw, seen.fitted_choice)
        stops, memory, fault = walk.decide(progress.memory, situation)
        cancel = _cancellation(walk.dynamics, paths.state, t, seen.raw)
        may_cancel = cancel.allowed & ~self.is_last(t)
        payoff = process.payoff(paths, cancel.amount, t)
        offers = _Offers(
            if_stopped=with_score(paths.net(seen.reward), paths.weight, walk.baseline),
            if_cancelled=with_score(paths.net(payoff), paths.weight, walk.baseline),
            may_cancel=may_cancel,
        )
        # The upper bound leaves out stops at the floor, so every other ending must pay that much.
        floor = -jnp.inf if walk.martingale is None else walk.martingale.floor
        hindsight = _Offers(seen.deepest, paths.net(jnp.maximum(payoff, floor)), may_cancel)
        discount = walk.dynamics.discount_factor(t)
        over = progress.ledger.over
        return _Progress(
            ledger=progress.ledger.after(stops, offers, hindsight),
            rounding=progress.rounding.after(walk.sensitivities, paths.state, t, t, discount, over),
            mean_cancel=progress.mean_cancel + jnp.where(may_cancel, payoff, 0) / self.mean_dates,
            memory=memory,
            fault=progress.fault + fault,
        )


class InfiniteGame(_Game, InfiniteHorizon):
    """A game with no last date. A life that neither side ends is paid nothing more."""

    @staticmethod
    def suits(problem: CheckedProblem) -> bool:
        return problem.given.cancel is not None and problem.infinite_horizon

    def _new_record(self, batch: Batch) -> _Ledger:
        return _Ledger.empty(batch)

    def _score(
        self, dynamics: Dynamics, record: _Ledger, prospects: Prospects
    ) -> tuple[_Ledger, Score]:
        cancel = _cancellation(dynamics, prospects.state, jnp.int32(1), prospects.reward)
        if_cancelled = prospects.if_stopped + (cancel.amount - prospects.reward)
        offers = _Offers(prospects.if_stopped, if_cancelled, cancel.allowed)
        ledger = record.after(prospects.choice, offers, hindsight=offers)
        if_dead = prospects.if_dead
        score = Score(
            earned=jnp.where(ledger.over, ledger.earned, if_dead),
            best=jnp.where(ledger.cancelled, ledger.best, jnp.maximum(ledger.best, if_dead)),
            worst=jnp.where(ledger.stopped, ledger.worst, jnp.minimum(ledger.worst, if_dead)),
            over=ledger.over,
            stake=prospects.reward + jnp.where(cancel.allowed, cancel.amount, 0),
        )
        return ledger, score
