"""Holds a problem to what a guarantee assumes: its kind, and the range of its rewards."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator

import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Float

from jaxos.aliases import Date, Tree
from jaxos.kinds.checking import check_concrete, check_problem
from jaxos.kinds.kind import Need
from jaxos.kinds.registry import require
from jaxos.problem.problem import Partial, Problem
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.faults import Fault

_SLACK_ULPS = 4  # A reward this close to the range is taken to have left it by rounding.


def check_plain(call: str, under_jit_use: str, problem: Problem, *others: object) -> CheckedProblem:
    """Refuse all but the paper's own kind of problem. The arguments are as for `check_concrete`."""
    checked = check_concrete(call, under_jit_use, problem, *others)
    return require(checked, call, Need.ONE_STOP, Need.LAST_DATE, Need.PLAIN_REWARD)


def _reward_or_nan(
    reward: Callable[[Tree, Date, Tree], ArrayLike],
    low: float,
    high: float,
    state: Tree,
    t: Date,
    params: Tree,
) -> Float[Array, ""]:
    value = jnp.asarray(reward(state, t, params), float)
    slack = _SLACK_ULPS * jnp.finfo(value.dtype).eps * max(abs(low), abs(high))
    inside = (value >= low - slack) & (value <= high + slack)
    return jnp.where(inside, jnp.clip(value, low, high), jnp.nan)


def confined(problem: CheckedProblem, low: float, high: float) -> CheckedProblem:
    """`problem`, with a reward outside the range made NaN, and so a fault."""
    assert isinstance(problem.given, Problem)
    reward = Partial(_reward_or_nan, problem.given.reward, low, high)
    return check_problem(dataclasses.replace(problem.given, reward=reward))


@contextlib.contextmanager
def range_errors(low: float, high: float, advice: str) -> Iterator[None]:
    """Rewords a fault in the reward of a `confined` problem, so that it names the range."""
    try:
        yield
    except Fault as fault:
        if fault.function != "reward":
            raise
        raise ValueError(
            f"reward was outside the range [{low:g}, {high:g}], or not finite, "
            f"at date {fault.date}. {advice}"
        ) from None
