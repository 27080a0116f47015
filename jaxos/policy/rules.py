"""Makes a `Rule` of each of the four sorts of policy that a user can hand in."""

import dataclasses
import operator
from collections.abc import Callable
from typing import ClassVar, Protocol, cast

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike

from jaxos import checks
from jaxos.aliases import Date, Key, Tree
from jaxos.fitting.result import CancelPolicy, Fit, FittedPolicy, check_values, rule_inside
from jaxos.fitting.rule import FittedRule
from jaxos.kinds.game import Stops
from jaxos.kinds.kind import Reply
from jaxos.kinds.walk import Decision
from jaxos.limits import Cost
from jaxos.policy.batched_rule import Mode, Rule, nan_or_zero
from jaxos.policy.online import OnlinePolicy, OnlineRule, rule_of
from jaxos.problem.mistakes import blame, call_user
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.path import DATE


class PolicyWithMemory(Protocol):
    """A policy that remembers the path so far."""

    def init(self, key: Key) -> Tree: ...

    def decide(self, memory: Tree, state: Tree, t: Date) -> tuple[ArrayLike, Tree]: ...


Policy = Callable[..., ArrayLike] | PolicyWithMemory
"""What a user gives: a function `(state, t)` or `(state, t, mode)`, or an object with memory."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _FromFit(Rule):
    """A policy of a fit: the holder's, or the other side's."""

    fitted: FittedRule
    of_other_side: bool = dataclasses.field(default=False, metadata={"static": True})

    def decide(self, memory: Tree, state: Tree, t: Date, mode: Mode | None = None) -> Decision:
        answer = self.fitted.ask(state, t, mode)
        choice = answer.cancels if self.of_other_side else answer.choice
        return Decision(
            choice=jnp.asarray(choice), memory=memory, fault=nan_or_zero(jnp.asarray(answer.value))
        )

    def cost(self, dates: float) -> Cost:
        method = self.fitted.values.method
        cache_bytes = 8 * method.work.widest
        return Cost(
            work=2 * self.fitted.problem.decisions.rule_work(method.work.value) * dates,
            memory=4 * cache_bytes,
            cache_bytes=cache_bytes,
        )


@dataclasses.dataclass(frozen=True, eq=False)
class _UserRule(Rule):
    """A rule that the user wrote.

    It is static, and equal only to itself. So each call of the library traces the policy again,
    and sees any attribute or global that has changed since the last.
    """

    reply: Reply


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _UserFunction(_UserRule):
    function: Callable[..., ArrayLike]

    def decide(self, memory: Tree, state: Tree, t: Date, mode: Mode | None = None) -> Decision:
        arguments = (state, t) if mode is None else (state, t, mode)
        choice = _checked_choice(call_user("policy", self.function, *arguments), self.reply)
        return Decision(choice=choice, memory=memory, fault=jnp.zeros(()))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class _UserObject(_UserRule):
    policy: PolicyWithMemory
    has_memory: ClassVar[bool] = True

    def init(self, key: Key) -> Tree:
        return _as_arrays(call_user("policy", self.policy.init, key))

    def decide(self, memory: Tree, state: Tree, t: Date, mode: Mode | None = None) -> Decision:
        answer = call_user("policy", self.policy.decide, memory, state, t)
        with blame("policy"):
            stop, memory = answer
        choice = _checked_choice(stop, self.reply)
        return Decision(choice=choice, memory=_as_arrays(memory), fault=jnp.zeros(()))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _BothSides(Rule):
    """The two rules of a game, each with its own memory."""

    holder: Rule
    other: Rule

    @property
    def has_memory(self) -> bool:  # type: ignore[override]
        return self.holder.has_memory or self.other.has_memory

    def init(self, key: Key) -> Tree:
        return self.holder.init(key), self.other.init(jax.random.fold_in(key, 1))

    def decide(self, memory: Tree, state: Tree, t: Date, mode: Mode | None = None) -> Decision:
        holder_memory, other_memory = memory
        holder = self.holder.decide(holder_memory, state, t)
        other = self.other.decide(other_memory, state, t)
        return Decision(
            choice=Stops(holder.choice, other.choice),
            memory=(holder.memory, other.memory),
            fault=holder.fault + other.fault,
        )

    def cost(self, dates: float) -> Cost:
        return Cost(*map(operator.add, self.holder.cost(dates), self.other.cost(dates)))


def _as_arrays(memory: Tree) -> Tree:
    return jax.tree.map(jnp.asarray, memory)


def _checked_choice(answer: ArrayLike, reply: Reply) -> Array:
    with blame("policy"):
        choice = jnp.asarray(answer)
    if choice.shape != reply.shape or choice.dtype.kind not in reply.dtype_kinds:
        raise ValueError(
            f"policy must return one {reply.what}, but returned shape {choice.shape} "
            f"and dtype {choice.dtype}."
        )
    return choice


def check_legal(problem: CheckedProblem, strayed: float) -> None:
    """Refuse a policy that made an illegal move on the share `strayed` of the paths."""
    problem.horizon.check_followed(strayed)
    if strayed > 0:
        illegal = problem.decisions.reply.illegal
        raise ValueError(f"On {100 * strayed:.3g}% of the paths, policy chose {illegal}.")


def as_rule(policy: Policy, problem: CheckedProblem, cancel_policy: Policy | None = None) -> Rule:
    """A user's `policy`, checked against `problem`. In a game, a fit's brings its own opponent."""
    if problem.given.cancel is None:
        if cancel_policy is not None:
            raise ValueError("cancel_policy is for a problem with cancel, and this has none.")
        return _one_side(policy, problem)
    if cancel_policy is None and isinstance(policy, FittedPolicy):
        cancel_policy = Fit(*rule_inside(policy)).cancel_policy
    if cancel_policy is None:
        raise ValueError(
            "With cancel, both sides may stop, so give the other side's rule as cancel_policy: "
            "solution.cancel_policy, or a function (state, t) -> bool."
        )
    return _BothSides(_one_side(policy, problem), _one_side(cancel_policy, problem))


def _one_side(policy: Policy, problem: CheckedProblem) -> Rule:
    """This is the one place that asks a policy's sort."""
    if isinstance(policy, FittedPolicy | CancelPolicy):
        fitted = rule_inside(policy)
        check_values("policy", fitted, problem)
        return _FromFit(fitted, of_other_side=isinstance(policy, CancelPolicy))
    if jax.eval_shape(problem.decisions.mode_arguments, DATE):
        return _check_function(policy, problem, "state, t, mode")
    if isinstance(policy, OnlinePolicy):
        return _check_online(rule_of(policy), problem)
    if hasattr(policy, "init") and hasattr(policy, "decide"):
        checks.function("policy.init", policy.init, "key")
        checks.function("policy.decide", policy.decide, "memory, state, t")
        return _UserObject(problem.decisions.reply, cast(PolicyWithMemory, policy))
    return _check_function(policy, problem, "state, t")


def _check_function(policy: Policy, problem: CheckedProblem, arguments: str) -> Rule:
    function = cast(Callable[..., ArrayLike], policy)
    checks.function("policy", function, arguments)
    return _UserFunction(problem.decisions.reply, function)


def _check_online(online: OnlineRule, problem: CheckedProblem) -> Rule:
    if online.problem.steps != problem.steps:
        raise ValueError(
            f"policy is for {online.problem.steps} steps, "
            f"but the problem has {problem.given.steps}."
        )
    return online
