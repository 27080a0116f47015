"""An `.npz` archive as a `Layout`: each array `[paths, dates, ...]` is a column."""

import zipfile
from collections.abc import Sequence

import numpy as np

from jaxos.paths.tables import names
from jaxos.paths.tables.grid import Grid, counted
from jaxos.paths.tables.recipe import Recipe


class Arrays:
    """An array with a name such as `times` may give the time of each date."""

    def __init__(self, file: str, recipe: Recipe) -> None:
        self._file = file
        with zipfile.ZipFile(file) as archive:
            entries = archive.infolist()
        if not all(entry.filename.endswith(".npy") for entry in entries):
            raise ValueError("It is not CSV, Parquet or .npz. Save a spreadsheet as CSV.")
        self.unpacked_bytes = sum(entry.file_size for entry in entries)
        self._keys = [entry.filename.removesuffix(".npy") for entry in entries]
        self._date = names.given_or_usual("--date", recipe.date, names.USUAL_FOR_DATE, self._keys)
        self.names = ["" if i == self._date else key for i, key in enumerate(self._keys)]

    def read(self, columns: Sequence[int]) -> Grid:
        with np.load(self._file, allow_pickle=False) as archive:
            arrays = {i: archive[self._keys[i]] for i in columns}
            times = None if self._date is None else archive[self._keys[self._date]]
        shape = arrays[columns[0]].shape[:2]
        for i, array in arrays.items():
            self._check(self._keys[i], array, shape)
        paths, dates = shape
        if times is None:
            times = np.arange(dates)
        if times.shape != (dates,) or times.dtype.kind not in "iufM" or not _rises(times):
            raise ValueError(f"Its times must be {dates} rising numbers or NumPy dates.")
        labels = [str(time) for time in times]
        if times.dtype.kind == "M":
            years = (times - times[0].astype("datetime64[s]")) / np.timedelta64(365, "D")
            return Grid(arrays, counted(paths), labels, times=years, are_years=True)
        are_years = bool((times % 1).any())
        return Grid(arrays, counted(paths), labels, times=times.astype(float), are_years=are_years)

    @staticmethod
    def _check(name: str, array: np.ndarray, shape: tuple[int, ...]) -> None:
        if array.ndim < 2 or array.shape[:2] != shape or array.dtype.kind not in "biuf":
            raise ValueError(
                f"Its arrays must be numbers shaped [paths, dates, ...], alike in both, but {name} "
                f"is {array.dtype} of shape {array.shape}."
            )
        is_finite = np.isfinite(array)
        if not is_finite.all():
            place = np.unravel_index(is_finite.argmin(), array.shape)
            path, date, *_ = place
            raise ValueError(f"{name} holds {array[place]} on path {path} at date {date}.")


def _rises(times: np.ndarray) -> bool:
    return bool(np.isfinite(times).all() and (times[1:] > times[:-1]).all())
