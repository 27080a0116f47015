"""Sobol points as 32-bit words. XOR with random words makes each point uniform, and keeps the set evenly spread."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_ROUND_BITS = 8
MAX_ROUNDS = 2**_ROUND_BITS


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


@functools.cache
def _directions() -> np.ndarray:
    """`[1024, 21]`: Joe and Kuo's direction numbers, as `scipy.stats.qmc.Sobol(1024, bits=32)` scrambled them once.

    They are kept in a file because importing `scipy.stats` takes longer than many solves. The scrambling only picks
    one good design: all the randomness that matters is in the caller's shift.
    """
    return np.load(Path(__file__).with_name("directions.npy"))


def _spanned(directions: np.ndarray) -> np.ndarray:
    """Every sum `[dimensions, 2**bits]` of `directions`, in binary order."""
    points = np.zeros((len(directions), 1), np.uint32)
    for column in directions.T:
        points = np.concatenate([points, points ^ column[:, None]], axis=1)
    return points


@functools.lru_cache(maxsize=32)
def design(dimensions: int, size: int) -> Design:
    """`size` is a power of two. Past 1,024 dimensions the coordinates repeat, each with its own random shift."""
    directions, bits = (
        _directions()[np.arange(dimensions) % len(_directions())],
        size.bit_length() - 1,
    )
    return Design(
        _spanned(directions[:, :bits]), _spanned(directions[:, bits : bits + _ROUND_BITS]).T.copy()
    )


def first_version(dimensions: int, size: int) -> Design:
    """The design that a checkpoint of format 1 was identified by."""
    from scipy.stats import qmc

    engine = qmc.Sobol(min(dimensions, 1024), bits=32, rng=np.random.default_rng(0))
    table, columns = (
        (engine.random(size * MAX_ROUNDS) * 2.0**32).astype(np.uint32),
        np.arange(dimensions) % 1024,
    )
    return Design(table[:size, columns].T, (table[::size] ^ table[0])[:, columns])


def antithetic(flipped: np.ndarray, size: int) -> Design:
    """Half as many Sobol points, each with its mirror image in the `flipped` dimensions. Pairs cancel the odd part."""
    half = design(len(flipped), size // 2)
    images = np.where(flipped[:, None], ~half.points, half.points)
    return Design(np.concatenate([half.points, images], axis=1), half.offsets)
