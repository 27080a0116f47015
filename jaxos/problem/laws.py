"""How each kind of noise is drawn: a `Law` for each class in `jaxos.problem.noise`."""

import functools
import math
import operator
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxos.aliases import AnyArray, Tree
from jaxos.problem.law import Law, Words
from jaxos.problem.mistakes import call_user
from jaxos.problem.noise import (
    MAX_RATE,
    Choice,
    Keys,
    Noise,
    Normal,
    Poisson,
    Uniform,
    checked_probabilities,
    checked_rate,
    count_arguments,
)
from jaxos.sampling import counts, quantiles, streams

# The letters of `Law.roles`. A word decides a real number, an outcome, a count, or part of a key.
NUMBER = "n"
OUTCOME = "o"
COUNT = "c"
KEY = "k"

# Chances that are computed on the device may miss by this much through rounding.
_LEAST_CHANCE = -1e-6
_SUM_TOLERANCE = 1e-4


def _floats_from(name: str, function: Callable[..., ArrayLike], *arguments: Tree) -> Array:
    return call_user(name, lambda *given: jnp.asarray(function(*given), float), *arguments)


def _are_chances(table: Float[Array, " outcomes"]) -> Bool[Array, ""]:
    """Whether none is negative and their sum is 1. A NaN fails both comparisons."""
    return (table.min() > _LEAST_CHANCE) & (jnp.abs(table.sum() - 1) < _SUM_TOLERANCE)


def _at_most(numbers: Array, below: float) -> Float[Array, " numbers"]:
    return jnp.where(numbers <= below, numbers, 0).reshape(-1)


class _Continuous(Law):
    """Independent real numbers, each the `quantile` of one word."""

    def __init__(self, shape: tuple[int, ...], quantile: Callable[[Array], Array]) -> None:
        self._shape = shape
        self._quantile = quantile

    @property
    def roles(self) -> str:
        return NUMBER * math.prod(self._shape)

    def draw(self, words: Words, params: Tree) -> Array:
        return self._quantile(words).reshape(self._shape + words.shape[1:])


class _Choice(Law):
    """A `Choice` whose chances are fixed, or a function of `params`."""

    roles = OUTCOME

    def __init__(self, choice: Choice) -> None:
        self._probabilities = choice.probabilities
        self.can_be_invalid = callable(choice.probabilities)

    def table(self, params: Tree) -> Float[AnyArray, " outcomes"]:
        if not callable(self._probabilities):
            return np.asarray(self._probabilities)
        return _floats_from("probabilities", self._probabilities, params)

    def draw(self, words: Words, params: Tree) -> Int[Array, "*batch"]:
        cumulative = self.table(params).cumsum()
        # With 31 bits, a cumulative chance of 1 still fits in a word.
        edges = (cumulative[:-1] / cumulative[-1] * 2.0**31).astype(np.uint32)
        return counts.searchsorted(edges, words[0] >> 1, side="right")

    def check(self, params: Tree, state: Tree = None) -> None:
        checked_probabilities(self.table(params))

    def is_valid(self, params: Tree, state: Tree = None) -> Bool[Array, ""] | bool:
        if not callable(self._probabilities):
            return True
        return _are_chances(jnp.asarray(self.table(params)))

    def likelihood(self, noise: Int[Array, "*batch"], params: Tree) -> ArrayLike:
        if not callable(self._probabilities):
            return 1.0
        table = self.table(params)
        chance = (table / table.sum())[noise]
        return chance / lax.stop_gradient(chance)

    def edge(self, params: Tree, state: Tree = None, below: float = 0) -> Float[Array, " numbers"]:
        return _at_most(jnp.asarray(self.table(params), float), below)


class _ConditionalChoice(Law):
    """A `Choice` that reads the state.

    It draws a uniform number, which each path turns into its outcome in `resolve`.
    """

    roles = OUTCOME
    conditional = True
    can_be_invalid = True

    def __init__(self, probabilities: Callable[[Tree, Tree], ArrayLike]) -> None:
        self._probabilities = probabilities

    def _given(self, state: Tree, params: Tree) -> Float[Array, " outcomes"]:
        table = _floats_from("probabilities", self._probabilities, state, params)
        if table.ndim != 1:
            raise ValueError(
                f"probabilities must return a 1-D array, but returned shape {table.shape}."
            )
        return table

    def chances(self, state: Tree, params: Tree) -> Float[Array, " outcomes"]:
        """NaN where the law is not valid."""
        table = self._given(state, params)
        return jnp.where(_are_chances(table), table / table.sum(), jnp.nan)

    def draw(self, words: Words, params: Tree) -> Float[Array, "*batch"]:
        return quantiles.unit(words[0])

    def resolve(self, noise: Float[Array, ""], state: Tree, params: Tree) -> Int[Array, ""]:
        edges = self.chances(state, params).cumsum()[:-1]
        return (noise >= edges).sum(dtype=jnp.int32)

    def check(self, params: Tree, state: Tree = None) -> None:
        if state is not None and not self.is_valid(params, state):
            raise ValueError(
                "Choice needs probabilities, none negative, that sum to 1, but got "
                f"{self._given(state, params)} at the state of date 0."
            )

    def is_valid(self, params: Tree, state: Tree = None) -> Bool[Array, ""] | bool:
        if state is None:
            return True
        return _are_chances(self._given(state, params))

    def score(self, noise: Float[Array, ""], state: Tree, params: Tree) -> Float[Array, ""]:
        chance = self.chances(state, params)[self.resolve(noise, state, params)]
        return chance / lax.stop_gradient(jnp.where(chance > 0, chance, 1))

    def edge(self, params: Tree, state: Tree = None, below: float = 0) -> Float[Array, " numbers"]:
        if state is None:
            return jnp.zeros(0)
        return _at_most(self._given(state, params), below)


class _Poisson(Law):
    def __init__(self, poisson: Poisson) -> None:
        self._rate = poisson.rate
        self._shape = poisson.shape
        self.can_be_invalid = callable(poisson.rate)

    @property
    def roles(self) -> str:
        return COUNT * math.prod(self._shape)

    def constants(self, params: Tree) -> Float[Array, "..."]:
        """The rate: one number, or one for each count."""
        if not callable(self._rate):
            return jnp.asarray(self._rate, float)
        rate = _floats_from("rate", self._rate, params)
        if rate.shape not in ((), self._shape):
            raise ValueError(
                f"rate returned shape {rate.shape}, but this Poisson has shape={self._shape}."
            )
        return rate

    def tilted(self, words: Words, params: Tree, share: float) -> tuple[Array, Array]:
        rates = jnp.broadcast_to(self.constants(params), self._shape).reshape(-1)
        size = counts.table_size(MAX_RATE if callable(self._rate) else self._rate)
        draw = functools.partial(counts.poisson, size=size, share=share)
        drawn, weights = jax.vmap(draw)(words, rates)
        return drawn.reshape(self._shape + words.shape[1:]), weights.prod(axis=0)

    def draw(self, words: Words, params: Tree) -> Array:
        drawn, _ = self.tilted(words, params, share=0)
        return drawn

    def check(self, params: Tree, state: Tree = None) -> None:
        if callable(self._rate):
            checked_rate(self.constants(params))

    def is_valid(self, params: Tree, state: Tree = None) -> Bool[Array, ""] | bool:
        if not callable(self._rate):
            return True
        rate = self.constants(params)
        return ((rate >= 0) & (rate <= MAX_RATE)).all()

    def likelihood(self, noise: Array, params: Tree) -> ArrayLike:
        if not callable(self._rate):
            return 1.0
        rate = self.constants(params)
        rate = lax.expand_dims(rate, range(rate.ndim, noise.ndim))
        # The factorial of the count is left out, as it has no derivative.
        log_chances = noise * jnp.log(jnp.where(rate > 0, rate, 1)) - rate
        log_chance = log_chances.sum(axis=range(len(self._shape)))
        return jnp.exp(log_chance - lax.stop_gradient(log_chance))

    def edge(self, params: Tree, state: Tree = None, below: float = 0) -> Float[Array, " numbers"]:
        return _at_most(self.constants(params), below)


class _Keys(Law):
    roles = 2 * KEY

    def draw(self, words: Words, params: Tree) -> Array:
        return streams.typed(words)


class _Independent(Law):
    """A pytree of independent laws, which take their words in turn."""

    def __init__(self, noise: Noise) -> None:
        kinds, self._structure = jax.tree.flatten(noise)
        self._parts = [law_of(kind) for kind in kinds]
        self.conditional = any(part.conditional for part in self._parts)
        self.can_be_invalid = any(part.can_be_invalid for part in self._parts)
        choices = [part for part in self._parts if part.roles == OUTCOME]
        self._only_choice = choices[0] if len(choices) == 1 else None

    @property
    def roles(self) -> str:
        return "".join(part.roles for part in self._parts)

    def _paired(self, noise: Tree) -> Iterator[tuple[Law, Array]]:
        """Each law with its part of `noise`."""
        return zip(self._parts, jax.tree.leaves(noise), strict=True)

    def tilted(self, words: Words, params: Tree, share: float) -> tuple[Tree, ArrayLike]:
        pieces = lax.split(words, [part.words for part in self._parts])
        tilted = [part.tilted(piece, params, share) for part, piece in self._paired(pieces)]
        draws, weights = zip(*tilted, strict=True)
        return jax.tree.unflatten(self._structure, draws), math.prod(weights)

    def draw(self, words: Words, params: Tree) -> Tree:
        drawn, _ = self.tilted(words, params, share=0)
        return drawn

    def resolve(self, noise: Tree, state: Tree, params: Tree) -> Tree:
        resolved = [part.resolve(draw, state, params) for part, draw in self._paired(noise)]
        return jax.tree.unflatten(self._structure, resolved)

    def table(self, params: Tree) -> Float[AnyArray, " outcomes"] | None:
        return self._only_choice.table(params) if self._only_choice else None

    def chances(self, state: Tree, params: Tree) -> Float[Array, " outcomes"] | None:
        return self._only_choice.chances(state, params) if self._only_choice else None

    def with_choice(self, noise: Tree, draw: Array) -> Tree:
        draws = [draw if part is self._only_choice else own for part, own in self._paired(noise)]
        return jax.tree.unflatten(self._structure, draws)

    def constants(self, params: Tree) -> Tree:
        return [part.constants(params) for part in self._parts]

    def check(self, params: Tree, state: Tree = None) -> None:
        for part in self._parts:
            part.check(params, state)

    def is_valid(self, params: Tree, state: Tree = None) -> Bool[Array, ""] | bool:
        each = [part.is_valid(params, state) for part in self._parts]
        return functools.reduce(operator.and_, each)

    def likelihood(self, noise: Tree, params: Tree) -> ArrayLike:
        each: list[Tree] = [part.likelihood(draw, params) for part, draw in self._paired(noise)]
        return math.prod(each)

    def score(self, noise: Tree, state: Tree, params: Tree) -> ArrayLike:
        each: list[Tree] = [part.score(draw, state, params) for part, draw in self._paired(noise)]
        return math.prod(each)

    def edge(self, params: Tree, state: Tree = None, below: float = 0) -> Float[Array, " numbers"]:
        return jnp.concatenate([part.edge(params, state, below) for part in self._parts])


def law_of(noise: Noise) -> Law:
    """The law of a problem's `noise`."""
    match noise:
        case Normal():
            return _Continuous(noise.shape, quantiles.normal)
        case Uniform():
            return _Continuous(noise.shape, quantiles.unit)
        case Choice(probabilities=chances) if callable(chances) and count_arguments(chances) > 1:
            return _ConditionalChoice(chances)
        case Choice():
            return _Choice(noise)
        case Poisson():
            return _Poisson(noise)
        case Keys():
            return _Keys()
        case _:
            return _Independent(noise)
