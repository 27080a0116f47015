"""Problems with a last date. All the paths of a batch go through the dates together."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxos.aliases import Date, KeyData, Tree
from jaxos.kinds.horizon import Horizon, Step
from jaxos.kinds.reliability import diagnostics_of
from jaxos.kinds.walk import Ledger, Situation, Visit, Walk, WalkResult, every_date, with_score
from jaxos.tracing.dynamics import Dynamics, Leeway
from jaxos.tracing.importance import ShiftedPath
from jaxos.tracing.path import AnyProblem

_Numbers = Float[Array, "*batch"]


class _Paths(NamedTuple):
    """All that a batch of paths remembers. Parts that a walk has no use for are None."""

    state: Tree
    drift: Tree  # What rounding may have added to the state.
    ledger: Ledger
    memory: Tree
    expected: Float[Array, "*outputs_and_batch"] | None  # The mean of the next date's value.
    likelihood: _Numbers | None  # 1, with the derivative of that of the noise which the rule met.
    shifted: ShiftedPath | None
    worth: _Numbers | None  # The discount so far, if it reads the state.
    accrued: _Numbers | None  # The running rewards so far, discounted.
    peak: _Numbers | None
    mean_stake: _Numbers  # For the diagnostics. It is NaN after a fault in the problem,
    rule_fault: _Numbers  # and this after one in the rule.

    def worth_at(self, dynamics: Dynamics, t: Date) -> Float[Array, "..."] | float:
        """What 1 is worth at date 0, if it is paid at their present date `t`."""
        return dynamics.discount_factor(t) if self.worth is None else self.worth


class FiniteHorizon(Horizon):
    """Each date has its own value function."""

    stationary = False

    @staticmethod
    def suits(given: AnyProblem) -> bool:
        return given.steps is not None

    @property
    def mean_dates(self) -> float:
        return self.problem.steps + 1

    def training_states(self, dynamics: Dynamics, keys: KeyData, lanes: int, step: Step) -> Tree:
        return dynamics.trajectories(keys, lanes, dynamics.steps, step)

    def follow(self, walk: Walk, keys: KeyData, lanes: int, memory: Tree) -> WalkResult:
        batch = (keys.shape[1], lanes)
        decisions = self.problem.decisions
        state = walk.dynamics.start(batch)
        start = _Paths(
            state=state,
            drift=walk.sensitivities.first_drift(state),
            ledger=decisions.ledger(batch),
            memory=memory,
            expected=None if walk.martingale is None else jnp.zeros(decisions.outputs + batch),
            likelihood=jnp.ones(batch) if walk.differentiable else None,
            shifted=walk.importance.start(keys, lanes) if walk.importance else None,
            worth=jnp.ones(batch) if self.problem.given.state_discount else None,
            accrued=None if self.problem.given.running is None else jnp.zeros(batch),
            peak=jnp.full(batch, -jnp.inf, float) if walk.importance else None,
            mean_stake=jnp.zeros(batch),
            rule_fault=jnp.zeros(batch),
        )
        arrive = functools.partial(self._arrive, walk, keys)
        visit = functools.partial(self._visit, walk)
        end = every_date(walk.dynamics, arrive, visit, start, walk.together)
        score = end.ledger.score
        fault = jnp.where(jnp.isnan(score.best) | jnp.isnan(end.mean_stake), jnp.nan, 0)
        return WalkResult(
            earned=with_score(score.earned, end.likelihood, walk.baseline) + end.rule_fault,
            best=score.best + fault,
            worst=score.worst + end.rule_fault,
            rounding_sensitivity=score.rounding_sensitivity,
            diagnostics=diagnostics_of(end.mean_stake + fault, end.state),
            strayed=score.strayed,
            peak=end.peak,
            shifted=end.shifted,
            memory=end.memory,
        )

    def _arrive(self, walk: Walk, keys: KeyData, t: Date, paths: _Paths) -> _Paths:
        """Step to date `t`, and do all that it needs of the state one date earlier."""
        dynamics = walk.dynamics
        before = paths.state
        batch = paths.mean_stake.shape
        if paths.accrued is not None:
            paid = paths.worth_at(dynamics, t - 1) * dynamics.running(before, t - 1, batch)
            paths = paths._replace(ledger=paths.ledger.credited(paid), accrued=paths.accrued + paid)
        if paths.worth is not None:
            paths = paths._replace(worth=paths.worth * dynamics.discount_at(before, t - 1, batch))
        if walk.martingale is not None:
            paths = paths._replace(expected=walk.martingale.expected(keys, before, t, batch))
        if walk.importance and paths.shifted:
            state, shifted = walk.importance.step(keys, before, paths.shifted, t)
            paths = paths._replace(shifted=shifted)
        else:
            noise = dynamics.noise(keys, t, batch[1])
            state = dynamics.step(before, noise, t)
            drift = walk.sensitivities.next_drift(paths.drift, before, noise, t)
            paths = paths._replace(drift=drift)
            if paths.likelihood is not None:
                factor = jnp.where(paths.ledger.over, 1, dynamics.likelihood(noise, before))
                paths = paths._replace(likelihood=paths.likelihood * factor)
        fault = dynamics.step_fault(before, state, batch)
        return paths._replace(state=state, mean_stake=paths.mean_stake + fault)

    def _visit(self, walk: Walk, t: Date, paths: _Paths) -> _Paths:
        """Enter date `t` in the martingale, and let the rule decide."""
        dynamics = walk.dynamics
        decisions = self.problem.decisions
        ledger = paths.ledger
        reward = dynamics.reward(paths.state, t, paths.mean_stake.shape)
        worth = paths.worth_at(dynamics, t)
        fitted_choice = None
        if walk.martingale is not None and paths.expected is not None:
            value, choices = walk.martingale.value(paths.state, t, reward)
            ledger = ledger.credited(jnp.where(t > 0, worth * (paths.expected - value), 0))
            fitted_choice = decisions.in_mode(choices, ledger.mode)
        now = Situation(paths.state, t, reward, fitted_choice, ledger.mode, worth)
        choice, memory, fault = walk.decide(paths.memory, now)
        may_stop, must_stop = dynamics.leeway(paths.state, t, paths.mean_stake.shape)
        visit = Visit(walk, now, t, reward, choice, worth, may_stop, must_stop, self.is_last(t))
        visit = visit._replace(drift=paths.drift)
        if walk.martingale is not None and paths.accrued is None:
            visit = visit._replace(floor=walk.martingale.floor)
        return self._with_stake(paths, visit)._replace(
            ledger=ledger.after(visit), memory=memory, rule_fault=paths.rule_fault + fault
        )

    def _with_stake(self, paths: _Paths, visit: Visit) -> _Paths:
        """With all that an end at this date would have earned among the raw statistics."""
        walk = visit.walk
        stake = visit.worth * self.problem.decisions.stake(visit)
        if paths.accrued is not None:
            stake += jnp.where(visit.may_stop, paths.accrued, 0)
        if walk.importance and paths.shifted and paths.peak is not None:
            peak = jnp.where(visit.may_stop, jnp.maximum(paths.peak, stake), paths.peak)
            stake *= walk.importance.weight(paths.shifted, visit.t)
            paths = paths._replace(peak=peak)
        stake *= Leeway(visit.may_stop, visit.must_stop).mark
        return paths._replace(mean_stake=paths.mean_stake + stake * (1 / walk.dynamics.dates))
