"""The stopping rule that `solve_paths` learns."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxos import calls, checks
from jaxos.aliases import AnyArray, Date
from jaxos.methods.linear_algebra import product
from jaxos.paths import basis
from jaxos.paths.basis import Basis, Units
from jaxos.paths.sample import check_sample

_PATHS_AT_ONCE = 2**16

_evaluate_terms = jax.jit(Basis.__call__)


class DateRule(NamedTuple):
    """One date's continuation value, `mean + coefficients @ terms`, in maximised rewards."""

    units: Units
    mean: Float[AnyArray, ""]
    coefficients: Float[AnyArray, " terms"]
    floor: Float[AnyArray, ""]  # Going on earned at least this, so a stop must beat it.


def stack_dates(rules: list[DateRule]) -> DateRule:
    return jax.tree.map(lambda *leaves: np.array(leaves), *rules)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rule:
    """What a `PathPolicy` holds, as the library sees it."""

    basis: Basis
    dates: DateRule  # With a first axis for every date but the last.
    allowed: Bool[AnyArray, " dates"]
    state_shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    sign: int = dataclasses.field(metadata={"static": True})  # -1 for costs.

    @property
    def steps(self) -> int:
        return len(self.allowed) - 1

    def stops(
        self,
        states: Float[AnyArray, "paths columns"],
        t: Date | int,
        rewards: Float[AnyArray, " paths"],
    ) -> Bool[AnyArray, " paths"]:
        """NumPy's arrays are standardised and compared in float64, and JAX's in their own dtype."""
        xp = states.__array_namespace__()
        row = xp.minimum(t, self.steps - 1)
        rule = jax.tree.map(lambda table: xp.asarray(table)[row], self.dates)
        rewards = self.sign * rewards
        terms = _evaluate_terms(self.basis, rule.units.standardise(basis.inputs(states, rewards)))
        varying = (
            rule.coefficients @ np.asarray(terms) if xp is np else product(rule.coefficients, terms)
        )
        is_better = rewards > xp.maximum(rule.mean + varying, rule.floor)
        return (is_better & xp.asarray(self.allowed)[t]) | (t >= self.steps)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PathPolicy:
    """The rule `policy(state, t, reward) -> bool`. It is pure, so `jit` and `vmap` take it.

    It needs the reward beside the state, since stored paths give no formula for that. Both may
    have the same leading batch axes.
    """

    _rule: Rule

    @calls.public
    def __call__(self, state: ArrayLike, t: Date | int, reward: ArrayLike) -> bool | AnyArray:
        rule = self._rule
        is_traced = checks.is_traced((rule, state, t, reward))
        xp = jnp if is_traced else np
        states = xp.asarray(state, float)
        rewards = xp.asarray(reward, float)
        if states.shape != rewards.shape + rule.state_shape:
            raise ValueError(
                f"The rule was fitted to states of shape {rule.state_shape}, one for each reward, "
                f"but state has shape {states.shape} and reward {rewards.shape}."
            )
        date = t if checks.is_traced(t) else checks.integer("t", t, 0, rule.steps)
        if not is_traced and not (np.isfinite(states).all() and np.isfinite(rewards).all()):
            raise ValueError(f"The state or its reward holds NaN or infinity at date {t}.")
        columns = states.reshape(rewards.size, rule.basis.columns)
        stops = rule.stops(columns, date, rewards.reshape(-1)).reshape(rewards.shape)
        return stops if is_traced or stops.ndim > 0 else bool(stops)

    @calls.public
    def stopping_dates(self, states: ArrayLike, rewards: ArrayLike) -> Int[np.ndarray, " paths"]:
        """The date at which the rule stops each path. The arrays are as for `solve_paths`."""
        sample = check_sample(states, rewards)
        steps = self._rule.steps
        if sample.dates != steps + 1:
            raise ValueError(
                f"The rule was fitted to {steps + 1} dates, but these paths have {sample.dates}."
            )
        dates = np.full(sample.paths, steps)
        for first in range(0, sample.paths, _PATHS_AT_ONCE):
            part = slice(first, first + _PATHS_AT_ONCE)
            for t in reversed(range(steps)):
                stops = self(sample.states[part, t], t, sample.rewards[part, t])
                dates[part] = np.where(stops, t, dates[part])
        return dates

    def __repr__(self) -> str:
        return f"PathPolicy(steps={self._rule.steps}, state_shape={self._rule.state_shape})"


def rule_inside(policy: PathPolicy) -> Rule:
    """The library's one way into the public class."""
    return policy._rule  # noqa: SLF001
