"""Problems with several decisions: `Switching` between modes, and `multiple` stops."""

import dataclasses
from collections.abc import Callable, Iterable, Sized
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Int

from jaxos import checks, limits
from jaxos.aliases import Date, Tree
from jaxos.problem.moves import MOST_MODES, MOST_MOVES, Moves, Rights, tabulate
from jaxos.problem.noise import Noise, Normal
from jaxos.problem.problem import (
    Check,
    Contract,
    Discount,
    Partial,
    Problem,
    StateFunction,
    StepFunction,
    allowed_dates,
)
from jaxos.problem.ranges import GivenRanges


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Switching(Contract):
    """A problem with a decision at every date: which mode to go to next.

    A mode is an integer that the holder controls, such as on or off, or the units in store. The
    state does not depend on it. At each date from 0 to `steps`, the holder sees the state and makes
    one of `moves`.

    Attributes:
        init, step, steps, noise, params, features, minimize: As in `Problem`.
        reward: `reward(state, mode, next_mode, t, params)` is the scalar that a move pays. Either
            discount it yourself, or give `discount`. Both modes are traced integers.
        moves: The pairs `(mode, next_mode)` that can be made. Staying is a move only if it is
            listed.
        start: The mode before date 0.
        end: The modes that are allowed after the last date, by default all.
        discount: The factor for each step: a number, or a function of `params`.
        ranges, check, assume_finite: As in `Problem`.

    >>> plant = jaxos.Switching(
    ...     init=0.0, step=lambda x, z, t, p: 0.9 * x + z,
    ...     reward=lambda x, mode, on, t, p: on * x - 2.0 * (on > mode),
    ...     steps=10, moves=[(0, 0), (0, 1), (1, 0), (1, 1)])
    """

    init: Tree
    step: StepFunction
    reward: Callable[[Tree, Array, Array, Date, Tree], ArrayLike]
    steps: int | None
    noise: Noise = dataclasses.field(default_factory=Normal)
    params: Tree = None
    features: StateFunction | None = None
    minimize: bool = False
    _: dataclasses.KW_ONLY
    moves: Iterable[tuple[int, int]]
    start: int = 0
    end: Iterable[int] | None = None
    discount: Discount = 1
    ranges: GivenRanges | None = None
    check: Check | None = None
    assume_finite: bool = False

    ARGUMENTS = Contract.ARGUMENTS | {"reward": "state, mode, next_mode, t, params"}
    FORBIDDING: ClassVar[dict[str, str]] = {
        "reward": " An infinite loss forbids a move, but no state may forbid every move from a "
        "mode."
    }

    # What a `Problem` has besides, with the values that change nothing.
    stop_at: ClassVar[None] = None
    running: ClassVar[None] = None
    cancel: ClassVar[None] = None
    paid: ClassVar[None] = None

    def __post_init__(self) -> None:
        self._check_shared_fields()
        if self.steps is None and self.end is not None:
            raise ValueError("end needs a last date, and this problem has steps=None.")
        self._store(
            moves=_checked_moves(self.moves),
            start=_checked_mode("start", self.start),
            end=_checked_end(self.end),
        )
        moves_of(self)  # Building the tables refuses moves that leave no plan.


def _checked_mode(name: str, mode: object) -> int:
    return checks.integer(name, mode, least=-(2**31), most=2**31 - 1)  # It is held in int32.


def _checked_moves(moves: Iterable[tuple[int, int]]) -> tuple[tuple[int, int], ...]:
    pairs = list(moves) if isinstance(moves, Iterable) else []
    if not pairs or not all(isinstance(pair, Sized) and len(pair) == 2 for pair in pairs):
        raise TypeError(
            f"moves must be a list of pairs (mode, next_mode), but got {checks.describe(moves)}."
        )
    limits.check_count(len(pairs), "moves between modes", MOST_MOVES)
    distinct = {
        (_checked_mode("Each mode", mode), _checked_mode("Each mode", next_mode))
        for mode, next_mode in pairs
    }
    return tuple(sorted(distinct))


def _checked_end(end: Iterable[int] | int | None) -> tuple[int, ...] | None:
    if end is None:
        return None
    modes = end if isinstance(end, Iterable) else [end]
    return tuple(sorted({_checked_mode("Each mode in end", mode) for mode in modes}))


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Multiple(Switching):
    """What `multiple` gives. Its modes count the rights used and the dates still to wait."""

    rights: Rights = dataclasses.field(kw_only=True)

    FORBIDDING: ClassVar[dict[str, str]] = {}


def moves_of(problem: Switching) -> Moves:
    """The tables of the moves of `problem`. They are cached."""
    rights = problem.rights if isinstance(problem, Multiple) else None
    end = None if problem.end is None else tuple(problem.end)
    steps = problem.steps or 1  # With no last date, date 1 stands for all.
    return tabulate(tuple(problem.moves), problem.start, end, steps, rights)


def _reward_of_right(
    wait: int,
    reward: StateFunction,
    discount: Discount,
    state: Tree,
    mode: Int[Array, ""],
    next_mode: Int[Array, ""],
    t: Date,
    params: Tree,
) -> Array:
    """The discounted `reward` for a move that uses a right, and 0 for any other."""
    paid = reward(state, t, params)
    if discount != 1:
        factor = discount(params) if callable(discount) else discount
        paid = paid * jnp.asarray(factor, float) ** t
    uses_right = next_mode // wait > mode // wait
    return jnp.where(uses_right, paid, 0)


def _most_stops(dates: Iterable[int], wait: int) -> int:
    """How many of the rising `dates` can be chosen, at least `wait` apart."""
    stops = 0
    earliest = 0
    for date in dates:
        if date >= earliest:
            stops += 1
            earliest = date + wait
    return stops


def _checked_rights(problem: Problem, steps: int, rights: int, wait: int, at_least: int) -> Rights:
    rights = checks.integer("rights", rights)
    wait = min(checks.integer("wait", wait), steps + 1)
    at_least = checks.integer("at_least", at_least, least=0, most=rights)
    limits.check_count(steps, "steps with modes", limits.MOST_LISTED_DATES)
    dates = tuple(np.flatnonzero(allowed_dates(problem)).tolist())
    room = _most_stops(dates, wait)
    if at_least > room:
        raise ValueError(
            f"at_least is {at_least}, but the {len(dates)} dates that allow stopping have room for "
            f"only {room} stops that are {wait} apart."
        )
    most_stops = min(rights, room)
    limits.check_count(most_stops * wait, "modes, one for each right and date to wait", MOST_MODES)
    return Rights(
        count=rights,
        most_stops=most_stops,
        wait=wait,
        at_least=at_least,
        dates=None if problem.stop_at is None else dates,
    )


def multiple(problem: Problem, rights: int, *, wait: int = 1, at_least: int = 0) -> Switching:
    """`problem` with `rights` stops, each of which pays its reward, at least `wait` dates apart.

    Unused rights lapse, but `at_least` of them must be used. The solved policy says when to use
    one: `policy.stops(state, t, used=..., since=...)`.

    >>> three = jaxos.multiple(jaxos.models.put(dates=12), 3, wait=2)
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"multiple takes a jaxos.Problem, but got {checks.describe(problem)}.")
    if problem.steps is None:
        raise ValueError("multiple needs a last date, and this problem has steps=None.")
    if problem.cancel is not None:
        raise ValueError("multiple is for one side's stops, and with cancel both sides may stop.")
    if problem.state_discount is not None:
        raise ValueError("multiple needs a discount that is the same in all states.")
    if problem.running is not None:
        raise ValueError(
            "multiple cannot tell which stop ends a running reward. Write a jaxos.Switching."
        )
    held = _checked_rights(problem, problem.steps, rights, wait, at_least)
    moves = held.moves()
    modes = {mode for move in moves for mode in move}
    return Multiple(
        init=problem.init,
        step=problem.step,
        reward=Partial(_reward_of_right, held.wait, problem.reward, problem.discount),
        steps=problem.steps,
        noise=problem.noise,
        params=problem.params,
        features=problem.features,
        minimize=problem.minimize,
        moves=moves,
        end={mode for mode in modes if mode // held.wait >= held.at_least},
        ranges=problem.ranges,
        check=problem.check,
        rights=held,
    )
