"""Results as tables. pandas is imported only on first use."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxos.sampling.estimate import Estimate

if TYPE_CHECKING:
    import pandas

Column: TypeAlias = tuple[str, ArrayLike]
"""A name, and a value for each row."""


def data_frame(columns: Iterable[Column]) -> "pandas.DataFrame":
    """A table of `columns`, or an error that says how to install pandas."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError(
            'to_pandas needs pandas: run pip install pandas, or pip install ".[pandas]" in the '
            "checkout."
        ) from error
    # A user's names may repeat ours, so they are no keys.
    names, values = zip(*columns, strict=True)
    return pandas.DataFrame(dict(enumerate(values))).set_axis(list(names), axis="columns")


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """`name.0`, `name.1` and so on, in the order of `ravel`. A scalar is just `name`."""
    return [".".join([name, *map(str, index)]) for index in np.ndindex(shape)]


def element_columns(name: str, rows: np.ndarray) -> list[Column]:
    """A column for each element of `rows`, which is shaped `[rows, ...]`."""
    return list(
        zip(element_names(name, rows.shape[1:]), rows.reshape(len(rows), -1).T, strict=True)
    )


def estimate_columns(name: str, estimate: Estimate) -> list[Column]:
    return [(name, estimate.mean), (f"{name}_stderr", estimate.stderr)]
