"""The library's own rules that need memory and randomness, and the shell that users call."""

import abc
import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from jaxos import calls, checks
from jaxos.aliases import Date, Key, KeyData, Tree
from jaxos.kinds.walk import Decision
from jaxos.policy.batched_rule import Mode, Rule, nan_or_zero
from jaxos.sampling import streams
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.path import as_arrays


class OnlineRule(Rule):
    """One of the library's own rules with memory and randomness, such as `threshold_policy`."""

    problem: CheckedProblem
    has_memory = True

    @abc.abstractmethod
    def remember(self, key: KeyData) -> Tree:
        """The memory before date 0."""

    @abc.abstractmethod
    def visit(self, memory: Tree, state: Tree, t: Date) -> Decision:
        """`decide`, for a state that has been checked. Any `fault` but NaN means none."""

    def init(self, key: Key) -> Tree:
        return self.remember(streams.derive(streams.key_data(key), "policy"))

    def decide(self, memory: Tree, state: Tree, t: Date, mode: Mode | None = None) -> Decision:
        return _decided(self, memory, state, t)


@jax.jit
def _decided(rule: OnlineRule, memory: Tree, state: Tree, t: Date) -> Decision:
    state = rule.problem.path().adopt("The state", state)
    decision = rule.visit(memory, state, t.astype(jnp.int32))
    return decision._replace(fault=nan_or_zero(decision.fault))


PolicyMemory = tuple[Int[Array, ""], Tree]
"""The date that must come next, and the rule's own memory."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OnlinePolicy:
    """A stopping rule with `init` and `decide`."""

    _rule: OnlineRule

    @calls.public
    def init(self, key: Key) -> PolicyMemory:
        """The memory for a new path."""
        return jnp.int32(0), self._rule.init(key)

    @calls.public
    def decide(
        self, memory: PolicyMemory, state: Tree, t: int | Date
    ) -> tuple[bool | Array, PolicyMemory]:
        """Whether to stop in `state` at date `t`, and the new memory.

        Call it at every date in turn, from 0.
        """
        next_date, remembered = memory
        if not checks.is_traced(t):
            t = checks.integer("t", t, 0, self._rule.problem.steps)
            if not checks.is_traced(memory) and t != next_date:
                raise ValueError(
                    f"decide must see every date in turn: it expected t={next_date}, but got t={t}."
                )
        state = as_arrays("The state", state, self._rule.problem.facts.state)
        date = jnp.asarray(t, jnp.int32)
        decision = self._rule.decide(remembered, state, date)
        memory = (next_date + 1, decision.memory)
        if checks.is_traced(decision.choice):
            return decision.choice, memory
        if math.isnan(decision.fault):
            if not faults.all_finite(state):
                raise ValueError("The state holds NaN or infinity.")
            with self._rule.errors():
                faults.explain(self._rule, lambda rule: rule.decide(remembered, state, date).fault)
        return bool(decision.choice), memory


def rule_of(policy: OnlinePolicy) -> OnlineRule:
    """The library's one way into the public shell."""
    return policy._rule  # noqa: SLF001
