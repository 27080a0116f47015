"""Stratified samples of a single random number, with strata that are finer in the tails.

With equal strata, nearly all the error of a smooth mean comes from the outermost two. Here the
strata are the equally likely ones of a wider normal law, each weighted by its true chance. All
share one random offset, which neighbours take from opposite ends, so that their errors cancel. The
whole set is its own antithetic image.
"""

import functools
import statistics
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, UInt32

from jaxos.aliases import AnyArray
from jaxos.sampling import quantiles
from jaxos.sampling.sobol import MAX_ROUNDS

_WIDER_DEVIATION = 1.7
"""More would resolve the tails better, and kinks near the middle worse."""

_CELL_BITS = 23
"""A word's leading bits pick one of `_CELLS` equal cells, and a stratum is a run of whole cells.

So the chance of a stratum is exact in float32, and the chances sum to exactly 1.
"""

_CELLS = 2**_CELL_BITS


def _high_word_of_product(x: UInt32[Array, "..."], y: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """`x * y // 2**32` for `x` below `2**31`. It goes by halves, as JAX may have no uint64."""
    x_high = x >> 16
    x_low = x & 0xFFFF
    y_high = y >> 16
    y_low = y & 0xFFFF
    cross = x_low * y_high
    middle = (cross & 0xFFFF) + x_high * y_low + ((x_low * y_low) >> 16)
    return x_high * y_high + (cross >> 16) + (middle >> 16)


class Strata(NamedTuple):
    """A design of one number, with the methods of `sobol.Design`.

    Attributes:
        edges: The cell at which each stratum of each round starts, and where the last one ends.
    """

    edges: UInt32[AnyArray, "max_rounds size+1"]

    @property
    def size(self) -> int:
        """The samples in one round."""
        return self.edges.shape[1] - 1

    @property
    def shifts(self) -> int:
        """The random words that `round` needs: the offset in a stratum, and that in a cell."""
        return 2

    def round(
        self, r: ArrayLike, rounds: ArrayLike, shift: UInt32[Array, "2 blocks 1"]
    ) -> tuple[UInt32[Array, "1 blocks size"], Float[Array, "1 size"]]:
        """The words of round `r`, and their shares of a mean over all `rounds`.

        A share is the chance of its stratum, so it needs no division by `rounds`.
        """
        edges = jnp.asarray(self.edges)[r][None]
        low = edges[:, :-1]
        width = edges[:, 1:] - edges[:, :-1]
        # Read as a fraction of 2**32, a word is a uniform u, and its complement is 1 - u.
        complement_odd = np.where(np.arange(self.size) % 2 == 1, 2**32 - 1, 0).astype(np.uint32)
        offset = shift[0] ^ complement_odd[None]
        cell = low + _high_word_of_product(width, offset)  # That is low + floor(width * u).
        leading_bits = cell << (32 - _CELL_BITS)
        place_in_cell = shift[1] >> _CELL_BITS
        words = leading_bits | place_in_cell
        # XLA does not vectorise a kernel that adds to a sum in place and also looks up a row.
        return words[None], lax.optimization_barrier(width.astype(float) / _CELLS)


class FarStrata(Strata):
    """The same, with the samples of the outermost two strata drawn far towards the ends.

    A reward that jumps may hide a prize there, too rare for a plain sample to meet. Such a sample's
    distance from the end is its stratum's width times `u^3`, and its weight is `3 u^2`. Its
    neighbour takes the rest of that weight, which has mean 0, so the shares still sum to 1.
    """

    def round(
        self, r: ArrayLike, rounds: ArrayLike, shift: UInt32[Array, "2 blocks 1"]
    ) -> tuple[UInt32[Array, "1 blocks size"], Float[Array, "blocks size"]]:
        words, shares = super().round(r, rounds, shift)
        u = quantiles.unit(shift[1] << (32 - _CELL_BITS))  # From the bits that are still unused.
        place = np.arange(self.size)[None]
        for end, neighbour, in_round in ((0, 1, 0), (self.size - 1, self.size - 2, rounds - 1)):
            chance = jnp.where(r == in_round, shares[0, end], 0)
            distance = (chance * 2.0**32 * u**3).astype(np.uint32)
            is_end = (place == end) & (chance > 0)
            words = jnp.where(is_end[None], (~distance if end else distance)[None], words)
            moved = chance * (3 * u**2 - 1)
            shares = shares + moved * ((place == end).astype(float) - (place == neighbour))
        return words, lax.optimization_barrier(shares)


@functools.lru_cache(maxsize=32)
def graded(size: int, rounds: int) -> Strata:
    """`size * rounds` strata. Each round takes the next `size`, so a mean needs every round."""
    count = size * rounds
    normal = statistics.NormalDist()
    cuts = [_WIDER_DEVIATION * normal.inv_cdf(i / count) for i in range(1, count)]
    edges = np.array([0, *(round(_CELLS * normal.cdf(cut)) for cut in cuts), _CELLS])
    # The table has one shape for any number of rounds, so that more of them compile nothing.
    table = np.zeros((MAX_ROUNDS, size + 1), np.uint32)
    for r in range(rounds):
        table[r] = edges[r * size : (r + 1) * size + 1]
    return Strata(edges=table)
