"""How each kind of noise is drawn.

A law turns uniform 32-bit words into one draw, with the batch axes last. Independent words give plain Monte Carlo,
and evenly spread words give stratified samples.
"""

import abc
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxos.problem import noise as kinds
from jaxos.problem.mistakes import blame
from jaxos.sampling import counts, quantiles, streams

# What a word decides: a real number, an outcome, a count, or part of a key.
NUMBER, OUTCOME, COUNT, KEY = "nock"


class Law(abc.ABC):
    """The library's side of a kind of noise."""

    conditional = False  # Whether it depends on the state.

    def __init__(self, kind: Any) -> None:
        self.kind = kind

    @property
    @abc.abstractmethod
    def roles(self) -> str:
        """A letter for each word of one draw."""

    @property
    def words(self) -> int:
        return len(self.roles)

    @abc.abstractmethod
    def draw(self, words: Array, params: Any) -> Any: ...

    def tilted(self, words: Array, params: Any, share: float) -> tuple[Any, Any]:
        """A draw in which each rare count has the chance `share`, and the weight that makes up for that."""
        return self.draw(words, params), 1.0

    def resolve(self, noise: Any, state: Any, params: Any) -> Any:
        """What `step` gets for one path's draw, where that depends on its state."""
        return noise

    def table(self, params: Any) -> Any:
        """The chance of each outcome, or None where they cannot be listed."""
        return None

    def chances(self, state: Any, params: Any) -> Any:
        """The chance of each outcome where it depends on the state, and else None."""
        return None

    def constants(self, params: Any) -> Any:
        """The numbers that decide the law."""
        return self.table(params)

    def check(self, params: Any) -> None:  # noqa: B027
        """Refuse concrete `params` that give no law."""

    def likelihood(self, noise: Any, params: Any) -> Any:
        """1 in value. Its derivative is the score of `noise`, for a law that depends on `params`."""
        return 1.0

    def score(self, noise: Any, state: Any, params: Any) -> Any:
        """As `likelihood`, for one path's draw where the law depends on its state."""
        return 1.0

    def shape(self, params: Any) -> Any:
        """The shape and dtype of one draw."""
        draw = jax.eval_shape(
            lambda words: self.draw(words, params), jax.ShapeDtypeStruct((self.words,), np.uint32)
        )
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), draw)


class _Uniform(Law):
    @property
    def roles(self) -> str:
        return NUMBER * math.prod(self.kind.shape)

    def draw(self, words: Array, params: Any) -> Array:
        return quantiles.unit(words).reshape(self.kind.shape + words.shape[1:])


class _Normal(_Uniform):
    def draw(self, words: Array, params: Any) -> Array:
        return quantiles.normal(words).reshape(self.kind.shape + words.shape[1:])


class _Choice(Law):
    roles = OUTCOME

    def table(self, params: Any) -> Any:
        chances = self.kind.probabilities
        with blame("probabilities"):
            return jnp.asarray(chances(params), float) if callable(chances) else np.asarray(chances)

    def check(self, params: Any) -> None:
        kinds.checked_probabilities(self.table(params))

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


class _Conditional(Law):
    """A `Choice` that reads the state. It draws a uniform number, which each path turns into its outcome."""

    roles, conditional = OUTCOME, True

    def draw(self, words: Array, params: Any) -> Array:
        return quantiles.unit(words[0])

    def score(self, noise: Array, state: Any, params: Any) -> Array:
        chance = self.chances(state, params)[self.resolve(noise, state, params)]
        return chance / lax.stop_gradient(jnp.where(chance > 0, chance, 1))

    def chances(self, state: Any, params: Any) -> Array:
        with blame("probabilities"):
            table = jnp.asarray(self.kind.probabilities(state, params), float)
        if table.ndim != 1:
            raise ValueError(
                f"probabilities must return a 1-D array, but returned shape {table.shape}."
            )
        return jnp.where(
            (table.min() > -1e-6) & (jnp.abs(table.sum() - 1) < 1e-4), table / table.sum(), jnp.nan
        )

    def resolve(self, noise: Array, state: Any, params: Any) -> Array:
        return (noise >= self.chances(state, params).cumsum()[:-1]).sum(dtype=jnp.int32)


class _Poisson(Law):
    @property
    def roles(self) -> str:
        return COUNT * math.prod(self.kind.shape)

    def constants(self, params: Any) -> Array:
        with blame("rate"):
            rate = jnp.asarray(
                self.kind.rate(params) if callable(self.kind.rate) else self.kind.rate, float
            )
        if rate.shape not in ((), self.kind.shape):
            raise ValueError(
                f"rate returned shape {rate.shape}, but this Poisson has shape={self.kind.shape}."
            )
        return rate

    def check(self, params: Any) -> None:
        if callable(self.kind.rate):
            kinds.checked_rate(self.constants(params))

    def tilted(self, words: Array, params: Any, share: float) -> tuple[Array, Array]:
        rates = jnp.broadcast_to(self.constants(params), self.kind.shape).reshape(-1)
        size = (
            int(14 * math.sqrt(kinds.MAX_RATE if callable(self.kind.rate) else self.kind.rate)) + 12
        )
        drawn, weights = jax.vmap(lambda words, rate: counts.poisson(words, rate, size, share))(
            words, rates
        )
        return drawn.reshape(self.kind.shape + words.shape[1:]), weights.prod(axis=0)

    def draw(self, words: Array, params: Any) -> Array:
        return self.tilted(words, params, 0)[0]

    def likelihood(self, noise: Array, params: Any) -> Any:
        if not callable(self.kind.rate):
            return 1.0
        rate = self.constants(params)
        rate = lax.expand_dims(rate, range(rate.ndim, noise.ndim))
        log = (noise * jnp.log(jnp.where(rate > 0, rate, 1)) - rate).sum(
            axis=range(len(self.kind.shape))
        )
        return jnp.exp(log - lax.stop_gradient(log))


class _Keys(Law):
    roles = 2 * KEY

    def draw(self, words: Array, params: Any) -> Array:
        return streams.typed(words)


class _Tree(Law):
    """Independent laws, which take their words in turn."""

    def __init__(self, noise: kinds.Noise) -> None:
        super().__init__(noise)
        self._structure, leaves = kinds.frozen(noise)
        self._parts = [law_of(kind) for kind in leaves]
        self.conditional = any(part.conditional for part in self._parts)

    def score(self, noise: Any, state: Any, params: Any) -> Any:
        return math.prod(part.score(x, state, params) for part, x in self._with(noise))

    @property
    def roles(self) -> str:
        return "".join(part.roles for part in self._parts)

    def _with(self, noise: Any) -> Any:
        return zip(self._parts, jax.tree.leaves(noise), strict=True)

    def tilted(self, words: Array, params: Any, share: float) -> tuple[Any, Any]:
        pieces = lax.split(words, [part.words for part in self._parts])
        draws, weights = zip(
            *(part.tilted(piece, params, share) for part, piece in self._with(pieces)), strict=True
        )
        return jax.tree.unflatten(self._structure, draws), math.prod(weights)

    def draw(self, words: Array, params: Any) -> Any:
        return self.tilted(words, params, 0)[0]

    def resolve(self, noise: Any, state: Any, params: Any) -> Any:
        return jax.tree.unflatten(
            self._structure, [part.resolve(x, state, params) for part, x in self._with(noise)]
        )

    def constants(self, params: Any) -> Any:
        return [part.constants(params) for part in self._parts]

    def check(self, params: Any) -> None:
        for part in self._parts:
            part.check(params)

    def likelihood(self, noise: Any, params: Any) -> Any:
        return math.prod(part.likelihood(x, params) for part, x in self._with(noise))


_LAWS: dict[type, type[Law]] = {
    kinds.Normal: _Normal,
    kinds.Uniform: _Uniform,
    kinds.Choice: _Choice,
    kinds.Poisson: _Poisson,
    kinds.Keys: _Keys,
}


def law_of(noise: kinds.Noise) -> Law:
    if isinstance(noise, kinds.Choice) and kinds.reads_state(noise.probabilities):
        return _Conditional(noise)
    return next((law for kind, law in _LAWS.items() if isinstance(noise, kind)), _Tree)(noise)
