"""Problems with several decisions: `Switching` between modes, and `multiple` stops."""

import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxos import checks
from jaxos.aliases import Tree
from jaxos.problem.moves import Moves, Rights, check_size, tabulate
from jaxos.problem.noise import Noise, Normal
from jaxos.problem.problem import Contract, Partial, Problem, allowed_dates


def _mode(name: str, value: Any) -> int:
    return checks.integer(name, value, -(2**31), 2**31 - 1)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Switching(Contract):
    """A problem with a decision at every date: which mode to go to next.

    A mode is an integer that the holder controls, such as on or off, or the units in store. The state does not
    depend on it. At each date from 0 to `steps`, the holder sees the state and makes one of `moves`.

    Attributes:
        init, step, steps, noise, params, features, minimize: As in `Problem`.
        reward: `reward(state, mode, next_mode, t, params)` is the discounted scalar that a move pays. Both modes
            are traced integers.
        moves: The pairs `(mode, next_mode)` that can be made. Staying is a move only if it is listed.
        start: The mode before date 0.
        end: The modes that are allowed after the last date, by default all.

    >>> plant = jaxos.Switching(
    ...     init=0.0, step=lambda x, z, t, p: 0.9 * x + z,
    ...     reward=lambda x, mode, on, t, p: on * x - 2.0 * (on > mode),
    ...     steps=10, moves=[(0, 0), (0, 1), (1, 0), (1, 1)])
    """

    init: Tree
    step: Callable[[Any, Any, Any, Any], Tree]
    reward: Callable[[Any, Any, Any, Any, Any], Any]
    steps: int
    noise: Noise = dataclasses.field(default_factory=Normal)
    params: Tree = None
    features: Callable[[Any, Any, Any], Any] | None = None
    minimize: bool = False
    _: dataclasses.KW_ONLY
    moves: Iterable[tuple[int, int]]
    start: int = 0
    end: Iterable[int] | None = None

    # What a `Problem` has besides, with the values that change nothing.
    stop_at: ClassVar[None] = None
    running: ClassVar[None] = None
    discount: ClassVar[int] = 1

    def __post_init__(self) -> None:
        self._check_process()
        checks.function("reward", self.reward, "state, mode, next_mode, t, params")
        if self.steps is None:
            raise ValueError("Switching needs a last date. Only a Problem takes steps=None.")
        pairs = list(self.moves) if isinstance(self.moves, Iterable) else []
        if not pairs or not all(hasattr(pair, "__len__") and len(pair) == 2 for pair in pairs):
            raise TypeError(
                f"moves must be a list of pairs (mode, next_mode), but got {checks.describe(self.moves)}."
            )
        check_size(len(pairs), "moves")
        end = self.end if self.end is None or isinstance(self.end, Iterable) else [self.end]
        vars(self).update(
            steps=checks.integer("steps", self.steps),
            moves=tuple(sorted({(_mode("Each mode", a), _mode("Each mode", b)) for a, b in pairs})),
            start=_mode("start", self.start),
            end=None
            if end is None
            else tuple(sorted({_mode("Each mode in end", mode) for mode in end})),
        )
        moves_of(self)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Multiple(Switching):
    """What `multiple` gives: a `Switching` whose modes count the rights used and the dates still to wait."""

    rights: Rights = dataclasses.field(kw_only=True)


def moves_of(problem: Any) -> Moves:
    rights = problem.rights if isinstance(problem, Multiple) else None
    return tabulate(problem.moves, problem.start, problem.end, problem.steps, rights)


def _used(
    wait: int,
    reward: Any,
    discount: Any,
    state: Tree,
    mode: Any,
    next_mode: Any,
    t: Any,
    params: Tree,
) -> Any:
    paid = reward(state, t, params)
    if discount != 1:
        paid *= jnp.asarray(discount(params) if callable(discount) else discount, float) ** t
    return jnp.where(next_mode // wait > mode // wait, paid, 0)


def multiple(problem: Problem, rights: int, *, wait: int = 1, at_least: int = 0) -> Switching:
    """`problem` with `rights` stops, each of which pays its reward, at least `wait` dates apart.

    Unused rights lapse, but `at_least` of them must be used. The solved policy says when to use one:
    `policy.stops(state, t, used=..., since=...)`.

    >>> three = jaxos.multiple(jaxos.models.put(dates=12), 3, wait=2)
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"multiple takes a jaxos.Problem, but got {checks.describe(problem)}.")
    if problem.steps is None:
        raise ValueError("multiple needs a last date, and this problem has steps=None.")
    if problem.running is not None:
        raise ValueError(
            "multiple cannot tell which stop ends a running reward. Write a jaxos.Switching."
        )
    rights, wait = (
        checks.integer("rights", rights),
        min(checks.integer("wait", wait), problem.steps + 1),
    )
    at_least = checks.integer("at_least", at_least, 0, rights)
    dates, room, free = allowed_dates(problem).nonzero()[0].tolist(), 0, -math.inf
    for date in dates:
        room, free = (room + 1, date + wait) if date >= free else (room, free)
    if at_least > room:
        raise ValueError(
            f"at_least is {at_least}, but the {len(dates)} dates that allow stopping have room for only {room} "
            f"stops that are {wait} apart."
        )
    plan = Rights(
        rights, min(rights, room), wait, at_least, None if problem.stop_at is None else tuple(dates)
    )
    check_size(plan.usable * wait, "modes, one for each right and date of waiting")
    return Multiple(
        problem.init,
        problem.step,
        Partial(_used, wait, problem.reward, problem.discount),
        problem.steps,
        problem.noise,
        problem.params,
        problem.features,
        problem.minimize,
        moves=plan.moves(),
        end={mode for pair in plan.moves() for mode in pair if mode // wait >= at_least},
        rights=plan,
    )
