"""Chen and Goldberg's algorithms B^k and A: a level, and the optimum, for rewards in [0, 1].

Level 1 is the reward, and each level Z^k gives the next by taking off the conditional mean of its
maximum over the dates. The term L_k is the mean of that maximum, and the terms sum to the optimum.
An *oracle call* draws one path that goes on from a given history.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction

import jax
import jax.numpy as jnp

from jaxos import checks
from jaxos.aliases import Key, KeyData, Tree
from jaxos.guarantee.admission import (
    MAX_CALLS,
    check_cost,
    check_sizes,
    check_unit_problem,
    unit_range_errors,
)
from jaxos.guarantee.counts import Sizes, rational, value_depth
from jaxos.guarantee.nested import Estimators, Scalar, split, with_state
from jaxos.problem.problem import Problem
from jaxos.sampling import streams
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.path import OnePath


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
        with unit_range_errors():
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
    return estimators.level(k, key, history, jnp.int32(_last_date(states)), epsilon, delta)


def _last_date(states: list[Tree]) -> int:
    return max(len(states) - 1, 0)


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
    checked = check_unit_problem("guarantee.level", problem)
    sizes = check_sizes(checked)
    k = checks.integer("k", k)
    exact_epsilon = rational("epsilon", epsilon)
    exact_delta = rational("delta", delta)
    states = list(history)
    t = checks.integer("The last date of history", _last_date(states), 0, checked.steps)
    if not checked.allowed[t]:
        raise ValueError(f"history must end on a date that allows stopping, but ends on date {t}.")
    calls = sizes.level_calls(k, exact_epsilon, exact_delta)
    check_cost(f"B^{k}", calls, max_calls, depth=k)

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
    return Result(estimate, epsilon, delta, oracle_calls=calls, guaranteed=True)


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
    checked = check_unit_problem("guarantee.value", problem)
    sizes = check_sizes(checked, samples, repeats)
    exact_epsilon = rational("epsilon", epsilon)
    exact_delta = rational("delta", delta)
    depth = value_depth(exact_epsilon)
    calls = sizes.value_calls(depth, exact_epsilon, exact_delta)
    check_cost("Algorithm A", calls, max_calls, depth)

    run = functools.partial(
        _algorithm_a,
        key=streams.derive(streams.key_data(key), "algorithm A"),
        sizes=sizes,
        depth=depth,
        epsilon=exact_epsilon,
        delta=exact_delta,
    )
    estimate = _run_or_explain(checked, run)
    return Result(estimate, epsilon, delta, oracle_calls=calls, guaranteed=sizes.guaranteed)
