"""What a step draws from keys, for a whole batch of them. These are rules for `batched`.

JAX's own are loops, which are compiled afresh wherever a step is taken: 0.2 s for a split, and over
1 s for the gamma draw behind its beta, Student, chi-square and Dirichlet laws. These take a fifth
of that or less. Each gives the result with the number `index` from each of `keys`.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array, Bool, Float, UInt32

from jaxos.aliases import AnyArray, Batch
from jaxos.sampling import quantiles, streams
from jaxos.tracing.jaxprs import dtype_of, shape_of

_Keys = UInt32[Array, "2 *batch"]
_Words = UInt32[Array, "*batch"]
_Numbers = Float[Array, "*batch"]
_Attempts = tuple[UInt32[Array, ""], Bool[Array, "*batch"], _Numbers]


def _split(keys: _Keys, index: _Words, **params: object) -> Array:
    return streams.typed(streams.pair(keys, np.uint32(0), index))


def _bits(keys: _Keys, index: _Words, **params: object) -> _Words:
    first, second = streams.pair(keys, np.uint32(0), index)
    return first ^ second


def _gamma(
    keys: _Keys, index: _Words, shape: _Numbers, *, log_space: bool, **params: object
) -> Array:
    """It has the law of JAX's, and other numbers."""
    drawn = _log_gamma(keys, index, shape)
    return drawn if log_space else jnp.exp(drawn)


@jax.custom_jvp
def _log_gamma(keys: _Keys, index: _Words, shape: _Numbers) -> _Numbers:
    """By the rejection method of Marsaglia and Tsang (2000), in one loop for the whole batch."""
    is_small = shape < 1  # It is then a draw for shape + 1, times a uniform to the power 1 / shape.
    d = jnp.where(is_small, shape + 1, shape) - 1 / 3

    def attempt(so_far: _Attempts) -> _Attempts:
        count, is_open, drawn = so_far
        first, second = streams.pair(keys, ~count, index)  # No split has these counters.
        z = quantiles.normal(first)
        x = z * lax.rsqrt(9 * d)
        log_cube = 3 * jnp.log1p(x)
        log_chance = z * z / 2 + d * (log_cube - x * (3 + x * (3 + x)))
        # Where the draw is accepted, this is the logarithm of a fresh uniform number.
        excess = jnp.log(quantiles.unit(second)) - log_chance
        proposed = jnp.log(d) + log_cube + jnp.where(is_small, excess / shape, 0)
        is_rejected = (x <= -1) | (excess >= 0)  # A shape that is NaN ends the loop at once.
        return count + 1, is_open & is_rejected, jnp.where(is_open, proposed, drawn)

    start = (jnp.uint32(0), jnp.ones(shape.shape, bool), jnp.zeros_like(shape))
    return lax.while_loop(lambda so_far: so_far[1].any(), attempt, start)[2]


@_log_gamma.defjvp
def _derivative(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """That of the quantile, as in JAX."""
    drawn = _log_gamma(*primals)
    number = jnp.maximum(jnp.exp(drawn), jnp.finfo(drawn.dtype).tiny)
    return drawn, tangents[-1] * lax.random_gamma_grad(primals[-1], number) / number


_RULES: dict[str, Callable[..., Array]] = {
    "random_split": _split,
    "random_bits": _bits,
    "random_gamma": _gamma,
}


def has_rule(equation: JaxprEqn) -> bool:
    if equation.primitive.name not in _RULES or equation.params.get("bit_width", 32) != 32:
        return False
    is_threefry = (
        dtype_of(equation.invars[0]) == jax.eval_shape(streams.typed, np.zeros(2, np.uint32)).dtype
    )
    return is_threefry and jax.config.jax_threefry_partitionable


def draw(equation: JaxprEqn, operands: Sequence[AnyArray], batch: Batch) -> Array:
    """The keys of one path have the first axes of its result, and each fills the others."""
    key, *others = operands
    of_keys, one_path = shape_of(equation.invars[0]), shape_of(equation.outvars[0])
    whole = one_path + batch
    words = jnp.moveaxis(jax.random.key_data(key), -1, 0)
    words = lax.expand_dims(words, range(1 + len(of_keys), 1 + len(one_path)))
    per_key = one_path[len(of_keys) :]
    index = jnp.broadcast_to(lax.iota(np.uint32, math.prod(per_key)).reshape(per_key), one_path)
    flat = [_stretch(part, whole).reshape(-1) for part in (index, *others)]
    keys = _stretch(words, (2, *whole)).reshape(2, math.prod(whole))
    return _RULES[equation.primitive.name](keys, *flat, **equation.params).reshape(whole)


def _stretch(x: AnyArray, shape: tuple[int, ...]) -> Array:
    return lax.broadcast_in_dim(x, shape, range(x.ndim))
