"""`Control`: a problem whose decisions move the state."""

import dataclasses
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sized
from typing import Any, ClassVar, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxos import checks, limits
from jaxos.aliases import Date, Tree
from jaxos.problem.moves import MOST_MOVES
from jaxos.problem.noise import Noise, Normal
from jaxos.problem.problem import Check, Contract, Discount, StateFunction
from jaxos.problem.ranges import GivenRanges

GivenGrid: TypeAlias = Mapping[str | int, Iterable[float]]
"""`grid` as a user writes it."""


class Nodes(Mapping[str | int, tuple[float, ...]]):
    """A read-only `grid`. It can be hashed, as the static part of a pytree must be."""

    def __init__(self, given: GivenGrid) -> None:
        self._values = {name: _checked_values(name, values) for name, values in given.items()}

    def __getitem__(self, name: str | int) -> tuple[float, ...]:
        return self._values[name]

    def __iter__(self) -> Iterator[str | int]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(frozenset(self._values.items()))

    def __repr__(self) -> str:
        return repr(self._values)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False)
class Control(Contract):
    """A problem whose decisions move the state, such as a price to post or an amount to withdraw.

    At each date from 0 to `steps - 1`, the holder sees the state and takes one of `actions`. The
    entries that actions can move lie on a `grid`. The rest of the state may be of any size.

    Attributes:
        init, params, features, minimize, ranges, check, assume_finite: As in `Problem`.
        step: `step(state, action, noise, t, params)` is the state at date `t`, after the action
            at `t - 1`.
        reward: `reward(state, action, next_state, t, params)` is the scalar that the action at
            date `t` pays.
        steps: The last date, or None for no last date.
        noise: As in `Problem`. A `Choice` may also be a function of `(state, action, params)`.
        actions: A list of numbers, or of arrays of one shape.
        grid: The values of each scalar entry of the state that actions can move, directly or
            through each other, by its name. An integer must stay on its values. A float is read
            between them, and an estimate of that error is in the interval.
        allowed: `allowed(state, action, t, params)` is whether the action may be taken at date `t`.
        final: `final(state, params)` is the scalar that the last date pays.
        discount: The factor for each step: a number, or a function of `params`.

    >>> seats = jaxos.Control(
    ...     init={"stock": 3},
    ...     step=lambda s, price, u, t, p: {"stock": s["stock"] - ((u > price) & (s["stock"] > 0))},
    ...     reward=lambda s, price, after, t, p: price * (s["stock"] - after["stock"]),
    ...     steps=10, noise=jaxos.Uniform(), actions=[0.5, 0.7, 0.9], grid={"stock": range(4)})
    """

    init: Tree
    step: Callable[[Tree, Array, Tree, Date, Tree], Tree]  # type: ignore[assignment]
    reward: Callable[[Tree, Array, Tree, Date, Tree], ArrayLike]
    steps: int | None
    noise: Noise = dataclasses.field(default_factory=Normal)
    params: Tree = None
    features: StateFunction | None = None
    minimize: bool = False
    _: dataclasses.KW_ONLY
    actions: Iterable[ArrayLike]
    grid: GivenGrid = dataclasses.field(default_factory=dict)
    allowed: Callable[[Tree, Array, Date, Tree], ArrayLike] | None = None
    final: Callable[[Tree, Tree], ArrayLike] | None = None
    discount: Discount = 1
    ranges: GivenRanges | None = None
    check: Check | None = None
    assume_finite: bool = False

    ARGUMENTS = Contract.ARGUMENTS | {
        "step": "state, action, noise, t, params",
        "reward": "state, action, next_state, t, params",
        "allowed": "state, action, t, params",
        "final": "state, params",
    }

    # What a `Problem` has besides, with the values that change nothing.
    stop_at: ClassVar[None] = None
    running: ClassVar[None] = None
    cancel: ClassVar[None] = None
    paid: ClassVar[None] = None

    @property
    def dead_end(self) -> str:
        return (
            "On a rare path, a plan came to a state in which allowed leaves no action, or took one "
            f"of {', '.join(map(str, self.grid))} off its grid. Allow an action in every state, "
            "and keep each integer entry on its grid."
        )

    def __post_init__(self) -> None:
        self._check_shared_fields()
        if self.steps is None and self.final is not None:
            raise ValueError("final needs a last date, and this problem has steps=None.")
        if not isinstance(self.grid, Mapping):
            raise TypeError(
                "grid must be a dict of values by name, such as {'stock': range(11)}, "
                f"but got {checks.describe(self.grid)}."
            )
        actions = _sized("actions", self.actions)
        grid = {name: _sized(f"grid[{name!r}]", values) for name, values in self.grid.items()}
        check_size(math.prod(map(len, grid.values())), len(actions))
        self._store(actions=_checked_actions(actions), grid=Nodes(grid))


def check_size(levels: int, actions: int) -> None:
    limits.check_count(levels * actions, "pairs of a node of grid and an action", MOST_MOVES)


def _sized(name: str, values: object) -> Collection[Any]:
    """A list, a range or an array, which is not copied before its size is known."""
    is_list = isinstance(values, Sized) and not isinstance(values, str | Mapping)
    if not is_list or getattr(values, "ndim", 1) == 0 or not len(values):  # type: ignore[arg-type]
        raise TypeError(
            f"{name} must be a list that is not empty, but got {checks.describe(values)}."
        )
    return values  # type: ignore[return-value]


def _real_table(name: str, values: object, what: str) -> np.ndarray:
    if checks.is_traced(values):
        raise TypeError(
            f"{name} is traced, but must be known beforehand. Put what varies in params."
        )
    try:
        table = np.asarray(sorted(values) if isinstance(values, set) else values)
    except ValueError:
        table = None
    if table is None or table.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a list of {what}, but got {checks.describe(values)}.")
    with np.errstate(over="ignore"):
        held = table.astype(jax.dtypes.canonicalize_dtype(table.dtype))
    if not np.isfinite(held).all() or not np.allclose(held, table):
        raise ValueError(f"{name} holds NaN, infinity or a number too large for {held.dtype}.")
    return table


def _checked_actions(actions: object) -> tuple[Tree, ...]:
    def frozen(item: object) -> Tree:
        return tuple(map(frozen, item)) if isinstance(item, list) else item

    rows: tuple[Tree, ...] = frozen(
        _real_table("actions", actions, "numbers, or of arrays of one shape").tolist()
    )
    return rows


def _checked_values(name: str | int, values: object) -> tuple[float, ...]:
    table = _real_table(f"grid[{name!r}]", values, "numbers")
    if table.ndim != 1:
        raise TypeError(f"grid[{name!r}] must be a list of numbers, but has shape {table.shape}.")
    rising = np.unique(table.astype(float))
    if (np.diff(rising.astype(np.float32)) == 0).any():
        raise ValueError(
            f"grid[{name!r}] has values that float32 cannot tell apart. Take a constant off them."
        )
    return tuple(rising.tolist())
