"""`Boundary`: where a rule stops, as intervals of one entry of the state."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxos.policy.profile import dates_to_report
from jaxos.sampling import frames

if TYPE_CHECKING:
    import pandas

Intervals: TypeAlias = list[tuple[float, float]]


class Boundary(tuple[Any, ...]):
    """The result of `boundary`: for each date from 0, the list of intervals where the rule stops.

    An interval is `(low, high)`. An end is infinite where the rule stops as far as states were
    seen. If `at` has lists, a date has such a list for each of their points, as `found[t][point]`.

    Attributes:
        along: The name of the entry of the state that the intervals are of.
        at: By name, the values of the other entries: all numbers, or all arrays of one length.
        reached: For each date and point, whether paths come near `at`. If not, it has no interval.

    >>> jaxos.Boundary([[], [(0.5, float("inf"))]])
    date  stops in
       0  nowhere
       1  [0.5, inf]
    """

    along: str
    at: dict[str, Float[np.ndarray, "*points"]]
    reached: Bool[np.ndarray, " dates *points"]

    def __new__(
        cls,
        by_date: Iterable[Any],
        along: str = "state",
        at: Mapping[str, Float[np.ndarray, "*points"]] | None = None,
        reached: Bool[np.ndarray, " dates *points"] | None = None,
    ) -> Self:
        found = super().__new__(cls, by_date)
        found.along = along
        found.at = dict(at or {})
        found.reached = np.ones(len(found), bool) if reached is None else reached
        return found

    @property
    def is_curve(self) -> bool:
        """Whether `at` has lists."""
        return self.reached.ndim > 1

    def _points(self, t: int) -> list[tuple[list[float], Intervals, bool]]:
        """For each point at date `t`: its values of `at`, its intervals, and `reached`."""
        return [
            (
                [float(values.flat[point]) for values in self.at.values()],
                intervals,
                np.ravel(self.reached[t])[point],
            )
            for point, intervals in enumerate(self[t] if self.is_curve else [self[t]])
        ]

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each interval: its `date`, the values of `at`, `low` and `high`."""
        names = ["date", *self.at, "low", "high"]
        rows = [
            (t, *values, *interval)
            for t in range(len(self))
            for values, intervals, _ in self._points(t)
            for interval in intervals
        ]
        dates, *others = np.reshape(rows, (-1, len(names))).T
        return frames.data_frame(zip(names, [dates.astype(int), *others], strict=True))

    def __repr__(self) -> str:
        shown = dates_to_report(len(self))
        heading = "stops in" if self.along == "state" else f"stops for {self.along} in"
        table = [["date", *self.at, heading]]
        for t in shown:
            date = str(t) if len(self) > 1 else "any"  # With no last date, one entry serves all.
            for values, intervals, reached in self._points(t):
                text = _intervals_text(intervals) if reached else "not reached"
                table.append([date, *(f"{value:.5g}" for value in values), text])
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        rows = ["  ".join([*map(str.rjust, cells, widths), text]) for *cells, text in table]
        if len(shown) < len(self):
            rows.append(f"These are {len(shown)} of its {len(self)} dates.")
        return "\n".join(rows)


def _intervals_text(intervals: Intervals) -> str:
    if intervals == [(-np.inf, np.inf)]:
        return "everywhere"
    return ", ".join(f"[{low:.5g}, {high:.5g}]" for low, high in intervals) or "nowhere"
