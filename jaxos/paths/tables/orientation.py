"""Whether a matrix has its paths in rows or in columns."""

import numpy as np
from jaxtyping import Real

ROWS = 200  # So many rows and columns at the top left show how a table is laid out.
COLUMNS = 110
_FEWEST_TO_CORRELATE = 100


def has_paths_in_columns(values: np.ndarray, paths_in: str | None, by_labels: float) -> bool:
    """Each sign of paths in rows counts for them, and each sign of the reverse against."""
    if paths_in is not None:
        return paths_in == "columns"
    values = values[:ROWS, :COLUMNS].astype(float)
    signs = by_labels + _start_alike(values) - _start_alike(values.T)
    signs += 2 * (_rows_wander(values) - _rows_wander(values.T))
    if signs == 0:
        raise ValueError(
            "Neither its labels nor a common first date show which way its paths run. Give "
            "--paths-in rows or --paths-in columns, or name a long table's --path and --date."
        )
    return signs < 0


def _start_alike(values: Real[np.ndarray, "paths dates"]) -> int:
    """Whether the paths share their first date, and once they have parted do not meet again."""
    is_common = np.fmin.reduce(values) == np.fmax.reduce(values)
    return int(is_common[0] and (is_common[1:-1] <= is_common[:-2]).all())


def _rows_wander(values: Real[np.ndarray, "paths dates"]) -> bool:
    """Whether each row moves little from one column to the next, and unlike the next row."""
    values = values[:, np.isfinite(values).all(axis=0) & (values != values[0]).any(axis=0)]
    if len(values) < _FEWEST_TO_CORRELATE or values.shape[1] < 3:
        return False
    scores = (values - values.mean(axis=0)) / values.std(axis=0)
    near, far = np.diff(scores, axis=1), scores[:, -1] - scores[:, 0]
    return bool(near.var() < 0.7 * far.var() and (near[1:] * near[:-1]).mean() < 0.3 * near.var())
