"""Finds the random numbers that a step draws from keys, so that the library can supply them evenly spread.

A key is known by its lineage: the splits and folds that led to it. Equal lineages give equal bits, and others give
independent ones. So each word is named by a lineage and a position, and can be replaced without changing the law of
the step. A key that goes where it cannot be followed, as into a loop, keeps its own bits, with all its descendants.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxos.aliases import Tree
from jaxos.problem.laws import COUNT, NUMBER
from jaxos.sampling import counts
from jaxos.tracing.batched import alone, read

Lineage = tuple[int, ...]  # A negative entry stands for a number that is folded in and not known.
Word = tuple[Lineage, int]  # The positions of Poisson counts run down from -1.
_SMALL_RATE, _SMALL_COUNTS = 6, 32  # A Poisson count with a larger rate is left to JAX.


@dataclasses.dataclass(frozen=True)
class Draws:
    """The words that can be supplied."""

    words: tuple[Word, ...] = ()
    roles: str = ""
    keyed: bool = True  # Whether the step needs its keys as well.


def _rearranged(equation: Any, keys: np.ndarray) -> list[np.ndarray] | None:
    """The results of an operation that only picks among `keys` or moves them."""
    name, params = equation.primitive.name, equation.params
    if name in ("squeeze", "reshape") and (name == "squeeze" or params["dimensions"] is None):
        return [keys.reshape(equation.outvars[0].aval.shape)]
    if name == "slice":
        strides = params["strides"] or [1] * keys.ndim
        return [
            np.asarray(
                keys[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]
            )
        ]
    if name == "unstack":
        return [np.asarray(part) for part in np.moveaxis(keys, params["axis"], 0)]
    return None


class _Replay:
    """Runs a traced step. It notes what is drawn, and takes from `words` whatever `draws` lists."""

    def __init__(self, draws: Draws, words: Any, share: float) -> None:
        self._slots, self._words, self._share = (
            {word: i for i, word in enumerate(draws.words)},
            words,
            share,
        )
        self._lineages: list[
            Lineage
        ] = []  # Arrays of keys are followed as arrays of indices into this.
        self._unknown = itertools.count(-1, -1)
        self.seen: list[tuple[Word, str]] = []
        self.lost: list[Lineage] = []
        self.keyed = False
        self.weight: Any = 1.0

    def _named(self, lineages: list[Lineage], shape: tuple[int, ...]) -> np.ndarray:
        self._lineages += lineages
        return np.arange(len(self._lineages) - len(lineages), len(self._lineages)).reshape(shape)

    def _supplied(self, words: list[Word], role: str) -> Array | None:
        self.seen += [(word, role) for word in words]
        if not words or not all(word in self._slots for word in words):
            return None
        slots = [self._slots[word] for word in words]
        in_turn = slots == list(range(slots[0], slots[0] + len(slots)))
        return self._words[slots[0] : slots[-1] + 1] if in_turn else self._words[np.array(slots)]

    def _bits(self, equation: Any, keys: list[Lineage], own: Callable[[], Any]) -> Any:
        result, wide = equation.outvars[0].aval, equation.params["bit_width"] == 64
        self.keyed |= wide
        words = self._supplied(
            [(key, i) for key in keys for i in range(math.prod(equation.params["shape"]))], NUMBER
        )
        if words is None:
            return own()
        words = words.reshape(result.shape).astype(result.dtype)
        return [(words << 32) | (own()[0] >> 32) if wide else words]

    def _poisson(self, equation: Any, key: Lineage, rate: Any, own: Callable[[], Any]) -> Any:
        result, self.keyed = equation.outvars[0].aval, True
        words = self._supplied([(key, -1 - i) for i in range(result.size)], COUNT)
        if words is None:
            return own()
        rates = jnp.broadcast_to(rate, result.shape).reshape(-1)
        drawn, weights = jax.vmap(lambda w, r: counts.poisson(w, r, _SMALL_COUNTS, self._share))(
            words, rates
        )
        small = ((rates >= 0) & (rates <= _SMALL_RATE)).all()
        self.weight *= jnp.where(small, weights.prod(), 1)
        return lax.cond(small, lambda: [drawn.reshape(result.shape).astype(result.dtype)], own)

    def _equation(
        self, jaxpr: Any, equation: Any, values: dict[Any, Any], keys: dict[Any, Any]
    ) -> tuple[Any, Any]:
        """Its results, and the keys among them."""
        name, params, (variables, function) = (
            equation.primitive.name,
            equation.params,
            alone(jaxpr, equation),
        )
        given = [keys.get(v) if v in variables else None for v in equation.invars]
        none, operands = [None] * len(equation.outvars), [read(v, values) for v in equation.invars]
        lineages = [self._lineages[i] for part in given if part is not None for i in part.flat]

        def own() -> Any:
            return function(*(values[v] for v in variables))

        if not lineages:
            return own(), none
        if (
            name in ("jit", "pjit")
            and params["name"] == "_poisson"
            and len(lineages) == 1
            and len(operands) == 2
        ):
            return self._poisson(equation, lineages[0], operands[1], own), none
        if name in ("jit", "pjit"):
            return self.run(params["jaxpr"], operands, given)
        if name == "random_bits" and params["bit_width"] >= 32:
            return self._bits(equation, lineages, own), none
        shape = equation.outvars[0].aval.shape if equation.outvars else ()
        if name == "random_split":
            children = [(*key, i) for key in lineages for i in range(math.prod(params["shape"]))]
            return own(), [self._named(children, shape)]
        if name == "random_fold_in" and shape == ():
            known = equation.invars[1] not in variables
            return own(), [
                self._named(
                    [(*lineages[0], int(operands[1]) if known else next(self._unknown))], ()
                )
            ]
        if given[0] is not None and (moved := _rearranged(equation, given[0])) is not None:
            return own(), moved
        self.lost += lineages
        return own(), none

    def run(
        self, closed: Any, operands: list[Any], given: list[Any]
    ) -> tuple[list[Any], list[Any]]:
        jaxpr = closed.jaxpr
        values = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *operands], strict=True)
        )
        keys = dict(zip(jaxpr.invars, given, strict=True))
        for equation in jaxpr.eqns:
            results, found = self._equation(jaxpr, equation, values, keys)
            values.update(zip(equation.outvars, results, strict=True))
            keys.update(zip(equation.outvars, found, strict=True))
        return [read(v, values) for v in jaxpr.outvars], [
            None if hasattr(v, "val") else keys.get(v) for v in jaxpr.outvars
        ]

    def call(self, step: Callable[..., Tree], *arguments: Tree) -> Tree:
        closed, result = jax.make_jaxpr(lambda *a: step(*a), return_shape=True)(*arguments)
        leaves = jax.tree.leaves(arguments)
        are_keys = [jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) for x in leaves]
        given = [self._named([(i,)], ()) if is_key else None for i, is_key in enumerate(are_keys)]
        return jax.tree.unflatten(jax.tree.structure(result), self.run(closed, leaves, given)[0])


def _may_meet(a: Lineage, b: Lineage) -> bool:
    """Whether two lineages part where a number is unknown, and so may be the same."""
    return next((min(x, y) < 0 for x, y in zip(a, b, strict=False) if x != y), False)


def find(step: Callable[..., Tree], *shapes: Tree) -> Draws:
    """What `step(state, noise, t)` draws from the keys in its noise."""
    if not jax.config.jax_threefry_partitionable:
        return Draws()  # The older generator's words depend on how many are drawn.
    replay = _Replay(Draws(), None, 0)
    jax.eval_shape(lambda *arguments: replay.call(step, *arguments), *shapes)
    # A Poisson count uses the descendants of its key, as a loop would. It may be replaced if nothing else does.
    counted = [key for (key, i), role in replay.seen if role == COUNT and i == -1]
    plain = {key for (key, _), role in replay.seen if role == NUMBER}
    everything = [*plain, *counted, *replay.lost]
    unsure = [key for key in everything if min(key) < 0]

    def clear(key: Lineage, role: str) -> bool:
        if any(_may_meet(key, other) for other in (everything if min(key) < 0 else unsure)):
            return False
        above = sum(key[: len(other)] == other for other in (*counted, *replay.lost))
        return (
            above == 0
            if role == NUMBER
            else above == 1 == sum(other[: len(key)] == key for other in everything)
        )

    verdicts = {pair: clear(*pair) for pair in {(key, role) for (key, _), role in replay.seen}}
    kept = {word: role for word, role in replay.seen if verdicts[word[0], role]}
    return Draws(
        tuple(kept),
        "".join(kept.values()),
        replay.keyed or bool(replay.lost) or not all(verdicts.values()),
    )


def supplied(
    step: Callable[..., Tree], draws: Draws, share: float, words: Array, *arguments: Tree
) -> tuple[Tree, Array]:
    """`step(*arguments)` on `words` in place of its own, and its weight where rare counts get `share`."""
    replay = _Replay(draws, words, share)
    return replay.call(step, *arguments), jnp.asarray(replay.weight, float)
