"""Problems with no last date.

The discount is read as the chance that a path survives a step. Each path then has a geometric
lifetime and undiscounted rewards, so the means are those of the problem and nothing is cut off.

With a value function V, the martingale M starts at 0, and its increment over a step is

    V(next state) - discount * E[V(next state) | state]

where the first term is 0 if the path dies. A plan earns all that it is paid in its life, less M.

A discount that reads the state may reach 1, or pass it. The chance to survive stays below 1, and
the rest of the discount is a weight on all that the life is paid later.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxos.aliases import Date, KeyData, Tree
from jaxos.kinds import growth, lifetimes
from jaxos.kinds.finite_horizon import FiniteHorizon
from jaxos.kinds.horizon import Horizon, Step
from jaxos.kinds.kind import Need, Obstacle
from jaxos.kinds.reliability import Diagnostics, state_checksum
from jaxos.kinds.walk import Ledger, Score, Situation, Visit, Walk, WalkResult
from jaxos.sampling import streams
from jaxos.tracing import faults
from jaxos.tracing.batched import expand_to, stretch
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics, select_paths
from jaxos.tracing.path import AnyProblem

# Lives of unequal length follow each other in one lane, so that all lanes end at about one time.
_LIVES_PER_LANE = 8
_SLOWEST_TO_MEAN = 1.8  # About how much longer than the mean lane the slowest of a batch takes.
_SUREST_SURVIVAL = 1 - 2.0**-16
BURN_IN = 8  # Training paths are run for this many mean lifetimes, to forget that they began new.


def survives(
    chance: Float[Array, "..."] | float, keys: KeyData, clock: Date, lanes: int
) -> Bool[Array, "blocks lanes"]:
    """Which paths outlive this step. `clock` counts a loop's passes, and picks the random word."""
    largest = 2.0**32 - 256  # The largest float32 that a uint32 can hold.
    dies_below = jnp.minimum((1 - chance) * 2.0**32, largest).astype(jnp.uint32)
    return streams.bits(keys, streams.LOTS, clock, 1, lanes)[0] >= dies_below


class Fate(NamedTuple):
    """Which lives go on after a visit, and what those that end have made."""

    alive: Bool[Array, "*batch"]
    score: Score
    stake: Float[Array, "*batch"]  # For the diagnostics.


class _Life(NamedTuple):
    state: Tree
    age: Int[Array, "*batch"]
    ledger: Ledger  # Its martingale lacks this state's value, all but the centre.
    memory: Tree
    weight: Float[Array, "*batch"] | None  # The part of a discount that dying does not stand for.


class _Outcome(NamedTuple):
    """What a life adds to its lane when it ends."""

    earned: Float[Array, "*batch"]
    best: Float[Array, "*batch"]
    worst: Float[Array, "*batch"]
    rounding_sensitivity: Float[Array, "*batch"]
    strayed: Float[Array, "*batch"]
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


class _CutOff(FiniteHorizon):
    """The first dates of a problem that has no last one."""

    def is_due(self, t: Date) -> Bool[Array, ""]:
        return jnp.asarray(False)


class InfiniteHorizon(Horizon):
    """One value function serves every age. No function reads the date, so each gets `t = 1`."""

    stationary = True
    paths_per_lane = _LIVES_PER_LANE
    largest_block = 4

    @staticmethod
    def suits(given: AnyProblem) -> bool:
        return given.steps is None

    def check(self) -> None:
        if self.problem.facts.reads_date:
            raise ValueError(
                f"{self.problem.facts.reads_date[0]} reads t, but with steps=None one rule serves "
                "all dates. Keep an age in the state, and leave discounting to discount=."
            )

    def measured(self) -> CheckedProblem:
        if not self.problem.given.state_discount:
            return self.problem
        return dataclasses.replace(self.problem, lifetime=lifetimes.of_discount(self.problem))

    def obstacle(self, meanwhile: Callable[[], object] = lambda: None) -> Obstacle | None:
        meanwhile()
        return None if self.problem.given.assume_finite else growth.obstacle(self.problem)

    def may_be_infinite(self) -> Bool[Array, ""] | bool:
        return False if self.problem.given.assume_finite else growth.outgrows_discount(self.problem)

    def require(self, call: str, *needs: Need) -> None:
        if Need.LAST_DATE in needs:
            raise ValueError(
                f"{call} needs a last date, and this problem has steps=None. "
                "Use jaxos.solve, or give steps."
            )
        given = self.problem.given
        if Need.KNOWN_LIFETIME in needs and (given.state_discount or given.undiscounted):
            raise ValueError(
                f"With no last date, {call} needs a discount below 1 that is the same in all "
                "states. jaxos.solve and jaxos.greeks need none."
            )

    @property
    def mean_dates(self) -> float:
        return self.problem.lifetime or 1 / (1 - self.problem.discount)

    @property
    def dates_per_lane(self) -> float:
        return self.mean_dates * (_LIVES_PER_LANE * _SLOWEST_TO_MEAN)

    def ending_by(self, date: int) -> CheckedProblem:
        """All its paths pass through the same dates, and are discounted in place of dying."""
        given = dataclasses.replace(self.problem.given, steps=date)
        kind = self.problem.kind._replace(horizon=_CutOff)
        return dataclasses.replace(self.problem, given=given, kind=kind)

    def training_states(self, dynamics: Dynamics, keys: KeyData, lanes: int, step: Step) -> Tree:
        """One row, of states at geometric ages."""
        newborn = dynamics.start((keys.shape[1], lanes))
        discount = dynamics.usual_discount

        def grow_older(t: Date, state: Tree) -> Tree:
            return select_paths(survives(discount, keys, t, lanes), step(state, t), newborn)

        passes = jnp.ceil(BURN_IN / (1 - discount)).astype(jnp.int32)
        states = lax.fori_loop(jnp.int32(1), passes + 1, grow_older, newborn)
        return jax.tree.map(lambda leaf: leaf[None], states)

    def follow(self, walk: Walk, keys: KeyData, lanes: int, memory: Tree) -> WalkResult:
        batch = (keys.shape[1], lanes)
        decisions = self.problem.decisions
        age = jnp.zeros(batch, jnp.int32)
        weight = jnp.ones(batch) if self.problem.given.state_discount else None
        newborn = _Life(walk.dynamics.start(batch), age, decisions.ledger(batch), memory, weight)
        centres = jnp.zeros(decisions.outputs)
        if walk.martingale is not None:
            centres = walk.martingale.centre(jnp.int32(1))
        centre = decisions.initial_value(centres)
        first_reward = walk.dynamics.reward(newborn.state, jnp.int32(1), batch)
        # A typical size of the rewards. `_compressed` shrinks only those far above it.
        scale = jnp.abs(centre) + jnp.abs(decisions.reward_feature(first_reward))
        start = _Lanes(
            clock=jnp.int32(1),
            life=newborn,
            finished=jnp.zeros(batch, jnp.int32),
            totals=jnp.zeros((len(_Outcome._fields), *batch)),
        )
        one_pass = functools.partial(self._pass, walk, keys, newborn, centres, scale)

        def goes_on(now: _Lanes) -> Bool[Array, ""]:
            gives_up = self._gives_up(walk, _Outcome(*now.totals).strayed.any())
            return (now.finished < _LIVES_PER_LANE).any() & ~gives_up

        end = lax.while_loop(goes_on, one_pass, start)
        mean = _Outcome(*(end.totals / _LIVES_PER_LANE))
        return WalkResult(
            earned=centre + mean.earned,
            best=centre + mean.best,
            worst=centre + mean.worst,
            rounding_sensitivity=mean.rounding_sensitivity,
            diagnostics=Diagnostics(rewards=mean.reward, states=mean.state),
            strayed=mean.strayed,
        )

    def _pass(
        self, walk: Walk, keys: KeyData, newborn: _Life, centres: Array, scale: Array, now: _Lanes
    ) -> _Lanes:
        """Take every lane one step on. Where a life ends, count it and start another."""
        older, alive, outcome, fault = self._live(walk, keys, centres, now.clock, now.life)
        outcome = outcome._replace(reward=_compressed(outcome.reward, scale))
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
        self, walk: Walk, keys: KeyData, centres: Array, clock: Date, life: _Life
    ) -> tuple[_Life, Bool[Array, "*batch"], _Outcome, Float[Array, "*batch"]]:
        """The life one step older, whether it gets there, its outcome if not, and any fault."""
        dynamics = walk.dynamics
        decisions = self.problem.decisions
        batch = life.age.shape
        t = jnp.int32(1)
        ledger = life.ledger
        weight = 1.0 if life.weight is None else life.weight
        reward = dynamics.reward(life.state, t, batch)
        expected = jnp.zeros(decisions.outputs + batch)
        fitted_choice = None
        if walk.martingale is not None:
            value, choices = walk.martingale.value(life.state, t, reward)
            expected = walk.martingale.expected(keys, life.state, clock, batch)
            # M is 0 at birth.
            ledger = ledger.credited(jnp.where(life.age > 0, -weight * value, 0))
            fitted_choice = decisions.in_mode(choices, ledger.mode)
        now = Situation(life.state, life.age, reward, fitted_choice, ledger.mode)
        choice, memory, fault = walk.decide(life.memory, now)
        may_stop, must_stop = leeway = dynamics.leeway(life.state, t, batch)
        if self.problem.forced:
            may_stop &= life.age > 0
        # The chance to be alive at this age takes the place of a discount.
        visit = Visit(walk, now, t, reward, choice, weight, may_stop, must_stop, self.is_last(t))
        decided = ledger.after(visit)

        discount = dynamics.discount_at(life.state, t, batch)
        factor = 1.0 if life.weight is None else jnp.maximum(discount / _SUREST_SURVIVAL, 1)
        # Values leave out their centre. That is paid back only at death, where the value is 0, so
        # that the sums stay small.
        centre = stretch(expand_to(centres, expected.ndim), expected.shape)
        running = dynamics.running(life.state, t, batch)
        onward = jnp.broadcast_to(running, centre.shape) + discount * expected
        onward += (discount - factor) * centre
        ledger = decided.credited(weight * onward)
        alive = survives(discount / factor, keys, clock, batch[1])
        at_death = ledger.credited(weight * factor * centre).lapsed().score
        mark = weight * leeway.mark * (discount / dynamics.usual_discount)
        by_chance = Fate(alive, at_death, stake=mark * (decisions.stake(visit) + running))
        alive, score, stake = self._fate(by_chance, decided, visit)
        first_centre = decisions.initial_value(centres)
        outcome = _Outcome(
            earned=score.earned - first_centre,
            best=score.best - first_centre,
            worst=score.worst - first_centre,
            rounding_sensitivity=score.rounding_sensitivity,
            strayed=score.strayed.astype(float),
            reward=stake,
            state=state_checksum(life.state, batch),
        )
        state = dynamics.step(life.state, dynamics.noise(keys, clock, batch[1]), t)
        fault = fault + dynamics.step_fault(life.state, state, batch)
        fault = faults.carry_nan(fault, outcome.reward + outcome.best)
        heavier = None if life.weight is None else life.weight * factor
        return _Life(state, life.age + 1, ledger, memory, heavier), alive, outcome, fault

    def _fate(self, by_chance: Fate, ledger: Ledger, visit: Visit) -> Fate:
        """Of lives whose `ledger` has the decisions of `visit`."""
        return by_chance

    def _gives_up(self, walk: Walk, strayed: Bool[Array, ""]) -> Bool[Array, ""]:
        """Whether `walk` ends before all its lives have, given whether its rule has `strayed`."""
        return jnp.asarray(False)
