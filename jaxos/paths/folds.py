"""Deals the paths into folds, so that each is judged by a fit to the folds before its own.

Fit `k` learns from folds 0 to `k`, and judges fold `k + 1`. The last fit has seen every path, and
is the policy. Given the earlier folds, a fold's outcomes are independent, so the usual standard
error holds. It would not with cross-validation, where two folds each train the other's rule.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxos.aliases import KeyData
from jaxos.limits import ceil_div
from jaxos.paths.sample import Sample

FOLDS = 10
_LARGEST_BLOCK = 4096
_BINS_IN_THE_SEED = 31


class Folds(NamedTuple):
    """The paths in blocks of one size. Each fold is the same number of consecutive blocks."""

    path: Int[np.ndarray, "blocks size"]  # Which path sits in each seat.
    is_taken: Bool[np.ndarray, "blocks size"]  # A block's last seats may be mere fillers.
    fold: Int[np.ndarray, " blocks"]

    @property
    def first(self) -> Int[np.ndarray, " paths"]:
        """The paths of fold 0, which no fit judges. All units are taken from them."""
        return self.path[self.is_taken & (self.fold == 0)[:, None]]

    @property
    def is_judged(self) -> Bool[np.ndarray, "blocks size"]:
        return self.is_taken & (self.fold > 0)[:, None]

    def for_each_fit(self, operation: np.ufunc, of_blocks: np.ndarray) -> np.ndarray:
        """`operation`, such as `np.add`, over the blocks that each fit learns from."""
        of_folds = operation.reduce(of_blocks.reshape(FOLDS, -1, *of_blocks.shape[1:]), axis=1)
        return operation.accumulate(of_folds, axis=0)


def deal(key: KeyData, sample: Sample, draws: Int[np.ndarray, "draws members"]) -> Folds:
    """The paths of one of the independent `draws` sit side by side, and so in one fold."""
    shuffled = draws[_shuffle(key, sample.sums()[:, draws].sum(axis=2))]
    count, members = draws.shape
    blocks_per_fold = ceil_div(sample.paths, FOLDS * _LARGEST_BLOCK)
    blocks = FOLDS * blocks_per_fold
    seats = np.arange(blocks * ceil_div(count, blocks)).reshape(-1, blocks).T
    return Folds(
        path=shuffled[seats % count].reshape(blocks, -1),
        is_taken=(seats < count).repeat(members, axis=1),
        fold=np.arange(blocks) // blocks_per_fold,
    )


def _shuffle(key: KeyData, sums: Float[np.ndarray, "2 draws"]) -> Int[np.ndarray, " draws"]:
    """The draws in a random order that does not depend on the order that they came in.

    They are sorted, and then permuted. With the key alone as the seed, one key would send the same
    ranks to the same folds in every sample, which is a bias. So the sample's histograms join it.
    """
    histograms = [np.histogram(part - part.min(), _BINS_IN_THE_SEED) for part in sums]
    seed = np.concatenate([np.asarray(key), *(counts for counts, _ in histograms)])
    return np.random.default_rng(seed).permutation(np.lexsort(sums))
