"""How each kind of noise is drawn.

A law turns `words` uniform 32-bit words into one draw, with the batch axes last. Independent words give plain Monte
Carlo, and shifted Sobol words give stratified samples.
"""

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxos.problem.noise import Choice, Keys, Noise, Normal, Uniform, checked_probabilities
from jaxos.sampling import quantiles, streams


class Law(abc.ABC):
    """The library's side of a kind of noise."""

    def __init__(self, kind: Any) -> None:
        self.kind = kind

    @property
    @abc.abstractmethod
    def words(self) -> int: ...

    @abc.abstractmethod
    def draw(self, words: Array, params: Any) -> Any: ...

    def table(self, params: Any) -> Any:
        """The chance of each outcome, or None where they cannot be listed."""
        return None

    def check(self, params: Any) -> None:  # noqa: B027
        """Refuse concrete `params` that give no law."""

    def likelihood(self, noise: Any, params: Any) -> Any:
        """1 in value. Its derivative is the score of `noise`, for a law that depends on `params`."""
        return 1.0

    def shape(self, params: Any) -> Any:
        """The shape and dtype of one draw."""
        draw = jax.eval_shape(lambda words: self.draw(words, params), jax.ShapeDtypeStruct((self.words,), np.uint32))
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), draw)


class _Uniform(Law):
    @property
    def words(self) -> int:
        return math.prod(self.kind.shape)

    def draw(self, words: Array, params: Any) -> Array:
        return quantiles.unit(words).reshape(self.kind.shape + words.shape[1:])


class _Normal(_Uniform):
    def draw(self, words: Array, params: Any) -> Array:
        return quantiles.normal(words).reshape(self.kind.shape + words.shape[1:])


class _Choice(Law):
    words = 1

    def table(self, params: Any) -> Any:
        chances = self.kind.probabilities
        return jnp.asarray(chances(params), float) if callable(chances) else np.asarray(chances)

    def check(self, params: Any) -> None:
        checked_probabilities(self.table(params))

    def draw(self, words: Array, params: Any) -> Array:
        total = self.table(params).cumsum()
        edges = (total[:-1] / total[-1] * 2.0**31).astype(np.uint32)
        method = "compare_all" if len(total) <= 32 else "scan"
        return jnp.searchsorted(edges, words[0] >> 1, side="right", method=method).astype(jnp.int32)

    def likelihood(self, noise: Array, params: Any) -> Any:
        if not callable(self.kind.probabilities):
            return 1.0
        table = self.table(params)
        probability = (table / table.sum())[noise]
        return probability / lax.stop_gradient(probability)


class _Keys(Law):
    words = 2

    def draw(self, words: Array, params: Any) -> Array:
        return streams.typed(words)


_LAWS: dict[type, type[Law]] = {Normal: _Normal, Uniform: _Uniform, Choice: _Choice, Keys: _Keys}


def law_of(noise: Noise) -> Law:
    return next(law(noise) for kind, law in _LAWS.items() if isinstance(noise, kind))
