"""One interface, `Rule`, for the four sorts of policy that a user can hand in."""

import abc
import contextlib
import dataclasses
from collections.abc import Callable
from typing import ClassVar, Protocol, cast

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Int

from jaxos import checks
from jaxos.aliases import Date, Key, Tree
from jaxos.fitting.result import FittedPolicy, check_values, rule_inside
from jaxos.fitting.rule import FittedRule
from jaxos.limits import Cost
from jaxos.policy.online import Decision, OnlinePolicy, OnlineRule, decided, nan_or_zero, rule_of
from jaxos.problem.mistakes import blame
from jaxos.tracing.checked import CheckedProblem

_USER_RULE_WORK = 10  # A user's rule is not measured. Each decision counts as this many operations.


class PolicyWithMemory(Protocol):
    """A policy that remembers the path so far."""

    def init(self, key: Key) -> Tree: ...

    def decide(self, memory: Tree, state: Tree, t: Date) -> tuple[ArrayLike, Tree]: ...


Policy = Callable[..., ArrayLike] | PolicyWithMemory
"""What a user gives: a function `(state, t)` or `(state, t, mode)`, or an object with memory."""

Mode = Int[Array, ""]


class Rule(abc.ABC):
    """A policy as a pytree that decides for one path. `as_rule` makes one."""

    has_memory: ClassVar[bool] = False

    def init(self, key: Key) -> Tree:
        """The memory before date 0."""
        return ()

    @abc.abstractmethod
    def decide(self, memory: Tree, state: Tree, t: Date, mode: Mode | None = None) -> Decision:
        """Whether to stop or, from the user's `mode`, the next mode."""

    def cost(self, dates: float) -> Cost:
        """Of deciding on one path at this many dates."""
        return Cost(work=_USER_RULE_WORK * dates, memory=0, cache_bytes=0)

    def errors(self) -> contextlib.AbstractContextManager[None]:
        """A context that rewords the faults of the rule's own problem."""
        return contextlib.nullcontext()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _FromFit(Rule):
    """The policy of a fit."""

    fitted: FittedRule

    def decide(self, memory: Tree, state: Tree, t: Date, mode: Mode | None = None) -> Decision:
        answer = self.fitted.ask(state, t, mode)
        return Decision(
            choice=jnp.asarray(answer.choice), memory=memory, fault=nan_or_zero(jnp.asarray(answer.value))
        )

    def cost(self, dates: float) -> Cost:
        approximator = self.fitted.values.approximator
        cache_bytes = 8 * approximator.widest
        return Cost(
            work=2 * approximator.work * dates, memory=4 * cache_bytes, cache_bytes=cache_bytes
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _FromOnlinePolicy(Rule):
    """One of the library's rules with memory, such as `threshold_policy`."""

    online: OnlineRule
    has_memory: ClassVar[bool] = True

    def init(self, key: Key) -> Tree:
        return _as_arrays(self.online.init(key))

    def decide(self, memory: Tree, state: Tree, t: Date, mode: Mode | None = None) -> Decision:
        return decided(self.online, memory, state, t)

    def cost(self, dates: float) -> Cost:
        return self.online.cost()

    def errors(self) -> contextlib.AbstractContextManager[None]:
        return self.online.errors()


@dataclasses.dataclass(frozen=True, eq=False)
class _UserRule(Rule):
    """A rule that the user wrote.

    It is static, and equal only to itself. So each call of the library traces the policy again,
    and sees any attribute or global that has changed since the last.
    """


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _UserFunction(_UserRule):
    function: Callable[..., ArrayLike]

    def decide(self, memory: Tree, state: Tree, t: Date, mode: Mode | None = None) -> Decision:
        arguments = (state, t) if mode is None else (state, t, mode)
        with blame("policy"):
            choice = jnp.asarray(self.function(*arguments))
        _check_choice(choice, is_mode=mode is not None)
        return Decision(choice=choice, memory=memory, fault=jnp.zeros(()))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _UserObject(_UserRule):
    policy: PolicyWithMemory
    has_memory: ClassVar[bool] = True

    def init(self, key: Key) -> Tree:
        with blame("policy"):
            return _as_arrays(self.policy.init(key))

    def decide(self, memory: Tree, state: Tree, t: Date, mode: Mode | None = None) -> Decision:
        with blame("policy"):
            stop, memory = self.policy.decide(memory, state, t)
            choice = jnp.asarray(stop)
        _check_choice(choice, is_mode=False)
        return Decision(choice=choice, memory=_as_arrays(memory), fault=jnp.zeros(()))


def _as_arrays(memory: Tree) -> Tree:
    return jax.tree.map(jnp.asarray, memory)


def _check_choice(choice: Array, is_mode: bool) -> None:
    dtype_kinds = "iub" if is_mode else "b"
    if choice.shape != () or choice.dtype.kind not in dtype_kinds:
        wanted = "integer, the next mode" if is_mode else "bool"
        raise ValueError(
            f"policy must return one {wanted}, but returned shape {choice.shape} "
            f"and dtype {choice.dtype}."
        )


def as_rule(policy: Policy, problem: CheckedProblem) -> Rule:
    """A user's `policy`, checked against `problem`. This is the one place that asks its sort."""
    if isinstance(policy, FittedPolicy):
        fitted = rule_inside(policy)
        check_values("policy", fitted, problem)
        return _FromFit(fitted)
    if problem.moves is not None:
        return _check_function(policy, "state, t, mode")
    if isinstance(policy, OnlinePolicy):
        return _check_online(rule_of(policy), problem)
    if hasattr(policy, "init") and hasattr(policy, "decide"):
        checks.function("policy.init", policy.init, "key")
        checks.function("policy.decide", policy.decide, "memory, state, t")
        return _UserObject(cast(PolicyWithMemory, policy))
    return _check_function(policy, "state, t")


def _check_function(policy: Policy, arguments: str) -> Rule:
    function = cast(Callable[..., ArrayLike], policy)
    checks.function("policy", function, arguments)
    return _UserFunction(function)


def _check_online(online: OnlineRule, problem: CheckedProblem) -> Rule:
    if online.problem.steps != problem.steps:
        raise ValueError(
            f"policy is for {online.problem.steps} steps, "
            f"but the problem has {problem.given.steps}."
        )
    return _FromOnlinePolicy(online)
