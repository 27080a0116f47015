"""`plot.boundary`: the intervals of states in which a rule stops, by date."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxos import checks
from jaxos.plot import style
from jaxos.policy.boundaries import Boundary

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


def boundary(found: Boundary, *, ax: "Axes | None" = None) -> "Axes":
    """The stopping intervals of each date, with their ends marked.

    >>> ax = jaxos.plot.boundary(jaxos.Boundary([[], [(1.0, 2.0)], [(0.5, 3.0)]]))
    """
    if not isinstance(found, Boundary):
        raise TypeError(f"found must come from jaxos.boundary, but got {checks.describe(found)}.")
    ax = style.given_or_new(ax)
    dates = np.array([t for t, intervals in enumerate(found) for _ in intervals])
    ends = np.array([interval for intervals in found for interval in intervals]).reshape(-1, 2)
    finite = np.isfinite(ends)
    shown = _range_to_show(ends[finite])

    low, high = np.clip(ends, *shown).T
    ax.bar(dates, high - low, bottom=low, width=1, color=style.PALE_RED, linewidth=0, label="stop")
    date_of_each_end = np.column_stack([dates, dates])
    ax.plot(date_of_each_end[finite], ends[finite], "_", color=style.CHARCOAL, label="boundary")
    ax.set(xlabel="date", ylabel="state", ylim=shown)
    style.integer_ticks(ax.xaxis)
    style.legend_below(ax)
    return ax
