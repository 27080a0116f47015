"""Finds the random numbers that a step draws from keys, so that the library can supply them.

With `Keys()` noise, a step calls `jax.random` itself. Left alone, its draws could be neither
stratified nor shifted. But every sampler of `jax.random` starts from uniform words, which the
primitive `random_bits` makes. So the step's jaxpr is replayed, twice:

1. `find` follows each key through its splits and folds, and lists the words that are drawn.
   `jaxos.tracing.lineages` says how they are named, and which can be replaced.
2. `supplied` runs the step with the library's words in their place.

`jax.random.poisson` draws in a loop, which cannot be followed. So a whole count is replaced, by one
that is made from a single word.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jaxtyping import Array, Float, Int, UInt32

from jaxos.aliases import AnyArray, Tree
from jaxos.problem.laws import COUNT, NUMBER
from jaxos.sampling import counts
from jaxos.tracing import jaxprs
from jaxos.tracing.jaxprs import Shape, dtype_of, interpret, is_jit, is_key, shape_of
from jaxos.tracing.lineages import Lineage, Word, replaceable

# A Poisson count with a larger rate is left to JAX.
_LARGEST_RATE = 6
# A supplied count is below this. At the largest rate, a higher one is rarer than any one word.
_COUNT_LIMIT = 32

_KeyIds: TypeAlias = Int[np.ndarray, "..."]
"""Stands for an array of keys, and has its shape. Each entry indexes a list of lineages."""

_Original: TypeAlias = Callable[[], list[Array]]
"""Runs an equation as the user wrote it."""


@dataclasses.dataclass(frozen=True)
class Draws:
    """What a step draws from keys."""

    words: tuple[Word, ...] = ()  # Those that can be supplied.
    needs_keys: bool = True  # Whether it still draws from its keys when `words` are supplied.

    @property
    def roles(self) -> str:
        """A letter for each word, as in `Law.roles`."""
        return "".join(word.role for word in self.words)


def find(step: Callable[..., Tree], *shapes: Tree) -> Draws:
    """What `step(state, noise, t)` draws from the keys in its noise."""
    if not jax.config.jax_threefry_partitionable:
        return Draws()  # The older generator's words depend on how many are drawn.
    # With nothing to supply, a replay only takes notes.
    replay = _Replay(Draws(), words=np.zeros(0, np.uint32), rare_share=0)
    jax.eval_shape(lambda *arguments: replay.call(step, *arguments), *shapes)
    words = replaceable(replay.drawn, replay.lost)
    some_not_supplied = bool(replay.lost) or len(words) < len(set(replay.drawn))
    return Draws(words=tuple(words), needs_keys=replay.needs_keys or some_not_supplied)


def supplied(
    step: Callable[..., Tree],
    draws: Draws,
    rare_share: float,
    words: UInt32[Array, " words"],
    *arguments: Tree,
) -> tuple[Tree, Float[Array, ""]]:
    """`step(*arguments)` with `words` in place of `draws.words`, and the weight of that sample.

    A count that is seldom above 0 is made so with the chance `rare_share`, and weighted down.
    """
    replay = _Replay(draws, words, rare_share)
    state = replay.call(step, *arguments)
    return state, jnp.asarray(replay.weight, float)


class _Value(NamedTuple):
    array: AnyArray
    key_ids: _KeyIds | None = None  # None unless it holds keys that are followed.


class _Replay:
    """Runs a step and follows its keys. What `draws` lists is taken from `words`.

    Attributes:
        drawn: Each word that the step drew, as often as it did.
        lost: The keys that went where they could not be followed.
        needs_keys: Whether a draw uses its key even where its words are supplied.
        weight: What makes up for drawing rare counts more often.
    """

    def __init__(self, draws: Draws, words: UInt32[AnyArray, " words"], rare_share: float) -> None:
        self._slots = {word: slot for slot, word in enumerate(draws.words)}
        self._words = words
        self._rare_share = rare_share
        self._lineages: list[Lineage] = []
        # In a lineage, each traced number that is folded in gets a negative number of its own.
        self._stand_ins = itertools.count(-1, -1)
        self.drawn: list[Word] = []
        self.lost: list[Lineage] = []
        self.needs_keys = False
        self.weight: Array | float = 1.0

    def call(self, step: Callable[..., Tree], *arguments: Tree) -> Tree:
        # JAX remembers the trace of a function that it has seen, so it gets a new one.
        closed, result = jax.make_jaxpr(lambda *given: step(*given), return_shape=True)(*arguments)
        inputs = [
            _Value(leaf, self._register([(index,)], shape=()) if is_key(leaf) else None)
            for index, leaf in enumerate(jax.tree.leaves(arguments))
        ]
        results = interpret(closed, inputs, _Value, self._apply)
        return jax.tree.unflatten(jax.tree.structure(result), [each.array for each in results])

    def _register(self, lineages: list[Lineage], shape: Shape) -> _KeyIds:
        """The ids for a new array of keys, which have these `lineages`."""
        first = len(self._lineages)
        self._lineages += lineages
        return np.arange(first, len(self._lineages)).reshape(shape)

    def _apply(self, jaxpr: Jaxpr, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        """One equation. It draws from keys, or makes keys from keys, or has no use for them."""
        arrays = [operand.array for operand in operands]
        original = functools.partial(jaxprs.results_of, jaxpr, equation, arrays)
        lineages = [self._lineages[i] for _, ids in operands if ids is not None for i in ids.flat]
        if not lineages:
            return list(map(_Value, original()))
        if _is_poisson(equation) and len(lineages) == 1:
            _, rate = operands
            return list(map(_Value, self._poisson(equation, lineages[0], rate.array, original)))
        if is_jit(equation):
            return interpret(equation.params["jaxpr"], operands, _Value, self._apply)
        if equation.primitive.name == "random_bits" and equation.params["bit_width"] >= 32:
            return list(map(_Value, self._bits(equation, lineages, original)))
        # Each primitive that can be followed takes its keys as its first operand.
        derived = self._derived_keys(equation, operands[0].key_ids, lineages)
        if derived is None:
            self.lost += lineages
            return list(map(_Value, original()))
        return list(map(_Value, original(), derived))

    def _derived_keys(
        self, equation: JaxprEqn, key_ids: _KeyIds | None, lineages: list[Lineage]
    ) -> list[_KeyIds] | None:
        """The keys that `equation` makes from `key_ids`, or None if they cannot be followed."""
        name = equation.primitive.name
        if name == "random_split":
            count = math.prod(equation.params["shape"])
            children = [(*parent, child) for parent in lineages for child in range(count)]
            return [self._register(children, shape_of(equation.outvars[0]))]
        if name == "random_fold_in" and shape_of(equation.outvars[0]) == ():
            _, folded = equation.invars
            number = int(folded.val) if isinstance(folded, Literal) else next(self._stand_ins)
            return [self._register([(*lineages[0], number)], shape=())]
        return None if key_ids is None else _rearranged(equation, key_ids)

    def _take(self, wanted: list[Word]) -> UInt32[AnyArray, " wanted"] | None:
        """Note that the step draws the `wanted` words, and give them if they are supplied."""
        self.drawn += wanted
        if not wanted or not all(word in self._slots for word in wanted):
            return None
        slots = [self._slots[word] for word in wanted]
        first = slots[0]
        if slots == list(range(first, first + len(slots))):
            return self._words[first : first + len(slots)]  # A slice is cheaper than a gather.
        return self._words[np.array(slots)]

    def _bits(
        self, equation: JaxprEqn, lineages: list[Lineage], original: _Original
    ) -> Sequence[AnyArray]:
        """`random_bits`. Of 64 bits, the upper 32 are supplied and the key gives the others."""
        (result,) = equation.outvars
        has_64_bits = equation.params["bit_width"] == 64
        self.needs_keys |= has_64_bits
        count = math.prod(equation.params["shape"])
        words = self._take([Word(key, i, NUMBER) for key in lineages for i in range(count)])
        if words is None:
            return original()
        bits = words.reshape(shape_of(result)).astype(dtype_of(result))
        if not has_64_bits:
            return [bits]
        upper = bits << 32
        (own_bits,) = original()
        return [upper | (own_bits >> 32)]

    def _poisson(
        self, equation: JaxprEqn, key: Lineage, rate: AnyArray, original: _Original
    ) -> Sequence[AnyArray]:
        """`jax.random.poisson`. The rate may be traced, so the choice of sampler is traced too."""
        (result,) = equation.outvars
        self.needs_keys = True  # A large rate falls back on JAX's own sampler.
        words = self._take([Word(key, i, COUNT) for i in range(jaxprs.size_of(result))])
        if words is None:
            return original()
        rates = jnp.broadcast_to(rate, shape_of(result)).reshape(-1)
        draw = functools.partial(counts.poisson, size=_COUNT_LIMIT, share=self._rare_share)
        drawn, weights = jax.vmap(draw)(jnp.asarray(words), rates)
        all_small = ((rates >= 0) & (rates <= _LARGEST_RATE)).all()
        self.weight *= jnp.where(all_small, weights.prod(), 1)

        def from_words() -> list[Array]:
            return [drawn.reshape(shape_of(result)).astype(dtype_of(result))]

        return lax.cond(all_small, from_words, original)


def _is_poisson(equation: JaxprEqn) -> bool:
    """Whether `equation` is the call `_poisson(key, rate)` inside `jax.random.poisson`."""
    return is_jit(equation) and equation.params["name"] == "_poisson" and len(equation.invars) == 2


def _rearranged(equation: JaxprEqn, key_ids: _KeyIds) -> list[_KeyIds] | None:
    """The results of an equation that only picks among keys or moves them, and else None."""
    name = equation.primitive.name
    params = equation.params
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [key_ids.reshape(shape_of(equation.outvars[0]))]
    if name == "slice":
        strides = params["strides"] or [1] * key_ids.ndim
        slices = tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
        return [np.asarray(key_ids[slices])]
    if name == "unstack":
        return [np.asarray(part) for part in np.moveaxis(key_ids, params["axis"], 0)]
    return None
