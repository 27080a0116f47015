"""Algorithms B^k, A and A' of the paper, for rewards in [0, 1]."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxos import checks, limits
from jaxos.aliases import KeyData, Tree
from jaxos.expansion.term import check_depth
from jaxos.guarantee.counts import Sizes, rational
from jaxos.guarantee.nested import Estimators
from jaxos.guarantee.ranges import confined, range_errors
from jaxos.kinds.checking import check_concrete
from jaxos.limits import Cost
from jaxos.policy.online import OnlinePolicy, OnlineRule
from jaxos.problem.problem import Problem
from jaxos.sampling import streams
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.path import OnePath

_MAX_CALLS = 10**9
_unit_range = functools.partial(range_errors, 0, 1, "Rescale it, or see jaxos.guarantee.truncate.")


@dataclasses.dataclass(frozen=True)
class Result:
    """What B^k or A gave.

    Attributes:
        value: The estimate.
        oracle_calls: The paths that the algorithm asks for.
        guaranteed: Whether the sizes were the paper's. If so, `value` is within `epsilon` with probability `1 - delta`.

    >>> problem = jaxos.models.hard_instance(1)
    >>> print(jaxos.guarantee.value(jax.random.key(0), problem, epsilon=0.9, delta=0.1, samples=8, repeats=1))
    0... from 2,456 oracle calls. It carries no guarantee: the sample sizes are not the paper's.
    """

    value: float
    epsilon: float
    delta: float
    oracle_calls: int
    guaranteed: bool

    def __str__(self) -> str:
        promise = "It carries no guarantee: the sample sizes are not the paper's."
        if self.guaranteed:
            promise = f"It is within {self.epsilon:g} with probability 1 - {self.delta:g}."
        return f"{self.value:.6g} from {self.oracle_calls:,} oracle calls. {promise}"


def _admitted(
    name: str, problem: Problem, samples: int | None, repeats: int | None
) -> tuple[CheckedProblem, Sizes]:
    checked = check_concrete(f"guarantee.{name}", "jaxos.terms", problem).only(
        f"guarantee.{name}", accruing=False
    )
    sizes = Sizes(
        int(checked.allowed.sum()),
        None if samples is None else checks.integer("samples", samples),
        None if repeats is None else checks.integer("repeats", repeats),
    )
    return confined(checked, 0, 1), sizes


def _afford(what: str, calls: int, max_calls: float, depth: int) -> None:
    if calls > checks.limit("max_calls", max_calls):
        raise limits.TooExpensive(
            f"{what} needs {limits.magnitude(calls)} oracle calls, and max_calls is {limits.magnitude(max_calls)}. "
            "jaxos.certify gives the same promise at a cost that can be paid."
        )
    check_depth(depth)


def _checked(problem: CheckedProblem, run: Callable[[CheckedProblem], Array]) -> float:
    result = float(run(problem))
    if math.isnan(result):
        with _unit_range():
            faults.explain(problem, run)
    return problem.sign * result


@functools.partial(jax.jit, static_argnames=("sizes", "k", "epsilon", "delta"))
def _level(
    problem: CheckedProblem,
    key: Array,
    states: Tree,
    *,
    sizes: Sizes,
    k: int,
    epsilon: Fraction,
    delta: Fraction,
) -> Array:
    estimators, path = Estimators(problem, sizes), OnePath(problem.given)
    history = estimators.blank()
    for t, state in enumerate(states):
        history = jax.tree.map(
            lambda x, row: x.at[t].set(row), history, path.adopt("Each state in history", state)
        )  # noqa: B023
    return estimators.level(k, key, history, jnp.int32(max(len(states) - 1, 0)), epsilon, delta)


@streams.key_first
def level(
    key: Any,
    problem: Problem,
    *,
    k: int,
    epsilon: float,
    delta: float,
    history: Sequence[Tree] = (),
    max_calls: float = _MAX_CALLS,
) -> Result:
    """Algorithm B^k: Z^k_t to within `epsilon`, with probability `1 - delta`.

    `history` lists the states at the dates 0 to `t`. Without it, `t` is 0.

    >>> z = jaxos.guarantee.level(jax.random.key(0), jaxos.models.hard_instance(1), k=2, epsilon=0.1, delta=0.1)
    >>> round(z.value, 2), z.oracle_calls
    (-0.25, 66552)
    """
    checked, sizes = _admitted("level", problem, None, None)
    k, accuracy, chance = (
        checks.integer("k", k),
        rational("epsilon", epsilon),
        rational("delta", delta),
    )
    states = list(history)
    last = checks.integer("The last date of history", max(len(states) - 1, 0), 0, checked.steps)
    if not checked.allowed[last]:
        raise ValueError(
            f"history must end on a date that allows stopping, but ends on date {last}."
        )
    calls = sizes.level_calls(k, accuracy, chance)[-1]
    _afford(f"B^{k}", calls, max_calls, k)
    words = streams.derive(streams.key_data(key), "level")
    run = functools.partial(
        _level, key=words, states=states, sizes=sizes, k=k, epsilon=accuracy, delta=chance
    )
    return Result(_checked(checked, run), epsilon, delta, calls, guaranteed=True)


@functools.partial(jax.jit, static_argnames=("sizes", "depth", "epsilon", "delta"))
def _value(
    problem: CheckedProblem,
    key: Array,
    *,
    sizes: Sizes,
    depth: int,
    epsilon: Fraction,
    delta: Fraction,
) -> Array:
    estimators, keys = Estimators(problem, sizes), streams.children(key, depth).T
    return jnp.stack(
        [
            estimators.term(k + 1, keys[k], epsilon / (2 * depth), delta / depth)
            for k in range(depth)
        ]
    ).sum()


@streams.key_first
def value(
    key: Any,
    problem: Problem,
    *,
    epsilon: float,
    delta: float,
    samples: int | None = None,
    repeats: int | None = None,
    max_calls: float = _MAX_CALLS,
) -> Result:
    """Algorithm A: the optimum to within `epsilon`, with probability `1 - delta`.

    The paper's sizes are out of reach at any `epsilon`. `samples` replaces the size of every mean and `repeats` that
    of every median, and the result then carries no guarantee.

    >>> jaxos.guarantee.value(jax.random.key(0), jaxos.models.hard_instance(1), epsilon=0.5, delta=0.1)
    Traceback (most recent call last):
    jaxos.limits.TooExpensive: Algorithm A needs 10^28.7 oracle calls...
    """
    checked, sizes = _admitted("value", problem, samples, repeats)
    accuracy, chance = rational("epsilon", epsilon), rational("delta", delta)
    depth = math.ceil(2 / accuracy)
    calls = sizes.value_calls(depth, accuracy, chance)
    _afford("Algorithm A", calls, max_calls, depth)
    words = streams.derive(streams.key_data(key), "algorithm A")
    run = functools.partial(
        _value, key=words, sizes=sizes, depth=depth, epsilon=accuracy, delta=chance
    )
    return Result(
        _checked(checked, run),
        epsilon,
        delta,
        calls,
        guaranteed=samples is None and repeats is None,
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Guaranteed(OnlineRule):
    """Algorithm A'."""

    problem: CheckedProblem
    sizes: Sizes = dataclasses.field(metadata={"static": True})
    epsilon: Fraction = dataclasses.field(metadata={"static": True})

    @property
    def call(self) -> tuple[int, Fraction, Fraction]:
        return (
            math.ceil(4 / self.epsilon) + 1,
            self.epsilon / 4,
            self.epsilon / (4 * self.sizes.dates),
        )

    @property
    def oracle_calls(self) -> int:
        return self.sizes.level_calls(*self.call)[-1]

    def remember(self, key: KeyData) -> Tree:
        return jnp.asarray(key), Estimators(self.problem, self.sizes).blank()

    def decide(self, memory: Tree, state: Tree, t: Array) -> tuple[Array, Tree, Array]:
        (k, epsilon, delta), (now, later) = self.call, streams.children(memory[0], 2).T
        history = jax.tree.map(lambda x, row: x.at[t].set(row), memory[1], state)
        z = Estimators(self.problem, self.sizes).level(k, now, history, t, epsilon, delta)
        stop = jnp.asarray(self.problem.allowed)[t] & (z >= -float(self.epsilon) / 2)
        return stop | (t == self.problem.steps), (later, history), z

    def cost(self) -> Cost:
        facts, dates = self.problem.facts, self.problem.steps + 1
        held = 16 * min(self.oracle_calls * dates * facts.widest, 2**17)
        return Cost(
            self.oracle_calls * dates**2 * (facts.path_work + 4 * facts.noise_work), 4 * held, held
        )

    def errors(self) -> Any:
        return _unit_range()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GuaranteedPolicy(OnlinePolicy):
    """The result of `guarantee.policy`."""

    @property
    def guaranteed(self) -> bool:
        """Whether the sample sizes are the paper's."""
        return self._rule.sizes.samples is None and self._rule.sizes.repeats is None

    @property
    def oracle_calls(self) -> int:
        """For one decision."""
        return self._rule.oracle_calls

    def __repr__(self) -> str:
        promise = (
            f"within {float(self._rule.epsilon):g} of the optimum"
            if self.guaranteed
            else "with no guarantee"
        )
        return f"Algorithm A', {promise}: {self.oracle_calls:,} oracle calls for each decision"


def policy(
    problem: Problem,
    *,
    epsilon: float,
    samples: int | None = None,
    repeats: int | None = None,
    max_calls: float = _MAX_CALLS,
) -> GuaranteedPolicy:
    """Algorithm A': a randomised rule within `epsilon` of the optimum.

    It has `init` and `decide` as `threshold_policy` does, and `guaranteed`. `samples` and `repeats` are as for
    `value`, and `max_calls` is for one decision.

    >>> jaxos.guarantee.policy(jaxos.models.hard_instance(1), epsilon=0.9, samples=2, repeats=1)
    Algorithm A', with no guarantee: 1,562 oracle calls for each decision
    """
    rule = _Guaranteed(
        *_admitted("policy", problem, samples, repeats), rational("epsilon", epsilon)
    )
    _afford("Each decision of algorithm A'", rule.oracle_calls, max_calls, rule.call[0])
    return GuaranteedPolicy(rule)
