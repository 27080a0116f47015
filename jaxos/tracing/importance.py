"""Paths whose noise is widened or pushed one way, to reach states that plain paths seldom see."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos.aliases import KeyData, Tree
from jaxos.problem.laws import NUMBER
from jaxos.sampling import quantiles, streams
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.source import Source

# Each path is pushed by one of these multiples of the pull. Those left alone keep every weight at most 4.
MULTIPLES = np.array([0, 0, 0.5, 0.5, 1, 1, 1.5, -1])
_EDGE = 5.0  # float32 draws no normal number far beyond this.


def numbers(problem: CheckedProblem) -> np.ndarray:
    """Which words of a step can be moved."""
    return np.array([role == NUMBER for role in problem.facts.roles])


class NoiseShifter:
    """Steps on changed noise. Make it inside a traced function, and outside its loops."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._source, self._numbers = Source(dynamics), numbers(dynamics.problem)[:, None, None]

    def step(
        self, keys: KeyData, state: Tree, t: Array, count: int, change: Callable[[Array], Array]
    ) -> tuple[Tree, Array]:
        """The next states, and the normal numbers `[words, blocks, count]` behind them, after `change`."""
        words = streams.bits(keys, streams.PATHS, t, len(self._numbers), count)
        z = jnp.where(self._numbers, change(quantiles.normal(words)), 0)
        return self._source.step(
            state, jnp.where(self._numbers, quantiles.rewritten(words, z), words), t
        )[0], z


class ShiftedPath(NamedTuple):
    """What a steered path remembers."""

    multiple: Array
    total: Array  # Of its normal numbers, for each word.
    edge: Array  # Whether one was at the end of what can be drawn.


class ImportanceSampler:
    """Adds a multiple of `pull` to the normal numbers of each step, and weighs whole paths to make up for it."""

    def __init__(self, dynamics: Dynamics, drift_shift: Array) -> None:
        self._mover, self._drift_shift = NoiseShifter(dynamics), drift_shift[:, None, None]

    def start(self, keys: KeyData, count: int) -> ShiftedPath:
        lots = streams.bits(keys, streams.LOTS, 0, 1, count)[0] % len(MULTIPLES)
        return ShiftedPath(
            jnp.asarray(MULTIPLES, float)[lots],
            jnp.zeros((len(self._drift_shift), *lots.shape)),
            lots < 0,
        )

    def step(
        self, keys: KeyData, state: Tree, shifted: ShiftedPath, t: Array
    ) -> tuple[Tree, ShiftedPath]:
        multiple, total, edge = shifted
        state, z = self._mover.step(
            keys, state, t, edge.shape[1], lambda z: z + multiple[None] * self._drift_shift
        )
        return state, ShiftedPath(multiple, total + z, edge | (jnp.abs(z) > _EDGE).any(axis=0))

    def weight(self, shifted: ShiftedPath, t: Array | int) -> Array:
        """The chance of the path up to date `t`, over its chance under the whole mixture."""
        score, multiples = (
            (self._drift_shift * shifted.total).sum(axis=0),
            jnp.asarray(MULTIPLES, float)[:, None, None],
        )
        return 1 / jnp.exp(
            multiples * score[None] - multiples**2 * t * (self._drift_shift**2).sum() / 2
        ).mean(axis=0)
