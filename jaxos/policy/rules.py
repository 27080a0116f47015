"""One form for every kind of rule: `init(key) -> memory`, `decide(memory, state, t) -> (stop, memory, health)`."""

import contextlib
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxos import checks
from jaxos.aliases import Tree
from jaxos.fitting.result import FittedPolicy, FittedRule, check_values, rule_inside
from jaxos.limits import Cost
from jaxos.policy.online import OnlinePolicy, OnlineRule, decided, rule_of
from jaxos.problem.mistakes import blame
from jaxos.tracing.checked import CheckedProblem


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rule:
    """Any rule as a pytree for one path."""

    ours: OnlineRule | FittedRule | None
    # A fresh closure on each call, so that a rule whose attributes or globals changed is traced again.
    theirs: Any = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(policy: Any, problem: CheckedProblem) -> "Rule":
        if isinstance(policy, FittedPolicy):
            check_values("policy", rule_inside(policy), problem)
            return Rule(rule_inside(policy), None)
        if problem.moves is not None:
            checks.function("policy", policy, "state, t, mode")
            return Rule(None, lambda: policy)
        if isinstance(policy, OnlinePolicy):
            if (steps := rule_of(policy).problem.steps) != problem.steps:
                raise ValueError(
                    f"policy is for {steps} steps, but the problem has {problem.given.steps}."
                )
            return Rule(rule_of(policy), None)
        if hasattr(policy, "init") and hasattr(policy, "decide"):
            checks.function("policy.init", policy.init, "key")
            checks.function("policy.decide", policy.decide, "memory, state, t")
        else:
            checks.function("policy", policy, "state, t")
        return Rule(None, lambda: policy)

    def errors(self) -> Any:
        return self.ours.errors() if isinstance(self.ours, OnlineRule) else contextlib.nullcontext()

    def cost(self, steps: float) -> Cost:
        if isinstance(self.ours, OnlineRule):
            return self.ours.cost()
        if isinstance(self.ours, FittedRule):
            network = self.ours.values.approximator
            return Cost(2 * network.work * steps, 32 * network.widest, 8 * network.widest)
        return Cost(10 * steps, 0, 0)

    def init(self, key: Array) -> Tree:
        policy: Any = self.theirs() if self.theirs else self.ours
        with blame("policy"):
            return jax.tree.map(jnp.asarray, policy.init(key)) if hasattr(policy, "decide") else ()

    def decide(
        self, memory: Tree, state: Tree, t: Array, *mode: Array
    ) -> tuple[Array, Tree, Array]:
        """Whether to stop or the next mode, the new memory, and a number that is NaN after a fault."""
        if isinstance(self.ours, OnlineRule):
            return decided(self.ours, memory, state, t)
        if isinstance(self.ours, FittedRule):
            answer = self.ours.ask(state, t, *mode)
            return (
                jnp.asarray(answer.choice),
                memory,
                jnp.where(jnp.isnan(answer.value), jnp.nan, 0),
            )
        policy = self.theirs()
        with blame("policy"):
            stop, memory = (
                policy.decide(memory, state, t)
                if hasattr(policy, "decide")
                else (policy(state, t, *mode), memory)
            )
            stop = jnp.asarray(stop)
        if stop.shape != () or stop.dtype.kind not in ("iub" if mode else "b"):
            wanted = "integer, the next mode" if mode else "bool"
            raise ValueError(
                f"policy must return one {wanted}, but returned shape {stop.shape} and dtype {stop.dtype}."
            )
        return stop, jax.tree.map(jnp.asarray, memory), jnp.zeros(())
