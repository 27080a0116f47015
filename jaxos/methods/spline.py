"""A quadratic B-spline for one date's continuation value, where the state is one number.

Its knots follow the quantiles of the states, and it goes on straight beyond them. It is fitted by
least squares, so it has no optimizer's noise to add up over many dates. Flags in the state, such as
whether a barrier was hit, select one of several curves.

The knots cut the line into cells. The coefficients of the B-splines are the control points, and
three neighbouring ones shape each cell.
"""

import dataclasses
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxos.aliases import Date, Key, Tree
from jaxos.methods import ladder, ties
from jaxos.methods.linear_algebra import look_up, look_up_rows, product, refine_banded
from jaxos.methods.method import Method, Predict, Regression, Sizes, Unsuitable, found, having
from jaxos.methods.needs import BLOCK, PLAIN, Basis, Exploration, Needs, Work
from jaxos.methods.state_summary import Varying, present_leaves
from jaxos.problem.laws import NUMBER
from jaxos.tracing import faults
from jaxos.tracing.batched import cpu_barrier, expand_to
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.inner_samples import POINTS
from jaxos.tracing.path import OnePath

CELLS = 128  # A power of two, for the bisection. Saved rows depend on it.
_KNOTS = CELLS + 1
_COARSE_CELLS = 16  # A number is placed among this many by comparisons, before the bisection.
_CONTROLS = CELLS + 2  # The control points of one curve.
_MOST_FLAGS = 2

_EVEN = np.linspace(0, 1, _KNOTS)
# The knots' quantiles: a blend of even points and Chebyshev points, which are closer in the tails.
_QUANTILES = 0.85 * (1 - np.cos(np.pi * _EVEN)) / 2 + 0.15 * _EVEN
_MIDDLE_CELLS = 16  # The usual width of a cell is the mean over this many in the middle.
_NARROWEST = 0.1  # The least width of a cell, as a share of the usual one.

_NEIGHBOURHOOD = 5  # A control point is clipped by the mean targets of this many, itself included.
_OVERSHOOT = 1.0  # It may lie outside the range of those means by this multiple of the range.
_SEEN_COUNT = 1e-3  # A B-spline whose sum over the paths is less than this has no mean target.
_LEAST_COUNT = 1e-6  # Keeps a division by that sum finite.

_SMOOTHING = 1e-4  # The penalty on differences of control points. It matters where states are few.
_RIDGE = 1e-5  # Relative to the diagonal of the Gram matrix.
_LEAST_DIAGONAL = 1e-30
_SOLVES = 2  # Each further solve fits the residuals, which undoes most of the penalties' bias.

# From this many modes on, the fit is most of the time of a solve, and the first one takes fewer
# samples. The gap of a store with 400 levels is still a small part of the default target.
_MANY_MODES = 128
_POLICY_ITERATIONS = 40

_Knots = Float[Array, " knots"]
_Inputs = Float[Array, "inputs paths"]
_Basis = Float[Array, "terms paths"]


class _Place(NamedTuple):
    cell: Int[Array, " paths"]
    fraction: Float[Array, " paths"]  # From 0 to 1 across the cell, or beyond in the outermost two.

    @property
    def square(self) -> Float[Array, " paths"]:
        """The square of `fraction` within the cell. Outside, it goes on along its tangent."""
        inside = jnp.clip(self.fraction, 0, 1)
        return inside * (2 * self.fraction - inside)


def _choose_knots(x: Float[Array, " paths"]) -> _Knots:
    """At the quantiles of the distinct values of `x`."""
    x = jnp.sort(x)
    # A second sort takes the repeated values to the end. It compiles sooner than a search by rank.
    is_repeat = x == jnp.pad(x[:-1], (1, 0), constant_values=jnp.nan)
    distinct = jnp.sort(jnp.where(is_repeat, jnp.inf, x))
    last_rank = len(x) - 1 - is_repeat.sum(dtype=x.dtype)
    # A knot's rank is fractional, so the knot lies between the values at two whole ranks.
    wanted = last_rank * jnp.asarray(_QUANTILES, x.dtype)
    neighbours = jnp.stack([jnp.floor(wanted), jnp.ceil(wanted)]).astype(jnp.int32)
    below, above = look_up(distinct, neighbours)
    knots = jnp.minimum(below + (wanted - jnp.floor(wanted)) * (above - below), above)

    # States pile up at the end of a bounded range, and cells as narrow as that would turn noise
    # into steep slopes. So the knots are blended with evenly spaced ones, by a share that
    # alone gives each cell the least width.
    middle = knots[(CELLS + _MIDDLE_CELLS) // 2] - knots[(CELLS - _MIDDLE_CELLS) // 2]
    usual_width = middle / _MIDDLE_CELLS
    span = knots[-1] - knots[0]
    blend = jnp.minimum(_NARROWEST * usual_width * CELLS / jnp.where(span > 0, span, 1), 1)
    even_knots = knots[0] + span * jnp.asarray(_EVEN, x.dtype)
    return knots + blend * (even_knots - knots)


def _cell_of(knots: _Knots, x: Float[Array, " paths"]) -> Int[Array, " paths"]:
    """By comparing `x` with a few evenly picked knots, and then by bisection.

    A comparison with one knot takes many paths at once, where a look-up takes them in turn.
    """
    stride = CELLS // _COARSE_CELLS
    cell = jnp.zeros(x.shape, jnp.int32)
    for above in range(stride, CELLS, stride):
        cell = jnp.where(x >= knots[above], above, cell)
    # In one kernel with the look-ups, the comparisons become branches on a CPU without AVX-512.
    cell = cpu_barrier(cell)
    while stride > 1:
        stride //= 2
        is_above = x >= look_up(knots[stride:], cell)
        cell += stride * is_above.astype(jnp.int32)
    return cpu_barrier(cell)  # XLA would repeat the search for each use of it.


def _inverse_widths(knots: _Knots) -> Float[Array, " cells"]:
    widths = jnp.diff(knots)
    return jnp.where(widths > jnp.finfo(knots.dtype).tiny, 1 / widths, 0)


def _locate(
    knots: _Knots, inverse_widths: Float[Array, " cells"], x: Float[Array, " paths"]
) -> _Place:
    """The cell of each `x`, and how far across the cell it lies."""
    cell = _cell_of(knots, x)
    return _Place(cell, (x - look_up(knots, cell)) * look_up(inverse_widths, cell))


def _left_shares(knots: _Knots) -> _Knots:
    """The value at a knot is a mean of two control points. This is the share of the left one."""
    widths = jnp.pad(jnp.diff(knots), 1)
    both = widths[:-1] + widths[1:]
    return jnp.where(both > 0, widths[1:] / jnp.where(both > 0, both, 1), 0.5)


def _largest(
    means: Float[Array, "outputs terms"], seen: Bool[Array, "1 terms"]
) -> tuple[Float[Array, "outputs terms"], Float[Array, "outputs 1"]]:
    """The largest of the `means` that are `seen`: near each control point, and overall."""
    means = jnp.where(seen, means, -jnp.inf)
    curves = means.reshape(-1, _CONTROLS)
    around = lax.reduce_window(curves, -np.inf, lax.max, (1, _NEIGHBOURHOOD), (1, 1), "SAME")
    return around.reshape(means.shape), means.max(axis=1, keepdims=True)


def _clip_to_targets(
    controls: Float[Array, "outputs terms"], basis: _Basis, targets: Float[Array, "outputs paths"]
) -> Float[Array, "outputs terms"]:
    """Control points held near the targets around them.

    One that the states barely touch, as beside a barrier, can come out huge. Paths would meet it
    too seldom for any sample to show that error.
    """
    counts = basis.sum(axis=1)[None]
    means = product(basis, targets.T).T / jnp.maximum(counts, _LEAST_COUNT)
    seen = counts > _SEEN_COUNT
    local_max, overall_max = _largest(means, seen)
    local_min, overall_min = (-extreme for extreme in _largest(-means, seen))
    any_seen_nearby = local_max >= local_min  # With none, they are -inf and inf.
    margin = _OVERSHOOT * (local_max - local_min)
    lower = jnp.where(any_seen_nearby, local_min - margin, overall_min)
    upper = jnp.where(any_seen_nearby, local_max + margin, overall_max)
    return faults.carry_nan(jnp.clip(controls, lower, upper), means)


def _penalties(gram_diagonal: Float[Array, " terms"]) -> Float[Array, " terms-1"]:
    """The weight on the squared difference of each control point and the next.

    It is relative to the data of the one that has less, so it never outweighs them. A control point
    with no data is left out of that comparison, and just follows its neighbours.
    """
    support = jnp.where(gram_diagonal > 0, gram_diagonal, jnp.inf)
    lesser = jnp.minimum(support[:-1], support[1:])
    penalties = _SMOOTHING * jnp.where(lesser < jnp.inf, lesser, support.min())
    on_one_curve = np.arange(1, len(support)) % _CONTROLS > 0
    return jnp.where(on_one_curve, penalties, 0)


def _least_squares(
    basis: _Basis, weights: Float[Array, " paths"], targets: Float[Array, "outputs paths"]
) -> Float[Array, "outputs terms"]:
    """The control points that fit `targets`, with a small penalty on their differences."""
    terms = len(basis)
    # Each path touches three neighbouring terms, so the Gram matrix has only these diagonals.
    main, first, second = (
        product(basis * jnp.pad(basis[lag:], ((0, lag), (0, 0))), weights) for lag in range(3)
    )
    penalties = jnp.pad(_penalties(main), (0, 1))
    diagonal = (main + penalties + jnp.pad(penalties[:-1], (1, 0))) * (1 + _RIDGE)
    bands = jnp.stack([jnp.maximum(diagonal, _LEAST_DIAGONAL), first - penalties, second])

    @jax.jit  # So it is traced once for all platforms.
    def residual(controls: Float[Array, "outputs terms"]) -> Float[Array, "terms outputs"]:
        return product(basis, (weights[None] * (targets - product(controls, basis))).T)

    return refine_banded(bands, residual, jnp.zeros((len(targets), terms)), _SOLVES)


def _path_weights(
    basis: _Basis, targets: Float[Array, "*outputs paths"], plain: Float[Array, " paths"]
) -> Float[Array, " paths"]:
    """Every cell counts alike, and errors count relative to the values around them."""
    size = jnp.abs(targets).reshape(-1, targets.shape[-1]).max(axis=0)
    usual_size = (size * plain).sum()
    relative_size = size / jnp.where(usual_size > 0, usual_size, 1)
    counts = jnp.maximum(basis.sum(axis=1), _LEAST_COUNT)
    local_size = 1 + (basis * relative_size[None]).sum(axis=1) / counts
    paths_nearby = product(counts, basis)
    size_nearby = product(local_size, basis)
    return 1 / (paths_nearby * size_nearby**2)


def _exploration(problem: CheckedProblem) -> Exploration | None:
    """A spline has knots to spare for the tails, so most of its paths are sent there.

    A block has its plain paths, then paths with ever wider noise. With a last date, it ends
    with paths that are shifted far out on each side.
    """
    if NUMBER not in problem.facts.roles:  # There is no normal or uniform number to change.
        return None
    plain = np.ones(PLAIN)
    if problem.horizon.stationary:
        wider = np.geomspace(1.1, 2, BLOCK - PLAIN)
        return Exploration(factor=np.concatenate([plain, wider]), shift=np.zeros(BLOCK))
    shifts = np.array([-8, -5.5, -3, 3, 5.5, 8])
    wider = np.geomspace(1.3, 3.5, BLOCK - PLAIN - len(shifts))
    return Exploration(
        factor=np.concatenate([plain, wider, np.full(len(shifts), 1.4)]),
        shift=np.pad(shifts, (BLOCK - len(shifts), 0)),
    )


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Spline(Method):
    """A spline with 128 cells, for a state that is one number and up to two flags.

    Attributes:
        paths, inner, bounds_inner: As in `Method`.

    >>> jaxos.methods.Spline(paths=4096)
    Spline(paths=4096)
    """

    leaf: int = found(0)  # Of the state, which holds the number.
    flags: tuple[int, ...] = found(())  # The leaves that select the curve.

    def for_problem(self, problem: CheckedProblem) -> Self:
        varying = Varying.of(problem)
        leaves = (*varying.floats, *varying.integers, *varying.flags)  # The first is the number.
        are_scalars = all(varying.sizes[i] == 1 for i in leaves)
        numbers = len(leaves) - len(varying.flags)
        if not (are_scalars and numbers <= 1 and 1 <= len(leaves) <= 1 + _MOST_FLAGS):
            raise Unsuitable(self, f"it takes one number and up to two flags, and {varying}")
        return having(
            self,
            leaf=leaves[0],
            flags=leaves[1:],
            inputs=min(len(leaves), 2),
            outputs=problem.decisions.outputs,
        )

    def read(self, path: OnePath, state: Tree, t: Date, reward: Float[Array, ""]) -> Tree:
        """The number and, if there are flags, the index of the curve."""
        leaves = present_leaves(path, state, t)
        number = leaves[self.leaf].reshape(()).astype(float)
        if not self.flags:
            return [number]
        curve = jnp.zeros(())
        for bit, flag in enumerate(self.flags):
            curve += jnp.where(leaves[flag].reshape(()), 2.0**bit, 0)
        return [number, curve]

    @property
    def _terms(self) -> int:
        return 2 ** len(self.flags) * _CONTROLS

    def initial(self, key: Key) -> Float[np.ndarray, " row_size"]:
        """One row: the knots, and then the control points."""
        return np.zeros(_KNOTS + math.prod(self.outputs) * self._terms)

    def _curve(self, inputs: _Inputs) -> Int[Array, " paths"] | int:
        return inputs[1].astype(jnp.int32) if self.flags else 0

    def function(self, row: Float[Array, " row_size"]) -> Predict:
        # Each cell's quadratic is worked out once, so that a value takes three look-ups.
        knots = ladder.common(row[:_KNOTS])
        # With the outputs last, one look-up finds those of a cell side by side in memory.
        controls = row[_KNOTS:].reshape(*self.outputs, -1).T.reshape(-1, _CONTROLS, *self.outputs)
        if self.outputs:  # XLA would otherwise turn each of the three tables on its own.
            controls = cpu_barrier(controls)
        shares = expand_to(_left_shares(knots)[None], controls.ndim)
        at_knots = controls[:, 1:] + shares * (controls[:, :-1] - controls[:, 1:])
        # A cell is the Bezier curve of the values at its knots and its middle control point.
        first_rise = controls[:, 1:-1] - at_knots[:, :-1]
        second_rise = at_knots[:, 1:] - controls[:, 1:-1]
        coefficients = (at_knots[:, :-1], 2 * first_rise, second_rise - first_rise)
        tables = [ladder.joined(table.reshape(-1, *self.outputs)) for table in coefficients]
        first_cell = ladder.first_row(CELLS * len(controls))
        inverse_widths = _inverse_widths(knots)

        def predict(inputs: _Inputs) -> Float[Array, "*outputs paths"]:
            # Without the barrier, XLA would repeat the step in each kernel that reads the inputs.
            inputs = cpu_barrier(inputs)
            place = _locate(knots, inverse_widths, inputs[0])
            cell = first_cell + place.cell + CELLS * self._curve(inputs)
            level, slope, bend = (look_up_rows(table, cell) for table in tables)
            fraction = expand_to(place.fraction, level.ndim)
            square = expand_to(place.square, level.ndim)
            return cpu_barrier((level + slope * fraction + bend * square).T)

        return predict

    def _basis(self, row: Float[Array, " row_size"], inputs: _Inputs) -> _Basis:
        """The B-splines, of which three are not 0 on each path. It reads only the row's knots."""
        knots = row[:_KNOTS]
        place = _locate(knots, _inverse_widths(knots), inputs[0])
        shares = _left_shares(knots)
        square = place.square
        left = look_up(shares, place.cell) * (1 - 2 * place.fraction + square)
        right = (1 - look_up(shares, place.cell + 1)) * square
        leftmost = place.cell + _CONTROLS * self._curve(inputs)
        # Without the barrier, XLA would work these out again for each term.
        leftmost, *values = cpu_barrier((leftmost, left, 1 - left - right, right))
        past_leftmost = jnp.arange(self._terms)[:, None] - leftmost[None]
        basis = jnp.zeros(past_leftmost.shape)
        for offset, value in enumerate(values):
            basis = jnp.where(past_leftmost == offset, value[None], basis)
        return basis

    def regress(self, row: Float[Array, " row_size"], data: Regression) -> Array:
        knots = _choose_knots(data.inputs[0])
        basis = self._basis(knots, data.inputs)
        weights = _path_weights(basis, data.targets, data.plain)
        controls = _least_squares(basis, weights, data.targets)
        controls = _clip_to_targets(controls, basis, data.targets)
        if data.hurdles is not None:  # The B-splines sum to 1, so this raises the whole curve.
            controls += ties.raise_for_ties(data, product(controls, basis)[0])
        return jnp.concatenate([knots, controls.reshape(-1)])

    def sizes(self, problem: CheckedProblem) -> list[Sizes]:
        """With flags, the second fit takes more paths in place of more inner samples.

        Few paths may have a flag's value. On a call near its barrier with 256 dates, four times the
        paths left a seventh of the error, and four times the samples nearly all of it.
        """
        paths = 1024 * 2 ** len(self.flags)
        if problem.horizon.stationary:  # One fit serves every date, and its error compounds.
            paths *= 4
        first = {"paths": paths, "inner": 32}
        if math.prod(self.outputs) >= _MANY_MODES and problem.facts.roles == NUMBER:
            first = {"paths": paths // 2, "inner": 8}
        second = {"paths": 4 * paths, "inner": 32} if self.flags else {"paths": paths, "inner": 128}
        return [first, second, {"paths": 4 * paths, "inner": 512}]

    @property
    def work(self) -> Work:
        outputs = math.prod(self.outputs)
        return Work(
            value=100 + 30 * outputs,  # The bisection, and the look-ups of each output.
            regression=self._terms * (20 + sum(self.outputs)),
            widest=4 * outputs,
            held=2 * self._terms,
        )

    def needs(self, problem: CheckedProblem) -> Needs:
        draws_one_number = problem.facts.roles == NUMBER  # There is a letter for each random word.
        return Needs(
            exploration=_exploration(problem),
            basis=Basis(self._terms, self._basis, _POLICY_ITERATIONS, _path_weights),
            points=POINTS // 2 if draws_one_number else POINTS,  # Its means are then nearly exact.
            curvature_inner=2 * POINTS if problem.horizon.stationary else 8 * POINTS,
            # With modes, the cases of a ladder have too little of their work in common to gain.
            common_in_ladders=0 if self.outputs else _KNOTS,
        )
