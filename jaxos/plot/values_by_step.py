"""`plot.extrapolation`: the values of `continuous` against the step, and their limit."""

from typing import TYPE_CHECKING

import numpy as np

from jaxos import checks
from jaxos.plot import style
from jaxos.solver.limit import Limit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def extrapolation(limit: Limit, *, ax: "Axes | None" = None) -> "Axes":
    """Each solution's interval against the length of its step, and the limit at a step of 0.

    The axis is the step to the power of `limit.order`, so values that settle lie near a line.

    >>> def put(steps):
    ...     return jaxos.models.put(dates=steps)
    >>> limit = jaxos.continuous(jax.random.key(0), put, rtol=0.03, steps=2)
    >>> ax = jaxos.plot.extrapolation(limit)
    """
    if not isinstance(limit, Limit):
        raise TypeError(f"limit must come from continuous, but got {checks.describe(limit)}.")
    ax = style.given_or_new(ax)
    order = limit.order or 1
    positions = np.array(limit.steps, float) ** -order
    values = np.array([solution.value for solution in limit.solutions])
    ends = np.array([solution.interval for solution in limit.solutions]).T
    bars = np.nan_to_num(np.abs(ends - values), posinf=0)
    ax.errorbar(
        positions, values, bars, fmt="o-", markersize=4, capsize=3, color=style.BLUE, label="solved"
    )
    if limit.reliable:
        ax.axhspan(*limit.interval, color=style.RED, alpha=0.15, linewidth=0, label="interval")
        ax.plot([0, positions[-1]], [limit.value, values[-1]], ":", color=style.BLUE)
        ax.plot(0, limit.value, "o", color=style.RED, label="limit")
    else:
        ax.set_title("no reliable limit")
    # The shortest steps crowd together, so their labels are turned.
    labels = ["0", *(f"1/{steps}" for steps in limit.steps)]
    ax.set_xticks([0, *positions], labels, rotation=90, fontsize="small")
    scale = "" if order == 1 else f", on the scale of its power {order:g}"
    ax.set(xlabel=f"step{scale}", ylabel="value")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend()
    return ax
