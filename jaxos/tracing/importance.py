"""Importance sampling: paths whose noise is changed, to reach states that plain paths seldom see.

A word that stands for a real number is read as a standard normal number, changed, and turned back
into a word. So the same shift serves `Normal` noise, `Uniform` noise and draws from keys.

One drift shift would give unbounded weights, and would miss rewards that are large in several
directions, as those of a strangle are. So each path takes one of several directions and one of
several multiples of it, and is weighted against the whole mixture, which includes plain paths.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxos.aliases import AnyArray, Date, KeyData, Tree
from jaxos.problem.laws import COUNT, NUMBER
from jaxos.sampling import quantiles, streams
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.source import Source

# The multiples of the drift shift, all equally likely. A quarter are 0, so no weight exceeds 4.
MULTIPLES = np.array([0, 0, 0.5, 0.5, 1, 1, 1.5, -1])
# A uniform number in float32, or a draw from a key, ends just beyond this normal score.
_EDGE = 5.0

Normals: TypeAlias = Float[Array, "words blocks paths"]
"""The normal number behind each word of one step, or 0 where the word is no real number."""

Directions: TypeAlias = Float[AnyArray, "directions words"]
"""The drift shifts of a mixture: what each adds to the normal numbers of a step."""


class NoiseShifter:
    """Steps on changed noise. Make it inside a traced function, and outside its loops.

    With `counts`, the words behind Poisson counts are changed too, so rare jumps become common.
    """

    def __init__(self, dynamics: Dynamics, counts: bool = False) -> None:
        roles = (NUMBER, COUNT) if counts else (NUMBER,)
        self._source = Source(dynamics)
        self._changes = np.array([role in roles for role in dynamics.problem.facts.roles])

    def step(
        self, keys: KeyData, state: Tree, t: Date, count: int, change: Callable[[Normals], Normals]
    ) -> tuple[Tree, Normals]:
        """The next states of `count` paths in each block, and their normals after `change`."""
        changes = self._changes[:, None, None]
        words = streams.bits(keys, streams.PATHS, t, len(changes), count)
        normals = jnp.where(changes, change(quantiles.normal(words)), 0)
        changed = jnp.where(changes, quantiles.rewritten(words, normals), words)
        return self._source.step(state, changed, t).state, normals


def draw_shifts(directions: Directions, keys: KeyData, count: int) -> Normals:
    """The drift shift of each of `count` paths in a block: a random multiple of a direction."""
    direction, multiple = streams.bits(keys, streams.LOTS, 0, 2, count)
    chosen = jnp.asarray(directions, float).T[:, direction % len(directions)]
    return chosen * jnp.asarray(MULTIPLES, float)[multiple % len(MULTIPLES)][None]


class ShiftedPath(NamedTuple):
    """What a path remembers under importance sampling."""

    shift: Normals  # It stays the same on all dates.
    total: Normals  # The sum over the dates so far.
    edge: Bool[Array, "blocks paths"]  # Whether a number was at the end of what can be drawn.


class ImportanceSampler:
    """Adds a drift shift to the normals of each step, and weights whole paths."""

    def __init__(self, dynamics: Dynamics, directions: Directions) -> None:
        self._shifter = NoiseShifter(dynamics)
        self._directions = jnp.asarray(directions, float)

    def start(self, keys: KeyData, count: int) -> ShiftedPath:
        """`count` paths in each block."""
        shift = draw_shifts(self._directions, keys, count)
        return ShiftedPath(
            shift, total=jnp.zeros_like(shift), edge=jnp.zeros(shift.shape[1:], bool)
        )

    def step(
        self, keys: KeyData, state: Tree, shifted: ShiftedPath, t: Date
    ) -> tuple[Tree, ShiftedPath]:
        _, count = shifted.edge.shape
        state, normals = self._shifter.step(keys, state, t, count, lambda z: z + shifted.shift)
        return state, ShiftedPath(
            shift=shifted.shift,
            total=shifted.total + normals,
            edge=shifted.edge | (jnp.abs(normals) > _EDGE).any(axis=0),
        )

    def weight(self, shifted: ShiftedPath, t: Date | int) -> Float[Array, "blocks paths"]:
        """The plain density of the path up to date `t`, over its density under the mixture."""
        density = jnp.zeros(())
        for multiple, count in zip(*np.unique(MULTIPLES, return_counts=True), strict=True):
            ratios = jnp.exp(self._log_ratios(shifted, t, float(multiple)))
            density += int(count) / len(MULTIPLES) * ratios.mean(axis=0)
        return 1 / density

    def shares(
        self, shifted: ShiftedPath, t: Date | int
    ) -> Float[Array, "directions blocks paths"]:
        """How likely each direction is to have made the path, if it was shifted by one of them."""
        return jax.nn.softmax(self._log_ratios(shifted, t, multiple=1), axis=0)

    def _log_ratios(
        self, shifted: ShiftedPath, t: Date | int, multiple: float
    ) -> Float[Array, "directions blocks paths"]:
        """The log of the path's density under `multiple` of each direction, over the plain one.

        With the shift `d` on each of `t` steps, and normals whose sum is `z`, it is
        `d.z - t * d.d / 2`.
        """
        directions = self._directions[:, :, None, None]
        along = (directions * shifted.total[None]).sum(axis=1)
        return multiple * along - multiple**2 * t * (directions**2).sum(axis=1) / 2
