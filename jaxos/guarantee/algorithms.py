"""Chen and Goldberg's algorithms, for rewards in [0, 1]: B^k, A and A'.

They give a level, the optimum and a randomised stopping rule. Level 1 is the reward, and each level
Z^k gives the next by taking off the conditional mean of its maximum over the dates. The term L_k is
the mean of that maximum, and the terms sum to the optimum. An *oracle call* draws one path that
goes on from a given history.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxos import calls, checks, limits
from jaxos.aliases import Date, Key, KeyData, Tree
from jaxos.expansion.term import check_depth
from jaxos.guarantee.counts import Sizes, rational, value_depth
from jaxos.guarantee.nested import NUMBERS_AT_ONCE, Estimators, Scalar, split, with_state
from jaxos.guarantee.ranges import check_plain, confined, range_errors
from jaxos.kinds.walk import Decision
from jaxos.limits import Cost
from jaxos.policy.online import OnlinePolicy, OnlineRule
from jaxos.problem.problem import Problem
from jaxos.sampling import streams
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.path import OnePath

MAX_CALLS = 10**9  # The default limit on oracle calls.


def _unit_problem(call: str, problem: Problem) -> CheckedProblem:
    """`problem`, checked, and with a reward outside [0, 1] made a fault."""
    return confined(check_plain(call, "jaxos.terms", problem), 0, 1)


def _unit_range_errors() -> AbstractContextManager[None]:
    """Rewords the faults of a problem from `_unit_problem`."""
    return range_errors(0, 1, "Rescale it, or see jaxos.guarantee.truncate.")


def _check_cost(what: str, needed: int, max_calls: float, depth: int) -> None:
    """Refuses a run with too many oracle calls, or too deep to compile."""
    if needed > checks.limit("max_calls", max_calls):
        raise limits.TooExpensive(
            f"{what} needs {limits.magnitude(needed)} oracle calls, and max_calls is "
            f"{limits.magnitude(max_calls)}. "
            "jaxos.certify gives the same promise at a cost that can be paid."
        )
    check_depth(depth)


@dataclasses.dataclass(frozen=True)
class Result:
    """What B^k or A gave.

    Attributes:
        value: The estimate.
        oracle_calls: The paths that the algorithm asks for.
        guaranteed: Whether the sizes were the paper's. If so, `value` is within `epsilon` with
            probability `1 - delta`.

    >>> key, problem = jax.random.key(0), jaxos.models.hard_instance(1)
    >>> print(jaxos.guarantee.value(key, problem, epsilon=0.9, delta=0.1, samples=8, repeats=1))
    0... from 2,456 oracle calls. It carries no guarantee: the sample sizes are not the paper's.
    """

    value: float
    epsilon: float
    delta: float
    oracle_calls: int
    guaranteed: bool

    def __str__(self) -> str:
        if self.guaranteed:
            promise = f"It is within {self.epsilon:g} with probability 1 - {self.delta:g}."
        else:
            promise = "It carries no guarantee: the sample sizes are not the paper's."
        return f"{self.value:.6g} from {self.oracle_calls:,} oracle calls. {promise}"


def _run_or_explain(problem: CheckedProblem, run: Callable[[CheckedProblem], Scalar]) -> float:
    """`run(problem)` in the user's sign, or the error that names the cause of a NaN."""
    result = float(run(problem))
    if math.isnan(result):
        with _unit_range_errors():
            faults.explain(problem, run)
    return problem.sign * result


@functools.partial(jax.jit, static_argnames=("sizes", "k", "epsilon", "delta"))
def _algorithm_b(
    problem: CheckedProblem,
    key: KeyData,
    states: list[Tree],
    *,
    sizes: Sizes,
    k: int,
    epsilon: Fraction,
    delta: Fraction,
) -> Scalar:
    estimators = Estimators(problem, sizes)
    path = OnePath(problem.given)
    history = estimators.first_history()
    for t, state in enumerate(states):
        history = with_state(history, t, path.adopt("Each state in history", state))
    last = jnp.int32(max(len(states) - 1, 0))
    return estimators.level(k, key, history, last, epsilon, delta)


@streams.key_first
def level(
    key: Key,
    problem: Problem,
    *,
    k: int,
    epsilon: float,
    delta: float,
    history: Sequence[Tree] = (),
    max_calls: float = MAX_CALLS,
) -> Result:
    """Algorithm B^k: Z^k_t to within `epsilon`, with probability `1 - delta`.

    `history` lists the states at the dates 0 to `t`. Without it, `t` is 0.

    >>> problem = jaxos.models.hard_instance(1)
    >>> z = jaxos.guarantee.level(jax.random.key(0), problem, k=2, epsilon=0.1, delta=0.1)
    >>> round(z.value, 2), z.oracle_calls
    (-0.25, 66552)
    """
    checked = _unit_problem("guarantee.level", problem)
    sizes = Sizes.of(checked.allowed.sum())
    k = checks.integer("k", k)
    exact_epsilon = rational("epsilon", epsilon)
    exact_delta = rational("delta", delta)
    states = list(history)
    t = checks.integer("The last date of history", max(len(states) - 1, 0), 0, checked.steps)
    if not checked.allowed[t]:
        raise ValueError(f"history must end on a date that allows stopping, but ends on date {t}.")
    needed = sizes.level_calls(k, exact_epsilon, exact_delta)
    _check_cost(f"B^{k}", needed, max_calls, depth=k)

    run = functools.partial(
        _algorithm_b,
        key=streams.derive(streams.key_data(key), "level"),
        states=states,
        sizes=sizes,
        k=k,
        epsilon=exact_epsilon,
        delta=exact_delta,
    )
    estimate = _run_or_explain(checked, run)
    return Result(estimate, epsilon, delta, oracle_calls=needed, guaranteed=True)


@functools.partial(jax.jit, static_argnames=("sizes", "depth", "epsilon", "delta"))
def _algorithm_a(
    problem: CheckedProblem,
    key: KeyData,
    *,
    sizes: Sizes,
    depth: int,
    epsilon: Fraction,
    delta: Fraction,
) -> Scalar:
    """L_1 + ... + L_depth.

    The terms share all of `delta` and half of `epsilon`. The other half covers the terms left out.
    """
    estimators = Estimators(problem, sizes)
    terms = [
        estimators.term(k, term_key, epsilon / (2 * depth), delta / depth)
        for k, term_key in enumerate(split(key, depth), start=1)
    ]
    return jnp.stack(terms).sum()


@streams.key_first
def value(
    key: Key,
    problem: Problem,
    *,
    epsilon: float,
    delta: float,
    samples: int | None = None,
    repeats: int | None = None,
    max_calls: float = MAX_CALLS,
) -> Result:
    """Algorithm A: the optimum to within `epsilon`, with probability `1 - delta`.

    The paper's sizes are out of reach at any `epsilon`. `samples` replaces the size of every mean
    and `repeats` that of every median, and the result then carries no guarantee.

    >>> problem = jaxos.models.hard_instance(1)
    >>> jaxos.guarantee.value(jax.random.key(0), problem, epsilon=0.5, delta=0.1)
    Traceback (most recent call last):
    jaxos.limits.TooExpensive: Algorithm A needs 10^28.7 oracle calls...
    """
    checked = _unit_problem("guarantee.value", problem)
    sizes = Sizes.of(checked.allowed.sum(), samples, repeats)
    exact_epsilon = rational("epsilon", epsilon)
    exact_delta = rational("delta", delta)
    depth = value_depth(exact_epsilon)
    needed = sizes.value_calls(depth, exact_epsilon, exact_delta)
    _check_cost("Algorithm A", needed, max_calls, depth)

    run = functools.partial(
        _algorithm_a,
        key=streams.derive(streams.key_data(key), "algorithm A"),
        sizes=sizes,
        depth=depth,
        epsilon=exact_epsilon,
        delta=exact_delta,
    )
    estimate = _run_or_explain(checked, run)
    return Result(estimate, epsilon, delta, oracle_calls=needed, guaranteed=sizes.guaranteed)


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

    def visit(self, memory: _Memory, state: Tree, t: Date) -> Decision:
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

    def cost(self, dates: float) -> Cost:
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
        return _unit_range_errors()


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
    checked = _unit_problem("guarantee.policy", problem)
    sizes = Sizes.of(checked.allowed.sum(), samples, repeats)
    rule = _GuaranteedRule(checked, sizes, rational("epsilon", epsilon))
    _check_cost("Each decision of algorithm A'", rule.oracle_calls, max_calls, depth=rule.k)
    return GuaranteedPolicy(rule)
