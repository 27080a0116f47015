"""Simulated paths of a problem, with a rule to follow along them."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxos.aliases import AnyArray, Key, KeyData, Tree
from jaxos.kinds.checking import check_concrete
from jaxos.kinds.kind import Need
from jaxos.kinds.registry import require
from jaxos.plot import style
from jaxos.policy.batched_rule import Rule
from jaxos.policy.journal import replayed
from jaxos.policy.rules import Policy, as_rule
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import streams
from jaxos.simulation import simulate
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.entries import Entries, Entry

Coordinate = Entry | Callable[[Tree], ArrayLike]
"""An entry of the state, by its name or index, or a function of one state."""

# With an infinite horizon, a picture shows a few mean lifetimes of a path, up to a limit.
_LIFETIMES_SHOWN = 3
_MOST_DATES_SHOWN = 200


class Labelled(NamedTuple):
    """One number along each path, and its name for an axis."""

    values: Float[np.ndarray, "paths dates"]
    label: str


class Track(NamedTuple):
    """What a rule does at every date, as if no stop ended a path.

    Attributes:
        actions: 1 for a stop, a right used or a move to a higher mode; -1 for a move to a lower
            one, or a stop by the other side; 0 for none of these; and NaN where the rule asked for
            a move that cannot be made.
        modes: The user's mode after each date's move or, for `multiple`, the rights used.
        reached: Whether no earlier decision had ended the path.
    """

    actions: Float[AnyArray, "paths dates"]
    modes: Int[AnyArray, "paths dates"]
    reached: Bool[AnyArray, "paths dates"]

    @property
    def events(self) -> Bool[np.ndarray, "paths dates"]:
        """Where the rule acts: at each move, or at the first stop, which ends the path."""
        return np.asarray(self.reached) & (np.nan_to_num(self.actions) != 0)


@jax.jit
def _follow(
    problem: CheckedProblem, rule: Rule, states: Tree, key: KeyData, held_mode: int | None
) -> tuple[Track, Float[Array, ""]]:
    """The track, and a number that is NaN after a fault."""
    (entry, reached, _), fault, _ = replayed(problem, rule, states, key, held_mode)
    return Track(jnp.sign(entry.action), entry.mode, reached), fault.sum()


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
        """The rule's decisions on the simulated paths.

        With `held_mode`, each path is put back in the mode with that index before every decision.
        """

        def follow(rule: Rule) -> tuple[Track, Float[Array, ""]]:
            return _follow(self.problem, rule, self.sample.states, self.key, held_mode)

        track, fault = follow(self.rule)
        if math.isnan(fault):
            faults.explain(self.rule, lambda rule: follow(rule)[-1])
        return jax.device_get(track)

    def rewards(self) -> Labelled:
        label = "cost" if self.problem.minimize else "reward"
        return Labelled(values=np.asarray(self.sample.rewards), label=label)

    def coordinate(self, argument: str, which: Coordinate) -> Labelled:
        """The coordinate that the user gave as `argument`."""
        if callable(which):
            return _function_of_states(argument, which, self.sample.states)
        index = self.entries.index(argument, which)
        return Labelled(
            values=self.numbers[..., index], label=style.plain(self.entries.names[index])
        )


def _function_of_states(
    argument: str, function: Callable[[Tree], ArrayLike], states: Tree
) -> Labelled:
    values = np.asarray(jax.vmap(jax.vmap(function))(states), float)
    if values.ndim != 2:
        raise ValueError(f"{argument} must return a scalar, but returned shape {values.shape[2:]}.")
    label = getattr(function, "__name__", argument).replace("<lambda>", argument)
    return Labelled(values=values, label=label)
