"""The interface of a horizon: the half of a kind that takes paths through time."""

import abc
import math
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxos import checks
from jaxos.aliases import AnyArray, Date, KeyData, Tree
from jaxos.kinds.kind import Obstacle, Part, Terminal
from jaxos.kinds.walk import Walk, WalkResult
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics

_OLDEST = 2**31 - 1

Step = Callable[[Tree, Date], Tree]
"""`(states, t) -> states`: takes a batch of training paths to date `t`."""

Dates = Int[AnyArray, "..."] | int
"""From a user: one, or an array with the batch axes first."""


class Horizon(Part):
    """How long a problem lasts."""

    stationary: ClassVar[bool]
    """Whether one value function serves all dates."""

    paths_per_lane: ClassVar[int] = 1
    """A lane is one place in a batch. This many paths follow each other through it."""

    def measured(self) -> CheckedProblem:
        """The problem, with its `lifetime` if it needs one. Its leaves must be concrete."""
        return self.problem

    def obstacle(self, meanwhile: Callable[[], object] = lambda: None) -> Obstacle | None:
        """What rules out any interval for this problem, whose leaves must be concrete.

        If that takes a program to find, `meanwhile` may first set others compiling beside it.
        """
        return None

    def check_followed(self, strayed: float) -> None:
        """Refuse a user's rule, if it was the horizon that made it stray on this share of paths."""

    def may_be_infinite(self) -> Bool[Array, ""] | bool:
        """The part of `obstacle` that can be found while the leaves are traced."""
        return False

    @property
    @abc.abstractmethod
    def mean_dates(self) -> float:
        """How many dates a path visits, on average."""

    @property
    def dates_per_lane(self) -> float:
        """How many dates one lane visits, with those that it spends waiting for other lanes."""
        return self.mean_dates

    def ending_by(self, date: int) -> CheckedProblem:
        """The problem, with `date` for its last if it has none."""
        return self.problem

    @abc.abstractmethod
    def follow(self, walk: Walk, keys: KeyData, lanes: int, memory: Tree) -> WalkResult:
        """`Walk.follow`, with a ledger of the problem's `decisions`."""

    @abc.abstractmethod
    def training_states(self, dynamics: Dynamics, keys: KeyData, lanes: int, step: Step) -> Tree:
        """The states that a fit learns from, shaped `[rows, *one_path, blocks, lanes]`."""

    # All the rest follows from `stationary`.

    @property
    def fixed_length(self) -> bool:
        """Whether the walk's loop has a known length, which reverse mode and a `vmap` need."""
        return not self.stationary

    @property
    def dates_per_row(self) -> float:
        """How many dates of a path one value function serves. Infinity if that is unknown."""
        if not self.stationary:
            return 1
        return math.inf if checks.is_traced(self.problem) else self.mean_dates

    @property
    def varying_leaves(self) -> tuple[bool, ...]:
        """Whether each leaf of the state can differ among the paths that one row serves."""
        return tuple(moving or self.stationary for moving in self.problem.facts.moving)

    def row(self, t: Dates) -> Dates:
        """Which value function serves date `t`."""
        return 0 if self.stationary else t

    def clock(self, t: Date) -> Date:
        """The date that functions get at date `t`. It is 0 only where all paths are at `init`."""
        return jnp.ones_like(t) if self.stationary else t

    def is_last(self, t: Date) -> Bool[Array, ""]:
        """Whether every path ends at date `t`."""
        return jnp.asarray(False) if self.stationary else t == self.problem.steps

    def is_due(self, t: Date) -> Bool[Array, ""]:
        """Whether the problem pays its reward at date `t`, whatever the holder wants."""
        return self.is_last(t)

    def terminal(
        self, rewards: Float[Array, " paths"], plain: Bool[np.ndarray, " paths"]
    ) -> Terminal | None:
        """What the last date's `rewards` tell a fit, if anything. `plain` marks unshifted paths."""
        return None if self.stationary else self.problem.decisions.terminal(rewards, plain)

    def checked_dates(self, t: Dates | None, following: int = 0) -> Dates:
        """The dates that a user asks a fit about. So many more must be `following` each."""
        if t is None and not self.stationary:
            raise TypeError("Give the date t. Only a problem with no last date can leave it out.")
        t = 0 if t is None else t
        if checks.is_traced(t):
            return t
        last = _OLDEST if self.stationary else self.problem.steps - following
        for date in (np.min(t), np.max(t)) if np.ndim(t) else (t,):
            checks.integer("t", date, 0, last)
        return np.asarray(t, np.int32)
