"""Algorithm A' of the paper: a randomised stopping rule, for rewards in [0, 1]."""

import dataclasses
import math
from contextlib import AbstractContextManager
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxos import calls
from jaxos.aliases import Date, KeyData, Tree
from jaxos.guarantee.admission import (
    MAX_CALLS,
    check_cost,
    check_sizes,
    check_unit_problem,
    unit_range_errors,
)
from jaxos.guarantee.counts import Sizes, rational
from jaxos.guarantee.nested import NUMBERS_AT_ONCE, Estimators, split, with_state
from jaxos.limits import Cost
from jaxos.policy.online import Decision, OnlinePolicy, OnlineRule
from jaxos.problem.problem import Problem
from jaxos.tracing.checked import CheckedProblem


class _Memory(NamedTuple):
    key: KeyData
    history: Tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _GuaranteedRule(OnlineRule):
    """Runs B^k at each date, and stops once the result is within `epsilon / 2` of 0."""

    problem: CheckedProblem
    sizes: Sizes = dataclasses.field(metadata={"static": True})
    epsilon: Fraction = dataclasses.field(metadata={"static": True})

    @property
    def k(self) -> int:
        return math.ceil(4 / self.epsilon) + 1

    @property
    def level_epsilon(self) -> Fraction:
        return self.epsilon / 4

    @property
    def level_delta(self) -> Fraction:
        return self.epsilon / (4 * self.sizes.dates)

    @property
    def oracle_calls(self) -> int:
        """For one decision."""
        return self.sizes.level_calls(self.k, self.level_epsilon, self.level_delta)

    def remember(self, key: KeyData) -> _Memory:
        history = Estimators(self.problem, self.sizes).first_history()
        return _Memory(key=jnp.asarray(key), history=history)

    def decide(self, memory: _Memory, state: Tree, t: Date) -> Decision:
        key, next_key = split(memory.key, 2)
        history = with_state(memory.history, t, state)
        estimators = Estimators(self.problem, self.sizes)
        z = estimators.level(self.k, key, history, t, self.level_epsilon, self.level_delta)
        stop = jnp.asarray(self.problem.allowed)[t] & (z >= -float(self.epsilon) / 2)
        return Decision(
            choice=stop | (t == self.problem.steps),
            memory=_Memory(key=next_key, history=history),
            fault=z,
        )

    def cost(self) -> Cost:
        facts = self.problem.facts
        dates = self.problem.steps + 1
        steps_simulated = self.oracle_calls * dates**2  # A whole path for each call, at each date.
        cache_bytes = 16 * min(self.oracle_calls * dates * facts.widest, NUMBERS_AT_ONCE)
        return Cost(
            work=steps_simulated * (facts.path_work + 4 * facts.noise_work),
            memory=4 * cache_bytes,
            cache_bytes=cache_bytes,
        )

    def errors(self) -> AbstractContextManager[None]:
        return unit_range_errors()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GuaranteedPolicy(OnlinePolicy):
    """The result of `guarantee.policy`."""

    _rule: _GuaranteedRule

    @property
    def guaranteed(self) -> bool:
        """Whether the sample sizes are the paper's."""
        return self._rule.sizes.guaranteed

    @property
    def oracle_calls(self) -> int:
        """For one decision."""
        return self._rule.oracle_calls

    def __repr__(self) -> str:
        if self.guaranteed:
            promise = f"within {float(self._rule.epsilon):g} of the optimum"
        else:
            promise = "with no guarantee"
        return f"Algorithm A', {promise}: {self.oracle_calls:,} oracle calls for each decision"


@calls.public
def policy(
    problem: Problem,
    *,
    epsilon: float,
    samples: int | None = None,
    repeats: int | None = None,
    max_calls: float = MAX_CALLS,
) -> GuaranteedPolicy:
    """Algorithm A': a randomised rule within `epsilon` of the optimum.

    It has `init` and `decide` as `threshold_policy` does, and `guaranteed`. `samples` and `repeats`
    are as for `value`, and `max_calls` is for one decision.

    >>> jaxos.guarantee.policy(jaxos.models.hard_instance(1), epsilon=0.9, samples=2, repeats=1)
    Algorithm A', with no guarantee: 1,562 oracle calls for each decision
    """
    checked = check_unit_problem("guarantee.policy", problem)
    sizes = check_sizes(checked, samples, repeats)
    rule = _GuaranteedRule(checked, sizes, rational("epsilon", epsilon))
    check_cost("Each decision of algorithm A'", rule.oracle_calls, max_calls, depth=rule.k)
    return GuaranteedPolicy(rule)
