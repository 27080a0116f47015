"""Problems with modes: at each date the holder makes one of a few moves.

    value(mode) = max over moves of (reward of the move + E[value(next mode) at the next state])

`Dynamics.reward` is then shaped `[degree, modes, *batch]`, with a row for each move out of a mode,
and a choice is the index of such a row.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxos import checks
from jaxos.aliases import AnyArray, Batch, Date, KeyData, Tree
from jaxos.kinds.kind import FittedDate, Kind, Need
from jaxos.kinds.reliability import diagnostics_of
from jaxos.kinds.walk import (
    Backup,
    Choice,
    Entry,
    Situation,
    Walk,
    WalkResult,
    every_date,
    with_score,
)
from jaxos.problem.moves import Moves
from jaxos.tracing.batched import expand_to
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics

ILLEGAL = -1
"""The choice of a rule that wants a move which cannot be made."""

_MOST_UNROLLED = 16  # With more moves out of a mode, that would take long to compile.


class _Plans(NamedTuple):
    """The best plans in hindsight, and the rule's own plan, up to some date."""

    state: Tree
    expected: Float[Array, " modes *batch"] | None  # Each mode's mean value at the next date.
    best: Float[Array, " modes *batch"]  # The most that any plan has made on its way to each mode.
    mode: Int[Array, "*batch"]  # The rule's.
    earned: Float[Array, "*batch"]
    rounding_sensitivity: Float[Array, "*batch"]
    mean_reward: Float[Array, "*batch"]  # For the diagnostics.
    strayed: Bool[Array, "*batch"]
    likelihood: Float[Array, "*batch"] | None
    memory: Tree


def _row(rows: Array, index: Int[Array, "*batch"]) -> Array:
    """Each path's own row of `[rows, *batch]`."""
    return jnp.take_along_axis(rows, index[None], 0)[0]


def _of_move(
    rows: Float[Array, "degree modes *batch"], choice: Choice, mode: Int[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """Each path's entry for the move that it makes."""
    flat_move = jnp.maximum(choice, 0) * rows.shape[1] + mode
    return _row(rows.reshape(-1, *mode.shape), flat_move)


def _best_of(options: Float[Array, "degree modes *batch"]) -> Float[Array, " modes *batch"]:
    """The maximum over the moves. Written out, it needs no array of them all in memory."""
    if len(options) > _MOST_UNROLLED:
        return options.max(axis=0)
    return functools.reduce(jnp.maximum, jnp.unstack(options))


def _best_move(options: Float[Array, "degree modes *batch"]) -> Int[Array, " modes *batch"]:
    """The first move that gives the maximum. Written out, XLA finds it only where it is read."""
    if len(options) > _MOST_UNROLLED:
        return options.argmax(axis=0)
    best = _best_of(options)
    move = jnp.zeros(best.shape, int)
    for index in reversed(range(len(options))):
        move = jnp.where(options[index] == best, index, move)
    return move


def _stake(options: Float[Array, "degree modes *batch"]) -> Float[Array, "*batch"]:
    """One number that varies when the best or the worst move's reward does, for the diagnostics.

    The best alone would be constant where staying is free and every move costs. The loss counts
    half, so that it does not cancel a gain that moves the other way.
    """
    options = jnp.where(options == -jnp.inf, 0, options)
    gain = jnp.maximum(options.max(axis=(0, 1)), 0)
    loss = jnp.maximum(-options.min(axis=(0, 1)), 0)
    return gain + loss / 2


@jax.jit
def _has_plan(problem: CheckedProblem) -> Bool[Array, ""]:
    assert problem.moves is not None
    return Dynamics(problem).payable(jnp.int32(0))[:, problem.moves.start].any()


class Modes(Kind):
    """The best plan in hindsight is found by dynamic programming, forwards, so no path is kept."""

    largest_block = 4

    @staticmethod
    def suits(problem: CheckedProblem) -> bool:
        return problem.moves is not None

    @property
    def _moves(self) -> Moves:
        assert self.problem.moves is not None
        return self.problem.moves

    def check_concrete(self) -> None:
        if self.problem.may_forbid and not _has_plan(self.problem):
            raise ValueError(
                "No plan is left: each way from start to end has a move that an infinite reward "
                "forbids on its date."
            )

    def require(self, call: str, *needs: Need) -> None:
        if Need.ONE_STOP in needs:
            raise TypeError(
                f"{call} is for one stop, and this problem has several decisions. Use jaxos.solve."
            )

    @property
    def outputs(self) -> tuple[int, ...]:
        return (len(self._moves.labels),)

    @property
    def advice_on_size(self) -> str:
        return f"It has {len(self._moves.labels):,} modes. Use fewer modes or steps"

    def reward_feature(self, reward: Array) -> Float[Array, "*batch"]:
        if self.problem.may_forbid:
            reward = jnp.where(reward == -jnp.inf, 0, reward)
        return reward.mean(axis=(0, 1))

    def continuation(
        self, date: FittedDate, state: Tree, reward: Array
    ) -> Float[Array, " modes *batch"]:
        onward = date.predict(state, reward).reshape(reward.shape[1:])
        nothing = -expand_to(date.centre, onward.ndim)  # A value of 0, less the centre.
        return jnp.where(self.is_last(date.t), nothing, onward)

    def bellman(self, date: FittedDate, state: Tree, reward: Array) -> Backup:
        targets = self._moves.targets
        # Without the barrier, XLA would work out each mode's value again for every move to it.
        onward = lax.optimization_barrier(date.continuation(state, reward))
        # Each mode has its own centre, so a move changes what is left out.
        change_of_centre = date.centre[targets] - date.centre[None]
        options = reward + onward[targets] + expand_to(change_of_centre, reward.ndim)
        usable = date.dynamics.payable(date.t)
        options = jnp.where(expand_to(usable, reward.ndim), options, -jnp.inf)
        # No plan passes through a mode that has no usable move, so any finite value serves there.
        has_move = expand_to(usable.any(axis=0), onward.ndim)
        return Backup(jnp.where(has_move, _best_of(options), 0), _best_move(options))

    def follow(self, walk: Walk, keys: KeyData, lanes: int, memory: Tree = None) -> WalkResult:
        batch = (keys.shape[1], lanes)
        first = self._moves.start
        best = jnp.full((*self.outputs, *batch), -jnp.inf, float).at[first].set(0)
        start = _Plans(
            state=walk.dynamics.start(batch),
            expected=None if walk.martingale is None else jnp.zeros_like(best),
            best=best,
            mode=jnp.full(batch, first, jnp.int32),
            earned=jnp.zeros(batch),
            rounding_sensitivity=jnp.zeros(batch),
            mean_reward=jnp.zeros(batch),
            strayed=jnp.zeros(batch, bool),
            likelihood=jnp.ones(batch) if walk.differentiable else None,
            memory=memory,
        )
        arrive = functools.partial(self._arrive, walk, keys)
        plans = every_date(walk.dynamics, arrive, functools.partial(self._visit, walk), start)
        earned = with_score(plans.earned, plans.likelihood, walk.baseline)
        return WalkResult(
            earned=earned,
            best=plans.best.max(axis=0),
            worst=earned,
            rounding_sensitivity=plans.rounding_sensitivity,
            diagnostics=diagnostics_of(plans.mean_reward, plans.state),
            strayed=plans.strayed,
            memory=plans.memory,
        )

    def _arrive(self, walk: Walk, keys: KeyData, t: Date, plans: _Plans) -> _Plans:
        dynamics = walk.dynamics
        batch = plans.mode.shape
        noise = dynamics.noise(keys, t, batch[1])
        state = dynamics.step(plans.state, noise, t)
        if walk.martingale is not None:
            plans = plans._replace(expected=walk.martingale.expected(keys, plans.state, t, batch))
        if plans.likelihood is not None:
            likelihood = plans.likelihood * dynamics.likelihood(noise, plans.state)
            plans = plans._replace(likelihood=likelihood)
        fault = dynamics.step_fault(plans.state, state, batch)
        return plans._replace(state=state, mean_reward=plans.mean_reward + fault)

    def _visit(self, walk: Walk, t: Date, plans: _Plans) -> _Plans:
        batch = plans.mode.shape
        reward = walk.dynamics.reward(plans.state, t, batch)
        fitted_choice = None
        if walk.martingale is not None and plans.expected is not None:
            # Each mode has its own martingale. A plan pays the increment of the mode that it is in.
            value, choices = walk.martingale.value(plans.state, t, reward)
            increments = jnp.where(t > 0, value - plans.expected, 0)
            earned = plans.earned - _row(increments, plans.mode)
            plans = plans._replace(best=plans.best - increments, earned=earned)
            fitted_choice = _row(choices, plans.mode)

        situation = Situation(plans.state, t, reward, fitted_choice, plans.mode)
        choice, memory, fault = walk.decide(plans.memory, situation)
        paid = _of_move(reward, choice, plans.mode)
        of_moves = jnp.broadcast_to(
            walk.sensitivities.of("reward", plans.state, t, t), reward.shape
        )
        # To add a payment rounds the total so far, by up to half an epsilon.
        of_adding = jnp.where(paid != 0, jnp.abs(plans.earned) / 2, 0)
        sensitivity = jnp.maximum(_of_move(of_moves, choice, plans.mode), of_adding)
        options = jnp.where(expand_to(walk.dynamics.payable(t), reward.ndim), reward, -jnp.inf)
        return plans._replace(
            best=self._best_arrivals(plans.best, options),
            mode=jnp.asarray(self._moves.targets)[choice, plans.mode],
            earned=plans.earned + paid + fault,
            rounding_sensitivity=plans.rounding_sensitivity + sensitivity,
            mean_reward=plans.mean_reward + _stake(options) / self.mean_dates,
            strayed=plans.strayed | (choice == ILLEGAL),
            memory=memory,
        )

    def _best_arrivals(
        self, best: Float[Array, " modes *batch"], options: Float[Array, "degree modes *batch"]
    ) -> Float[Array, " modes *batch"]:
        """The most that any plan has made on its way to each mode, one move later."""
        sources = self._moves.sources
        arriving = (best[None] + options).reshape(-1, *best.shape[1:])[sources]
        return jnp.where(expand_to(sources >= 0, arriving.ndim), arriving, -jnp.inf).max(axis=0)

    def initial_reward(self, dynamics: Dynamics, batch: Batch) -> Float[Array, "*batch"]:
        return jnp.zeros(batch)

    def initial_value(self, values: Float[Array, " modes"]) -> Float[Array, ""]:
        return values[self._moves.start]

    def mode_index(self, mode: Int[AnyArray, "..."] | int | None) -> Int[AnyArray, "..."]:
        labels = self._moves.labels
        if mode is None:
            raise TypeError("Give the mode, as policy(state, t, mode).")
        if checks.is_traced(mode):
            return jnp.searchsorted(labels, mode)
        if np.asarray(mode).dtype.kind not in "iub" or not np.isin(mode, labels).all():
            raise ValueError(
                "mode must be an integer that is in one of the moves, "
                f"but got {checks.describe(mode)}."
            )
        return np.asarray(np.searchsorted(labels, mode), np.int32)

    def in_mode(self, values: Choice, mode: Int[Array, "*batch"] | None) -> Choice:
        assert mode is not None
        return _row(values, mode)

    def reachable(
        self, dynamics: Dynamics, t: Date, mode: Int[Array, "*batch"]
    ) -> Bool[Array, "*batch"]:
        return dynamics.payable(t).any(axis=0)[mode]

    def user_choice(self, choice: Choice, mode: Int[Array, "*batch"] | None) -> Choice:
        return jnp.asarray(self._moves.labels[self._moves.targets])[choice, mode]

    def mode_arguments(self, mode: Int[Array, "*batch"] | None) -> tuple[Array, ...]:
        return (jnp.asarray(self._moves.labels)[mode],)

    def legal_choice(
        self, dynamics: Dynamics, wanted: Choice, now: Situation
    ) -> Int[Array, "*batch"]:
        next_labels = jnp.asarray(self._moves.labels[self._moves.targets])[:, now.mode]
        matches = (next_labels == wanted[None]) & dynamics.payable(now.t)[:, now.mode]
        if self.problem.may_forbid and now.reward is not None and now.mode is not None:
            rewards = jnp.take_along_axis(now.reward, now.mode[None, None], axis=1)[:, 0]
            matches &= rewards != -jnp.inf
        return jnp.where(matches.any(axis=0), matches.argmax(axis=0), ILLEGAL)

    def entry(self, dynamics: Dynamics, choice: Choice, now: Situation) -> Entry:
        assert now.reward is not None and now.mode is not None
        shown = jnp.asarray(self._moves.shown, jnp.int32)
        after = shown[jnp.asarray(self._moves.targets)[choice, now.mode]]
        return Entry(
            action=jnp.where(choice == ILLEGAL, jnp.nan, (after - shown[now.mode]).astype(float)),
            mode=after,
            cash=_of_move(now.reward, choice, now.mode),
        )
