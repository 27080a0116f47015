"""A rule and the best plan in hindsight, followed along the same paths: for one stop, for modes, and for ever.

Both pay for the martingale. That leaves the rule's mean as it was, and makes the best plan's an upper bound.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxos.aliases import KeyData, Tree
from jaxos.expansion.recursion import Paths, Recursion, Seen, diagnostics_of, every_date, weighted
from jaxos.fitting.control_variate import FittedMartingale
from jaxos.kinds.reliability import Diagnostics
from jaxos.tracing.batched import expand_to
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics, select_paths
from jaxos.tracing.importance import ImportanceSampler

_LIVES = 8  # Lives of unequal length follow each other in one lane, so that the lanes end at nearly the same time.
_WAITING = 1.8  # How much longer the slowest lane of a batch takes.


def lives(problem: CheckedProblem) -> int:
    """The paths that one lane follows."""
    return _LIVES if problem.infinite_horizon else 1


def turns(problem: CheckedProblem) -> float:
    """The dates that one lane visits."""
    return problem.dates * (_LIVES * _WAITING if problem.infinite_horizon else 1)


class Situation(NamedTuple):
    """What a rule decides on. A choice is whether to stop or, with modes, the index of a move or -1 for none."""

    state: Tree
    t: Array  # With no last date, each path's own.
    reward: Any
    fitted_choice: Any  # The warm start's own choice.
    mode: Any = None


Decide = Callable[
    [Tree, Situation], tuple[Array, Tree, Any]
]  # The choice, the new memory, and NaN after a fault.


def as_advised(memory: Tree, now: Situation) -> tuple[Array, Tree, Any]:
    return now.fitted_choice, memory, 0.0


class WalkResult(NamedTuple):
    """For each lane."""

    earned: Array
    best: Array
    drift: Array  # What `elasticity` gives where the rule acts, times the date.
    diagnostics: Diagnostics
    strayed: Any = 0.0  # Whether the rule chose a move that cannot be made.
    peak: Any = None  # The largest reward, and what steering did.
    shifted: Any = None


@dataclasses.dataclass(frozen=True)
class Walk:
    """Make it inside a traced function. `baseline` is near the value, for the derivative of a likelihood."""

    dynamics: Dynamics
    martingale: FittedMartingale | None
    decide: Decide = as_advised
    elasticity: Callable[[Tree, Array], Any] = lambda state, t: 0.0
    differentiable: bool = False
    baseline: Any = 0
    importance: ImportanceSampler | None = None

    def follow(self, keys: KeyData, count: int, memory: Tree = None) -> WalkResult:
        """`count` fresh lanes of each block. `memory` is the rule's, before date 0."""
        kind = (
            _switching
            if self.dynamics.moves
            else _endless
            if self.dynamics.problem.infinite_horizon
            else _stopping
        )
        return kind(self, keys, (keys.shape[1], count), memory)


def _stopping(walk: Walk, keys: KeyData, batch: tuple[int, int], memory: Tree) -> WalkResult:
    def observe(notes: Tree, paths: Paths, seen: Seen, t: Array) -> Tree:
        done, earned, drift, peak, memory, health = notes
        stop, memory, fault = walk.decide(
            memory, Situation(paths.state, t, seen.raw, seen.fitted_choice)
        )
        now = seen.reward if walk.martingale is None else seen.reward - paths.martingale
        earned = jnp.where(stop & ~done, weighted(now, paths.weight, walk.baseline), earned)
        drift = jnp.where(
            done, drift, t * walk.dynamics.discount_factor(t) * walk.elasticity(paths.state, t)
        )
        peak = (
            peak
            if peak is None
            else jnp.where(walk.dynamics.allowed(t), jnp.maximum(peak, seen.reward), peak)
        )
        return done | stop, earned, drift, peak, memory, health + fault

    zeros = jnp.zeros(batch)
    notes = jnp.zeros(batch, bool), zeros, zeros, walk.importance and zeros - jnp.inf, memory, zeros
    recursion = Recursion(
        walk.dynamics, walk.martingale, keys, (), walk.differentiable, walk.importance
    )
    paths, (_, earned, drift, peak, _, health), diagnostics = recursion.walk(
        batch[1], observe, notes
    )
    return WalkResult(
        earned + health, paths.maxima[0], drift, diagnostics, 0.0, peak, paths.shifted
    )


class _Plans(NamedTuple):
    state: Tree
    expected: Any  # `[modes, *batch]`
    best: Array  # `[modes, *batch]`: the most that any plan has made on its way to each mode.
    mode: Array
    earned: Array
    drift: Array
    rewards: Array
    strayed: Array
    weight: Any
    memory: Tree


def _switching(walk: Walk, keys: KeyData, batch: tuple[int, int], memory: Tree) -> WalkResult:
    """Dynamic programming over the modes runs forwards, so no path is kept."""
    dynamics, martingale, moves = walk.dynamics, walk.martingale, walk.dynamics.moves
    assert moves is not None

    def arrive(t: Array, plans: _Plans) -> _Plans:
        noise = dynamics.noise(keys, t, batch[1])
        state = dynamics.step(plans.state, noise, t)
        return plans._replace(
            state=state,
            expected=martingale and martingale.expected(keys, plans.state, t, batch),
            weight=None
            if plans.weight is None
            else plans.weight * dynamics.likelihood(noise, plans.state),
            rewards=plans.rewards + dynamics.nan_unless_finite(state, batch),
        )

    def visit(t: Array, plans: _Plans) -> _Plans:
        def own(x: Array, index: Array = plans.mode) -> Array:
            return jnp.take_along_axis(x, index[None], 0)[0]

        reward, best, earned, fitted_choice = (
            dynamics.reward(plans.state, t, batch),
            plans.best,
            plans.earned,
            None,
        )
        if martingale:
            value, choices = martingale.value(plans.state, t, reward)
            increments = jnp.where(t > 0, value - plans.expected, 0)
            best, earned, fitted_choice = best - increments, earned - own(increments), own(choices)
        choice, memory, fault = walk.decide(
            plans.memory, Situation(plans.state, t, reward, fitted_choice, plans.mode)
        )
        options = jnp.where(expand_to(moves.usable(t), reward.ndim), reward, -jnp.inf)
        arriving = (best[None] + options).reshape(-1, *batch)[moves.sources]
        paid = own(reward.reshape(-1, *batch), jnp.maximum(choice, 0) * len(best) + plans.mode)
        return plans._replace(
            best=jnp.where(expand_to(moves.sources >= 0, arriving.ndim), arriving, -jnp.inf).max(
                axis=0
            ),
            mode=jnp.asarray(moves.targets)[choice, plans.mode],
            earned=earned + paid + fault,
            drift=plans.drift + jnp.where(paid != 0, t * walk.elasticity(plans.state, t), 0),
            rewards=plans.rewards + options.max(axis=(0, 1)) / (dynamics.steps + 1),
            strayed=plans.strayed | (choice < 0),
            memory=memory,
        )

    zeros = jnp.zeros(batch)
    best = jnp.full((len(moves.labels), *batch), -jnp.inf, float).at[moves.start].set(0)
    mode, weight = (
        jnp.full(batch, moves.start, jnp.int32),
        zeros + 1 if walk.differentiable else None,
    )
    start = dynamics.start(batch), martingale and jnp.zeros_like(best), best, mode
    plans = every_date(
        dynamics, arrive, visit, _Plans(*start, zeros, zeros, zeros, zeros > 0, weight, memory)
    )
    earned, diagnostics = (
        weighted(plans.earned, plans.weight, walk.baseline),
        diagnostics_of(plans.rewards, plans.state),
    )
    return WalkResult(earned, plans.best.max(axis=0), plans.drift, diagnostics, plans.strayed)


class _Life(NamedTuple):
    state: Tree
    age: Array
    carried: Array  # The running rewards so far, less the martingale, which the value of this state has yet to enter.
    done: Array
    earned: Array
    best: Array
    drift: Array
    memory: Tree


def _endless(walk: Walk, keys: KeyData, batch: tuple[int, int], memory: Tree) -> WalkResult:
    """The discount is read as the chance of surviving a step, so each path has a last date and nothing is cut off."""
    dynamics, martingale, zeros, one = (
        walk.dynamics,
        walk.martingale,
        jnp.zeros(batch),
        jnp.int32(1),
    )
    born = _Life(
        dynamics.start(batch),
        jnp.zeros(batch, jnp.int32),
        zeros,
        zeros > 0,
        zeros,
        zeros - jnp.inf,
        zeros,
        memory,
    )
    centre = martingale.function.at(one).centre if martingale else 0
    # Old paths can be paid so much that the raw rewards have no variance, although the bounds have little.
    usual = jnp.abs(centre) + jnp.abs(dynamics.reward(born.state, one, batch))

    def turn(carry: Tree) -> Tree:
        t, life, lived, totals = carry
        reward, running = (
            dynamics.reward(life.state, one, batch),
            dynamics.running(life.state, one, batch),
        )
        value, fitted_choice = (
            martingale.value(life.state, one, reward) if martingale else (zeros, None)
        )
        mean = martingale.expected(keys, life.state, t, batch) if martingale else zeros
        stop, memory, fault = walk.decide(
            life.memory, Situation(life.state, life.age, reward, fitted_choice)
        )
        # All that follows leaves out one `centre`, which is added at the end.
        total = jnp.where(life.age > 0, life.carried, value)
        now, allowed = (
            total + (reward - centre - value),
            (life.age > 0) | (not dynamics.problem.forced),
        )
        total += running + dynamics.discount * mean - value + (dynamics.discount - 1) * centre
        earned = jnp.where(life.done, life.earned, jnp.where(stop & allowed, now, total))
        best = jnp.maximum(life.best, jnp.where(allowed, now, -jnp.inf))
        drift = jnp.where(life.done, life.drift, life.age * walk.elasticity(life.state, one))
        state = dynamics.step(life.state, dynamics.noise(keys, t, batch[1]), one)
        survives, shown = dynamics.survives(keys, t, batch[1]), reward + running
        ends = ~survives & (lived < _LIVES)
        shown = jnp.where(usual > 0, usual * jnp.arcsinh(shown / usual), shown)
        results = jnp.stack(
            [
                earned,
                jnp.maximum(best, total),
                drift,
                shown,
                diagnostics_of(shown, life.state).states,
            ]
        )
        faults = jnp.where(
            lived < _LIVES, fault + 0 * now + dynamics.nan_unless_finite(state, batch), 0
        )
        older = _Life(
            state, life.age + 1, total, life.done | (stop & allowed), earned, best, drift, memory
        )
        return (
            t + 1,
            select_paths(survives, older, born),
            lived + ends,
            totals + jnp.where(ends[None], results, 0) + faults[None],
        )

    start = one, born, born.age, jnp.zeros((5, *batch))
    earned, best, drift, *diagnostics = (
        lax.while_loop(lambda carry: (carry[2] < _LIVES).any(), turn, start)[3] / _LIVES
    )
    return WalkResult(centre + earned, centre + best, drift, Diagnostics(*diagnostics))


def opening(dynamics: Dynamics, batch: tuple[int, ...]) -> Array:
    """The reward for a stop at date 0."""
    return (
        jnp.zeros(batch)
        if dynamics.moves
        else dynamics.reward(dynamics.start(batch), jnp.int32(0), batch)
    )
