"""Products and solves that keep all their bits on every platform.

On a CPU, small systems are solved by plain loops. JAX would take LAPACK from `scipy.linalg`, whose
import is a tenth of a short run. An accelerator is slow in such loops, and keeps its own library.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

RIDGE = 3e-6
"""Relative to the diagonal of a Gram matrix: about the least that float32 can factorise."""

_MOST_ELIMINATED = 200  # With more terms, LAPACK soon repays its import.

_Matrix = Float[Array, "terms terms"]
_Columns = Float[Array, "terms columns"]
_Rows = Float[Array, "columns terms"]
_Bands = Float[Array, "3 terms"]


def product(a: Array, b: Array) -> Array:
    """`a @ b`. By default an accelerator would round the operands."""
    return lax.dot(a, b, precision="highest")


def linear_combination(
    weights: Float[Array, "*outputs terms"], rows: Float[Array, "terms paths"]
) -> Float[Array, "*outputs paths"]:
    """`weights @ rows`. For one output it is a sum, which XLA fuses with what makes `rows`."""
    if weights.ndim > 1:
        return product(weights, rows)
    return (weights[:, None] * rows).sum(axis=0)


def solve_positive(matrix: _Matrix, right: _Columns) -> _Columns:
    """The solution for a positive definite `matrix`, or 0 if rounding has spoiled that."""
    if len(matrix) > _MOST_ELIMINATED:
        solution = _by_cholesky(matrix, right)
    else:
        solution = lax.platform_dependent(matrix, right, cpu=_by_elimination, default=_by_cholesky)
    return jnp.where(jnp.isfinite(solution), solution, 0)


def refine_banded(
    bands: _Bands, residual: Callable[[_Rows], _Columns], start: _Rows, solves: int
) -> _Rows:
    """`start`, moved so many times by the solution of a system whose right side is `residual`.

    The matrix is positive definite, and its entry (i, i + k) is `bands[k, i]`.
    """
    return lax.platform_dependent(
        start,
        cpu=functools.partial(_refine_along_bands, bands, residual, solves),
        default=functools.partial(_refine_by_inverse, bands, residual, solves),
    )


def _refine_along_bands(
    bands: _Bands, residual: Callable[[_Rows], _Columns], solves: int, rows: _Rows
) -> _Rows:
    return lax.fori_loop(0, solves, lambda _, x: x + _along_bands(bands, residual(x)).T, rows)


def _refine_by_inverse(
    bands: _Bands, residual: Callable[[_Rows], _Columns], solves: int, rows: _Rows
) -> _Rows:
    """With the inverse of the Cholesky factor, each solve is products, which are not serial."""
    lower = jnp.diag(bands[0]) + jnp.diag(bands[1, :-1], -1) + jnp.diag(bands[2, :-2], -2)
    factor = lax.linalg.cholesky(lower, symmetrize_input=False)
    identity = jnp.eye(len(factor), dtype=factor.dtype)
    half = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
    inverse = product(half.T, half)
    return lax.fori_loop(
        0, solves, lambda _, x: x + product(inverse, residual(x)).T, rows, unroll=True
    )


def _by_cholesky(matrix: _Matrix, right: _Columns) -> _Columns:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    halfway = lax.linalg.triangular_solve(factor, right, left_side=True, lower=True)
    return lax.linalg.triangular_solve(
        factor, halfway, left_side=True, lower=True, transpose_a=True
    )


def _by_elimination(matrix: _Matrix, right: _Columns) -> _Columns:
    """Gauss-Jordan elimination. A positive definite matrix needs no exchange of rows."""
    terms = len(matrix)

    def eliminate(i: Int[Array, ""], system: Array) -> Array:
        row = lax.dynamic_slice_in_dim(system, i, 1, axis=0, allow_negative_indices=False)
        column = lax.dynamic_slice_in_dim(system, i, 1, axis=1, allow_negative_indices=False)
        pivot = lax.dynamic_slice_in_dim(row, i, 1, axis=1, allow_negative_indices=False)
        row = row / jnp.where(pivot > 0, pivot, jnp.nan)
        is_pivot_row = lax.broadcasted_iota(i.dtype, column.shape, 0) == i
        row, column = lax.optimization_barrier((row, column))  # So the update can be in place.
        return jnp.where(is_pivot_row, row, system - column * row)

    return lax.fori_loop(0, terms, eliminate, jnp.concatenate([matrix, right], axis=1))[:, terms:]


def _along_bands(bands: _Bands, right: _Columns) -> _Columns:
    """Gaussian elimination and back substitution, each on a window of three rows.

    Row i of the system holds the entries (i, i), (i, i + 1) and (i, i + 2), and then the right
    side. Two rows of zeros at the end let the last windows be whole.
    """
    terms = len(right)
    system = jnp.pad(jnp.concatenate([bands.T, right], axis=1), ((0, 2), (0, 0)))
    system = lax.fori_loop(0, terms, _eliminate_below, system)
    system = lax.fori_loop(0, terms, lambda i, system: _substitute(terms - 1 - i, system), system)
    return system[:terms, 3:]


def _window(system: Array, i: Int[Array, ""]) -> Array:
    return lax.dynamic_slice_in_dim(system, i, 3, allow_negative_indices=False)


def _is_band(system: Array) -> Bool[np.ndarray, "1 columns"]:
    return np.arange(system.shape[1])[None] < 3


def _eliminate_below(i: Int[Array, ""], system: Array) -> Array:
    """Divide row `i` by its pivot, and take multiples of it off the next two rows."""
    window = _window(system, i)
    row = window[:1]
    scaled = row / row[:, :1]
    multiples = scaled[:, :3].T  # By symmetry, the row's entries are also those below its pivot.
    # The row that is k further down starts k columns later, so the bands move k places to the left.
    moved = jnp.concatenate([jnp.pad(row[:, k:3], ((0, 0), (0, k))) for k in range(3)])
    moved = jnp.pad(moved, ((0, 0), (0, system.shape[1] - 3)))
    reduced = window - multiples * jnp.where(_is_band(system), moved, row)
    is_first = np.arange(3)[:, None] == 0
    return lax.dynamic_update_slice_in_dim(system, jnp.where(is_first, scaled, reduced), i, 0)


def _substitute(i: Int[Array, ""], system: Array) -> Array:
    """Turn the right side of row `i` into its solution. The next two rows have theirs already."""
    row, second, third = jnp.split(_window(system, i), 3)
    solved = row - row[:, 1:2] * second - row[:, 2:3] * third
    return lax.dynamic_update_slice_in_dim(system, jnp.where(_is_band(system), row, solved), i, 0)


def look_up(table: Array, index: Int[Array, " paths"]) -> Array:
    """`table[..., index]` without the checks of the bounds, which would slow it."""
    last = table.ndim - 1
    axes = lax.GatherDimensionNumbers(
        offset_dims=tuple(range(last)), collapsed_slice_dims=(last,), start_index_map=(last,)
    )
    starts = lax.expand_dims(index, [index.ndim])
    return lax.gather(table, starts, axes, (*table.shape[:-1], 1), mode="promise_in_bounds")


def look_up_rows(table: Array, index: Int[Array, " paths"]) -> Array:
    """`table[index]` without the checks of the bounds, which would slow it."""
    axes = lax.GatherDimensionNumbers(
        offset_dims=tuple(range(1, table.ndim)), collapsed_slice_dims=(0,), start_index_map=(0,)
    )
    return lax.gather(table, index[:, None], axes, (1, *table.shape[1:]), mode="promise_in_bounds")
