"""Holds a problem to the range of rewards that a guarantee assumes."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxos.aliases import Tree
from jaxos.kinds.checking import check_problem
from jaxos.problem.problem import Partial
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.faults import Fault


def _within(
    reward: Callable[..., Any], low: float, high: float, state: Tree, t: Array, params: Tree
) -> Array:
    value = jnp.asarray(reward(state, t, params), float)
    slack = 4 * jnp.finfo(value.dtype).eps * max(abs(low), abs(high))
    return jnp.where(
        (value >= low - slack) & (value <= high + slack), jnp.clip(value, low, high), jnp.nan
    )


def confined(problem: CheckedProblem, low: float, high: float) -> CheckedProblem:
    """`problem`, with a reward outside the range made a fault."""
    return check_problem(
        dataclasses.replace(problem.given, reward=Partial(_within, problem.given.reward, low, high))
    )


@contextlib.contextmanager
def range_errors(low: float, high: float, advice: str) -> Iterator[None]:
    try:
        yield
    except Fault as fault:
        if fault.function != "reward":
            raise
        raise ValueError(
            f"reward was outside the range [{low:g}, {high:g}], or not finite, at date {fault.date}. {advice}"
        ) from None
