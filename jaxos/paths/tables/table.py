"""Columns of cells with their names: of a text file, a sheet, a Parquet file or a data frame."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from jaxtyping import Bool, Int
from pyarrow import compute, parquet

from jaxos.paths.tables.numbers import PADDING
from jaxos.paths.tables.orientation import COLUMNS
from jaxos.paths.tables.recipe import Spelling

_CELLS_SAMPLED = 20_000


class Table(NamedTuple):
    header: list[str] | None
    columns: list[pa.ChunkedArray]
    lines: Int[np.ndarray, " rows"]  # The number of each row, as the user would count it.
    separator: str | None = None

    @property
    def names(self) -> list[str]:
        return self.header or [f"column {i + 1}" for i in range(len(self.columns))]

    def place(self, row: int) -> str:
        return f"{'line' if self.separator else 'row'} {self.lines[row]}"

    def some_text(self) -> list[str]:
        """The names, and cells from top to bottom."""
        columns = [cells for cells in self.columns[:COLUMNS] if cells.type == pa.string()]
        rows = np.arange(0, len(self.lines), 1 + len(self.lines) * len(columns) // _CELLS_SAMPLED)
        return [*self.names, *(cell for cells in columns for cell in texts(cells.take(rows)))]

    def without_empty_rows(self) -> "Table":
        empty = np.flatnonzero(_is_blank(self.columns[0]))
        for column in self.columns[1:]:
            empty = empty[_is_blank(column.take(empty))] if len(empty) else empty
        if len(empty) == 0:
            return self
        kept = np.delete(np.arange(len(self.lines)), empty)
        return self._replace(columns=[c.take(kept) for c in self.columns], lines=self.lines[kept])


def texts(cells: pa.ChunkedArray | pa.Array) -> list[str]:
    return ["" if cell is None else str(cell).strip(PADDING) for cell in cells.to_pylist()]


def is_empty(cells: pa.ChunkedArray) -> bool:
    return not any(texts(cells[:1])) and bool(_is_blank(cells).all())


def _is_blank(cells: pa.ChunkedArray) -> Bool[np.ndarray, " rows"]:
    if cells.type != pa.string():
        return cells.is_null(nan_is_null=True).to_numpy()
    return compute.equal(compute.utf8_trim(cells, PADDING), "").fill_null(True).to_numpy()


def from_parquet(content: bytes, spelling: Spelling) -> Table:
    file = parquet.ParquetFile(pa.BufferReader(content))
    spelling.check_size(8 * file.metadata.num_rows * file.metadata.num_columns)
    return from_frame(file.read())


def from_frame(frame: Any) -> Table:
    """The index of a pandas frame comes first, as it does in CSV."""
    is_pandas = hasattr(frame, "iloc")
    table = (
        pa.Table.from_pandas(frame.rename(columns=str), preserve_index=True)
        if is_pandas
        else pa.table(frame)
    )
    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    pairs = zip(table.column_names, table.columns, strict=True)
    named = sorted(pairs, key=lambda pair: pair[0] not in index)
    header = ["" if name.startswith("__index_level_") else name for name, _ in named]
    return Table(header, [_decoded(column) for _, column in named], np.arange(len(table)) + 1)


def _decoded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """A categorical column as its values, and any kind of text as the usual one."""
    if pa.types.is_dictionary(column.type):
        parts = [_decoded(chunk.dictionary).take(chunk.indices) for chunk in column.chunks]
        return pa.chunked_array(parts)
    is_text = column.type in (pa.large_string(), pa.string_view())
    return column.cast(pa.string()) if is_text else column
