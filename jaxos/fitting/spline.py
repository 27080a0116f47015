"""One date's continuation value where the state is one number: a quadratic spline, fitted by least squares.

Its knots follow the quantiles of the states, and it goes on straight beyond them. It takes no gradient step, so it
has no noise of its own to add up over many dates. Flags in the state, such as a barrier's, each get their own curve.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxos.fitting.network import product, solved

CELLS = 128
_EVEN = np.linspace(0, 1, CELLS + 1)
_LEVELS = (
    0.85 * (1 - np.cos(np.pi * _EVEN)) / 2 + 0.15 * _EVEN
)  # The quantiles of the knots: finer in the tails.
_NARROWEST = 0.1  # Of a cell, beside those in the middle.
_OVERSHOOT = 1.0  # How far a control point may lie outside the local means around it, in units of their range.
_STIFFNESS = 1e-4  # It decides the curve only where there are too few states to.


def _knots(x: Array) -> Array:
    """At the quantiles of the distinct values of `x`."""
    x = jnp.sort(x)
    ranks = jnp.cumsum(jnp.diff(x, prepend=x[:1]) > 0)
    wanted = ranks[-1] * jnp.asarray(_LEVELS, x.dtype)
    below, above = x[
        jnp.searchsorted(
            ranks, jnp.stack([jnp.floor(wanted), jnp.ceil(wanted)]).astype(ranks.dtype)
        )
    ]
    knots = jnp.minimum(below + (wanted - jnp.floor(wanted)) * (above - below), above)
    # States pile up at the end of a bounded range. Cells as narrow as that would turn noise into steep slopes.
    usual, span = (knots[CELLS // 2 + 8] - knots[CELLS // 2 - 8]) / 16, knots[-1] - knots[0]
    share = jnp.minimum(_NARROWEST * usual * CELLS / jnp.where(span > 0, span, 1), 1)
    return knots + share * (knots[0] + span * jnp.asarray(_EVEN, x.dtype) - knots)


def _located(knots: Array, x: Array) -> tuple[Array, Array]:
    """The cell of each of `x`, and its place there: from 0 to 1, or beyond in the two outermost."""

    def halve(i: Array, cell: Array) -> Array:
        above = cell + (CELLS // 2 >> i).astype(cell.dtype)
        return jnp.where(x >= _taken(knots, above), above, cell)

    cell = lax.fori_loop(0, CELLS.bit_length() - 1, halve, jnp.zeros(x.shape, jnp.int32))
    widths = jnp.diff(knots)
    gains = jnp.where(widths > jnp.finfo(x.dtype).tiny, 1 / widths, 0)
    return cell, (x - _taken(knots, cell)) * _taken(gains, cell)


def _taken(table: Array, index: Array) -> Array:
    return table.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _shares(knots: Array) -> Array:
    """At each knot, the share of the control point before it in the value there."""
    widths = jnp.pad(jnp.diff(knots), 1)
    both = widths[:-1] + widths[1:]
    return jnp.where(both > 0, widths[1:] / jnp.where(both > 0, both, 1), 0.5)


def _powers(u: Array) -> tuple[Array, Array]:
    """What multiplies a cell's slope and its bend."""
    inside = jnp.clip(u, 0, 1)
    return u, inside * (2 * u - inside)


def _tamed(points: Array, basis: Array, targets: Array) -> Array:
    """Control points held near the targets around them.

    One that the states barely touch, as beside a barrier, can come out huge. Paths would meet it too seldom for any
    sample to show that error.
    """
    counts = basis.sum(axis=1)[None]
    means, seen = product(targets, basis.T) / jnp.maximum(counts, 1e-6), counts > 1e-3

    def largest(x: Array) -> tuple[Array, Array]:
        x = jnp.where(seen, x, -jnp.inf)
        near = lax.reduce_window(x.reshape(-1, CELLS + 2), -np.inf, lax.max, (1, 5), (1, 1), "SAME")
        return near.reshape(x.shape), x.max(axis=1, keepdims=True)

    (high, highest), (low, lowest) = largest(means), (-x for x in largest(-means))
    known, room = high >= low, _OVERSHOOT * (high - low)
    return (
        jnp.clip(
            points, jnp.where(known, low - room, lowest), jnp.where(known, high + room, highest)
        )
        + 0 * means
    )


@dataclasses.dataclass(frozen=True)
class Spline:
    """An architecture. Its inputs are the number, and the index of the curve. A row is knots, then control points."""

    leaf: int  # Of the state, which holds the number.
    flags: tuple[int, ...]
    outputs: tuple[int, ...] = ()

    inputs = 2

    @property
    def terms(self) -> int:
        return 2 ** len(self.flags) * (CELLS + 2)

    @property
    def row_size(self) -> int:
        return CELLS + 1 + math.prod(self.outputs) * self.terms

    @property
    def work(self) -> float:
        return 100 + 30 * math.prod(self.outputs)

    @property
    def widest(self) -> int:
        return 4 * math.prod(self.outputs)

    def function(self, row: Array) -> Callable[[Array], Array]:
        knots, points = row[: CELLS + 1], row[CELLS + 1 :].reshape(*self.outputs, -1, CELLS + 2)
        shares = lax.broadcast_to_rank(_shares(knots), points.ndim)
        ends = points[..., 1:] + shares * (points[..., :-1] - points[..., 1:])
        rise, fall = points[..., 1:-1] - ends[..., :-1], ends[..., 1:] - points[..., 1:-1]
        tables = [x.reshape(*self.outputs, -1) for x in (ends[..., :-1], 2 * rise, fall - rise)]

        def evaluated(x: Array) -> Array:
            cell, u = _located(knots, x[0])
            cell += CELLS * x[1].astype(jnp.int32) if self.flags else 0
            level, slope, bend = (_taken(table, cell) for table in tables)
            first, second = (lax.broadcast_to_rank(power, level.ndim) for power in _powers(u))
            return level + slope * first + bend * second

        return evaluated

    def basis(self, row: Array, x: Array) -> Array:
        """The functions `[terms, paths]` that the output is linear in."""
        cell, u = _located(row[: CELLS + 1], x[0])
        (first, second), shares = _powers(u), _shares(row[: CELLS + 1])
        before, after = (
            _taken(shares, cell) * (1 - 2 * first + second),
            (1 - _taken(shares, cell + 1)) * second,
        )
        lag = jnp.arange(self.terms)[:, None] - (cell + (CELLS + 2) * x[1].astype(jnp.int32))[None]
        return jnp.select(
            [lag == 0, lag == 1, lag == 2],
            [before[None], (1 - before - after)[None], after[None]],
            0,
        )

    def emphasis(self, basis: Array, y: Array, plain: Array) -> Array:
        """The weight of each state. Every cell counts alike, and errors count relative to the values around them."""
        size = jnp.abs(y).reshape(-1, y.shape[-1]).max(axis=0)
        usual, counts = (size * plain).sum(), jnp.maximum(basis.sum(axis=1), 1e-6)
        local = 1 + product(basis, size / jnp.where(usual > 0, usual, 1)) / counts
        return 1 / (product(counts, basis) * product(local, basis) ** 2)

    def fitted(self, x: Array, y: Array, plain: Array) -> Array:
        """The row that predicts `y`. `plain` weighs the states whose noise was left as it is."""
        knots = _knots(x[0])
        basis, targets = self.basis(knots, x), y.reshape(-1, y.shape[-1])
        weighted = basis * self.emphasis(basis, y, plain)[None]
        bands = [(weighted[: self.terms - lag] * basis[lag:]).sum(axis=1) for lag in range(3)]
        mass = jnp.where(bands[0] > 0, bands[0], jnp.inf)
        ties = jnp.minimum(mass[:-1], mass[1:])
        ties = (
            _STIFFNESS
            * jnp.where(ties < jnp.inf, ties, mass.min())
            * (np.arange(1, self.terms) % (CELLS + 2) > 0)
        )
        diagonal = bands[0] + jnp.pad(ties, (0, 1)) + jnp.pad(ties, (1, 0))
        diagonal *= 1 + 1e-5
        upper = jnp.diag(bands[1] - ties, 1) + jnp.diag(bands[2], 2)
        gain = lax.rsqrt(jnp.maximum(diagonal, 1e-36))
        factor = jnp.linalg.cholesky(
            gain[:, None] * (upper + upper.T) * gain[None] + jnp.eye(self.terms)
        )

        def refined(
            points: Array, _: Any
        ) -> tuple[Array, None]:  # Each turn undoes most of the stiffness's bias.
            residual = product(weighted, (targets - product(points, basis)).T)
            return points + (gain[:, None] * solved(factor, gain[:, None] * residual)).T, None

        points = jax.lax.scan(refined, jnp.zeros((len(targets), self.terms)), length=2)[0]
        return jnp.concatenate([knots, _tamed(points, basis, targets).reshape(-1)])
