"""The moves between modes, as tables that a batch of paths can index."""

import collections
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxos.limits import TooExpensive

_MOST_ENTRIES = 2**20  # Of moves. Each is a row in every batch of one-step samples.
_MOST_CELLS = 2**28  # Of modes times dates.


class Rights(NamedTuple):
    """Several stops. The mode is `used * wait`, plus the dates that must still pass before the next stop."""

    count: int  # type: ignore[assignment]
    usable: int  # The most that the dates have room for.
    wait: int
    at_least: int
    dates: tuple[int, ...] | None

    def mode(self, used: Any, since: Any) -> Any:
        """After `used` stops, the last of which was `since` dates ago."""
        waiting = (used > 0) * (used < self.usable) * (since < self.wait) * (self.wait - since)
        return (used - (used > self.usable) * (used - self.usable)) * self.wait + waiting

    def moves(self) -> list[tuple[int, int]]:
        ready = [(k * self.wait, k * self.wait) for k in range(self.usable + 1)]
        stops = [(k * self.wait, self.mode(k + 1, 1)) for k in range(self.usable)]
        waits = [
            k * self.wait + left for k in range(1, self.usable) for left in range(1, self.wait)
        ]
        return ready + stops + [(mode, mode - 1) for mode in waits]


class Moves(NamedTuple):
    """Modes are numbered in the order of their labels. A mode with fewer moves than another repeats its first."""

    labels: np.ndarray  # `[modes]`: the user's integers.
    start: int
    targets: np.ndarray  # `[degree, modes]`: where each move leads.
    sources: (
        np.ndarray
    )  # `[most arrivals, modes]`: the moves that lead to each mode, as flat indices, or -1.
    viable: (
        np.ndarray
    )  # `[steps + 2, modes]`: whether a plan that is in this mode before this date can reach `end`.
    restricted: np.ndarray  # `[degree, modes]`: the moves that need a date that allows stopping.
    allowed: np.ndarray  # `[steps + 1]`
    rights: Rights | None

    def usable(self, t: Any) -> Any:
        """Which moves `[degree, modes]` can be made at date `t`, by a plan that reaches `end`."""
        return jnp.asarray(self.viable)[t + 1][self.targets] & (
            jnp.asarray(self.allowed)[t] | ~self.restricted
        )


def check_size(count: int, what: str, most: int = _MOST_ENTRIES) -> None:
    if count > most:
        raise TooExpensive(
            f"There are too many modes for the memory: {count:,} {what}, where the limit is {most:,}."
        )


def _padded(lists: list[list[int]]) -> np.ndarray:
    most = max(map(len, lists))
    check_size(most * len(lists), "moves, if each mode had as many as the busiest")
    return np.array([row + (row[:1] or [-1]) * (most - len(row)) for row in lists], np.int32).T


@functools.lru_cache(maxsize=64)
def tabulate(pairs: Any, start: int, end: Any, steps: int, rights: Rights | None) -> Moves:
    leaving = collections.defaultdict(list)
    for mode, following in pairs:
        leaving[mode].append(following)
    labels = sorted({start, *leaving, *(following for _, following in pairs)})
    if stuck := [mode for mode in labels if mode not in leaving]:
        raise ValueError(
            f"Mode {stuck[0]} has no move. If it is there to stay, add ({stuck[0]}, {stuck[0]}) to moves."
        )
    if unknown := set(end or ()) - set(labels):
        raise ValueError(f"end names the mode {min(unknown)}, which is in none of the moves.")
    check_size(len(labels) * steps, "modes times dates", _MOST_CELLS)
    index = {label: i for i, label in enumerate(labels)}
    # Staying comes first, and so wins a tie.
    targets = _padded(
        [[index[b] for b in sorted(leaving[a], key=lambda b: b != a)] for a in labels]
    )
    arriving: list[list[int]] = [[] for _ in labels]
    for (slot, mode), target in np.ndenumerate(targets):
        if slot == 0 or target != targets[0, mode]:
            arriving[target].append(slot * len(labels) + mode)
    names, allowed, restricted = (
        np.array(labels, np.int32),
        np.ones(steps + 1, bool),
        np.zeros(targets.shape, bool),
    )
    if rights is not None:
        restricted = names[targets] // rights.wait > names[None] // rights.wait
        allowed = allowed if rights.dates is None else np.isin(np.arange(steps + 1), rights.dates)
    viable = np.ones((steps + 2, len(labels)), bool)
    viable[-1] = True if end is None else np.isin(names, end)
    for t in range(steps, -1, -1):
        viable[t] = (viable[t + 1][targets] & (allowed[t] | ~restricted)).any(axis=0)
    if not viable[0, index[start]]:
        raise ValueError(
            f"No plan can reach end={list(end)} from start={start} in the {steps + 1} moves of the dates 0 to {steps}."
        )
    return Moves(
        names, index[start], targets, _padded(arriving), viable, restricted, allowed, rights
    )
