"""NumPy's and MATLAB's files. Each array `[paths, dates, ...]` is a quantity."""

import functools
from collections.abc import Mapping

import numpy as np

from jaxos.paths.tables import names, orientation
from jaxos.paths.tables.grid import Grid, Quantity, Times, counted, in_units


def to_grid(
    arrays: Mapping[str, np.ndarray], date: str | None, paths_in: str | None, lean: float
) -> Grid:
    """An array such as `times` may give the dates. `lean` counts as a sign of paths in rows."""
    keys = list(arrays)
    index = names.find_usual("--date", keys, *names.FOR_DATES, given=date)
    name = "" if index is None else keys[index]
    found = {
        key: a for key, a in arrays.items() if a.ndim > 1 and a.dtype.kind in "biuf" and key != name
    }
    if not found:
        raise ValueError("It has no array of numbers that is shaped [paths, dates].")
    largest = max(found.values(), key=np.size)
    first_column = largest.reshape(*largest.shape[:2], -1)[:, :, 0]
    by_times = [2 * (arrays[name].size == size) if name else 0 for size in first_column.shape]
    if orientation.has_paths_in_columns(first_column, paths_in, lean + by_times[1] - by_times[0]):
        if largest.ndim > 2:
            raise ValueError("An array of three axes must be shaped [paths, dates, ...].")
        found, largest = {key: array.T for key, array in found.items()}, largest.T
    paths, dates = largest.shape[:2]

    def read(key: str) -> np.ndarray:
        if found[key].shape[:2] != (paths, dates):
            raise ValueError(f"{key} has shape {found[key].shape}, beside {largest.shape}.")
        return found[key]

    times = arrays[name] if name else np.arange(dates)
    if (
        times.shape != (dates,)
        or times.dtype.kind not in "iufM"
        or not (times[1:] > times[:-1]).all()
    ):
        raise ValueError(f"Its times must be {dates} rising numbers or NumPy dates.")
    if times.dtype.kind == "M":
        years = Times((times - times[0].astype("datetime64[s]")) / np.timedelta64(365, "D"), True)
    else:
        years = in_units(times.astype(float), name)
    quantities = [Quantity(key, functools.partial(read, key)) for key in found]
    return Grid(quantities, counted(paths), [str(time) for time in times], years)
