"""`plot.boundary`: the intervals of states in which a rule stops, by date or along a curve."""

import itertools
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxos import checks
from jaxos.checks import listed
from jaxos.plot import style
from jaxos.policy.boundary_result import Boundary, Intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARGIN = 0.3  # Above and below the finite ends, as a share of their range.


def _range_to_show(finite_ends: Float[np.ndarray, " ends"]) -> tuple[float, float]:
    if finite_ends.size == 0:
        finite_ends = np.zeros(1)
    low = finite_ends.min()
    high = finite_ends.max()
    scale = (high - low) or abs(low) or 1
    return low - _MARGIN * scale, high + _MARGIN * scale


def _ends(lists: list[Intervals]) -> Float[np.ndarray, "intervals 2"]:
    return np.reshape([interval for intervals in lists for interval in intervals], (-1, 2))


def boundary(found: Boundary, *, t: int | None = None, ax: "Axes | None" = None) -> "Axes":
    """The stopping intervals of each date, with their ends marked.

    If `found.at` has lists, it draws the curve of date `t` against the first entry that varies.
    `t` is by default the middle one of the dates that have a boundary.

    >>> ax = jaxos.plot.boundary(jaxos.Boundary([[], [(1.0, 2.0)], [(0.5, 3.0)]]))
    """
    checks.instance("found", found, Boundary, "come from jaxos.boundary")
    if t is not None and not found.is_curve:
        raise ValueError("t picks the date of a curve, which needs a list of values in at.")
    ax = style.given_or_new(ax)
    held = dict(found.at)
    if found.is_curve:
        across = max(held, key=lambda name: np.ptp(held[name]) > 0)
        date = _date_of_curve(found, t)
        _draw_curve(ax, held.pop(across), found[date])
        ax.set(xlabel=style.plain(across), title=f"date {date}" if len(found) > 1 else "any date")
    else:
        _draw_by_date(ax, found)
    ax.set(ylabel=style.plain(found.along))
    handles = dict(zip(*reversed(ax.get_legend_handles_labels()), strict=True))
    style.legend_below(ax, list(handles.values()), listed([*map(_held_text, held, held.values())]))
    return ax


def _held_text(name: str, values: Float[np.ndarray, "..."]) -> str:
    last = f" to {values.flat[-1]:g}" if np.ptp(values) > 0 else ""
    return f"{name} = {values.flat[0]:g}{last}"


def _date_of_curve(found: Boundary, t: int | None) -> int:
    if t is not None:
        return checks.integer("t", t, 0, len(found) - 1)
    dates = [date for date, points in enumerate(found) if np.isfinite(_ends(points)).any()]
    return dates[len(dates) // 2] if dates else len(found) // 2


def _draw_by_date(ax: "Axes", found: Boundary) -> None:
    dates = np.array([t for t, intervals in enumerate(found) for _ in intervals])
    ends = _ends(list(found))
    finite = np.isfinite(ends)
    shown = _range_to_show(ends[finite])

    low, high = np.clip(ends, *shown).T
    ax.bar(dates, high - low, bottom=low, width=1, color=style.PALE_RED, linewidth=0, label="stop")
    date_of_each_end = np.column_stack([dates, dates])
    ax.plot(date_of_each_end[finite], ends[finite], "_", color=style.CHARCOAL, label="boundary")
    ax.set(xlabel="date", ylim=shown)
    style.integer_ticks(ax.xaxis)


def _draw_curve(ax: "Axes", across: Float[np.ndarray, " points"], points: list[Intervals]) -> None:
    """Neighbouring points are joined as long as they have the same number of intervals."""
    all_ends = _ends(points)
    shown = _range_to_show(all_ends[np.isfinite(all_ends)])
    order = np.argsort(across)
    across, points = across[order], [points[point] for point in order]
    half_way = np.convolve(np.pad(across, 1, "edge"), [0.5, 0.5], "valid")
    for _, group in itertools.groupby(range(len(points)), key=lambda point: len(points[point])):
        run = list(group)
        widened = [half_way[run[0]], *across[run], half_way[run[-1] + 1]]
        for intervals in zip(*(points[point] for point in run), strict=True):
            ends = np.transpose(intervals)
            low, high = np.pad(np.clip(ends, *shown), ((0, 0), (1, 1)), "edge")
            ax.fill_between(widened, low, high, color=style.PALE_RED, label="stop")
            for edge in ends[np.isfinite(ends).any(axis=1)]:
                ax.plot(across[run], edge, ".-", color=style.CHARCOAL, label="boundary")
    ax.update_datalim([(across.min(), shown[0]), (across.max(), shown[1])])
    ax.margins(x=0)
    ax.set(ylim=shown)
