"""One date of a fit. A network is standardised, takes optimizer steps, and is finished by least squares."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxos.fitting.network import Network, combined, product, solved
from jaxos.fitting.spline import Spline
from jaxos.fitting.value_function import Approximator

_RIDGE = 3e-6


@functools.cache
def default_optimizer() -> Any:
    import optax  # Slow to import, and a spline needs none.

    return optax.adam(1e-2, b2=0.99)


class Descent(NamedTuple):
    """A run of an optax optimizer, whose steps are ramped up and then down."""

    optimizer: Any
    batch: int
    updates: Any

    def run(self, loss: Callable[..., Array], weights: Array, *data: Array) -> Array:
        """Lower `loss(weights, *batches of data)`. The last axis of `data` is in random order already."""
        import optax

        optimizer, updates = (
            optax.with_extra_args_support(self.optimizer or default_optimizer()),
            self.updates,
        )
        memory, size, count = (
            optimizer.init(weights),
            min(self.batch, data[0].shape[-1]),
            data[0].shape[-1],
        )
        paired, share = isinstance(memory, optax.LookaheadState), 1 / jnp.maximum(updates, 1)

        def update(i: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            weights, memory = carry
            first = lax.rem(jnp.int32(i) * (size + 16), np.int32(count - size + 1))
            batch = [
                lax.dynamic_slice_in_dim(a, first, size, a.ndim - 1, allow_negative_indices=False)
                for a in data
            ]

            def here(weights: Array) -> Array:
                return loss(weights, *batch)

            value, grad = jax.value_and_grad(here)(weights.fast if paired else weights)
            extra = (
                {"obj_fn": here}
                if _wants_objective(memory)
                else {"value": value, "grad": grad, "value_fn": here}
            )
            change, memory = optimizer.update(grad, memory, weights, **extra)
            rate = jnp.minimum((i + 1) * 10, (updates - i) * (1 / 0.9)) * share
            return jax.tree.map(lambda w, d: w + rate.astype(d.dtype) * d, weights, change), memory

        start = optax.LookaheadParams(weights, weights) if paired else weights
        found = lax.fori_loop(0, updates, update, (start, memory))[0]
        return found.slow if paired else found


def _wants_objective(memory: Any) -> bool:
    """Whether an optimizer estimates curvature, as sophia does."""
    return any(
        "hessian" in jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(memory)
    )


def units(x: Array) -> tuple[Array, Array]:
    """The mean and the standard deviation along the last axis. Mere rounding counts as no deviation."""
    offsets = x - x[..., :1]
    size = jnp.abs(offsets).max(axis=-1)
    size = jnp.where(size > 0, size, 1)
    unit = offsets / size[..., None]  # Squares of the raw values could overflow or vanish.
    centre, deviation = x[..., 0] + size * unit.mean(axis=-1), size * unit.std(axis=-1)
    # A few outliers must not become inputs in the hundreds.
    deviation = jnp.where(deviation > 0, jnp.maximum(deviation, size / 16), deviation)
    return centre, jnp.where(
        deviation <= jnp.finfo(x.dtype).eps * jnp.abs(centre) / 4, 0, deviation
    )


def _ridged(gram: Array) -> Array:
    return gram + jnp.eye(len(gram), dtype=gram.dtype) * _RIDGE * (gram + len(gram) / 8)


def _polish(network: Network, weights: Array, x: Array, y: Array) -> Array:
    """`weights` with the last layer corrected by ridge regression on what they leave unexplained."""
    parts, count = network.unpack(weights), x.shape[1]
    basis = network.terms_at(parts, x)
    residual = (y - combined(parts[-1], basis)).reshape(-1, count)
    factor = lax.linalg.cholesky(_ridged(product(basis, basis.T) / count), symmetrize_input=False)
    correction = solved(factor, product(basis, residual.T) / count).T.reshape(-1)
    # Rounding can break the factorisation. Its result is then all NaN, and the optimizer's last layer stays.
    return weights + jnp.pad(jnp.nan_to_num(correction), (len(weights) - len(correction), 0))


def regress(
    approximator: Approximator,
    descent: Descent | None,
    start: Array,
    x: Array,
    y: Array,
    offset: Array,
    plain: Array,
) -> Array:
    """The row and the centre that predict `offset + y` from `x`. A network goes on from the row `start`."""
    y, offset = y.reshape(math.prod(approximator.outputs), -1), offset.reshape(-1)
    if isinstance(approximator, Spline):
        stored = offset + product(y, plain)
        row = approximator.fitted(x, y - (stored - offset)[:, None], plain)
        return jnp.concatenate([row, stored + 0 * x.sum(axis=0).min()])
    rows, inputs = jnp.concatenate([x, y]), len(x)
    centre, scale = units(rows)
    gain, stored = jnp.where(scale > 0, 1 / scale, 0), offset + centre[inputs:]
    data = (rows - centre[:, None]) * gain[:, None]
    rounded_off = (stored - offset) - centre[
        inputs:
    ]  # What `stored` cannot hold, the network learns.
    x, y = (
        data[:inputs],
        (data[inputs:] - (rounded_off * gain[inputs:])[:, None]).reshape(*approximator.outputs, -1),
    )

    def loss(weights: Array, x: Array, y: Array) -> Array:
        return jnp.mean((approximator.apply(approximator.unpack(weights), x) - y) ** 2)

    weights = start[: approximator.size]
    weights = _polish(approximator, descent.run(loss, weights, x, y) if descent else weights, x, y)
    return jnp.concatenate([weights, centre[:inputs], gain[:inputs], scale[inputs:], stored])


def policy_step(
    approximator: Approximator, row: Array, x: Array, y: Array, onward: Array, plain: Array
) -> Array:
    """With no last date: the targets `y` as they will be once the present rule has been followed for ever.

    `onward` is the discounted mean of the basis at the next state, where the rule goes on there. Plain regression
    would take about 1 / (1 - discount) rounds to get as far.
    """
    basis, residual = approximator.basis(row, x), y - approximator.function(row)(x)
    weighted = basis * approximator.emphasis(basis, y, plain)[None]
    gain = lax.rsqrt(jnp.maximum((weighted * basis).sum(axis=1), 1e-30))[:, None]
    system = product(gain * weighted, (gain * (basis - onward)).T) + 10 * _RIDGE * jnp.eye(
        len(basis)
    )
    change = jnp.linalg.solve(system, product(gain * weighted, residual))
    return y + jnp.nan_to_num(product(change, gain * onward), posinf=0, neginf=0)
