"""Products and solves that keep all their bits on every platform."""

from jax import lax
from jaxtyping import Array, Float, Int

RIDGE = 3e-6
"""Relative to the diagonal of a Gram matrix: about the least that float32 can factorise."""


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


def cholesky_solve(
    factor: Float[Array, "terms terms"], right: Float[Array, "terms columns"]
) -> Float[Array, "terms columns"]:
    """The solution of a linear system, from the lower Cholesky `factor` of its matrix."""
    halfway = lax.linalg.triangular_solve(factor, right, left_side=True, lower=True)
    return lax.linalg.triangular_solve(
        factor, halfway, left_side=True, lower=True, transpose_a=True
    )


def look_up(table: Array, index: Int[Array, " paths"]) -> Array:
    """`table[..., index]` without the checks of the bounds, which would slow it."""
    return table.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)
