"""A long table has a row for each path and date. A wide one is a matrix, either way round."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import pyarrow as pa
from jaxtyping import Float, Int

from jaxos.checks import listed
from jaxos.paths.tables import headings, names, numbers
from jaxos.paths.tables.grid import Grid, Quantity, counted
from jaxos.paths.tables.labels import Labels
from jaxos.paths.tables.orientation import COLUMNS, ROWS, has_paths_in_columns
from jaxos.paths.tables.recipe import Recipe, Spelling
from jaxos.paths.tables.table import Table, is_empty, texts


def to_grid(table: Table, quantity: str, recipe: Recipe, spelling: Spelling) -> Grid:
    """The one quantity of a wide table is called `quantity`."""
    table = table.without_empty_rows()
    if len(table.lines) == 0:
        raise ValueError("It has no rows of data.")
    decimal = spelling.decimal or numbers.find_decimal(table.some_text(), table.separator)
    spelling = dataclasses.replace(spelling, decimal=decimal)
    path = names.find_usual("--path", table.names, names.FOR_PATH, given=recipe.path)
    date = names.find_usual("--date", table.names, *names.FOR_DATES, given=recipe.date)
    if recipe.path is not None and spelling.paths_in is None:
        spelling = dataclasses.replace(spelling, paths_in="rows")
    is_long = date is not None and (path is not None or Labels.of(table, date).repeat())
    if path is None:
        path = names.find_usual("--path", table.names, names.FOR_INDEX)
    if date is None or not is_long:
        return _wide(table, path if date is None else date, quantity, spelling)
    if path is None and not table.names[0] and Labels.of(table, 0).repeat():
        path = 0
    if path is None or path == date:
        raise ValueError(
            "It has a row for each path and date. Name the paths' column with --path. "
            f"There are: {listed(table.names)}."
        )
    return _long(table, path, date, spelling)


def _long(table: Table, path: int, date: int, spelling: Spelling) -> Grid:
    dates, times = Labels.of(table, date).as_dates(spelling)
    path_labels, row_at = _row_of_each_path_and_date(Labels.of(table, path).as_paths(), dates)
    read = functools.partial(_arranged, row_at, dates, table.place, spelling)
    quantities = [
        Quantity(name, functools.partial(read, name, table.columns[i]))
        for i, name in enumerate(table.names)
        if name and i not in (path, date)
    ]
    return Grid(quantities, path_labels, dates.texts, times)


def _row_of_each_path_and_date(
    paths: Labels, dates: Labels
) -> tuple[list[str], Int[np.ndarray, "paths dates"]]:
    """The paths' labels, and their rows. A single row for the first date is that of all paths."""
    rows_of_date = np.bincount(dates.of_item)
    for t in 1 + np.flatnonzero(rows_of_date[1:] < (len(paths.texts) - 1) / 2):
        raise ValueError(
            f"Only {rows_of_date[t]:,} of {len(paths.texts):,} paths have date {dates.where(t)}."
        )
    rows = np.arange(len(paths.of_item), dtype=np.int32)
    row_at = np.full((len(paths.texts), len(dates.texts)), -1, np.int32)
    row_at[paths.of_item, dates.of_item] = rows
    if np.count_nonzero(row_at >= 0) < len(rows):
        row = int((row_at[paths.of_item, dates.of_item] != rows).argmax())
        i, t = paths.of_item[row], dates.of_item[row]
        raise ValueError(
            f"The path {paths.texts[i]!r} has date {dates.texts[t]} twice, "
            f"on {paths.place(row)} and {paths.place(row_at[i, t])}."
        )
    kept = np.arange(len(row_at))
    if rows_of_date[0] == 1 and len(rows_of_date) > 1:
        row_at[:, 0] = row_at[:, 0].max()
        kept = np.flatnonzero(row_at[:, 1:].max(axis=1) >= 0)
    for i, t in np.argwhere(row_at[kept] < 0)[:1]:
        raise ValueError(f"The path {paths.where(kept[i])} has no row for date {dates.texts[t]}.")
    return [paths.texts[i] for i in kept], row_at[kept]


def _wide(table: Table, labels: int | None, quantity: str, spelling: Spelling) -> Grid:
    """`labels` is the column that labels the rows, if its name has shown that."""
    header = table.header or [""] * len(table.columns)
    used = [i for i, cells in enumerate(table.columns) if header[i] or not is_empty(cells)]
    index = used.pop(0) if table.header and not header[used[0]] else None  # That of pandas.
    used = [i for i in used if i != labels]
    corner = np.array([texts(table.columns[i][:ROWS]) for i in used[:COLUMNS]], object)
    if labels is None and headings.holds_labels(corner, "--labels", spelling.labels):
        labels, corner = used.pop(0), corner[1:]
    labels = index if labels is None else labels
    if not used:
        raise ValueError("It holds only labels.")

    rows = len(table.lines)
    down = Labels("", counted(rows), np.arange(rows), table.place)
    if labels is not None:
        down = Labels.of(table, labels)
    titles = [header[i] for i in used] if table.header else counted(len(used))
    across = Labels("", titles, np.arange(len(used)), lambda i: f"column {used[i] + 1}")
    signs = headings.signs_of_paths_in_rows(down.name, down.texts, titles)
    in_columns = has_paths_in_columns(numbers.with_either_mark(corner).T, spelling.paths_in, signs)
    if in_columns:
        headings.check_all_are_paths(titles)
    paths = (across if in_columns else down).as_paths()
    dates, times = (down if in_columns else across).as_dates(spelling)
    for what, axis in (("path", paths), ("date", dates)):
        is_missing = [not text for text in axis.texts]
        for i in np.flatnonzero((np.bincount(axis.of_item) > 1) | is_missing):
            raise ValueError(
                f"Each {what} needs a label of its own, unlike {axis.where(i)}. "
                "If it has a row for each path and date, name their columns with --path and --date."
            )

    path_stride, date_stride = (rows, 1) if in_columns else (1, rows)
    of_dates = date_stride * np.argsort(dates.of_item).astype(np.int32)
    cell_at = np.add.outer(path_stride * paths.of_item, of_dates)
    columns = [table.columns[i] for i in used]
    kind = pa.string() if any(column.type == pa.string() for column in columns) else pa.float64()
    cells = pa.chunked_array([part for c in columns for part in c.cast(kind, safe=False).chunks])

    def place(cell: int) -> str:
        return f"{down.place(cell % rows)}, {across.place(cell // rows)}"

    read = functools.partial(_arranged, cell_at, dates, place, spelling, quantity, cells)
    return Grid([Quantity(quantity, read)], paths.texts, dates.texts, times)


def _arranged(
    cell_at: Int[np.ndarray, "paths dates"],
    dates: Labels,
    place: Callable[[int], str],
    spelling: Spelling,
    name: str,
    cells: pa.ChunkedArray,
) -> Float[np.ndarray, "paths dates"]:
    values = numbers.parse(cells, spelling.decimal)
    for cell in np.flatnonzero(~np.isfinite(values))[:1].tolist():
        raise ValueError(
            f"Expected a finite number with a decimal {spelling.decimal} for {name} on "
            f"{place(cell)}, but found {texts(cells[cell : cell + 1])[0]!r}."
        )
    values = values[cell_at]
    listed_first = dates.of_item[0]
    if np.ptp(values[:, listed_first]) == 0 < np.ptp(values[:, 0]):
        raise ValueError(
            f"All paths start alike at {dates.texts[listed_first]}, but {dates.texts[0]} reads as "
            "an earlier date. Dates must count up, and their years must have four digits."
        )
    return values
