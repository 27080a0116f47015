"""One form for every kind of stopping rule: `init(key) -> memory`, `decide(memory, state, t) -> (stop, memory)`."""

import abc
import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos.core import checks, faults, streams
from jaxos.core.limits import Cost
from jaxos.core.problem import Problem, Tree
from jaxos.core.tracing import OnePath, blame
from jaxos.warm_start.fitting import FittedPolicy, admit_fit


class OnlinePolicy(abc.ABC):
    """A rule of ours that needs memory and randomness. Subclasses are pytrees."""

    _problem: Problem

    @abc.abstractmethod
    def _remember(self, key: streams.Words) -> Tree: ...

    @abc.abstractmethod
    def _decide(self, memory: Tree, state: Tree, t: Array) -> tuple[Array, Tree, Array]:
        """Whether to stop, the new memory, and a number that is NaN after a fault."""

    @abc.abstractmethod
    def _cost(self) -> Cost:
        """Of following one path to the end."""

    def _errors(self) -> Any:
        """A context that rewords the faults of its problem."""
        return contextlib.nullcontext()

    def init(self, key: Any) -> Tree:
        """The memory for a new path."""
        return jnp.int32(0), self._remember(streams.derive(streams.words(key), "policy"))

    def decide(self, memory: Tree, state: Tree, t: Any) -> tuple[Any, Tree]:
        """Whether to stop in `state` at date `t`, and the new memory. Call it at every date in turn, from 0."""
        if not checks.is_traced(t):
            t = np.int32(checks.integer("t", t, 0, self._problem.steps))
            if not checks.is_traced(memory) and t != memory[0]:
                raise ValueError(f"decide must see every date in turn: it expected t={memory[0]}, but got t={t}.")
        stop, kept, health = _decided(self, memory[1], state, t)
        if not checks.is_traced(stop):
            if np.isnan(health):
                with self._errors():
                    faults.explain(self, lambda policy: _decided(policy, memory[1], state, t))
            stop = bool(stop)
        return stop, (memory[0] + 1, kept)


@jax.jit
def _decided(policy: OnlinePolicy, memory: Tree, state: Tree, t: Array) -> tuple[Array, Tree, Array]:
    return policy._decide(memory, OnePath(policy._problem).adopt("The state", state), t.astype(jnp.int32))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rule:
    """Any rule as a pytree for one path."""

    ours: Any
    # A fresh closure on each call, so that a rule whose attributes or globals changed is traced again.
    theirs: Any = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(policy: Any, problem: Problem) -> "Rule":
        if isinstance(policy, FittedPolicy):
            admit_fit("policy", policy._fit, problem)
        elif isinstance(policy, OnlinePolicy):
            if policy._problem.steps != problem.steps:
                raise ValueError(f"policy is for {policy._problem.steps} steps, but the problem has {problem.steps}.")
        else:
            if hasattr(policy, "init") and hasattr(policy, "decide"):
                checks.function("policy.init", policy.init, "key")
                checks.function("policy.decide", policy.decide, "memory, state, t")
            else:
                checks.function("policy", policy, "state, t")
            return Rule(None, lambda: policy)
        return Rule(policy, None)

    @property
    def _policy(self) -> Any:
        return self.theirs() if self.theirs else self.ours

    def errors(self) -> Any:
        return self.ours._errors() if isinstance(self.ours, OnlinePolicy) else contextlib.nullcontext()

    def cost(self, steps: int) -> Cost:
        if isinstance(self.ours, OnlinePolicy):
            return self.ours._cost()
        if isinstance(self.ours, FittedPolicy):
            network = self.ours._fit._values.network
            return Cost(2 * network.work * steps, 32 * network.widest, 8 * network.widest)
        return Cost(10 * steps, 0, 0)

    def init(self, key: Array) -> Tree:
        with blame("policy"):
            return jax.tree.map(jnp.asarray, self._policy.init(key)) if hasattr(self._policy, "decide") else ()

    def decide(self, memory: Tree, state: Tree, t: Array) -> tuple[Array, Tree, Array]:
        """Whether to stop, the new memory, and a number that is NaN after a fault."""
        policy, health = self._policy, jnp.zeros(())
        if isinstance(policy, OnlinePolicy):
            stop, kept, health = _decided(policy, memory[1], state, t)
            return stop, (memory[0] + 1, kept), health
        if isinstance(policy, FittedPolicy):
            health, stop = policy._fit._at(state, t)
            return jnp.asarray(stop), memory, 0 * health
        with blame("policy"):
            stop, memory = policy.decide(memory, state, t) if hasattr(policy, "decide") else (policy(state, t), memory)
            stop = jnp.asarray(stop)
        if stop.shape != () or stop.dtype != bool:
            raise ValueError(f"policy must return one bool, but returned shape {stop.shape} and dtype {stop.dtype}.")
        return stop, jax.tree.map(jnp.asarray, memory), health
