"""The moves between modes, as tables that a batch of paths can index.

At each date a plan makes one move, from its mode to the next. After the last date it must be in one
of the modes that the user gave as `end`, if any were given.
"""

import functools
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxos import limits
from jaxos.aliases import Date

MOST_MOVES = 2**20
"""Each move is a row in every batch of inner samples."""

MOST_MODES = 2**16
"""Where the library lists the moves itself, as for rights or a store."""

_MOST_MODES_TIMES_DATES = 2**26
"""Limits the size of `Moves.viable`."""

_NO_MOVE = -1
"""Fills the column of a mode that no move leads to."""

_Count = TypeVar("_Count", int, np.ndarray, Array)


def _only_if(condition: bool | np.ndarray | Array, count: _Count) -> _Count:
    """`count` where `condition` holds, and else 0. A product serves Python, NumPy and JAX alike."""
    return condition * count  # type: ignore[return-value]


class Rights(NamedTuple):
    """Several stops, as modes.

    The mode is `used * wait`, plus the dates that must still pass before the next stop. With
    `wait=3`, a first stop leads from mode 0 to 5, the next two dates to 4 and 3, and mode 3 may
    stop again. After the last stop that is possible, there is nothing to wait for.

    Attributes:
        count: The rights that the user asked for.
        most_stops: How many of them the dates have room for.
        wait: The fewest dates from one stop to the next.
        at_least: How many must be used.
        dates: Those that allow stopping, or None for all.
    """

    count: int  # type: ignore[assignment]
    most_stops: int
    wait: int
    at_least: int
    dates: tuple[int, ...] | None

    def mode(self, used: _Count, since: _Count) -> _Count:
        """The mode after `used` stops, the last of which was `since` dates ago."""
        is_waiting = (used > 0) & (used < self.most_stops) & (since < self.wait)
        surplus = _only_if(used > self.most_stops, used - self.most_stops)
        ready = (used - surplus) * self.wait  # Stops past `most_stops` have no modes of their own.
        return ready + _only_if(is_waiting, self.wait - since)

    def moves(self) -> list[tuple[int, int]]:
        """Every pair `(mode, next_mode)`: to stay ready, to stop, and to wait for one date."""
        moves = []
        for used in range(self.most_stops + 1):
            ready = used * self.wait
            moves.append((ready, ready))
            if used < self.most_stops:
                moves.append((ready, self.mode(used + 1, since=1)))
            if 0 < used < self.most_stops:
                moves += [(mode, mode - 1) for mode in range(ready + 1, ready + self.wait)]
        return moves


class Moves(NamedTuple):
    """The moves of a `Switching`. Modes are numbered in the order of their labels.

    Every mode has `degree` moves: one that has fewer repeats its first, which changes no maximum.

    Attributes:
        labels: The user's integer for each mode.
        start: The mode before date 0.
        targets: Where each move leads.
        sources: The moves that lead to each mode, as indices into the flattened `targets`, or -1.
        viable: Whether a plan that is in this mode before this date can reach `end`. It has a row
            for each date, and one for after the last.
        restricted: The moves that need a date that allows stopping.
        allowed: Whether each date allows those.
        rights: What the modes count, for a problem from `jaxos.multiple`.
    """

    labels: Int[np.ndarray, " modes"]
    start: int
    targets: Int[np.ndarray, "degree modes"]
    sources: Int[np.ndarray, "arrivals modes"]
    viable: Bool[np.ndarray, "dates+1 modes"]
    restricted: Bool[np.ndarray, "degree modes"]
    allowed: Bool[np.ndarray, " dates"]
    rights: Rights | None

    @property
    def shown(self) -> Int[np.ndarray, " modes"]:
        """Each mode as results show it: its label or, for `multiple`, the rights used."""
        return self.labels if self.rights is None else self.labels // self.rights.wait

    def usable(self, t: Date | int) -> Bool[Array, "degree modes"]:
        """Which moves can be made at date `t`, by a plan that reaches `end`."""
        can_finish = jnp.asarray(self.viable)[t + 1][self.targets]
        return can_finish & (jnp.asarray(self.allowed)[t] | ~self.restricted)


def _as_columns(
    entries: Int[np.ndarray, " entries"], owners: Int[np.ndarray, " entries"], modes: int
) -> Int[np.ndarray, "longest modes"]:
    """Each mode's entries in their order, as a column. A short column repeats its first entry."""
    counts = np.bincount(owners, minlength=modes)
    longest = int(counts.max())
    limits.check_count(longest * modes, "moves if all modes had as many as the busiest", MOST_MOVES)
    rows = np.arange(longest)[:, None]
    places = (np.cumsum(counts) - counts)[None] + np.where(rows < counts[None], rows, 0)
    by_owner = entries[np.argsort(owners, kind="stable")]
    return np.where(counts[None] > 0, by_owner.take(places, mode="clip"), _NO_MOVE).astype(np.int32)


def _checked_labels(
    pairs: Int[np.ndarray, "moves 2"], start: int, end: tuple[int, ...] | None
) -> Int[np.ndarray, " modes"]:
    """Every mode that is named, in rising order."""
    labels = np.unique(pairs[:, 0])
    for stuck in np.setdiff1d(np.union1d(pairs[:, 1], [start]), labels):
        raise ValueError(
            f"Mode {stuck} has no move. If it is there to stay, add ({stuck}, {stuck}) to moves."
        )
    for unknown in np.setdiff1d(end or (), labels):
        raise ValueError(f"end names the mode {unknown}, which is in none of the moves.")
    return labels


def _targets(
    pairs: Int[np.ndarray, "moves 2"], labels: Int[np.ndarray, " modes"]
) -> Int[np.ndarray, "degree modes"]:
    modes, next_modes = np.searchsorted(labels, pairs).T
    order = np.argsort(next_modes != modes, kind="stable")  # Staying is first, and so wins a tie.
    return _as_columns(next_modes[order], modes[order], len(labels))


def _sources(targets: Int[np.ndarray, "degree modes"]) -> Int[np.ndarray, "arrivals modes"]:
    """For each mode, the moves that lead to it, as indices into the flattened `targets`."""
    is_filler = targets == targets[:1]
    is_filler[0] = False
    moves = np.flatnonzero(~is_filler)
    return _as_columns(moves, targets.ravel()[moves], modes=targets.shape[1])


def _viable(
    targets: Int[np.ndarray, "degree modes"],
    restricted: Bool[np.ndarray, "degree modes"],
    allowed: Bool[np.ndarray, " dates"],
    may_end: Bool[np.ndarray, " modes"],
) -> Bool[np.ndarray, "dates+1 modes"]:
    """Going backwards, a mode is viable if a move that the date allows leads to a viable one."""
    viable = np.empty((len(allowed) + 1, len(may_end)), bool)
    viable[-1] = may_end
    for t in reversed(range(len(allowed))):
        usable = viable[t + 1][targets] & (allowed[t] | ~restricted)
        viable[t] = usable.any(axis=0)
    return viable


@functools.lru_cache(maxsize=64)
def tabulate(
    pairs: tuple[tuple[int, int], ...],
    start: int,
    end: tuple[int, ...] | None,
    steps: int,
    rights: Rights | None,
) -> Moves:
    """The tables for the moves `pairs`. It refuses moves that leave no plan."""
    table = np.array(pairs, np.int32)
    labels = _checked_labels(table, start, end)
    limits.check_count(steps, "steps with modes", limits.MOST_LISTED_DATES)
    limits.check_count(len(labels) * steps, "modes times dates", _MOST_MODES_TIMES_DATES)
    first = int(np.searchsorted(labels, start))
    targets = _targets(table, labels)

    restricted = np.zeros(targets.shape, bool)
    allowed = np.ones(steps + 1, bool)
    if rights is not None:
        used = labels // rights.wait
        restricted = used[targets] > used[None]  # The moves that use a right.
        if rights.dates is not None:
            allowed = np.isin(np.arange(steps + 1), rights.dates)

    ends = labels.tolist() if end is None else list(end)
    viable = _viable(targets, restricted, allowed, may_end=np.isin(labels, ends))
    if not viable[0, first]:
        raise ValueError(
            f"No plan can reach end={ends} from start={start} in the {steps + 1} moves of the "
            f"dates 0 to {steps}."
        )
    return Moves(
        labels=labels,
        start=first,
        targets=targets,
        sources=_sources(targets),
        viable=viable,
        restricted=restricted,
        allowed=allowed,
        rights=rights,
    )
