"""Names the random words that a step draws from keys, and decides which of them can be replaced.

A key is named by its lineage: the key that the step was given, then each split and fold that led
from there. In

    left, right = jax.random.split(key)
    z = jax.random.normal(jax.random.fold_in(right, 7), (3,))

`key` is `(0,)`, `right` is `(0, 1)`, and `z` takes the words at the positions 0, 1 and 2 of
`(0, 1, 7)`. Equal lineages give equal words, and different ones give independent words. So a word
can be replaced by any other uniform one without changing the law of the step, provided that every
use of it is replaced.

That is in doubt in two cases, and the word then stays as JAX draws it. A key may go where it cannot
be followed, as into a loop, which can use it and any of its descendants. And a number that is
folded in may be traced, so that two lineages which look different may be the same.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from jaxos.problem.laws import COUNT, NUMBER

Lineage: TypeAlias = tuple[int, ...]
"""A negative entry stands for a traced number that was folded in. Each such fold has its own."""


class Word(NamedTuple):
    """One random word that a step draws."""

    key: Lineage
    position: int  # Among the numbers of one draw.
    role: str  # `NUMBER` for 32 random bits, or `COUNT` for a whole Poisson count.


def _has_unknown(key: Lineage) -> bool:
    return min(key) < 0


def _descends(key: Lineage, ancestor: Lineage) -> bool:
    """Whether `key` is `ancestor`, or comes from it."""
    return key[: len(ancestor)] == ancestor


def _may_coincide(first: Lineage, second: Lineage) -> bool:
    """Whether two lineages first differ where a number is unknown, and so may not differ there."""
    for ours, theirs in zip(first, second, strict=False):
        if ours != theirs:
            return ours < 0 or theirs < 0
    return False


class _Uses:
    """All that a step does with its keys."""

    def __init__(self, drawn: Sequence[Word], lost: Sequence[Lineage]) -> None:
        # These lists hold a key once for each Poisson draw from it, and for each time it was lost.
        counted = [word.key for word in drawn if word.role == COUNT and word.position == 0]
        # JAX draws a Poisson count in a loop, so it uses the descendants of its key too.
        self._with_descendants = [*counted, *lost]
        self._all = [*{word.key for word in drawn if word.role == NUMBER}, *self._with_descendants]
        self._with_unknown = [key for key in self._all if _has_unknown(key)]

    def can_replace(self, key: Lineage, role: str) -> bool:
        """Whether the words with this `role` that come from `key` have no use that would remain."""
        suspects = self._all if _has_unknown(key) else self._with_unknown
        if any(_may_coincide(key, other) for other in suspects):
            return False
        uses_from_above = sum(_descends(key, other) for other in self._with_descendants)
        if role == NUMBER:
            return uses_from_above == 0
        # A count is in both sums itself. Nothing else may touch its key or the descendants.
        uses_below = sum(_descends(other, key) for other in self._all)
        return uses_from_above == 1 and uses_below == 1


def replaceable(drawn: Sequence[Word], lost: Sequence[Lineage]) -> list[Word]:
    """Those of the `drawn` words that can be replaced, each once and in order.

    `lost` are the keys that went where they could not be followed.
    """
    uses = _Uses(drawn, lost)
    draws = {(word.key, word.role) for word in drawn}
    safe = {draw for draw in draws if uses.can_replace(*draw)}
    return [word for word in dict.fromkeys(drawn) if (word.key, word.role) in safe]
