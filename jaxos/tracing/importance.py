"""Importance sampling: paths whose noise is changed, to reach states that plain paths seldom see.

A word that stands for a real number is read as a standard normal number, changed, and turned back
into a word. So the same shift serves `Normal` noise, `Uniform` noise and draws from keys.

One drift shift would give unbounded weights. So each path takes one of several multiples of it, and
is weighted against the whole mixture, which includes plain paths.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxos.aliases import Date, KeyData, Tree
from jaxos.sampling import quantiles, streams
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.source import Source, numbers

# The multiples of the drift shift, all equally likely. A quarter are 0, so no weight exceeds 4.
MULTIPLES = np.array([0, 0, 0.5, 0.5, 1, 1, 1.5, -1])
# float32 draws no normal number far beyond this.
_EDGE = 5.0

Normals: TypeAlias = Float[Array, "words blocks paths"]
"""The normal number behind each word of one step, or 0 where the word is no real number."""


class NoiseShifter:
    """Steps on changed noise. Make it inside a traced function, and outside its loops."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._source = Source(dynamics)
        self._is_number = numbers(dynamics.problem)[:, None, None]

    def step(
        self, keys: KeyData, state: Tree, t: Date, count: int, change: Callable[[Normals], Normals]
    ) -> tuple[Tree, Normals]:
        """The next states of `count` paths in each block, and their normals after `change`."""
        words = streams.bits(keys, streams.PATHS, t, len(self._is_number), count)
        normals = jnp.where(self._is_number, change(quantiles.normal(words)), 0)
        changed = jnp.where(self._is_number, quantiles.rewritten(words, normals), words)
        return self._source.step(state, changed, t).state, normals


class ShiftedPath(NamedTuple):
    """What a path remembers under importance sampling."""

    multiple: Float[Array, "blocks paths"]  # Of the drift shift. It stays the same on all dates.
    total: Normals  # The sum over the dates so far.
    edge: Bool[Array, "blocks paths"]  # Whether a number was at the end of what can be drawn.


class ImportanceSampler:
    """Adds a multiple of `drift_shift` to the normals of each step, and weights whole paths."""

    def __init__(self, dynamics: Dynamics, drift_shift: Float[Array, " words"]) -> None:
        self._shifter = NoiseShifter(dynamics)
        self._drift_shift = drift_shift[:, None, None]

    def start(self, keys: KeyData, count: int) -> ShiftedPath:
        """`count` paths in each block, each with a multiple that is drawn at random."""
        chosen = streams.bits(keys, streams.LOTS, 0, 1, count)[0] % len(MULTIPLES)
        return ShiftedPath(
            multiple=jnp.asarray(MULTIPLES, float)[chosen],
            total=jnp.zeros((len(self._drift_shift), *chosen.shape)),
            edge=jnp.zeros(chosen.shape, bool),
        )

    def step(
        self, keys: KeyData, state: Tree, shifted: ShiftedPath, t: Date
    ) -> tuple[Tree, ShiftedPath]:
        def shift(normals: Normals) -> Normals:
            return normals + shifted.multiple[None] * self._drift_shift

        _, count = shifted.multiple.shape
        state, normals = self._shifter.step(keys, state, t, count, shift)
        return state, ShiftedPath(
            multiple=shifted.multiple,
            total=shifted.total + normals,
            edge=shifted.edge | (jnp.abs(normals) > _EDGE).any(axis=0),
        )

    def weight(self, shifted: ShiftedPath, t: Date | int) -> Float[Array, "blocks paths"]:
        """The plain density of the path up to date `t`, over its density under the mixture.

        With the shift `m * d` on each of `t` steps, the density of normals whose sum is `z` is
        `exp(m * d.z - m**2 * t * d.d / 2)` times the plain one.
        """
        along_shift = (self._drift_shift * shifted.total).sum(axis=0)
        multiples = jnp.asarray(MULTIPLES, float)[:, None, None]
        linear = multiples * along_shift[None]
        quadratic = multiples**2 * t * (self._drift_shift**2).sum() / 2
        return 1 / jnp.exp(linear - quadratic).mean(axis=0)
