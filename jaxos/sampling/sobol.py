"""Sobol points as 32-bit words. XOR with random words makes each point uniform, and keeps the set evenly spread."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

MAX_ROUNDS = 256
_DIMENSIONS = 1024


class Design(NamedTuple):
    """A Sobol sequence in rounds of equal size. Round `r` is `points ^ offsets[r]`, as the sequence is linear."""

    points: Any  # uint32 `[dimensions, size]`
    offsets: Any  # uint32 `[MAX_ROUNDS, dimensions]`

    @property
    def size(self) -> int:
        return self.points.shape[1]

    @property
    def shifts(self) -> int:
        """The random words that `round` needs."""
        return len(self.points)

    def round(self, r: Any, rounds: Any, shift: Array) -> tuple[Array, Any]:
        """The words `[dimensions, blocks, size]` of one round, and their share of a mean over all `rounds`."""
        points = self.points[:, None] ^ jnp.asarray(self.offsets)[r, :, None, None]
        return shift ^ points, 1 / (jnp.asarray(rounds, float) * self.size)


def blank(dimensions: int, size: int) -> Design:
    """The shapes of `design`, to compile with while SciPy is still being imported."""
    return Design(np.zeros((dimensions, size), np.uint32), np.zeros((MAX_ROUNDS, dimensions), np.uint32))


@functools.lru_cache(maxsize=32)
def design(dimensions: int, size: int) -> Design:
    """Past 1,024 dimensions the coordinates repeat. Each gets its own random shift, so means stay unbiased."""
    from scipy.stats import qmc  # Slow to import, and many calls never need it.

    # The scrambling only picks one good design. All the randomness that matters is in the caller's shift.
    engine = qmc.Sobol(min(dimensions, _DIMENSIONS), bits=32, rng=np.random.default_rng(0))
    table = (engine.random(size * MAX_ROUNDS) * 2.0**32).astype(np.uint32)
    columns = np.arange(dimensions) % _DIMENSIONS
    return Design(np.ascontiguousarray(table[:size, columns].T), (table[::size] ^ table[0])[:, columns])


def mirrored(flipped: np.ndarray, size: int) -> Design:
    """Half as many Sobol points, each with its mirror image in the `flipped` dimensions. Pairs cancel the odd part."""
    half = design(len(flipped), size // 2)
    images = np.where(flipped[:, None], ~half.points, half.points)
    return Design(np.concatenate([half.points, images], axis=1), half.offsets)
