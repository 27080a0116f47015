"""A user's arrays of paths, checked."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Real
from numpy.typing import ArrayLike

from jaxos import checks


class Sample(NamedTuple):
    """The arrays keep the user's dtype and sign, so that none is copied whole."""

    states: Real[np.ndarray, "paths dates *state"]
    rewards: Real[np.ndarray, "paths dates"]
    martingales: dict[str, Real[np.ndarray, "paths dates"]]  # Under their names in messages.

    @property
    def paths(self) -> int:
        return self.rewards.shape[0]

    @property
    def dates(self) -> int:
        return self.rewards.shape[1]

    @property
    def columns(self) -> int:
        """The numbers in one state."""
        return math.prod(self.states.shape[2:])

    def sums(self) -> Float[np.ndarray, "2 paths"]:
        """The sum of each path's rewards, and of its states. They tell most paths apart."""
        return np.array(
            [
                array.sum(axis=tuple(range(1, array.ndim)), dtype=np.float64)
                for array in (self.rewards, self.states)
            ]
        )

    def moves(self, t: int) -> Float[np.ndarray, "martingales paths"]:
        """What each martingale gains from date `t` to the next."""
        moves = [
            np.subtract(values[:, t + 1], values[:, t], dtype=np.float64)
            for values in self.martingales.values()
        ]
        return np.array(moves).reshape(len(moves), self.paths)


def check_sample(
    states: ArrayLike,
    rewards: ArrayLike,
    martingales: ArrayLike | Mapping[str, ArrayLike] | None = None,
) -> Sample:
    rewards = _numbers("rewards", rewards)
    if rewards.ndim != 2 or rewards.shape[1] < 2:
        raise ValueError(
            "rewards must be shaped [paths, dates], with at least two dates, "
            f"but has shape {rewards.shape}."
        )
    _check_finite("rewards", rewards)
    states = _along_paths("states", states, rewards.shape)
    if martingales is None:
        given = {}
    elif isinstance(martingales, Mapping):
        given = {str(name): values for name, values in martingales.items()}
    else:
        given = {"martingales": martingales}
    columns: dict[str, np.ndarray] = {}
    for name, values in given.items():
        columns |= _split_columns(name, _along_paths(name, values, rewards.shape))
    return Sample(states=states, rewards=rewards, martingales=columns)


def check_stop_at(stop_at: Iterable[int] | None, dates: int) -> Bool[np.ndarray, " dates"]:
    """Whether each date allows stopping. The last always does, as in a `Problem`."""
    if stop_at is None:
        return np.ones(dates, bool)
    if not isinstance(stop_at, Iterable):
        raise TypeError(f"stop_at must be a list of dates, but got {checks.describe(stop_at)}.")
    listed = [checks.integer("Each date in stop_at", t, 0, dates - 1) for t in stop_at]
    return np.isin(np.arange(dates), [*listed, dates - 1])


def _numbers(name: str, value: ArrayLike) -> np.ndarray:
    if checks.is_traced(value if hasattr(value, "shape") else None):
        raise TypeError(f"{name} is traced. Stored paths are read outside jit, vmap and grad.")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Every path needs a number at every date.")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(_describe_ragged(name, value)) from None
    if not np.can_cast(array.dtype, np.float64, "same_kind"):
        raise TypeError(f"{name} must be an array of numbers, but got {checks.describe(value)}.")
    return array


def _describe_ragged(name: str, paths: Any) -> str:
    lengths = [len(path) if hasattr(path, "__len__") else 1 for path in paths]
    for index, length in enumerate(lengths):
        if length != lengths[0]:
            return f"{name} is ragged: path {index} has {length} dates, and path 0 {lengths[0]}."
    return f"{name} is ragged: its entries have different shapes."


def _along_paths(name: str, value: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    array = _numbers(name, value)
    if array.shape[:2] != shape:
        raise ValueError(
            f"{name} must be shaped [paths, dates, ...] with {shape} first, as rewards is, "
            f"but has shape {array.shape}."
        )
    _check_finite(name, array)
    return array


def _check_finite(name: str, array: np.ndarray) -> None:
    is_finite = np.isfinite(array)
    if not is_finite.all():
        place = np.unravel_index(is_finite.argmin(), array.shape)
        path, date, *_ = place
        raise ValueError(f"{name} holds {array[place]} on path {path} at date {date}.")


def _split_columns(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    if values.ndim == 2:
        return {name: values}
    return {
        f"{name}[:, :, {', '.join(map(str, index))}]": values[:, :, *index]
        for index in np.ndindex(values.shape[2:])
    }
