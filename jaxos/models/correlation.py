"""The correlation of assets: one number for every pair, or a matrix that may be singular."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxos import checks
from jaxos.models import arguments
from jaxos.models.arguments import CORRELATION, Domain, Numbers
from jaxos.models.grid import matmul
from jaxos.models.parameters import Parameters, Params

_FLOAT64_ERROR = 1e-9
_FLOAT32_ERROR = 1e-6
_EIGENVALUE_ERROR = 1e-5


def declare_correlation(params: Parameters, value: Numbers, dim: int) -> None:
    """Check `value`, and keep it as `params["correlation"]`."""
    checked = arguments.array("correlation", value, Domain(-1 - _FLOAT64_ERROR, 1 + _FLOAT64_ERROR))
    domain = CORRELATION
    if np.ndim(checked):
        check_matrix(dim, {"correlation": checked})
    elif dim > 1:
        domain = Domain(-1 / (dim - 1), 1)
        if not checks.is_traced(checked) and checked < domain.least - _FLOAT64_ERROR:
            raise ValueError(
                f"A correlation of {checked:g} between all of {dim} assets is not positive "
                f"semidefinite. The least possible is {domain.least:.4g}."
            )
    if not checks.is_traced(checked):
        # What rounding left just outside the range is moved onto its end.
        checked = arguments.array("correlation", np.clip(checked, domain.least, domain.most))
    params.keep("correlation", checked, domain)


def check_matrix(dim: int, p: Params) -> None:
    """Refuse a `p["correlation"]` that is not a matrix of correlations."""
    matrix = arguments.semidefinite("correlation", p["correlation"], dim)
    if not checks.is_traced(matrix) and np.abs(np.diag(matrix) - 1).max() > _FLOAT32_ERROR:
        raise ValueError(f"correlation must have ones on its diagonal, but has {np.diag(matrix)}.")


def _spectrum(matrix: Float[Array, "dim dim"]) -> tuple[Array, Array]:
    """The square roots of the eigenvalues, and the eigenvectors.

    An eigenvalue that rounding cannot explain stays negative, so that its root is NaN.
    """
    values, vectors = jnp.linalg.eigh(matrix)
    noise = 4 * jnp.finfo(values.dtype).eps * len(values) ** 0.5 * values[-1]
    negligible = jnp.abs(values) <= noise
    mended = jnp.where(values > -_EIGENVALUE_ERROR, jnp.abs(values), values)
    return jnp.sqrt(jnp.where(negligible, 0, mended)), vectors


@jax.custom_jvp
def _root(matrix: Float[Array, "dim dim"]) -> Float[Array, "dim dim"]:
    """The symmetric square root. Unlike Cholesky's, it exists for a singular matrix."""
    roots, vectors = _spectrum(matrix)
    return matmul(vectors * roots[None], vectors.T)


@_root.defjvp
def _root_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The derivative of `eigh` fails at repeated eigenvalues, and this one does not.
    (matrix,) = primals
    (change,) = tangents
    roots, vectors = _spectrum(matrix)
    in_eigenbasis = matmul(vectors.T, matmul((change + change.T) / 2, vectors))
    root = _root(matrix)
    scaled = in_eigenbasis / (roots[:, None] + roots[None])
    return root, matmul(vectors, matmul(scaled, vectors.T))


def correlated(z: Float[Array, "dim times"], correlation: Array) -> Float[Array, "dim times"]:
    """Independent normals as correlated ones."""
    if correlation.ndim:
        return matmul(_root(correlation), z)
    # With one number for every pair there are two eigenvalues: that of the assets' mean, and that
    # of every direction across it.
    dim = len(z)
    of_mean = 1 + (dim - 1) * correlation
    own = jnp.sqrt(1 - correlation)
    # Rounding may leave the first just below 0. Any further below, its root is NaN.
    common = jnp.sqrt(jnp.maximum(of_mean, jnp.minimum(of_mean + _FLOAT32_ERROR, 0)))
    return own * z + (common - own) / dim * z.sum(axis=0, keepdims=True)
