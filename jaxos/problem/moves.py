"""The moves between modes, as tables that a batch of paths can index.

At each date a plan makes one move, from its mode to the next. After the last date it must be in one
of the modes that the user gave as `end`, if any were given.
"""

import collections
import functools
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxos.aliases import Date
from jaxos.limits import TooExpensive

_MOST_MOVES = 2**20
"""Each move is a row in every batch of inner samples."""

_MOST_MODES_TIMES_DATES = 2**28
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

    def usable(self, t: Date | int) -> Bool[Array, "degree modes"]:
        """Which moves can be made at date `t`, by a plan that reaches `end`."""
        can_finish = jnp.asarray(self.viable)[t + 1][self.targets]
        return can_finish & (jnp.asarray(self.allowed)[t] | ~self.restricted)


def check_size(count: int, what: str, most: int = _MOST_MOVES) -> None:
    """Refuse a table of `count` entries, before it is built."""
    if count > most:
        raise TooExpensive(
            f"There are too many modes for the memory: {count:,} {what}, "
            f"where the limit is {most:,}."
        )


def _as_columns(lists: list[list[int]]) -> Int[np.ndarray, "longest modes"]:
    """A list for each mode as the columns of a table. A short one repeats its first entry."""
    longest = max(map(len, lists))
    check_size(longest * len(lists), "moves, if each mode had as many as the busiest")
    padded = []
    for entries in lists:
        filler = entries[0] if entries else _NO_MOVE
        padded.append(entries + [filler] * (longest - len(entries)))
    return np.array(padded, np.int32).T


def _checked_labels(
    pairs: tuple[tuple[int, int], ...], start: int, end: Iterable[int] | None
) -> list[int]:
    """Every mode that is named, in rising order."""
    with_moves = {mode for mode, _ in pairs}
    labels = with_moves | {start} | {next_mode for _, next_mode in pairs}
    if labels != with_moves:
        stuck = min(labels - with_moves)
        raise ValueError(
            f"Mode {stuck} has no move. If it is there to stay, add ({stuck}, {stuck}) to moves."
        )
    if unknown := set(end or ()) - labels:
        raise ValueError(f"end names the mode {min(unknown)}, which is in none of the moves.")
    return sorted(labels)


def _targets(
    pairs: tuple[tuple[int, int], ...], labels: list[int]
) -> Int[np.ndarray, "degree modes"]:
    index = {label: i for i, label in enumerate(labels)}
    leaving: dict[int, list[int]] = collections.defaultdict(list)
    for mode, next_mode in pairs:
        if next_mode == mode:  # Staying comes first, and so wins a tie.
            leaving[mode].insert(0, index[next_mode])
        else:
            leaving[mode].append(index[next_mode])
    return _as_columns([leaving[label] for label in labels])


def _sources(targets: Int[np.ndarray, "degree modes"]) -> Int[np.ndarray, "arrivals modes"]:
    """For each mode, the moves that lead to it, as indices into the flattened `targets`."""
    _, modes = targets.shape
    arriving: list[list[int]] = [[] for _ in range(modes)]
    for (move, mode), target in np.ndenumerate(targets):
        is_filler = move > 0 and target == targets[0, mode]
        if not is_filler:
            arriving[target].append(move * modes + mode)
    return _as_columns(arriving)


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
    label_list = _checked_labels(pairs, start, end)
    check_size(len(label_list) * steps, "modes times dates", _MOST_MODES_TIMES_DATES)
    labels = np.array(label_list, np.int32)
    targets = _targets(pairs, label_list)

    restricted = np.zeros(targets.shape, bool)
    allowed = np.ones(steps + 1, bool)
    if rights is not None:
        used = labels // rights.wait
        restricted = used[targets] > used[None]  # The moves that use a right.
        if rights.dates is not None:
            allowed = np.isin(np.arange(steps + 1), rights.dates)

    ends = label_list if end is None else list(end)
    viable = _viable(targets, restricted, allowed, may_end=np.isin(labels, ends))
    if not viable[0, label_list.index(start)]:
        raise ValueError(
            f"No plan can reach end={ends} from start={start} in the {steps + 1} moves of the "
            f"dates 0 to {steps}."
        )
    return Moves(
        labels=labels,
        start=label_list.index(start),
        targets=targets,
        sources=_sources(targets),
        viable=viable,
        restricted=restricted,
        allowed=allowed,
        rights=rights,
    )
