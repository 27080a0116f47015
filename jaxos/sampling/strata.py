"""Samples of a single random number: one from each of many strata, which are finer in the tails.

With equal strata, nearly all the error of a smooth mean comes from the outermost two. Here the strata are those of a
wider normal law, each weighted by its true chance. All share one random offset, which neighbours take from opposite
ends, so that their errors cancel. The whole set is its own mirror image.
"""

import functools
import statistics
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos.sampling.sobol import MAX_ROUNDS

_WIDER = 1.7  # More would resolve the tails better, and kinks near the middle worse.
_CELLS = 2**23  # Chances that are multiples of one cell are exact in float32, and so sum to 1.


class Strata(NamedTuple):
    """The strata of each round, in cells."""

    edges: Any  # uint32 `[MAX_ROUNDS, size + 1]`

    @property
    def size(self) -> int:
        return self.edges.shape[1] - 1

    @property
    def shifts(self) -> int:
        return 2

    def round(self, r: Any, rounds: Any, shift: Array) -> tuple[Array, Array]:
        """The words `[1, blocks, size]` of one round, and their share of a mean over all `rounds`."""
        edges = jnp.asarray(self.edges)[r][None]
        low, width = edges[:, :-1], edges[:, 1:] - edges[:, :-1]
        offset = shift[0] ^ np.where(np.arange(self.size) % 2, 2**32 - 1, 0).astype(np.uint32)[None]
        # The high word of `width * offset`, by halves.
        (a, b), (c, d) = ((x >> 16, x & 0xFFFF) for x in (width, offset))
        cell = (
            low + a * c + ((b * c) >> 16) + ((((b * c) & 0xFFFF) + a * d + ((b * d) >> 16)) >> 16)
        )
        return ((cell << 9) | (shift[1] >> 23))[None], width.astype(float) / _CELLS


@functools.lru_cache(maxsize=32)
def graded(size: int, rounds: int) -> Strata:
    count, normal = size * rounds, statistics.NormalDist()
    inner = [
        round(_CELLS * normal.cdf(_WIDER * normal.inv_cdf(i / count))) for i in range(1, count)
    ]
    edges, table = np.array([0, *inner, _CELLS]), np.zeros((MAX_ROUNDS, size + 1), np.uint32)
    table[:rounds] = edges[np.add.outer(size * np.arange(rounds), np.arange(size + 1))]
    return Strata(table)
