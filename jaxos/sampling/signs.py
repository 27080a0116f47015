"""Sign tests, with which the library checks a user's sampler.

They assume nothing about the law of the numbers, so heavy tails, ties and rare events cannot set
them off. The first axis of each argument holds the samples, and each other position is one test.
"""

import numpy as np
from jaxtyping import Bool, Float

_SIGNIFICANT = 6.5
"""By Hoeffding's inequality, fair signs exceed this many standard deviations with a chance below
2 exp(-6.5**2 / 2), which is 1.4e-9."""


def signs_of_difference(
    first: Float[np.ndarray, "*shape"], second: Float[np.ndarray, "*shape"]
) -> Float[np.ndarray, "*shape"]:
    """1 where `first` is larger, -1 where `second` is, and 0 for a tie or a NaN."""
    return np.select([first > second, first < second], [1.0, -1.0], 0.0)


def are_lopsided(signs: Float[np.ndarray, " samples *tests"]) -> Bool[np.ndarray, "*tests"]:
    """Whether the `signs` that are not 0 cannot be independent tosses of a fair coin."""
    tosses = np.abs(signs).sum(axis=0)
    return np.abs(signs.sum(axis=0)) > _SIGNIFICANT * np.sqrt(tosses)


def concordance(
    first: Float[np.ndarray, " samples *tests"], second: Float[np.ndarray, " samples *tests"]
) -> Float[np.ndarray, " pairs *tests"]:
    """For disjoint pairs of samples, 1 if `first` and `second` order them alike, and -1 if not.

    These are the terms of Kendall's tau. They are fair signs if the two are independent.
    """
    first_order = signs_of_difference(first[0::2], first[1::2])
    second_order = signs_of_difference(second[0::2], second[1::2])
    return first_order * second_order
