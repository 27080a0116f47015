"""Simulated paths of a problem, with a rule to follow along them."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxos.aliases import Key, Tree
from jaxos.kinds.checking import check_concrete
from jaxos.kinds.kind import Need
from jaxos.kinds.registry import require
from jaxos.plot import style
from jaxos.policy.rules import Policy, as_rule
from jaxos.policy.tracks import Track, tracked
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import streams
from jaxos.simulation import simulate
from jaxos.tracing.entries import Entries, Entry

Coordinate = Entry | Callable[[Tree], ArrayLike]
"""An entry of the state, by its name or index, or a function of one state."""

# With an infinite horizon, a picture shows a few mean lifetimes of a path, up to a limit.
_LIFETIMES_SHOWN = 3
_MOST_DATES_SHOWN = 200


class Series(NamedTuple):
    """One number along each path, and its name for an axis."""

    values: Float[np.ndarray, "paths dates"]
    label: str


class Scene:
    """`paths` simulated paths of `problem`, and what `policy` does on them."""

    def __init__(
        self,
        key: Key,
        problem: Problem | Switching,
        policy: Policy,
        paths: int,
        cancel_policy: Policy | None = None,
    ) -> None:
        self.problem = check_concrete("A plot", "jaxos.simulate", problem, key, needs_finite=False)
        require(self.problem, "This plot", Need.OWN_PATHS)
        self.rule = as_rule(policy, self.problem, cancel_policy)
        self.steps = problem.steps or min(
            math.ceil(_LIFETIMES_SHOWN * self.problem.horizon.mean_dates), _MOST_DATES_SHOWN
        )
        self.sample = simulate(key, problem, paths=paths, steps=self.steps)
        self.key = streams.derive(streams.key_data(key), "plot")
        self.entries = Entries(self.problem.facts.state)

    @functools.cached_property
    def numbers(self) -> Float[np.ndarray, "paths dates entries"]:
        return self.entries.numbers(self.sample.states)

    def track(self, held_mode: int | None = None) -> Track:
        """The rule's decisions on the simulated paths."""
        return tracked(self.problem, self.rule, self.sample.states, self.key, held_mode)

    def rewards(self) -> Series:
        label = "cost" if self.problem.minimize else "reward"
        return Series(values=np.asarray(self.sample.rewards), label=label)

    def coordinate(self, argument: str, which: Coordinate) -> Series:
        """The coordinate that the user gave as `argument`."""
        if callable(which):
            return _function_of_states(argument, which, self.sample.states)
        index = self.entries.index(argument, which)
        return Series(values=self.numbers[..., index], label=style.plain(self.entries.names[index]))


def _function_of_states(
    argument: str, function: Callable[[Tree], ArrayLike], states: Tree
) -> Series:
    values = np.asarray(jax.vmap(jax.vmap(function))(states), float)
    if values.ndim != 2:
        raise ValueError(f"{argument} must return a scalar, but returned shape {values.shape[2:]}.")
    label = getattr(function, "__name__", argument).replace("<lambda>", argument)
    return Series(values=values, label=label)
