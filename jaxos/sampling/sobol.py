"""Sobol points as 32-bit words.

XOR with random words is a digital shift: it makes each point uniform, and keeps the set evenly
spread.
"""

import functools
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, UInt32

from jaxos.aliases import AnyArray

_ROUND_BITS = 8
MAX_ROUNDS = 2**_ROUND_BITS


class Design(NamedTuple):
    """A Sobol sequence in rounds of equal size.

    The sequence is linear in the bits of a point's index, so round `r` is `points ^ offsets[r]`.
    """

    points: UInt32[AnyArray, "dimensions size"]
    offsets: UInt32[AnyArray, "max_rounds dimensions"]

    @property
    def size(self) -> int:
        """The points in one round."""
        return self.points.shape[1]

    @property
    def shifts(self) -> int:
        """The random words that `round` needs."""
        return len(self.points)

    def round(
        self, r: ArrayLike, rounds: ArrayLike, shift: UInt32[Array, "dimensions blocks 1"]
    ) -> tuple[UInt32[Array, "dimensions blocks size"], Float[Array, ""]]:
        """The words of round `r`, and the share of each point in a mean over all `rounds`."""
        points = self.points[:, None] ^ jnp.asarray(self.offsets)[r, :, None, None]
        return shift ^ points, 1 / (jnp.asarray(rounds, float) * self.size)


@functools.cache
def _directions() -> UInt32[np.ndarray, "1024 21"]:
    """Joe and Kuo's direction numbers, as `scipy.stats.qmc.Sobol(1024, bits=32)` scrambled them.

    They are kept in a file because importing `scipy.stats` takes longer than many solves. The
    scrambling only picks one good design: all the randomness that matters is in the caller's shift.
    """
    return np.load(Path(__file__).with_name("directions.npy"))


def _spanned(
    directions: UInt32[np.ndarray, "dimensions bits"],
) -> UInt32[np.ndarray, "dimensions 2**bits"]:
    """The XOR of every subset of `directions`, in binary order."""
    points = np.zeros((len(directions), 1), np.uint32)
    for column in directions.T:
        points = np.concatenate([points, points ^ column[:, None]], axis=1)
    return points


@functools.lru_cache(maxsize=32)
def design(dimensions: int, size: int) -> Design:
    """Rounds of `size` points, which is a power of two.

    Past 1,024 dimensions the coordinates repeat, each with its own random shift.
    """
    known = _directions()
    directions = known[np.arange(dimensions) % len(known)]
    bits = size.bit_length() - 1
    points = _spanned(directions[:, :bits])
    offsets = _spanned(directions[:, bits : bits + _ROUND_BITS])
    return Design(points=points, offsets=offsets.T.copy())


def antithetic(flipped: Bool[np.ndarray, " dimensions"], size: int) -> Design:
    """Half as many Sobol points, each with its antithetic point in the `flipped` dimensions.

    The two of a pair cancel the odd part of a function.
    """
    half = design(len(flipped), size // 2)
    opposite = np.where(flipped[:, None], ~half.points, half.points)
    return Design(points=np.concatenate([half.points, opposite], axis=1), offsets=half.offsets)
