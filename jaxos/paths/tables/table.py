"""A file of named columns, of which only those that are needed get read."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa
from jaxtyping import Int
from pyarrow import compute, parquet

_BYTES_PER_NUMBER = 8
_PADDING = ' \t"\N{NO-BREAK SPACE}\N{IDEOGRAPHIC SPACE}'


class Rows(NamedTuple):
    """Some columns of a table, with each row's number as the user would count it."""

    columns: dict[int, pa.ChunkedArray]
    numbers: Int[np.ndarray, " rows"]
    counted_as: str  # "line" or "row".

    def place(self, row: int) -> str:
        return f"{self.counted_as} {self.numbers[row]}"

    def without_empty(self) -> "Rows":
        first, *others = self.columns.values()
        empty = np.flatnonzero(is_blank(first))
        for column in others:
            empty = empty[is_blank(column.take(empty))] if len(empty) else empty
        if len(empty) == 0:
            return self
        is_kept = np.ones(len(self.numbers), bool)
        is_kept[empty] = False
        columns = {i: column.filter(pa.array(is_kept)) for i, column in self.columns.items()}
        return self._replace(columns=columns, numbers=self.numbers[is_kept])


class Table(Protocol):
    names: list[str]
    has_header: bool
    separator: str | None  # It is a hint at the decimal mark.

    def read(self, columns: Sequence[int]) -> Rows: ...


def is_text(column: pa.ChunkedArray) -> bool:
    return pa.types.is_string(column.type) or pa.types.is_large_string(column.type)


def trimmed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return compute.utf8_trim(column, _PADDING)


def is_blank(column: pa.ChunkedArray) -> np.ndarray:
    if is_text(column):
        return compute.equal(trimmed(column), "").fill_null(True).to_numpy()
    return column.is_null().to_numpy()


class Parquet:
    has_header = True
    separator: str | None = None

    def __init__(self, file: str) -> None:
        self._file = parquet.ParquetFile(file)
        self.names: list[str] = self._file.schema_arrow.names

    def unpacked_bytes(self) -> int:
        metadata = self._file.metadata
        return metadata.num_rows * metadata.num_columns * _BYTES_PER_NUMBER

    def read(self, columns: Sequence[int]) -> Rows:
        names = [self.names[i] for i in columns]
        if any(self.names.count(name) > 1 for name in names):
            raise ValueError("Two columns have the same name.")
        table = self._file.read(names)
        found = {i: _decoded(table[self.names[i]]) for i in columns}
        return Rows(columns=found, numbers=np.arange(1, len(table) + 1), counted_as="row")


def _decoded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """A categorical column as its values."""
    return column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
