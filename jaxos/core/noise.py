"""What one step of a process consumes.

Each kind turns `_words` uniform 32-bit words into one draw, with the batch axes last. Independent words give
plain Monte Carlo, and shifted Sobol words give stratified samples.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxos.core import checks, streams

# sqrt(2) erfinv(x) / x as a ratio of polynomials in -log(1 - x^2), highest power first. It is a minimax fit over all
# that float32 can draw, with a relative error of 1e-8 before rounding.
_NUMERATOR = np.array([3.517288e-05, 0.00090804155, 0.010935469, 0.08390741, 0.43206346, 1.2533141], np.float32)
_DENOMINATOR = np.array([1.3328358e-06, 0.0001817297, 0.0018507018, 0.03220223, 0.08293762, 1.0], np.float32)


def _unit(words: Array) -> Array:
    """The centres of equal cells of (0, 1), so never 0 or 1."""
    dtype = jnp.result_type(float)
    kept = min(32, jnp.finfo(dtype).nmant)
    return ((words >> (32 - kept)).astype(dtype) + 0.5) * 2.0**-kept


@jax.jit
def _normal(words: Array) -> Array:
    """The normal quantiles of `_unit(words)`."""
    x = 2 * _unit(words) - 1
    if x.dtype != np.float32:
        return lax.optimization_barrier(math.sqrt(2) * lax.erf_inv(x))
    # `erf_inv` compiles to several kernels, and XLA repeats the last in every consumer. It never repeats a division.
    w = -lax.log((1 - x) * (1 + x))
    return lax.optimization_barrier(x * jnp.polyval(_NUMERATOR, w) / jnp.polyval(_DENOMINATOR, w))


@dataclasses.dataclass(frozen=True, init=False)
class _Shaped:
    shape: tuple[int, ...]

    def __init__(self, shape: int | Sequence[int] = ()) -> None:
        sizes = shape if isinstance(shape, Sequence) else (shape,)
        object.__setattr__(self, "shape", tuple(checks.integer("Each size in the noise's shape", n) for n in sizes))

    @property
    def _words(self) -> int:
        return math.prod(self.shape)


class Normal(_Shaped):
    """Independent standard normal numbers of the given shape.

    >>> jaxos.Normal(5)
    Normal(shape=(5,))
    """

    def _draw(self, words: Array, params: Any) -> Array:
        return _normal(words).reshape(self.shape + words.shape[1:])


class Uniform(_Shaped):
    """Independent uniform numbers of the given shape, strictly between 0 and 1.

    >>> jaxos.Uniform((2, 3)).shape
    (2, 3)
    """

    def _draw(self, words: Array, params: Any) -> Array:
        return _unit(words).reshape(self.shape + words.shape[1:])


def checked_probabilities(values: Any) -> np.ndarray:
    """`values` as float64 probabilities whose sum is 1."""
    try:
        table = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(
            "Choice needs a list of probabilities, or a function params -> probabilities where they are traced, "
            f"but got {checks.describe(values)}."
        ) from None
    if table.ndim != 1 or not (table >= 0).all() or not abs(table.sum() - 1) < 1e-5:
        raise ValueError(f"Choice needs a list of probabilities, none negative, that sum to 1, but got {table}.")
    return table / table.sum()


@dataclasses.dataclass(frozen=True, init=False)
class Choice:
    """An integer `i`, drawn with probability `probabilities[i]`.

    `probabilities` may be a function of `params`. Derivatives then account for it.

    >>> jaxos.Choice([0.25, 0.75])
    Choice(probabilities=(0.25, 0.75))
    """

    probabilities: tuple[float, ...] | Callable[[Any], Any]
    _words = 1

    def __init__(self, probabilities: Any) -> None:
        if callable(probabilities):
            checks.function("probabilities", probabilities, "params")
        else:
            probabilities = tuple(checked_probabilities(probabilities).tolist())
        object.__setattr__(self, "probabilities", probabilities)

    def _table(self, params: Any) -> Any:
        if callable(self.probabilities):
            return jnp.asarray(self.probabilities(params), float)
        return np.asarray(self.probabilities)

    def _draw(self, words: Array, params: Any) -> Array:
        total = self._table(params).cumsum()
        edges = (total[:-1] / total[-1] * 2.0**31).astype(np.uint32)
        method = "compare_all" if len(total) <= 32 else "scan"
        return jnp.searchsorted(edges, words[0] >> 1, side="right", method=method).astype(jnp.int32)


@dataclasses.dataclass(frozen=True)
class Keys:
    """A fresh `jax.random` key, for any other sampler. Keys cannot be stratified, so bounds tighten more slowly.

    >>> arrivals = jaxos.Problem(
    ...     init=0, step=lambda n, key, t, p: n + jax.random.poisson(key, 2.0),
    ...     reward=lambda n, t, p: n - 0.5 * t**2, steps=4, noise=jaxos.Keys())
    """

    _words = 2

    def _draw(self, words: Array, params: Any) -> Array:
        return streams.typed(words)


Noise = Normal | Uniform | Choice | Keys


def noise_shape(noise: Noise, params: Any) -> jax.ShapeDtypeStruct:
    """The shape and dtype of one draw."""
    draw = jax.eval_shape(lambda words: noise._draw(words, params), jax.ShapeDtypeStruct((noise._words,), np.uint32))
    return jax.ShapeDtypeStruct(draw.shape, draw.dtype)
