"""What every layout of a file is brought to: an array `[paths, dates]` for each column."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Real


class Grid(NamedTuple):
    columns: dict[int, Real[np.ndarray, "paths dates ..."]]
    path_labels: Sequence[str]
    date_labels: Sequence[str]  # In order of time.
    times: Float[np.ndarray, " dates"]
    are_years: bool  # Else the times only count.


class Layout(Protocol):
    """A long table, a wide one, or an archive of arrays."""

    names: list[str]  # Of the columns. Those that hold no quantity have "".

    def read(self, columns: Sequence[int]) -> Grid: ...


def counted(count: int) -> list[str]:
    """Labels for what has none."""
    return [str(i) for i in range(count)]
