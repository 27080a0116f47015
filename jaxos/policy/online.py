"""The library's own rules that need memory and randomness, and the shell that users call."""

import abc
import contextlib
import dataclasses
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxos import calls, checks
from jaxos.aliases import Date, Key, KeyData, Tree
from jaxos.kinds.walk import Choice
from jaxos.limits import Cost
from jaxos.sampling import streams
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.path import as_arrays


class Decision(NamedTuple):
    """What a rule answers at one date."""

    choice: Choice  # Whether to stop or, with modes, where to move.
    memory: Tree
    fault: Float[Array, "..."]  # NaN after a fault. Any other number means none.


def nan_or_zero(number: Float[Array, "..."]) -> Float[Array, "..."]:
    """Keeps only whether `number` is NaN, so that it can be added to a result."""
    return jnp.where(jnp.isnan(number), jnp.nan, 0)


class OnlineRule(abc.ABC):
    """A rule for one path. Subclasses are pytrees."""

    problem: CheckedProblem

    @abc.abstractmethod
    def remember(self, key: KeyData) -> Tree:
        """The memory before date 0."""

    @abc.abstractmethod
    def decide(self, memory: Tree, state: Tree, t: Date) -> tuple[Array, Tree, Array]:
        """The fields of a `Decision`."""

    @abc.abstractmethod
    def cost(self) -> Cost:
        """The cost of following one path to the end."""

    def errors(self) -> contextlib.AbstractContextManager[None]:
        """A context that rewords the faults of its problem."""
        return contextlib.nullcontext()

    def init(self, key: Key) -> Tree:
        return self.remember(streams.derive(streams.key_data(key), "policy"))


@jax.jit
def decided(rule: OnlineRule, memory: Tree, state: Tree, t: Date) -> Decision:
    """`rule.decide`, compiled, for a state as a user gives it."""
    state = rule.problem.path().adopt("The state", state)
    return Decision(*rule.decide(memory, state, t.astype(jnp.int32)))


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
        decision = decided(self._rule, remembered, state, date)
        memory = (next_date + 1, decision.memory)
        if checks.is_traced(decision.choice):
            return decision.choice, memory
        if np.isnan(decision.fault):
            self._explain(remembered, state, date)
        return bool(decision.choice), memory

    def _explain(self, remembered: Tree, state: Tree, t: Date) -> NoReturn:
        if not faults.all_finite(state):
            raise ValueError("The state holds NaN or infinity.")

        def fault(rule: OnlineRule) -> Float[Array, ""]:
            return nan_or_zero(decided(rule, remembered, state, t).fault)

        with self._rule.errors():
            faults.explain(self._rule, fault)


def rule_of(policy: OnlinePolicy) -> OnlineRule:
    """The library's one way into the public shell."""
    return policy._rule  # noqa: SLF001
