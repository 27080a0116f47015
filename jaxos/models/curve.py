"""Rates, dividends and volatilities that change with time."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxos import checks
from jaxos.models import arguments

Times = tuple[float, ...] | None  # Those of a curve, or None for a plain number.


@dataclasses.dataclass(frozen=True, eq=False)
class Curve:
    """A `rate`, `dividend` or `vol` that is `values[i]` up to `times[i]` years, and the last value beyond.

    Models integrate it exactly. Its values go into `params`, so each piece has a derivative.

    >>> jaxos.models.put(rate=jaxos.models.Curve([0.5, 1], [0.02, 0.06])).params["rate"]
    array([0.02, 0.06])
    """

    times: Any
    values: Any

    def __post_init__(self) -> None:
        if checks.is_traced(self.times):
            raise TypeError("The times of a Curve are fixed, so cannot be traced. Its values can.")
        times, values = (
            arguments.array("The times of a Curve", self.times, 0, strict=True),
            arguments.array("The values of a Curve", self.values),
        )
        if np.ndim(times) != 1 or not len(times) or np.shape(values) != times.shape:
            raise ValueError(
                f"A Curve needs lists of times and values of the same length, but their shapes are {np.shape(times)} "
                f"and {np.shape(values)}."
            )
        if (np.diff(times) <= 0).any():
            raise ValueError(
                f"The times of a Curve must be in rising order, but are {times.tolist()}."
            )
        vars(self).update(times=tuple(times.tolist()), values=values)


def times_of(value: Any) -> Times:
    return value.times if isinstance(value, Curve) else None


def values_of(name: str, value: Any, least: float = -math.inf, dim: int | None = None) -> Any:
    """What goes into `params` for a number or a curve."""
    return (
        arguments.array(name, value.values, least)
        if isinstance(value, Curve)
        else arguments.number(name, value, least, dim=dim)
    )


def pieces(times: Times, values: Array, start: Any, end: Any) -> tuple[Array, Array, Array]:
    """Each piece's value, and where it begins and ends between `start` and `end`, along a new first axis."""
    start, end = jnp.broadcast_arrays(jnp.asarray(start, float), jnp.asarray(end, float))
    edges = lax.expand_dims(
        jnp.asarray([-np.inf, *(times or ())[:-1], np.inf], float), range(1, start.ndim + 1)
    )
    cuts = jnp.where(
        edges <= start[None], start[None], jnp.where(edges >= end[None], end[None], edges)
    )
    return lax.expand_dims(jnp.reshape(values, -1), range(1, start.ndim + 1)), cuts[:-1], cuts[1:]


def integral(times: Times, values: Array, start: Any, length: Any) -> Array:
    """Over `length` years from `start`."""
    if times is None:
        return values * length
    values, low, high = pieces(tuple(times), values, start, start + length)
    # In float32, a short span far from 0 is known better from its length than from its ends.
    total = (high - low).sum(axis=0)
    return length * (values * (high - low)).sum(axis=0) / jnp.where(total > 0, total, 1)
