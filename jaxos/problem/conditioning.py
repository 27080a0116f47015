"""Refuses a sampler of `from_paths` that ignores the path so far.

Such a sampler joins each past to a future that belongs to another. The interval is then valid, but
for another process, so nothing later could notice.

What a sampler returns in the past rows tells nothing, as the library never reads them. Nor is it
wrong to ignore the past where the rows are independent. So a number of the state is refused if both
of these hold:

- With one key and two different pasts, its future is the same.
- In the whole paths that the sampler draws from date 0, it depends on its own earlier values.
"""

import functools
import math

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from jaxos.aliases import Date, Tree
from jaxos.problem.oracle import OracleStep
from jaxos.sampling import signs, streams

_PATHS_AT_ONCE = 64
_MOST_BATCHES = 32

_MOST_NUMBERS = 2**23
"""Long paths get fewer batches, so that all of them together hold no more numbers than this."""

# Only so many dates, and numbers of each leaf of the state, are looked at.
_MOST_DATES = 64
_MOST_COLUMNS = 16

_MOST_LAG = 3


@functools.partial(jax.jit, static_argnames="oracle")
def _completed(
    oracle: OracleStep, paths: Tree, keys: UInt32[Array, "paths 2"], t: Date, params: Tree
) -> Tree:
    """Each of `paths`, with a new future after date `t`."""

    def complete(path_and_key: tuple[Tree, Array]) -> Tree:
        path, key = path_and_key
        return oracle.complete(path, streams.typed(key), t, params)

    return lax.map(complete, (paths, keys), batch_size=_PATHS_AT_ONCE)


def _columns(paths: Tree) -> Float[np.ndarray, "paths dates columns"]:
    """The part of `paths` that is looked at, with a column for each number of the state."""
    tables = [np.asarray(leaf).reshape(*leaf.shape[:2], -1) for leaf in jax.tree.leaves(paths)]
    windows = [table[:, : _MOST_DATES + 1, :_MOST_COLUMNS] for table in tables]
    return np.concatenate(windows, axis=2, dtype=np.float64)


def _column_names(start: Tree) -> list[str]:
    names = []
    for place, leaf in jax.tree.leaves_with_path(start):
        columns = min(math.prod(leaf.shape[1:]), _MOST_COLUMNS)
        names += [f"path{jax.tree_util.keystr(place)}"] * columns
    return names


class _Sample:
    """Whole paths from `start`, on keys that are the same in every run."""

    def __init__(self, oracle: OracleStep, start: Tree, params: Tree) -> None:
        numbers = _PATHS_AT_ONCE * sum(leaf.size for leaf in jax.tree.leaves(start))
        count = _PATHS_AT_ONCE * min(max(_MOST_NUMBERS // numbers, 1), _MOST_BATCHES)
        keys, future_keys = np.random.default_rng(0).integers(2**32, size=(2, count, 2))
        starts = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *leaf.shape)), start)
        self._complete = functools.partial(_completed, oracle, params=params)
        # Neighbours form a pair, which is continued with one key.
        self._future_keys = np.repeat(future_keys[::2], 2, axis=0).astype(np.uint32)
        self.paths = jax.device_get(self._complete(starts, keys.astype(np.uint32), np.int32(0)))

    def ignores_past(self, t: int) -> Bool[np.ndarray, " columns"]:
        """Whether, in every pair, both paths get the same future after date `t`."""
        futures = _columns(self._complete(self.paths, self._future_keys, np.int32(t)))[:, t + 1 :]
        return (futures[0::2] == futures[1::2]).all(axis=(0, 1))


def _depends_on_past(paths: Float[np.ndarray, "paths dates"]) -> bool:
    """Whether a number, or its distance from the median, is correlated with its recent values."""
    with np.errstate(invalid="ignore"):  # An infinity is named later, with its date.
        distances = np.abs(paths - np.median(paths, axis=0))
    for series in (paths, distances):
        for lag in range(1, _MOST_LAG + 1):
            concordant = signs.concordance(series[:, :-lag], series[:, lag:])
            if signs.are_lopsided(concordant.ravel()):
                return True
    return False


def check_conditioning(oracle: OracleStep, start: Tree, params: Tree, steps: int) -> None:
    """Refuse an `oracle` that ignores a past which matters. `start` is the path at date 0."""
    if steps == 1:
        return
    sample = _Sample(oracle, start, params)
    drawn = _columns(sample.paths)[:, 1:]
    # Most samplers are cleared at date 1. For some, the past matters only later.
    ignoring = np.flatnonzero(sample.ignores_past(1))
    suspects = [column for column in ignoring if _depends_on_past(drawn[:, :, column])]
    for t in range(2, min(steps, _MOST_DATES)):
        if suspects:
            still_ignoring = sample.ignores_past(t)
            suspects = [column for column in suspects if still_ignoring[column]]
    if suspects:
        raise ValueError(
            "sample ignores the path so far: it draws the same future for "
            f"{_column_names(start)[suspects[0]]} whatever rows 0 to t hold, although the rows "
            "that it draws depend on each other. It must keep the path up to row t, and continue "
            "from there. Stored paths cannot be continued: use jaxos.solve_paths."
        )
