"""Problems with modes: at each date the holder makes one of a few moves.

    value(mode) = max over moves of (reward + discount * E[value(next mode) at the next state])

`Dynamics.reward` is then shaped `[degree, modes, *batch]`, with a row for each move out of a mode,
and a choice is the index of such a row.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxos import checks
from jaxos.aliases import AnyArray, Batch, Date, Tree
from jaxos.kinds.forbidden import usable_moves
from jaxos.kinds.kind import Decisions, FittedDate, Need, Reply, Words
from jaxos.kinds.rounding import SIGNED
from jaxos.kinds.walk import Backup, Choice, Entry, Ledger, Score, Situation, Visit
from jaxos.problem.moves import Moves, Rights
from jaxos.problem.switching import Switching, moves_of
from jaxos.tracing.batched import expand_to
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.path import AnyProblem

ILLEGAL = -1
"""The choice of a rule that wants a move which cannot be made."""

_MOST_UNROLLED = 16  # With more moves out of a mode, that would take long to compile.


def _moves_in(problem: CheckedProblem) -> Moves:
    assert isinstance(problem.given, Switching)
    return moves_of(problem.given)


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


def stake_of(options: Float[Array, "degree modes *batch"]) -> Float[Array, "*batch"]:
    """A number that varies when the best or the worst move's reward does.

    The best alone would be constant where staying is free and every move costs. The loss counts
    half, so that it does not cancel a gain that moves the other way.
    """
    options = jnp.where(options == -jnp.inf, 0, options)
    gain = jnp.maximum(options.max(axis=(0, 1)), 0)
    loss = jnp.maximum(-options.min(axis=(0, 1)), 0)
    return gain + loss / 2


def _options(visit: Visit) -> Float[Array, "degree modes *batch"]:
    """What each move pays, or -inf where it cannot be made."""
    payable = expand_to(visit.walk.dynamics.payable(visit.t), visit.reward.ndim)
    return jnp.where(payable, visit.reward, -jnp.inf)


def _best_arrivals(
    moves: Moves, best: Float[Array, " modes *batch"], options: Float[Array, "degree modes *batch"]
) -> Float[Array, " modes *batch"]:
    """The most that any plan has made on its way to each mode, one move later."""
    arriving = (best[None] + options).reshape(-1, *best.shape[1:])[moves.sources]
    return jnp.where(expand_to(moves.sources >= 0, arriving.ndim), arriving, -jnp.inf).max(axis=0)


class _Plans(NamedTuple):
    """The ledger. Each mode has its own martingale, and a plan pays that of the mode it is in."""

    best: Float[Array, " modes *batch"]  # The most that any plan has made on its way to each mode.
    mode: Int[Array, "*batch"]  # The rule's.
    earned: Float[Array, "*batch"]
    rounding_sensitivity: Float[Array, "*batch"]
    of_constants: Float[Array, " SIGNED *batch"]  # More of that, with signs.
    strayed: Bool[Array, "*batch"]

    @property
    def over(self) -> Bool[Array, "*batch"]:
        return jnp.zeros_like(self.strayed)

    def credited(self, amount: Float[Array, " modes *batch"]) -> Self:
        return self._replace(best=self.best + amount, earned=self.earned + _row(amount, self.mode))

    def after(self, visit: Visit) -> Self:
        moves = _moves_in(visit.walk.dynamics.problem)
        choice = visit.choice
        paid = visit.worth * _of_move(visit.reward, choice, self.mode)
        now = visit.now
        signed, of_move = jax.tree.map(
            lambda rows: _of_move(jnp.broadcast_to(rows, visit.reward.shape), choice, self.mode),
            visit.walk.sensitivities.of_moves(now.state, visit.t, now.t, visit.drift),
        )
        # To add a payment rounds the total so far, by up to half an epsilon.
        of_adding = jnp.where(paid != 0, jnp.abs(self.earned) / 2, 0)
        sensitivity = jnp.maximum(visit.worth * of_move, of_adding)
        return self._replace(
            best=_best_arrivals(moves, self.best, visit.worth * _options(visit)),
            mode=jnp.asarray(moves.targets)[choice, self.mode],
            earned=self.earned + paid,
            rounding_sensitivity=self.rounding_sensitivity + sensitivity,
            of_constants=self.of_constants + jnp.stack([visit.worth * each for each in signed]),
            strayed=self.strayed | (choice == ILLEGAL),
        )

    def lapsed(self) -> Self:
        return self

    @property
    def score(self) -> Score:
        best = self.best.max(axis=0)
        sensitivity = self.rounding_sensitivity + jnp.abs(self.of_constants).sum(axis=0)
        return Score(self.earned, best, self.earned, sensitivity, self.strayed)


@jax.jit
def _has_plan(problem: CheckedProblem) -> Bool[Array, ""]:
    return Dynamics(problem).payable(jnp.int32(0))[:, problem.decisions.first_mode].any()


class Modes(Decisions):
    """The best plan in hindsight is found by dynamic programming, forwards, so no path is kept."""

    largest_block = 4

    @staticmethod
    def suits(given: AnyProblem) -> bool:
        return isinstance(given, Switching)

    @property
    def _moves(self) -> Moves:
        return _moves_in(self.problem)

    def payable(self, dynamics: Dynamics) -> Callable[[Date], Bool[Array, "degree modes"]]:
        if not self.problem.may_forbid:
            return self._moves.usable
        usable = usable_moves(dynamics.path, self._moves)
        return lambda t: usable[t]

    def screened(self, dynamics: Dynamics, reward: Array, payable: Bool[Array, "..."]) -> Array:
        """A reward of -inf stays. It forbids the move in this state, if another is left."""
        screened = super().screened(dynamics, reward, payable)
        if not self.problem.may_forbid:
            return screened
        finite = jnp.isfinite(reward)
        has_other_move = (payable & finite).any(axis=0, keepdims=True)
        has_plan = dynamics.payable(jnp.int32(0))[:, self._moves.start].any()
        screened = jnp.where(payable & (reward == -jnp.inf) & has_other_move, -jnp.inf, screened)
        return jnp.where(finite & ~has_plan, jnp.nan, screened)

    @property
    def tables(self) -> dict[str, tuple[object, ...]]:
        moves = self._moves
        return {"moves": (moves.labels, moves.start, moves.targets, moves.viable, moves.allowed)}

    @property
    def outline(self) -> dict[str, Any]:
        return super().outline | {"modes": self._moves.labels.tolist()}

    @property
    def rights(self) -> Rights | None:
        return self._moves.rights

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
        if self.problem.has_running_or_discount:
            onward = date.dynamics.discount * onward + (1 - date.dynamics.discount) * nothing
        return jnp.where(self.problem.horizon.is_last(date.t), nothing, onward)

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

    def ledger(self, batch: Batch) -> Ledger:
        first = self._moves.start
        return _Plans(
            best=jnp.full((*self.outputs, *batch), -jnp.inf, float).at[first].set(0),
            mode=jnp.full(batch, first, jnp.int32),
            earned=jnp.zeros(batch),
            rounding_sensitivity=jnp.zeros(batch),
            of_constants=jnp.zeros((SIGNED, *batch)),
            strayed=jnp.zeros(batch, bool),
        )

    def stake(self, visit: Visit) -> Float[Array, "*batch"]:
        return stake_of(_options(visit))

    def initial_reward(self, dynamics: Dynamics, batch: Batch) -> Float[Array, "*batch"]:
        return jnp.zeros(batch)

    def initial_value(self, values: Float[Array, " modes"]) -> Float[Array, ""]:
        return values[self._moves.start]

    @property
    def words(self) -> Words:
        if self._moves.rights is not None:
            return Words("move", {0: "wait", 1: "use a right"}, mode="rights used")
        return Words("move", {-1: "lower mode", 0: "stay", 1: "higher mode"})

    @property
    def reply(self) -> Reply:
        illegal = "a next mode that is not one of the moves, or from which end cannot be reached"
        return Reply("integer, the next mode", "iub", illegal=illegal)

    @property
    def open_dates(self) -> Bool[np.ndarray, " dates"]:
        return self._moves.allowed

    @property
    def first_mode(self) -> int:
        return self._moves.start

    @property
    def shown_modes(self) -> dict[int, int]:
        """For `multiple`, the first mode with so many rights used is the one with no wait left."""
        shown, first = np.unique(self._moves.shown, return_index=True)
        return dict(zip(shown.tolist(), first.tolist(), strict=True))

    @property
    def changes(self) -> Int[np.ndarray, " changes"]:
        return np.unique(self._moves.shown[self._moves.targets] - self._moves.shown)

    def best_reward(self, dynamics: Dynamics, reward: Array, t: Date) -> Float[Array, "*batch"]:
        usable = expand_to(dynamics.payable(t), reward.ndim)
        return jnp.where(usable, reward, -jnp.inf).max(axis=(0, 1))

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
        payable = dynamics.payable(jnp.asarray(self.problem.horizon.row(now.t)))
        matches = (next_labels == wanted[None]) & payable[:, now.mode]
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
