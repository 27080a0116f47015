"""The limits on work and memory, and the error that enforces them before anything is compiled.

Work is counted in rough arithmetic operations. Two CPU cores do 1e10 to 5e10 of them in a second.
"""

import math
from typing import NamedTuple

from jaxos import checks

MAX_WORK = 2e13
"""The default of `max_work`."""

MEMORY = 2 * 2**30
"""The default of `memory`, in bytes."""

MOST_LISTED_DATES = 2**18
"""Of a problem that has a table with a row for each date."""

_ACCELERATOR_SPEEDUP = 30
"""How much more work an accelerator gets by default. It is a guess at the ratio of speeds."""


class TooExpensive(ValueError):
    """Work or memory past a stated limit, refused before it starts.

    The message says what lifts the limit.

    >>> jaxos.expand(jax.random.key(0), jaxos.models.put(), depth=8)
    Traceback (most recent call last):
    jaxos.limits.TooExpensive: The expansion to depth 8 needs about ... operations...
    """


class Cost(NamedTuple):
    """What one block of paths takes.

    Attributes:
        work: Operations.
        memory: Bytes at the peak.
        cache_bytes: Bytes that its innermost loop touches.
        least_work: The operations in the shortest run of the same compiled program, if known.
    """

    work: float
    memory: float
    cache_bytes: float
    least_work: float = 0

    def side_by_side(self, count: int) -> "Cost":
        """The same work, with the bytes of `count` times as much at once."""
        return self._replace(memory=count * self.memory, cache_bytes=count * self.cache_bytes)


def usual(work: float, platform: str) -> float:
    """A default amount of `work` for a CPU, as it is on `platform`."""
    return work if platform == "cpu" else work * _ACCELERATOR_SPEEDUP


def magnitude(count: float) -> str:
    """`count` in a few characters, even when it is an integer too large for a float."""
    return f"{count:,.0f}" if count < 1e9 else f"10^{math.log10(count):.1f}"


def check_work(what: str, work: float, max_work: float, advice: str) -> None:
    """Refuse `what` if its `work` is past `max_work`. `advice` says how to need less."""
    if work > checks.limit("max_work", max_work):
        raise TooExpensive(
            f"{what} needs about {magnitude(work)} operations, and the limit is "
            f"{magnitude(max_work)}. {advice}, or raise max_work."
        )


def check_memory(
    what: str, needed: float, memory: float, advice: str, lift: str | None = "memory"
) -> None:
    """Refuse `what` if it needs more than `memory`. `lift` is the option that raises the limit."""
    if needed > checks.limit("memory", memory):
        way_out = f"{advice}, or raise {lift}" if lift else advice
        raise TooExpensive(
            f"{what} needs about {magnitude(needed)} bytes, and the limit is "
            f"{magnitude(memory)}. {way_out}."
        )


def check_count(count: float, what: str, most: int) -> None:
    """Refuse `count` things, before they are built. Nothing lifts this limit."""
    if count > most:
        raise TooExpensive(
            f"There are too many {what}: {magnitude(count)}, and the limit is {most:,}."
        )


def ceil_div(numerator: int, denominator: int) -> int:
    """The quotient of two integers, rounded up."""
    return -(-numerator // denominator)
