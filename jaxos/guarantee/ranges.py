"""Holds a problem to the range of rewards that a guarantee assumes."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxos.core.faults import Fault
from jaxos.core.problem import Bound, Problem, Tree


def _within(reward: Callable[..., Any], low: float, high: float, state: Tree, t: Array, params: Tree) -> Array:
    value = jnp.asarray(reward(state, t, params), float)
    slack = 4 * jnp.finfo(value.dtype).eps * max(abs(low), abs(high))
    return jnp.where((value >= low - slack) & (value <= high + slack), jnp.clip(value, low, high), jnp.nan)


def confined(problem: Problem, low: float, high: float) -> Problem:
    """`problem`, with a reward outside the range made a fault."""
    return dataclasses.replace(problem, reward=Bound(_within, problem.reward, low, high))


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
