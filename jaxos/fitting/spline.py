"""A quadratic spline for one date's continuation value, where the state is one number.

Its knots follow the quantiles of the states, and it goes on straight beyond them. It is fitted by
least squares, so it has no optimizer's noise to add up over many dates. Flags in the state, such as
whether a barrier was hit, select one of several curves.
"""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxos.aliases import Date, Tree
from jaxos.fitting.approximator import (
    Approximator,
    Effort,
    Exploration,
    Fitted,
    Predict,
    Regression,
)
from jaxos.fitting.descent import Descent
from jaxos.fitting.linear_algebra import cholesky_solve, product
from jaxos.fitting.state_summary import is_oracle, present_leaves, present_shapes
from jaxos.fitting.states import BLOCK, PLAIN
from jaxos.kinds.registry import kind_of
from jaxos.problem.laws import NUMBER
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.inner_samples import POINTS
from jaxos.tracing.path import OnePath

CELLS = 128  # Between the knots. It gives saved rows their meaning.
_KNOTS = CELLS + 1
_CONTROLS = CELLS + 2  # The control points of one curve. Each cell is shaped by three of them.
_MOST_FLAGS = 2

_EVEN = np.linspace(0, 1, _KNOTS)
_QUANTILES = 0.85 * (1 - np.cos(np.pi * _EVEN)) / 2 + 0.15 * _EVEN  # Finer in the tails.
_MIDDLE_CELLS = 16  # Their mean width is the usual one.
_NARROWEST = 0.1  # The least width of a cell, as a share of the usual one.
_OVERSHOOT = 1.0  # How far a control point may lie outside the means around it, in their ranges.
_NEIGHBOURHOOD = 5  # How many control points count as around one.
_STIFFNESS = 1e-4  # It decides the curve only where there are too few states to.
_REFINEMENTS = 2  # Each solve for the residuals undoes most of the bias of the stiffness.

_Knots = Float[Array, " knots"]
_Basis = Float[Array, "terms paths"]


class _Place(NamedTuple):
    cell: Int[Array, " paths"]
    fraction: Float[Array, " paths"]  # From 0 to 1 across the cell, or beyond in the outermost two.

    @property
    def square(self) -> Float[Array, " paths"]:
        """The square of `fraction` within the cell. Outside, it goes on along its tangent."""
        inside = jnp.clip(self.fraction, 0, 1)
        return inside * (2 * self.fraction - inside)


def _look_up(table: Array, index: Int[Array, " paths"]) -> Array:
    """`table[..., index]` without the checks of the bounds, which would slow it."""
    return table.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _choose_knots(x: Float[Array, " paths"]) -> _Knots:
    """At the quantiles of the distinct values of `x`."""
    x = jnp.sort(x)
    ranks = jnp.cumsum(jnp.diff(x, prepend=x[:1]) > 0)
    wanted = ranks[-1] * jnp.asarray(_QUANTILES, x.dtype)
    neighbours = jnp.stack([jnp.floor(wanted), jnp.ceil(wanted)]).astype(ranks.dtype)
    below, above = x[jnp.searchsorted(ranks, neighbours)]
    knots = jnp.minimum(below + (wanted - jnp.floor(wanted)) * (above - below), above)

    # States pile up at the end of a bounded range, and cells as narrow as that would turn noise
    # into steep slopes. So the knots are blended with evenly spaced ones.
    middle = knots[(CELLS + _MIDDLE_CELLS) // 2] - knots[(CELLS - _MIDDLE_CELLS) // 2]
    usual_width = middle / _MIDDLE_CELLS
    span = knots[-1] - knots[0]
    blend = jnp.minimum(_NARROWEST * usual_width * CELLS / jnp.where(span > 0, span, 1), 1)
    return knots + blend * (knots[0] + span * jnp.asarray(_EVEN, x.dtype) - knots)


def _locate(knots: _Knots, x: Float[Array, " paths"]) -> _Place:
    """By bisection."""

    def halve(i: Int[Array, ""], cell: Int[Array, " paths"]) -> Int[Array, " paths"]:
        above = cell + (CELLS // 2 >> i).astype(cell.dtype)
        return jnp.where(x >= _look_up(knots, above), above, cell)

    cell = lax.fori_loop(0, CELLS.bit_length() - 1, halve, jnp.zeros(x.shape, jnp.int32))
    widths = jnp.diff(knots)
    gains = jnp.where(widths > jnp.finfo(x.dtype).tiny, 1 / widths, 0)
    return _Place(cell, (x - _look_up(knots, cell)) * _look_up(gains, cell))


def _left_shares(knots: _Knots) -> _Knots:
    """The value at a knot is a mean of two control points. This is the share of the left one."""
    widths = jnp.pad(jnp.diff(knots), 1)
    both = widths[:-1] + widths[1:]
    return jnp.where(both > 0, widths[1:] / jnp.where(both > 0, both, 1), 0.5)


def _largest(means: Float[Array, "outputs terms"], seen: Bool[Array, "1 terms"]) -> list[Array]:
    """Of the `means` that are `seen`: the largest around each control point, and the largest."""
    means = jnp.where(seen, means, -jnp.inf)
    curves = means.reshape(-1, _CONTROLS)
    around = lax.reduce_window(curves, -np.inf, lax.max, (1, _NEIGHBOURHOOD), (1, 1), "SAME")
    return [around.reshape(means.shape), means.max(axis=1, keepdims=True)]


def _clip_to_targets(
    controls: Float[Array, "outputs terms"], basis: _Basis, targets: Float[Array, "outputs paths"]
) -> Float[Array, "outputs terms"]:
    """Control points held near the targets around them.

    One that the states barely touch, as beside a barrier, can come out huge. Paths would meet it
    too seldom for any sample to show that error.
    """
    counts = basis.sum(axis=1)[None]
    means = product(targets, basis.T) / jnp.maximum(counts, 1e-6)
    seen = counts > 1e-3
    high, highest = _largest(means, seen)
    low, lowest = (-extreme for extreme in _largest(-means, seen))
    any_around = high >= low
    room = _OVERSHOOT * (high - low)
    least = jnp.where(any_around, low - room, lowest)
    most = jnp.where(any_around, high + room, highest)
    return faults.carry_nan(jnp.clip(controls, least, most), means)


def _least_squares(
    basis: _Basis, weights: Float[Array, " paths"], targets: Float[Array, "outputs paths"]
) -> Float[Array, "outputs terms"]:
    """The control points that fit `targets`, with weak springs between neighbours on a curve."""
    terms = len(basis)
    weighted = basis * weights[None]
    # Each path touches three neighbouring terms, so the Gram matrix has only these diagonals.
    main, first, second = ((weighted[: terms - lag] * basis[lag:]).sum(axis=1) for lag in range(3))
    mass = jnp.where(main > 0, main, jnp.inf)
    lighter = jnp.minimum(mass[:-1], mass[1:])
    springs = _STIFFNESS * jnp.where(lighter < jnp.inf, lighter, mass.min())
    springs = jnp.where(np.arange(1, terms) % _CONTROLS > 0, springs, 0)  # None joins two curves.
    diagonal = (main + jnp.pad(springs, (0, 1)) + jnp.pad(springs, (1, 0))) * (1 + 1e-5)
    upper = jnp.diag(first - springs, 1) + jnp.diag(second, 2)
    # Scaled to a unit diagonal, the matrix can be factorised in float32.
    gain = lax.rsqrt(jnp.maximum(diagonal, 1e-36))
    factor = jnp.linalg.cholesky(gain[:, None] * (upper + upper.T) * gain[None] + jnp.eye(terms))

    def refine(controls: Array, _: None) -> tuple[Array, None]:
        residual = product(weighted, (targets - product(controls, basis)).T)
        correction = gain[:, None] * cholesky_solve(factor, gain[:, None] * residual)
        return controls + correction.T, None

    controls, _ = lax.scan(refine, jnp.zeros((len(targets), terms)), length=_REFINEMENTS)
    return controls


@dataclasses.dataclass(frozen=True)
class Spline(Approximator):
    """Its inputs are the number and the index of the curve. A row is knots, then control points."""

    leaf: int  # Of the state, which holds the number.
    flags: tuple[int, ...]  # The leaves that select the curve.
    outputs: tuple[int, ...] = ()

    name: ClassVar[str] = "spline"
    inputs = 2

    @classmethod
    def for_problem(cls, problem: CheckedProblem) -> "Spline | None":
        """A spline, if all that varies in the state is one number and a few flags."""
        kind = kind_of(problem)
        dtypes = [leaf.dtype for leaf in jax.tree.leaves(problem.facts.state)]
        shapes = present_shapes(problem)
        # A leaf that the noise does not reach is known from the date, where dates are fitted apart.
        varying = [i for i, moving in enumerate(problem.facts.moving) if moving or kind.stationary]
        if not varying or any(math.prod(shapes[i]) != 1 for i in varying):
            return None
        number, *flags = sorted(varying, key=lambda i: dtypes[i] == np.bool_)
        if len(flags) > _MOST_FLAGS or any(dtypes[i] != np.bool_ for i in flags):
            return None
        # An integer that comes with features may be a label, which has no order.
        if dtypes[number].kind in "iu" and problem.given.features is not None:
            return None
        return cls(number, tuple(flags), kind.outputs)

    def sees_enough(self, problem: CheckedProblem) -> bool:
        return not is_oracle(problem)  # Of a whole path, it reads only the present.

    def observe(self, path: OnePath, state: Tree, t: Date) -> list[Float[Array, ""]]:
        leaves = present_leaves(path, state, t)
        curve = jnp.zeros(())
        for bit, flag in enumerate(self.flags):
            curve += jnp.where(leaves[flag].reshape(()), 2.0**bit, 0)
        return [leaves[self.leaf].reshape(()).astype(float), curve]

    def input_rows(
        self, observed: list[Float[Array, "*batch"]], reward: Float[Array, "*batch"]
    ) -> Float[Array, "2 paths"]:
        return jnp.stack([row.reshape(-1) for row in observed])

    @property
    def terms(self) -> int:
        return 2 ** len(self.flags) * _CONTROLS

    @property
    def row_size(self) -> int:
        return _KNOTS + math.prod(self.outputs) * self.terms

    def function(self, row: Float[Array, " row_size"]) -> Predict:
        # Each cell's quadratic is worked out once, so that a value takes three look-ups.
        knots = row[:_KNOTS]
        controls = row[_KNOTS:].reshape(*self.outputs, -1, _CONTROLS)
        shares = lax.broadcast_to_rank(_left_shares(knots), controls.ndim)
        at_knots = controls[..., 1:] + shares * (controls[..., :-1] - controls[..., 1:])
        first_half = controls[..., 1:-1] - at_knots[..., :-1]
        second_half = at_knots[..., 1:] - controls[..., 1:-1]
        coefficients = (at_knots[..., :-1], 2 * first_half, second_half - first_half)
        tables = [table.reshape(*self.outputs, -1) for table in coefficients]

        def predict(inputs: Float[Array, "2 paths"]) -> Float[Array, "*outputs paths"]:
            number, curve = inputs[0], inputs[1]
            place = _locate(knots, number)
            cell = place.cell + CELLS * curve.astype(jnp.int32) if self.flags else place.cell
            level, slope, bend = (_look_up(table, cell) for table in tables)
            fraction = lax.broadcast_to_rank(place.fraction, level.ndim)
            return level + slope * fraction + bend * lax.broadcast_to_rank(place.square, level.ndim)

        return predict

    def basis(self, row: Float[Array, " row_size"], inputs: Float[Array, "2 paths"]) -> _Basis:
        knots = row[:_KNOTS]
        number, curve = inputs[0], inputs[1]
        place = _locate(knots, number)
        shares = _left_shares(knots)
        square = place.square
        left = _look_up(shares, place.cell) * (1 - 2 * place.fraction + square)
        right = (1 - _look_up(shares, place.cell + 1)) * square
        leftmost = place.cell + _CONTROLS * curve.astype(jnp.int32)
        lag = jnp.arange(self.terms)[:, None] - leftmost[None]
        values = [left[None], (1 - left - right)[None], right[None]]
        return jnp.select([lag == 0, lag == 1, lag == 2], values, 0)

    def path_weights(
        self, basis: _Basis, targets: Float[Array, "*outputs paths"], plain: Float[Array, " paths"]
    ) -> Float[Array, " paths"]:
        """Every cell counts alike, and errors count relative to the values around them."""
        size = jnp.abs(targets).reshape(-1, targets.shape[-1]).max(axis=0)
        usual_size = (size * plain).sum()
        counts = jnp.maximum(basis.sum(axis=1), 1e-6)
        local_size = 1 + product(basis, size / jnp.where(usual_size > 0, usual_size, 1)) / counts
        return 1 / (product(counts, basis) * product(local_size, basis) ** 2)

    def regress(
        self, data: Regression, start: Float[Array, " row_size"], descent: Descent | None
    ) -> Fitted:
        centre = data.offset + product(data.targets, data.plain)
        targets = data.targets - (centre - data.offset)[:, None]
        knots = _choose_knots(data.inputs[0])
        basis = self.basis(knots, data.inputs)
        controls = _least_squares(basis, self.path_weights(basis, targets, data.plain), targets)
        controls = _clip_to_targets(controls, basis, targets)
        row = jnp.concatenate([knots, controls.reshape(-1)])
        return Fitted(row, faults.carry_nan(centre, data.inputs.sum(axis=0).min()))

    def exploration(self, problem: CheckedProblem) -> Exploration | None:
        """A spline has knots to spare for the tails, so most of its paths are sent there."""
        if NUMBER not in problem.facts.roles:
            return None
        plain = np.ones(PLAIN)
        if kind_of(problem).stationary:
            wider = np.geomspace(1.1, 2, BLOCK - PLAIN)
            return Exploration(factor=np.concatenate([plain, wider]), shift=np.zeros(BLOCK))
        shifts = np.array([-8, -5.5, -3, 3, 5.5, 8])
        wider = np.geomspace(1.3, 3.5, BLOCK - PLAIN - len(shifts))
        return Exploration(
            factor=np.concatenate([plain, wider, np.full(len(shifts), 1.4)]),
            shift=np.pad(shifts, (BLOCK - len(shifts), 0)),
        )

    @property
    def work(self) -> float:
        return 100 + 30 * math.prod(self.outputs)  # The bisection, and the look-ups of each output.

    @property
    def regression_work(self) -> float:
        return self.terms * (20 + sum(self.outputs))

    @property
    def widest(self) -> int:
        return 4 * math.prod(self.outputs)

    def efforts(self, problem: CheckedProblem) -> list[Effort]:
        paths = 1024 * 2 ** len(self.flags)
        if kind_of(problem).stationary:  # One fit serves every date, and its error compounds.
            paths *= 4
        return [
            Effort(paths, updates=0, rounds=1),
            Effort(paths, updates=0, rounds=4),
            Effort(4 * paths, updates=0, rounds=16),
        ]

    def inner_points(self, problem: CheckedProblem) -> int:
        """On a single random number, its inner means are nearly exact with half as many."""
        return POINTS // 2 if problem.facts.roles == NUMBER else POINTS

    def curvature_samples(self, problem: CheckedProblem) -> int:
        return 2 * POINTS if kind_of(problem).stationary else 8 * POINTS
