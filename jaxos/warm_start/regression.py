"""One date of a fit: standardise, take optimizer steps, and finish with least squares."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxos.warm_start.network import Network, product
from jaxos.warm_start.values import Row

BATCH = 256
_RIDGE = 3e-6


@functools.cache
def default_optimizer() -> optax.GradientTransformation:
    return optax.adam(1e-2, b2=0.99)


def _units(x: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation along the last axis. Mere rounding counts as no deviation."""
    offsets = x - x[..., :1]
    size = jnp.abs(offsets).max(axis=-1)
    size = jnp.where(size > 0, size, 1)
    unit = offsets / size[..., None]  # Squares of the raw values could overflow or vanish.
    centre, deviation = x[..., 0] + size * unit.mean(axis=-1), size * unit.std(axis=-1)
    # A few outliers must not become inputs in the hundreds.
    deviation = jnp.where(deviation > 0, jnp.maximum(deviation, size / 16), deviation)
    return centre, jnp.where(deviation <= jnp.finfo(x.dtype).eps * jnp.abs(centre) / 4, 0, deviation)


def _polish(network: Network, weights: Array, x: Array, y: Array) -> Array:
    """`weights` with the last layer corrected by ridge regression on what they leave unexplained."""
    basis = network.basis(network.unpack(weights), x)
    residual = y - product(weights[-network.terms :], basis)
    gram = product(basis, basis.T) / len(y)
    gram += np.eye(len(gram), dtype=gram.dtype) * _RIDGE * (gram + len(gram) / 8)
    factor, correction = lax.linalg.cholesky(gram, symmetrize_input=False), product(basis, residual[:, None]) / len(y)
    for transposed in (False, True):
        correction = lax.linalg.triangular_solve(factor, correction, left_side=True, lower=True, transpose_a=transposed)
    # Rounding can break the factorisation. Its result is then all NaN, and the optimizer's last layer stays.
    return weights + jnp.pad(jnp.nan_to_num(correction[:, 0]), (len(weights) - network.terms, 0))


def regress(network: Network, optimizer: Any, weights: Array, rows: Array, offset: Array, updates: Array) -> Row:
    """What predicts `offset` plus the last of `rows` from the others, starting from `weights`."""
    centre, scale = _units(rows)
    gain, stored = jnp.where(scale > 0, 1 / scale, 0), offset + centre[-1]
    data = (rows - centre[:, None]) * gain[:, None]
    rounded_off = (stored - offset) - centre[-1]  # What `stored` cannot hold, the network learns.
    x, y = data[:-1], data[-1] - rounded_off * gain[-1]
    optimizer = optax.with_extra_args_support(optimizer)

    def update(i: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        weights, memory = carry
        first = lax.rem(i * (BATCH + 16), np.int32(len(y) - BATCH + 1))  # The paths are in random order already.
        xs, ys = (lax.dynamic_slice_in_dim(a, first, BATCH, a.ndim - 1, allow_negative_indices=False) for a in (x, y))

        def loss(weights: Array) -> Array:
            return jnp.mean((network.apply(network.unpack(weights), xs) - ys) ** 2)

        value, grad = jax.value_and_grad(loss)(weights)
        change, memory = optimizer.update(grad, memory, weights, value=value, grad=grad, value_fn=loss)
        rate = jnp.minimum((i + 1) / (0.1 * updates), (updates - i) / (0.9 * updates))
        return weights + rate.astype(change.dtype) * change, memory

    weights, _ = lax.fori_loop(np.int32(0), updates, update, (weights, optimizer.init(weights)))
    return Row(_polish(network, weights, x, y), centre[:-1], gain[:-1], scale[-1], stored)
