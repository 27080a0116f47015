"""The ranges in which the entries of `params` make sense.

The values that the library moves by itself stay inside them: the bumps of `greeks`, the probes of
`implied` and the cases of `solve_many`. A traced value outside its range gives NaN.
"""

import math
import numbers
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxos import checks
from jaxos.aliases import AnyArray, Tree

GivenRanges: TypeAlias = Mapping[str, tuple[float, float]]
"""`ranges` as a user writes it."""


class Range(NamedTuple):
    """A closed interval. Either end may be infinite."""

    low: float
    high: float

    @property
    def is_point(self) -> bool:
        """Whether it holds its entry fixed, so that there is no derivative in it."""
        return self.low == self.high

    def holds(self, values: AnyArray) -> Bool[AnyArray, "..."]:
        # A Python float is rounded to the array's dtype, so float32(0.1) is not above 0.1.
        with np.errstate(over="ignore"):
            return (values >= self.low) & (values <= self.high)


UNBOUNDED = Range(-math.inf, math.inf)


class Ranges(Mapping[str, Range]):
    """A read-only dict of ranges. It can be hashed, as the static part of a pytree must be."""

    def __init__(self, given: GivenRanges) -> None:
        self._ranges = {name: _checked_range(name, ends) for name, ends in given.items()}

    def __getitem__(self, name: str) -> Range:
        return self._ranges[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._ranges)

    def __len__(self) -> int:
        return len(self._ranges)

    def __hash__(self) -> int:
        return hash(frozenset(self._ranges.items()))

    def __repr__(self) -> str:
        return repr({name: tuple(ends) for name, ends in self._ranges.items()})


class HasRanges(Protocol):
    """A `Problem` or a `Switching`."""

    @property
    def params(self) -> Tree: ...

    @property
    def ranges(self) -> GivenRanges | None: ...


def _checked_range(name: str, ends: tuple[float, float]) -> Range:
    if not isinstance(name, str):
        raise TypeError(
            "The keys of ranges must be names in params, joined by dots where they are nested, "
            f"but got {checks.describe(name)}."
        )
    is_pair = isinstance(ends, tuple | list) and len(ends) == 2
    if not is_pair or not all(isinstance(end, numbers.Real) for end in ends):
        raise TypeError(
            f"ranges[{name!r}] must be a pair of numbers (low, high), but got "
            f"{checks.describe(ends)}. Write math.inf for an end with no limit."
        )
    low, high = ends
    if not low <= high:
        raise ValueError(f"ranges[{name!r}] must have low <= high, but got ({low}, {high}).")
    return Range(float(low), float(high))


def checked_ranges(ranges: GivenRanges | None) -> Ranges | None:
    """A user's `ranges`, in the form that a problem keeps."""
    if ranges is None:
        return None
    checks.instance("ranges", ranges, Mapping, "be a dict from names in params to (low, high)")
    return Ranges(ranges) if ranges else None


def named_leaves(params: Tree) -> list[tuple[str, Tree]]:
    """Each leaf of `params` with its dotted name. A lone number or array is called "params"."""
    return [
        (jax.tree_util.keystr(path, simple=True, separator=".") or "params", leaf)
        for path, leaf in jax.tree.leaves_with_path(params)
    ]


def range_of(problem: HasRanges, name: str) -> Range:
    """The range of the entry `name` of `params`, or else that of the nearest entry to hold it."""
    ranges = problem.ranges or {}
    while name:
        if name in ranges:
            return Range(*ranges[name])
        name, _, _ = name.rpartition(".")
    return UNBOUNDED


def check_ranges(problem: HasRanges) -> None:
    """Refuse `params` that hold a number outside its range. Traced entries are passed over."""
    for name, leaf in named_leaves(problem.params):
        limits = range_of(problem, name)
        if limits == UNBOUNDED or checks.is_traced(leaf):
            continue
        values = np.asarray(leaf)
        inside = limits.holds(values)
        if not inside.all():
            raise ValueError(
                f"{name} must lie in its range [{limits.low:g}, {limits.high:g}], "
                f"but got {float(values[~inside][0]):.7g}."
            )


def within_ranges(problem: HasRanges) -> Bool[Array, ""] | bool:
    """Whether each traced entry of `params` lies in its range. `check_ranges` is for the others."""
    inside: Bool[Array, ""] | bool = True
    for name, leaf in named_leaves(problem.params):
        limits = range_of(problem, name)
        if limits != UNBOUNDED and checks.is_traced(leaf):
            inside &= jnp.all(limits.holds(leaf))
    return inside
