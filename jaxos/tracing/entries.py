"""The single numbers of a state, by name, and the values that paths give them.

A slice of a rule varies one or two of these entries, and holds the others still.
"""

import math
from collections.abc import Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxos import checks
from jaxos.aliases import AnyArray, Tree
from jaxos.checks import listed
from jaxos.problem.ranges import named_leaves
from jaxos.sampling import frames

Entry: TypeAlias = str | int
"""A name such as "wage" or "spot.0", or an index into the flattened state."""

_MARGIN = 0.1  # A value this far past those seen, as a share of their range, counts as reached.


def _short(name: str) -> str:
    """Without the "state." that a table's columns have, unless only an index would be left."""
    rest = name.removeprefix("state.")
    return name if rest[:1].isdecimal() else rest


class Entries:
    """Of states that are shaped `like`, in the order of the flattened state."""

    def __init__(self, like: Tree) -> None:
        self._like = like
        leaves = named_leaves({"state": like})
        self._columns = [
            column for name, leaf in leaves for column in frames.element_names(name, leaf.shape)
        ]
        self.names = [_short(column) for column in self._columns]
        self._dtypes = [leaf.dtype for _, leaf in leaves for _ in range(leaf.size)]

    def is_real(self, index: int) -> bool:
        return bool(jnp.issubdtype(self._dtypes[index], jnp.floating))

    def index(self, argument: str, entry: Entry) -> int:
        """Of the `entry` that the user gave as `argument`."""
        if not isinstance(entry, str):
            return checks.integer(argument, entry, 0, len(self.names) - 1)
        for column in (f"state.{entry}", entry):
            if column in self._columns:
                return self._columns.index(column)
        raise ValueError(
            f"{argument} names {entry!r}, but the entries of the state are {listed(self.names)}."
        )

    def held(
        self, at: Mapping[Entry, ArrayLike] | None, varied: list[int]
    ) -> dict[int, Float[np.ndarray, "..."]]:
        """The user's values `at`, by index. They may not name the entries that are `varied`."""
        checks.instance("at", at, Mapping | None, "be a dict of values by name")
        held: dict[int, np.ndarray] = {}
        for entry, given in (at or {}).items():
            index = self.index("at", entry)
            name = self.names[index]
            if index in varied or index in held:
                raise ValueError(f"at cannot hold {name} still, since it is named twice.")
            values = np.asarray(given)
            if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
                raise ValueError(f"at must give finite numbers for {name}, but got {given!r}.")
            dtype = self._dtypes[index]
            if not self.is_real(index) and (values.astype(dtype) != values).any():
                raise ValueError(f"{name} is of type {dtype}, but at gives it {given!r}.")
            held[index] = values.astype(float)
        return held

    def numbers(self, states: Tree) -> Float[np.ndarray, "paths dates entries"]:
        """Of `states` whose leaves are shaped `[paths, dates, ...]`."""
        leaves = [np.reshape(leaf, (*leaf.shape[:2], -1)) for leaf in jax.tree.leaves(states)]
        return np.concatenate(leaves, axis=-1, dtype=float)

    def states(self, numbers: Float[AnyArray, " entries *batch"]) -> Tree:
        """With leaves shaped `[*one_path, *batch]`."""
        likes, structure = jax.tree.flatten(self._like)
        starts = np.cumsum([math.prod(like.shape) for like in likes])[:-1]
        leaves = [
            rows.reshape(*like.shape, *numbers.shape[1:]).astype(like.dtype)
            for rows, like in zip(jnp.split(numbers, starts), likes, strict=True)
        ]
        return jax.tree.unflatten(structure, leaves)


def follows_the_date(numbers: Float[np.ndarray, "paths dates entries"]) -> Bool[np.ndarray, " n"]:
    """Which entries are the same on every path, as a count of the steps is."""
    return (numbers == numbers[:1]).all(axis=(0, 1))


def _without_dips(values: Float[np.ndarray, " dates"]) -> Float[np.ndarray, " dates"]:
    return np.fmin(np.fmax.accumulate(values), np.fmax.accumulate(values[::-1])[::-1])


def is_reached(
    values: Float[np.ndarray, "*shape"], seen: Float[np.ndarray, "paths dates"], is_real: bool
) -> Bool[np.ndarray, " dates *shape"]:
    """Whether an entry that was `seen` on some paths comes near each of `values` on each date."""
    finite = np.where(np.isfinite(seen), seen, np.nan)
    low = -_without_dips(np.fmax.reduce(-finite))
    high = _without_dips(np.fmax.reduce(finite))
    rounding = np.finfo(np.float32).eps * np.abs(high)
    margin = _MARGIN * (high - low) + rounding if is_real else 0
    return np.less_equal.outer(low - margin, values) & np.greater_equal.outer(high + margin, values)
