"""Long tables, with a row for each path and date, and wide ones, with a row for each path."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Int
from pyarrow import compute

from jaxos.paths.tables import dates, names, numbers
from jaxos.paths.tables.grid import Grid, Layout, counted
from jaxos.paths.tables.recipe import Recipe, Spelling
from jaxos.paths.tables.table import Rows, Table, is_blank, is_text, trimmed

_SUMMARIES = {"total", "totals", "grandtotal", "sum", "mean", "average", "avg", "min", "max", "std"}
_WIDE_QUANTITY = "value"


def layout_of(table: Table, recipe: Recipe, spelling: Spelling) -> Layout:
    """A table is long if one of its columns holds dates."""
    path = names.given_or_usual("--path", recipe.path, names.USUAL_FOR_PATH, table.names)
    if path is None:
        path = names.find_usual("--path", names.USUAL_FOR_INDEX, table.names)
    date = names.given_or_usual("--date", recipe.date, names.USUAL_FOR_DATE, table.names)
    if date is None:
        _check_no_column_is_named(table, recipe)
        return Wide(table, path, spelling)
    if path is None or path == date:
        raise ValueError(
            f"It has dates in the column {table.names[date]!r}, so it needs a row for each path "
            "and date. Name the paths' column with --path. "
            f"There are: {names.listed(table.names)}."
        )
    return Long(table, path, date, spelling)


def _check_no_column_is_named(table: Table, recipe: Recipe) -> None:
    """A flag that names a column shows that the table is long, though no dates were found."""
    headers = {names.plain(name) for name in table.names} - {_WIDE_QUANTITY}
    for wanted in (recipe.reward, recipe.on, *(recipe.state or ()), *(recipe.martingale or ())):
        if wanted and names.plain(wanted) in headers:
            raise ValueError(
                f"It has the column {wanted!r}, so it needs a row for each path and date. "
                f"Name the dates' column with --date. There are: {names.listed(table.names)}."
            )


class _Labels(NamedTuple):
    """A column as its distinct texts, in order of appearance."""

    texts: list[str]
    of_row: Int[np.ndarray, " rows"]

    def at(self, row: int) -> str:
        return self.texts[self.of_row[row]]

    def first_row(self, index: int) -> int:
        return int((self.of_row == index).argmax())


def _labels(rows: Rows, column: int, what: str) -> _Labels:
    cells = rows.columns[column]
    is_missing = is_blank(cells)
    if is_missing.any():
        raise ValueError(f"The {what} is missing on {rows.place(int(is_missing.argmax()))}.")
    encoded = compute.dictionary_encode(trimmed(cells) if is_text(cells) else cells)
    encoded = encoded.combine_chunks()
    texts = [str(value) for value in encoded.dictionary.to_pylist()]
    return _Labels(texts=texts, of_row=encoded.indices.to_numpy())


def _path_labels(rows: Rows, column: int) -> _Labels:
    labels = _labels(rows, column, "path")
    for index, text in enumerate(labels.texts):
        if text[0].isalpha() and names.plain(text) in _SUMMARIES:
            place = rows.place(labels.first_row(index))
            raise ValueError(f"The row {text!r} on {place} is a summary, and no path. Delete it.")
    return labels


def _read_rows(table: Table, columns: Sequence[int]) -> Rows:
    rows = table.read(list(dict.fromkeys(columns))).without_empty()
    if len(rows.numbers) == 0:
        raise ValueError("It has no rows of data.")
    return rows


class Long:
    def __init__(self, table: Table, path: int, date: int, spelling: Spelling) -> None:
        self._table = table
        self._path = path
        self._date = date
        self._spelling = spelling
        self.names = ["" if i in (path, date) else name for i, name in enumerate(table.names)]

    def read(self, columns: Sequence[int]) -> Grid:
        rows = _read_rows(self._table, [self._path, self._date, *columns])
        paths = _path_labels(rows, self._path)
        spelled = _labels(rows, self._date, "date")
        decimal = self._spelling.decimal or numbers.find_decimal(
            [*(rows.columns[i] for i in columns), _as_column(spelled.texts)],
            self._table.separator,
        )
        times = dates.to_times(
            spelled.texts,
            decimal,
            self._spelling.date_order,
            place=lambda index: f"on {rows.place(spelled.first_row(index))}",
        )
        # One date may be spelled in several ways.
        distinct, spelling, date_of_text = np.unique(
            times.values, return_index=True, return_inverse=True
        )
        in_order = _Labels(
            texts=[spelled.texts[i] for i in spelling], of_row=date_of_text[spelled.of_row]
        )
        row_at = _row_of_each_path_and_date(rows, paths, in_order)

        def arranged(column: int) -> np.ndarray:
            def place(row: int) -> str:
                path = paths.at(row)
                date = in_order.at(row)
                return f"in {self.names[column]} on {rows.place(row)} (path {path}, date {date})"

            return numbers.to_floats(rows.columns[column], decimal, place)[row_at]

        return Grid(
            columns={column: arranged(column) for column in columns},
            path_labels=paths.texts,
            date_labels=in_order.texts,
            times=distinct,
            are_years=times.are_years,
        )


def _as_column(labels: Sequence[str]) -> pa.ChunkedArray:
    """For `find_decimal`, as a date such as 0,25 shows the decimal mark too."""
    return pa.chunked_array([labels], pa.string())


def _row_of_each_path_and_date(
    rows: Rows, paths: _Labels, in_order: _Labels
) -> Int[np.ndarray, "paths dates"]:
    shape = (len(paths.texts), len(in_order.texts))
    cell_of_row = np.ravel_multi_index((paths.of_row, in_order.of_row), shape)
    row_numbers = np.arange(len(cell_of_row), dtype=np.int32)
    if len(cell_of_row) == shape[0] * shape[1]:
        row_at = np.full(len(cell_of_row), -1, np.int32)
        row_at[cell_of_row] = row_numbers
        if row_at.min() >= 0:
            return row_at.reshape(shape)

    by_cell = np.argsort(cell_of_row, kind="stable")
    repeats = np.flatnonzero(np.diff(cell_of_row[by_cell]) == 0)
    if len(repeats) > 0:
        one, other = by_cell[repeats[0] : repeats[0] + 2]
        raise ValueError(
            f"Path {paths.at(one)} has date {in_order.at(one)} twice, "
            f"on {rows.place(one)} and {rows.place(other)}."
        )
    raise ValueError(_describe_gap(rows, paths, in_order) + " Every path needs every date.")


def _describe_gap(rows: Rows, paths: _Labels, in_order: _Labels) -> str:
    paths_with_date = np.bincount(in_order.of_row)
    rarest = int(paths_with_date.argmin())
    date = in_order.texts[rarest]
    if paths_with_date[rarest] < len(paths.texts) / 2:
        row = in_order.first_row(rarest)
        return (
            f"Path {paths.at(row)} has date {date} on {rows.place(row)}, which "
            f"only {paths_with_date[rarest]:,} of the {len(paths.texts):,} paths have."
        )
    has_date = np.zeros(len(paths.texts), bool)
    has_date[paths.of_row[in_order.of_row == rarest]] = True
    path = int(has_date.argmin())
    return (
        f"Path {paths.texts[path]}, first seen on {rows.place(paths.first_row(path))}, "
        f"has no row for date {date}."
    )


class Wide:
    """It holds one quantity, whose name is `value`."""

    def __init__(self, table: Table, path: int | None, spelling: Spelling) -> None:
        self._table = table
        self._path = path
        self._spelling = spelling
        self.names = [_WIDE_QUANTITY]

    def read(self, columns: Sequence[int]) -> Grid:
        table = self._table
        rows = _read_rows(table, range(len(table.names)))
        is_named = [table.has_header and bool(name) for name in table.names]
        used = [i for i, cells in rows.columns.items() if is_named[i] or not is_blank(cells).all()]
        path = self._path
        is_unnamed = table.has_header and not is_named[used[0]]
        if path is None and (is_unnamed or _holds_labels(rows.columns[used[0]])):
            path = used[0]
        used = [i for i in used if i != path]
        path_labels = counted(len(rows.numbers)) if path is None else _distinct_paths(rows, path)

        date_labels = [table.names[i] for i in used] if table.has_header else counted(len(used))
        decimal = self._spelling.decimal or numbers.find_decimal(
            [*(rows.columns[i] for i in used), _as_column(date_labels)], table.separator
        )
        times = self._times(date_labels, used, decimal)

        def of_date(index: int) -> np.ndarray:
            def place(row: int) -> str:
                return f"on {rows.place(row)} (path {path_labels[row]}, date {date_labels[index]})"

            return numbers.to_floats(rows.columns[used[index]], decimal, place)

        order = np.argsort(times.values)
        return Grid(
            columns={0: np.stack([of_date(index) for index in order], axis=1)},
            path_labels=path_labels,
            date_labels=[date_labels[index] for index in order],
            times=times.values[order],
            are_years=times.are_years,
        )

    def _times(self, labels: list[str], columns: list[int], decimal: str) -> dates.Times:
        try:
            times = dates.to_times(
                labels,
                decimal,
                self._spelling.date_order,
                place=lambda index: f"as the name of column {columns[index] + 1}",
            )
        except ValueError as error:
            raise ValueError(
                f"{error} It was read as a wide table. If it has a column of paths or of dates, "
                "name that with --path or --date."
            ) from None
        distinct, counts = np.unique(times.values, return_counts=True)
        if counts.max(initial=1) > 1:
            twice = labels[int((times.values == distinct[counts.argmax()]).argmax())]
            raise ValueError(f"The date {twice} has two columns.")
        return times


def _holds_labels(column: pa.ChunkedArray) -> bool:
    """Whether a wide table's first column holds only words, or numbers the rows from 0 or 1."""
    if is_text(column):
        column = trimmed(column)
        if not compute.any(compute.match_substring_regex(column, r"^[-+]?[.,]?\d")).as_py():
            return True
    try:
        values = np.sort(column.cast(pa.float64()).to_numpy())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return False
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _distinct_paths(rows: Rows, column: int) -> list[str]:
    labels = _path_labels(rows, column)
    if len(labels.texts) < len(labels.of_row):
        index = int(np.bincount(labels.of_row).argmax())
        one, other, *_ = np.flatnonzero(labels.of_row == index).tolist()
        raise ValueError(
            f"Path {labels.texts[index]} is there twice, on {rows.place(one)} and "
            f"{rows.place(other)}. No column of dates was found, so each row was read as a whole "
            "path. If a column holds the dates, name it with --date."
        )
    return labels.texts
