"""The paper's sample sizes, and the exact number of oracle calls that they lead to."""

import dataclasses
import decimal
import functools
import math
from fractions import Fraction

from jaxos import checks, limits

_MAX_DEPTH = 400  # The counts have some 100,000 digits there.


def rational(name: str, value: float) -> Fraction:
    """A probability as the decimal that the user wrote, so that 2 / 0.1 is 20."""
    return Fraction(repr(checks.probability(name, value)))


def _ceiling(factor: Fraction, of: Fraction) -> int:
    """`ceil(factor * log(of))`, with as many digits as it takes."""
    with decimal.localcontext(prec=40 + math.ceil(factor).bit_length() // 3):
        log = (decimal.Decimal(of.numerator) / of.denominator).ln()
        return math.ceil(log * factor.numerator / factor.denominator)


@functools.lru_cache(maxsize=8192)
def hoeffding(epsilon: Fraction, eta: Fraction) -> int:
    """The paper's N(epsilon, eta)."""
    return _ceiling(1 / (2 * epsilon**2), 2 / eta)


@functools.lru_cache(maxsize=8192)
def trials(delta: Fraction) -> int:
    """How many trials a median needs."""
    return _ceiling(Fraction(8), 2 / delta)


@dataclasses.dataclass(frozen=True)
class Sizes:
    """The sizes of the algorithms on `dates` dates: the paper's, unless `samples` or `repeats` replace them."""

    dates: int
    samples: int | None = None
    repeats: int | None = None

    def median(self, delta: Fraction) -> int:
        return self.repeats or trials(delta)

    def mean(self, epsilon: Fraction, eta: Fraction) -> tuple[int, Fraction]:
        """The paths in a mean that is within `epsilon` but for a chance `eta`, and the `delta` of each call on them."""
        paths = self.samples or hoeffding(epsilon, eta)
        return paths, eta / (paths * self.dates)

    def level_calls(self, k: int, epsilon: Fraction, delta: Fraction) -> list[int]:
        """The oracle calls of B^1 to B^k."""
        if k > _MAX_DEPTH:
            raise limits.TooExpensive(
                f"Level {k:,} needs more than 10^{k} oracle calls, too many even to count past level {_MAX_DEPTH}. "
                "Use jaxos.certify for a guarantee that can be run."
            )
        # one[j] is the cost of a single trial at accuracy epsilon / 2^j. It does not depend on delta.
        means = [self.mean(epsilon / 2 ** (j + 2), Fraction(1, 16)) for j in range(2 * k - 2)]
        own, nested = (
            self.median(Fraction(1, 8)),
            [self.dates * self.median(chance) for _, chance in means],
        )
        one, calls = [0] * (2 * k), [0]
        while len(one) > 2:
            one = [
                own * one[j + 1] + means[j][0] * (1 + nested[j] * one[j + 2])
                for j in range(len(one) - 2)
            ]
            calls.append(self.median(delta) * one[0])
        return calls

    def value_calls(self, depth: int, epsilon: Fraction, delta: Fraction) -> int:
        """The oracle calls of algorithm A."""
        alpha = epsilon / (2 * depth)
        paths, chance = self.mean(alpha / 2, Fraction(1, 8))
        levels = self.level_calls(depth, alpha / 2, chance)
        return self.median(delta / depth) * paths * (depth + self.dates * sum(levels))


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
    accuracy, sizes = rational("epsilon", epsilon), Sizes(checks.integer("dates", dates))
    depth = math.ceil(2 / accuracy)
    return Plan(depth, sizes.value_calls(depth, accuracy, rational("delta", delta)))


def level_calls(k: int, epsilon: float, delta: float, dates: int) -> int:
    """The oracle calls of one run of B^k.

    >>> jaxos.guarantee.level_calls(2, 0.1, 0.1, 2)
    66552
    """
    sizes = Sizes(checks.integer("dates", dates))
    return sizes.level_calls(
        checks.integer("k", k), rational("epsilon", epsilon), rational("delta", delta)
    )[-1]
