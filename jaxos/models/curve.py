"""Rates, dividends and volatilities that change with time."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxos import checks
from jaxos.models import arguments
from jaxos.models.arguments import POSITIVE, Number, Numbers

Times: TypeAlias = tuple[float, ...] | None
"""The times of a curve, or None for a plain number. They are static, and its values are not."""


@dataclasses.dataclass(frozen=True, eq=False)
class Curve:
    """A `rate`, `dividend` or `vol` that is `values[i]` up to `times[i]` years.

    The last value goes on beyond its time. Models integrate a curve exactly. Its values go into
    `params`, so each piece has a derivative.

    >>> jaxos.models.put(rate=jaxos.models.Curve([0.5, 1], [0.02, 0.06])).params["rate"]
    array([0.02, 0.06])
    """

    times: Sequence[float] | np.ndarray
    values: Numbers

    def __post_init__(self) -> None:
        if checks.is_traced(self.times):
            raise TypeError("The times of a Curve are fixed, so cannot be traced. Its values can.")
        times = np.asarray(arguments.array("The times of a Curve", self.times, POSITIVE))
        values = arguments.array("The values of a Curve", self.values)
        if times.ndim != 1 or not len(times) or np.shape(values) != times.shape:
            raise ValueError(
                "A Curve needs lists of times and values of the same length, but their shapes "
                f"are {times.shape} and {np.shape(values)}."
            )
        if (np.diff(times) <= 0).any():
            raise ValueError(
                f"The times of a Curve must be in rising order, but are {times.tolist()}."
            )
        vars(self).update(times=tuple(times.tolist()), values=values)


class Curves(NamedTuple):
    """The times of the curves of a market."""

    rate: Times = None
    dividend: Times = None
    vol: Times = None

    @staticmethod
    def of(
        rate: Number | Curve, dividend: Numbers | Curve | None, vol: Numbers | Curve | None = None
    ) -> Curves:
        given = (rate, dividend, vol)
        return Curves(*(tuple(each.times) if isinstance(each, Curve) else None for each in given))


class Pieces(NamedTuple):
    """The constant pieces of a curve within a span. One outside the span has no length."""

    values: Float[Array, "pieces ..."]
    starts: Float[Array, "pieces ..."]
    ends: Float[Array, "pieces ..."]


def pieces(times: Times, values: Array, start: Number, end: Number) -> Pieces:
    """The pieces between `start` and `end`, which may be arrays."""
    start, end = jnp.broadcast_arrays(jnp.asarray(start, float), jnp.asarray(end, float))
    span_axes = range(1, start.ndim + 1)
    breaks = () if times is None else times[:-1]
    edges = lax.expand_dims(jnp.asarray([-np.inf, *breaks, np.inf], float), span_axes)
    cuts = jnp.where(
        edges <= start[None], start[None], jnp.where(edges >= end[None], end[None], edges)
    )
    return Pieces(
        values=lax.expand_dims(jnp.reshape(values, -1), span_axes), starts=cuts[:-1], ends=cuts[1:]
    )


def integral(times: Times, values: Array, start: Number, length: Number) -> Array:
    """The integral of a curve, or of a plain number, over `length` years from `start`."""
    if times is None:
        return values * length
    values, starts, ends = pieces(times, values, start, start + length)
    # In float32, a short span far from 0 is known better from its length than from its ends. So
    # the pieces give only the mean value.
    total = (ends - starts).sum(axis=0)
    return length * (values * (ends - starts)).sum(axis=0) / jnp.where(total > 0, total, 1)


def decay_integral(speed: Array, length: Number) -> Array:
    """The integral of `exp(-speed * u)` from 0 to `length`, also where the speed is 0."""
    x = speed * length
    small = jnp.abs(x) < 1e-3
    series = 1 - x / 2 + x * x / 6
    mean = jnp.where(small, series, -jnp.expm1(-x) / jnp.where(small, 1, x))
    return jnp.asarray(length * mean)
