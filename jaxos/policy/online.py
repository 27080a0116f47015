"""The library's own rules that need memory and randomness, and the shell that users call."""

import abc
import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos import checks
from jaxos.aliases import KeyData, Tree
from jaxos.limits import Cost
from jaxos.sampling import streams
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.path import OnePath


class OnlineRule(abc.ABC):
    """A rule for one path. Subclasses are pytrees."""

    problem: CheckedProblem

    @abc.abstractmethod
    def remember(self, key: KeyData) -> Tree:
        """The memory before date 0."""

    @abc.abstractmethod
    def decide(self, memory: Tree, state: Tree, t: Array) -> tuple[Array, Tree, Array]:
        """Whether to stop, the new memory, and a number that is NaN after a fault."""

    @abc.abstractmethod
    def cost(self) -> Cost:
        """Of following one path to the end."""

    def errors(self) -> Any:
        """A context that rewords the faults of its problem."""
        return contextlib.nullcontext()

    def init(self, key: Any) -> Tree:
        return self.remember(streams.derive(streams.key_data(key), "policy"))


@jax.jit
def decided(rule: OnlineRule, memory: Tree, state: Tree, t: Array) -> tuple[Array, Tree, Array]:
    return rule.decide(
        memory, OnePath(rule.problem.given).adopt("The state", state), t.astype(jnp.int32)
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OnlinePolicy:
    """A stopping rule with `init` and `decide`."""

    _rule: Any

    def init(self, key: Any) -> Tree:
        """The memory for a new path."""
        return jnp.int32(0), self._rule.init(key)

    def decide(self, memory: Tree, state: Tree, t: Any) -> tuple[Any, Tree]:
        """Whether to stop in `state` at date `t`, and the new memory. Call it at every date in turn, from 0."""
        if not checks.is_traced(t):
            t = np.int32(checks.integer("t", t, 0, self._rule.problem.steps))
            if not checks.is_traced(memory) and t != memory[0]:
                raise ValueError(
                    f"decide must see every date in turn: it expected t={memory[0]}, but got t={t}."
                )
        stop, kept, health = decided(self._rule, memory[1], state, t)
        if not checks.is_traced(stop):
            if np.isnan(health):
                with self._rule.errors():
                    faults.explain(
                        self._rule,
                        lambda rule: jnp.where(
                            jnp.isnan(decided(rule, memory[1], state, t)[2]), jnp.nan, 0
                        ),
                    )
            stop = bool(stop)
        return stop, (memory[0] + 1, kept)


def rule_of(policy: OnlinePolicy) -> OnlineRule:
    """The library's one way into the public shell."""
    return policy._rule  # noqa: SLF001
