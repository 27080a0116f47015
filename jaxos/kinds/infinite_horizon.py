"""Problems with no last date.

The discount is read as the chance that a path survives a step. Each path then has a geometric
lifetime and undiscounted rewards, so the means are those of the problem and nothing is cut off.

With a value function V, the martingale M starts at 0, and its increment over a step is

    V(next state) - discount * E[V(next state) | state]

where the first term is 0 if the path dies. A stop earns the running rewards so far, plus its
reward, less M. A life that ends with no stop earns the same without the reward.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxos.aliases import Batch, Date, KeyData, Tree
from jaxos.kinds import growth
from jaxos.kinds.kind import Need, Obstacle, Step
from jaxos.kinds.reliability import Diagnostics, state_checksum
from jaxos.kinds.rounding import Sensitivity
from jaxos.kinds.stopping import Stopping
from jaxos.kinds.walk import Choice, Situation, Walk, WalkResult
from jaxos.sampling import streams
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics, select_paths

# Lives of unequal length follow each other in one lane, so that all lanes end at about one time.
_LIVES_PER_LANE = 8
_SLOWEST_TO_MEAN = 1.8  # About how much longer than the mean lane the slowest of a batch takes.
BURN_IN = 8  # Training paths are run for this many mean lifetimes, to forget that they began new.


def survives(
    dynamics: Dynamics, keys: KeyData, clock: Date, lanes: int
) -> Bool[Array, "blocks lanes"]:
    """Which paths outlive this step. `clock` counts a loop's passes, and picks the random word."""
    largest = 2.0**32 - 256  # The largest float32 that a uint32 can hold.
    dies_below = jnp.minimum((1 - dynamics.discount) * 2.0**32, largest).astype(jnp.uint32)
    return streams.bits(keys, streams.LOTS, clock, 1, lanes)[0] >= dies_below


class Prospects(NamedTuple):
    """What one age of a life offers. Payoffs are net of the martingale and of the fit's centre."""

    state: Tree
    choice: Choice
    may_stop: Bool[Array, "*batch"]
    if_stopped: Float[Array, "*batch"]
    if_dead: Float[Array, "*batch"]  # If the path goes on, and does not survive the step.
    reward: Float[Array, "*batch"]  # The part of `if_stopped` that the reward function gave.


class Score(NamedTuple):
    """The fields of `WalkResult` for one life, if it were to end after its present age."""

    earned: Float[Array, "*batch"]
    best: Float[Array, "*batch"]
    worst: Float[Array, "*batch"]
    over: Bool[Array, "*batch"]  # Whether the rule has stopped.
    stake: Float[Array, "*batch"]  # What ending now would pay, for the diagnostics.


class _Record(NamedTuple):
    """What the rule and the best date in hindsight have made of a life so far."""

    stopped: Bool[Array, "*batch"]
    earned: Float[Array, "*batch"]
    best: Float[Array, "*batch"]


class _Life(NamedTuple):
    state: Tree
    age: Int[Array, "*batch"]
    # What it would have earned had it died in the last step: the running rewards less M, where M
    # lacks this state's V.
    carried: Float[Array, "*batch"]
    record: Tree
    over: Bool[Array, "*batch"]
    rounding: Sensitivity
    memory: Tree


class _Outcome(NamedTuple):
    """What a life adds to its lane when it ends."""

    earned: Float[Array, "*batch"]
    best: Float[Array, "*batch"]
    worst: Float[Array, "*batch"]
    rounding_sensitivity: Float[Array, "*batch"]
    reward: Float[Array, "*batch"]  # This and the next are for the diagnostics.
    state: Float[Array, "*batch"]


class _Lanes(NamedTuple):
    clock: Date  # Counts the loop's passes, and so names their random numbers.
    life: _Life
    finished: Int[Array, "*batch"]  # How many lives have ended.
    # The sums of each `_Outcome` field over those lives. XLA updates one array in one kernel.
    totals: Float[Array, " fields *batch"]


def _compressed(reward: Array, scale: Array) -> Array:
    """The reward at a random age can have infinite variance, so the diagnostics use its arcsinh."""
    # XLA vectorises this only on one long axis, and in a kernel of its own.
    ratios = (reward / scale).reshape(-1)
    arcsinh = lax.optimization_barrier(jnp.arcsinh(ratios)).reshape(reward.shape)
    return jnp.where(scale > 0, scale * arcsinh, reward)


class InfiniteHorizon(Stopping):
    """One stop, at any age. No function reads the date, so each is called with `t = 1`."""

    stationary = True
    paths_per_lane = _LIVES_PER_LANE
    largest_block = 4

    @staticmethod
    def suits(problem: CheckedProblem) -> bool:
        return problem.infinite_horizon

    def check(self) -> None:
        if self.problem.facts.reads_date:
            raise ValueError(
                f"{self.problem.facts.reads_date[0]} reads t, but with steps=None one rule serves "
                "all dates. Keep an age in the state, and leave discounting to discount=."
            )

    def obstacle(self) -> Obstacle | None:
        return None if self.problem.given.assume_finite else growth.obstacle(self.problem)

    def may_be_infinite(self) -> Bool[Array, ""] | bool:
        return False if self.problem.given.assume_finite else growth.outgrows_discount(self.problem)

    def require(self, call: str, *needs: Need) -> None:
        if Need.LAST_DATE in needs:
            raise ValueError(
                f"{call} needs a last date, and this problem has steps=None. "
                "Use jaxos.solve, or give steps."
            )
        super().require(call, *needs)

    @property
    def mean_dates(self) -> float:
        return 1 / (1 - self.problem.discount)

    @property
    def dates_per_lane(self) -> float:
        return self.mean_dates * (_LIVES_PER_LANE * _SLOWEST_TO_MEAN)

    def is_last(self, t: Date) -> Bool[Array, ""]:
        return jnp.asarray(False)

    def training_states(self, dynamics: Dynamics, keys: KeyData, lanes: int, step: Step) -> Tree:
        """One row, of states at geometric ages."""
        newborn = dynamics.start((keys.shape[1], lanes))

        def grow_older(t: Date, state: Tree) -> Tree:
            return select_paths(survives(dynamics, keys, t, lanes), step(state, t), newborn)

        passes = jnp.ceil(BURN_IN / (1 - dynamics.discount)).astype(jnp.int32)
        states = lax.fori_loop(jnp.int32(1), passes + 1, grow_older, newborn)
        return jax.tree.map(lambda leaf: leaf[None], states)

    def follow(self, walk: Walk, keys: KeyData, lanes: int, memory: Tree = None) -> WalkResult:
        batch = (keys.shape[1], lanes)
        any_date = jnp.int32(1)
        newborn = _Life(
            state=walk.dynamics.start(batch),
            age=jnp.zeros(batch, jnp.int32),
            carried=jnp.zeros(batch),
            record=self._new_record(batch),
            over=jnp.zeros(batch, bool),
            rounding=Sensitivity.none(batch),
            memory=memory,
        )
        centre = jnp.zeros(()) if walk.martingale is None else walk.martingale.centre(any_date)
        # A typical size of the rewards. `_compressed` shrinks only those far above it.
        scale = jnp.abs(centre) + jnp.abs(walk.dynamics.reward(newborn.state, any_date, batch))
        start = _Lanes(
            clock=jnp.int32(1),
            life=newborn,
            finished=jnp.zeros(batch, jnp.int32),
            totals=jnp.zeros((len(_Outcome._fields), *batch)),
        )
        one_pass = functools.partial(self._pass, walk, keys, newborn, centre, scale)
        end = lax.while_loop(lambda now: (now.finished < _LIVES_PER_LANE).any(), one_pass, start)
        mean = _Outcome(*(end.totals / _LIVES_PER_LANE))
        return WalkResult(
            earned=centre + mean.earned,
            best=centre + mean.best,
            worst=centre + mean.worst,
            rounding_sensitivity=mean.rounding_sensitivity,
            diagnostics=Diagnostics(rewards=mean.reward, states=mean.state),
        )

    def _pass(
        self, walk: Walk, keys: KeyData, newborn: _Life, centre: Array, scale: Array, now: _Lanes
    ) -> _Lanes:
        """Take every lane one step on. Where a life ends, count it and start another."""
        batch = now.finished.shape
        older, outcome, fault = self._live(walk, keys, centre, now.clock, now.life)
        outcome = outcome._replace(reward=_compressed(outcome.reward, scale))
        alive = survives(walk.dynamics, keys, now.clock, batch[1])
        counted = now.finished < _LIVES_PER_LANE  # Other lanes only wait for the slowest.
        ends = counted & ~alive
        added = jnp.where(ends[None], jnp.stack(outcome), 0)
        # A fault is NaN, and shows at once in every total, whether or not the life ends here.
        return _Lanes(
            clock=now.clock + 1,
            life=select_paths(alive, older, newborn),
            finished=jnp.where(ends, now.finished + 1, now.finished),
            totals=now.totals + added + jnp.where(counted, fault, 0)[None],
        )

    def _live(
        self, walk: Walk, keys: KeyData, centre: Array, clock: Date, life: _Life
    ) -> tuple[_Life, _Outcome, Float[Array, "*batch"]]:
        """The life one step older, its outcome if it dies instead, and NaN after a fault."""
        dynamics = walk.dynamics
        batch = life.age.shape
        any_date = jnp.int32(1)
        reward = dynamics.reward(life.state, any_date, batch)
        running = dynamics.running(life.state, any_date, batch)
        value = expected = jnp.zeros(batch)
        fitted_choice = None
        if walk.martingale is not None:
            value, fitted_choice = walk.martingale.value(life.state, any_date, reward)
            expected = walk.martingale.expected(keys, life.state, clock, batch)
        situation = Situation(life.state, life.age, reward, fitted_choice)
        choice, memory, fault = walk.decide(life.memory, situation)

        # M is 0 at birth. The payoffs below take `value` off, so a newborn carries it in.
        carried = jnp.where(life.age > 0, life.carried, value)
        # This is running + discount * E[V(next state)] - V(state). `expected` and `value` both
        # leave out the centre, so the last term puts it back.
        residual = running + dynamics.discount * expected - value + (dynamics.discount - 1) * centre
        earliest_stop = 1 if self.problem.forced else 0
        prospects = Prospects(
            state=life.state,
            choice=choice,
            may_stop=life.age >= earliest_stop,
            if_stopped=carried + (reward - centre - value),
            if_dead=carried + residual,
            reward=reward,
        )
        record, score = self._score(dynamics, life.record, prospects)
        # The chance to be alive at this age takes the place of a discount.
        rounding = life.rounding.after(
            walk.sensitivities, life.state, any_date, life.age, 1, life.over
        )
        state = dynamics.step(life.state, dynamics.noise(keys, clock, batch[1]), any_date)
        older = _Life(
            state=state,
            age=life.age + 1,
            carried=prospects.if_dead,
            record=record,
            over=score.over,
            rounding=rounding,
            memory=memory,
        )
        outcome = _Outcome(
            earned=score.earned,
            best=score.best,
            worst=score.worst,
            rounding_sensitivity=rounding.total,
            reward=score.stake + running,
            state=state_checksum(life.state, batch),
        )
        fault = fault + dynamics.step_fault(life.state, state, batch)
        fault = faults.carry_nan(fault, prospects.if_stopped)
        return older, outcome, fault

    def _new_record(self, batch: Batch) -> Tree:
        """What `_score` starts from at birth."""
        return _Record(
            stopped=jnp.zeros(batch, bool),
            earned=jnp.zeros(batch),
            best=jnp.full(batch, -jnp.inf, float),
        )

    def _score(self, dynamics: Dynamics, record: Tree, prospects: Prospects) -> tuple[Tree, Score]:
        """The record after this age, and the score of a life that ends with it."""
        stop = prospects.choice & prospects.may_stop
        payoff = jnp.where(stop, prospects.if_stopped, prospects.if_dead)
        on_offer = jnp.where(prospects.may_stop, prospects.if_stopped, -jnp.inf)
        record = _Record(
            stopped=record.stopped | stop,
            earned=jnp.where(record.stopped, record.earned, payoff),
            best=jnp.maximum(record.best, on_offer),
        )
        best = jnp.maximum(record.best, prospects.if_dead)  # Never to stop is a plan too.
        return record, Score(
            earned=record.earned,
            best=best,
            worst=record.earned,  # With no opponent, the lower bound is what the rule earns.
            over=record.stopped,
            stake=prospects.reward,
        )
