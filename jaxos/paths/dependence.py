"""Finds the usual ways in which stored paths depend on each other.

Antithetic pairs are kept together, and each counts as one draw. Copies of paths and overlapping
windows of one history support no interval.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxos.paths.diagnostics import FEWEST_PATHS, Doubt
from jaxos.paths.sample import Sample

# That so many counts are all even by chance is about as likely as 2**-30.
_DISTINCT_PATHS_TO_SHOW_COPIES = 30
_HARMLESS_SHARE_OF_COPIES = 0.05
_PATHS_COMPARED = 1000


def independent_draws(sample: Sample) -> Int[np.ndarray, "draws members"]:
    """Each path alone, or with its mirror image, which follows it or is in the second half."""
    paths = np.arange(sample.paths)
    if sample.paths >= FEWEST_PATHS and sample.paths % 2 == 0:
        for pairs in (paths.reshape(-1, 2), paths.reshape(2, -1).T):
            ends = sample.states[pairs[:_PATHS_COMPARED].T[:, :, None], [0, -1]].astype(np.float64)
            one, other = (ends[:, :, 1] - ends[:, :, 0]).reshape(2, ends.shape[1], -1)
            if (_concordance(one, other) < -0.5).any():
                return pairs
    return paths[:, None]


def check_independence(sample: Sample) -> list[Doubt]:
    if _has_copies(sample):
        reason = "Paths are there several times, so they are not independent. Drop the copies."
    elif _overlap(sample):
        reason = (
            "Each path repeats the moves of its neighbour, as overlapping windows of one history "
            "do. They are not independent. Take windows that do not overlap."
        )
    else:
        return []
    return [Doubt(reason, is_unbounded=True)]


def _has_copies(sample: Sample) -> bool:
    """Whether it was joined to itself, or resampled. A lattice repeats paths by chance."""
    of_rewards, of_states = sample.sums()
    _, counts = np.unique(of_rewards + 1j * of_states, return_counts=True)
    if np.count_nonzero(counts > 1) < _DISTINCT_PATHS_TO_SHOW_COPIES:
        return False
    # On a lattice, paths that have been alike so far may still part. Copies never do.
    so_far = sample.states[:, : (sample.dates + 1) // 2].reshape(sample.paths, -1)
    beginnings = len(np.unique(so_far.sum(axis=1, dtype=np.float64)))
    distinct = max(len(np.unique(sample.states.reshape(sample.paths, -1), axis=0)), len(counts))
    never_part = beginnings > 0.8 * distinct  # A few sums are equal by chance.
    are_many = 1 - distinct / sample.paths > _HARMLESS_SHARE_OF_COPIES
    return bool((never_part and are_many) or np.gcd.reduce(counts) > 1)


def _overlap(sample: Sample) -> bool:
    """Whether each path's first move is a later one of the path before it, or after it."""
    states = sample.states[:_PATHS_COMPARED].astype(np.float64)
    moves = np.diff(states.reshape(*states.shape[:2], -1), axis=1)
    for ordered in (moves, moves[::-1]):
        by_date = _concordance(ordered[1:, :1], ordered[:-1])
        if ((by_date > 0.8) & (by_date[0] < 0.5)).any():  # Sorted paths agree on the same date too.
            return True
    return False


def _concordance(
    one: Float[np.ndarray, "paths ..."], other: Float[np.ndarray, "paths ..."]
) -> np.ndarray:
    """The correlation of being above the median. Ties, which are no evidence, draw it to 0."""
    one, other = (np.sign(values - np.median(values, axis=0)) for values in (one, other))
    return (one * other).mean(axis=0)
