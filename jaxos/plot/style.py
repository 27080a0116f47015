"""What all pictures share: colours, axes and legends. Matplotlib is imported only on first use."""

import textwrap
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# Blue is for going on, and red for stopping.
BLUE = "#4c78a8"
RED = "#e45756"
PALE_BLUE = "#d3e0ee"
PALE_RED = "#f6c1c0"
PALE_GREEN = "#c9e4c5"
CHARCOAL = "#333333"

_MOST_BARS_WITH_GAPS = 99
_CAPTION_WIDTH = 56  # In letters.


def pyplot_module() -> ModuleType:
    """`matplotlib.pyplot`, or an error that says how to install it."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib: run pip install matplotlib, or pip install ".[plot]" in the '
            "checkout."
        ) from error
    return pyplot


def given_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    _, new = pyplot_module().subplots(layout="constrained")
    return new


def integer_ticks(axis: "Axis", at_least: int = 1) -> None:
    axis.set_major_locator(pyplot_module().MaxNLocator(integer=True, min_n_ticks=at_least))


def plain(text: str) -> str:
    """A user's name, which matplotlib must not take for a formula."""
    return text.replace("$", r"\$")


def legend_below(ax: "Axes", handles: "Sequence[Artist] | None" = None, caption: str = "") -> None:
    """A legend under the axes, where it hides nothing. A new title leaves its `caption` alone."""
    unbroken = caption.replace(" = ", "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}")
    lines = textwrap.fill(unbroken, _CAPTION_WIDTH).replace("\N{NO-BREAK SPACE}", " ")
    ax.legend(
        handles=handles,
        title=plain(lines),
        loc="upper center",
        bbox_to_anchor=(0.5, -0.16),
        ncols=4,
        frameon=False,
    )


def bars_by_date(ax: "Axes", shares: Float[np.ndarray, " dates"], color: str) -> None:
    """A bar at each date, for the share of paths that stop there."""
    width = 0.85 if len(shares) <= _MOST_BARS_WITH_GAPS else 1
    ax.bar(np.arange(len(shares)), shares, width=width, color=color)
    ax.set(xlabel="stopping date", ylabel="share of paths")
    integer_ticks(ax.xaxis)
