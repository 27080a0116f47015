"""The paper's sample sizes, and the exact number of oracle calls that they lead to.

Accuracies and chances are fractions, and counts are Python integers, so nothing is rounded.
"""

import dataclasses
import decimal
import functools
import math
from fractions import Fraction
from typing import NamedTuple

from jaxos import checks, limits

# A median is right with high probability if each of its trials fails with a chance of at most 1/4.
# The paper shares that out as follows.
LOWER_LEVEL_FAILS = Fraction(1, 8)  # In a trial of B^k, the call of B^{k-1} on the path itself.
LEVEL_MEAN_FAILS = Fraction(1, 16)  # In a trial of B^k, the mean over conditioned paths.
TERM_MEAN_FAILS = Fraction(1, 8)  # In a trial of a term of algorithm A, the mean over paths.

_MAX_DEPTH = 400  # The counts have some 100,000 digits there.
_SPARE_DIGITS = 40


def rational(name: str, value: float) -> Fraction:
    """A probability as the decimal that the user wrote, so that 2 / 0.1 is 20."""
    return Fraction(repr(checks.probability(name, value)))


def _ceil_times_log(factor: Fraction, argument: Fraction) -> int:
    """`ceil(factor * log(argument))`, with as many digits as it takes."""
    digits_of_factor = math.ceil(factor).bit_length() // 3
    with decimal.localcontext(prec=_SPARE_DIGITS + digits_of_factor):
        log = (decimal.Decimal(argument.numerator) / argument.denominator).ln()
        return math.ceil(log * factor.numerator / factor.denominator)


@functools.lru_cache(maxsize=8192)
def _hoeffding_samples(epsilon: Fraction, eta: Fraction) -> int:
    """The paper's N(epsilon, eta)."""
    return _ceil_times_log(1 / (2 * epsilon**2), 2 / eta)


@functools.lru_cache(maxsize=8192)
def _median_trials(delta: Fraction) -> int:
    return _ceil_times_log(Fraction(8), 2 / delta)


def value_depth(epsilon: Fraction) -> int:
    """The terms that algorithm A sums. The rest add up to at most `epsilon / 2`."""
    return math.ceil(2 / epsilon)


class MeanSize(NamedTuple):
    """The size of a mean over paths, with a call of a lower level at each date of each path."""

    paths: int
    delta: Fraction  # The chance that each of those calls may fail.


@dataclasses.dataclass(frozen=True)
class Sizes:
    """The sample sizes of the algorithms.

    Attributes:
        dates: How many dates allow stopping: the paper's T.
        samples: If given, the size of every mean, in place of the paper's.
        repeats: If given, the size of every median, in place of the paper's.
    """

    dates: int
    samples: int | None = None
    repeats: int | None = None

    @staticmethod
    def of(dates: int, samples: int | None = None, repeats: int | None = None) -> "Sizes":
        """From a user's arguments."""
        return Sizes(
            dates=checks.integer("dates", dates),
            samples=None if samples is None else checks.integer("samples", samples),
            repeats=None if repeats is None else checks.integer("repeats", repeats),
        )

    @property
    def guaranteed(self) -> bool:
        """Whether every size is the paper's."""
        return self.samples is None and self.repeats is None

    def median(self, delta: Fraction) -> int:
        """The trials in a median that fails with a chance of at most `delta`."""
        return _median_trials(delta) if self.repeats is None else self.repeats

    def mean(self, epsilon: Fraction, eta: Fraction) -> MeanSize:
        """The size of a mean that is within `epsilon` but for a chance `eta`."""
        paths = _hoeffding_samples(epsilon, eta) if self.samples is None else self.samples
        return MeanSize(paths=paths, delta=eta / (paths * self.dates))

    def level_calls(self, k: int, epsilon: Fraction, delta: Fraction) -> int:
        """The oracle calls of B^k."""
        return self._calls_by_level(k, epsilon, delta)[-1]

    def value_calls(self, depth: int, epsilon: Fraction, delta: Fraction) -> int:
        """The oracle calls of algorithm A."""
        term_accuracy = epsilon / (2 * depth)
        mean = self.mean(term_accuracy / 2, TERM_MEAN_FAILS)
        levels = self._calls_by_level(depth, term_accuracy / 2, mean.delta)
        for_one_path_of_each_term = depth + self.dates * sum(levels)
        return self.median(delta / depth) * mean.paths * for_one_path_of_each_term

    def _calls_by_level(self, k: int, epsilon: Fraction, delta: Fraction) -> list[int]:
        """The oracle calls of each of B^1 to B^k.

        A trial of one level calls the level below at half its accuracy on its own path, and at a
        quarter on each conditioned path. So the count goes up the levels with a table: entry j is
        the calls of one trial at accuracy `epsilon / 2**j`, which do not depend on `delta`.
        """
        if k > _MAX_DEPTH:
            raise limits.TooExpensive(
                f"Level {k:,} needs more than 10^{k} oracle calls, too many even to count past "
                f"level {_MAX_DEPTH}. Use jaxos.certify for a guarantee that can be run."
            )
        means = [self.mean(epsilon / 2 ** (j + 2), LEVEL_MEAN_FAILS) for j in range(2 * k - 2)]
        trials_on_own_path = self.median(LOWER_LEVEL_FAILS)
        trials_on_each_path = [self.dates * self.median(mean.delta) for mean in means]

        trial_calls = [0] * (2 * k)  # B^1 reads the reward, and calls no oracle.
        calls = [0]
        for _ in range(2, k + 1):
            below = trial_calls
            trial_calls = [
                trials_on_own_path * below[j + 1]
                + means[j].paths * (1 + trials_on_each_path[j] * below[j + 2])
                for j in range(len(below) - 2)
            ]
            calls.append(self.median(delta) * trial_calls[0])
        return calls


@dataclasses.dataclass(frozen=True)
class Plan:
    """The cost of algorithm A: its `depth`, and its `oracle_calls` as an exact integer.

    >>> jaxos.guarantee.plan(0.5, 0.1, 2)
    Plan(depth=4, oracle_calls=10^28.7)
    """

    depth: int
    oracle_calls: int

    def __repr__(self) -> str:
        return f"Plan(depth={self.depth}, oracle_calls={limits.magnitude(self.oracle_calls)})"


def plan(epsilon: float, delta: float, dates: int) -> Plan:
    """What algorithm A costs on `dates` dates that allow stopping, the paper's T.

    >>> jaxos.guarantee.plan(0.99, 0.1, 2).oracle_calls
    50767716954997548
    """
    accuracy = rational("epsilon", epsilon)
    sizes = Sizes.of(dates)
    depth = value_depth(accuracy)
    calls = sizes.value_calls(depth, accuracy, rational("delta", delta))
    return Plan(depth=depth, oracle_calls=calls)


def level_calls(k: int, epsilon: float, delta: float, dates: int) -> int:
    """The oracle calls of one run of B^k.

    >>> jaxos.guarantee.level_calls(2, 0.1, 0.1, 2)
    66552
    """
    sizes = Sizes.of(dates)
    k = checks.integer("k", k)
    return sizes.level_calls(k, rational("epsilon", epsilon), rational("delta", delta))
