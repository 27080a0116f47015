"""CSV as people save it. The first lines show its encoding, separator and header."""

import codecs
import collections
import csv
import io
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from jaxos.paths.tables import names, numbers
from jaxos.paths.tables.table import Rows

_BYTES_SNIFFED = 2**20
_LINES_SNIFFED = 200
# In order of preference: the later ones also occur inside numbers and dates.
_SEPARATORS = (";", "\t", "|", ",", " ")
_SHARE_OF_LINES_THAT_AGREE = 0.6
_WINDOWS_ENCODING = "cp1252"
_NUMBER = re.compile(f"{numbers.pattern('point')}|{numbers.pattern('comma')}")
_MISSING = {"nan", "na", "null", "none", "inf", "value", "div0", "num", "ref"}


class Line(NamedTuple):
    end: int  # The lines of text up to its end. A quoted cell may span several.
    cells: list[str]

    @property
    def filled(self) -> list[int]:
        return [i for i, cell in enumerate(self.cells) if cell]

    @property
    def count_of_numbers(self) -> int:
        return sum(1 for cell in self.cells if _NUMBER.fullmatch(cell))


class Delimited:
    """A `Table` in a text file. All its cells are read as text."""

    def __init__(self, file: str, header: str | None) -> None:
        self._file = file
        with open(file, "rb") as stream:
            start = stream.read(_BYTES_SNIFFED)
        self._encoding, text = _decode(start)
        if len(start) == _BYTES_SNIFFED:
            text = text[: max(text.rfind("\n"), text.rfind("\r"), 0)] or text
        self.separator: str | None = _find_separator(text)
        lines = _split(text, self.separator)
        self._width = _usual_width(lines)
        lines = _from_top_of_table(lines, self._width)

        self.has_header = _is_header(lines) if header is None else header == "yes"
        if self.has_header:
            heading, *lines = _from_header(lines)
            cells = [heading.cells[0].lstrip("# "), *heading.cells[1:]]
            self.names = (cells + [""] * self._width)[: self._width]
            if lines and _is_row_of_units(lines[0]):
                heading = lines[0]
            self._lines_above = heading.end
        else:
            self.names = [f"column {i + 1}" for i in range(self._width)]
            self._lines_above = lines[0].end - 1

    def read(self, columns: Sequence[int]) -> Rows:
        try:
            return self._read(columns, self._encoding)
        except pa.ArrowInvalid as error:
            if "UTF8" not in str(error):
                raise
            return self._read(columns, _WINDOWS_ENCODING)  # Its first lines were plain ASCII.

    def _read(self, columns: Sequence[int], encoding: str) -> Rows:
        skipped: list[int] = []
        ragged: list[arrow_csv.InvalidRow] = []

        def on_other_width(row: arrow_csv.InvalidRow) -> str:
            is_comment = row.text.lstrip().startswith("# ")
            if is_comment or not row.text.strip(f' \t"\x1a{self.separator}'):
                skipped.append(row.number)
                return "skip"
            ragged.append(row)
            return "error"

        wanted = [str(i) for i in columns]
        try:
            table = arrow_csv.read_csv(
                pa.input_stream(self._file, compression=None),
                arrow_csv.ReadOptions(
                    column_names=[str(i) for i in range(self._width)],
                    skip_rows=self._lines_above,
                    encoding=encoding,
                    use_threads=False,  # Threads would not know the numbers of the lines.
                    block_size=4 * _BYTES_SNIFFED,
                ),
                arrow_csv.ParseOptions(
                    delimiter=self.separator,
                    newlines_in_values=True,
                    ignore_empty_lines=False,
                    invalid_row_handler=on_other_width,
                ),
                arrow_csv.ConvertOptions(
                    include_columns=wanted, column_types=dict.fromkeys(wanted, pa.string())
                ),
            )
        except pa.ArrowInvalid:
            if not ragged:
                raise
            raise ValueError(
                f"Line {ragged[0].number} has {ragged[0].actual_columns} cells, where the table "
                f"has {self._width} columns. Every row must be whole."
            ) from None
        first = self._lines_above + 1
        lines = np.arange(first, first + len(table) + len(skipped), dtype=np.int32)
        lines = np.delete(lines, np.array(skipped, int) - first)
        return Rows({i: table[str(i)] for i in columns}, lines, counted_as="line")


def _decode(start: bytes) -> tuple[str, str]:
    """The encoding of a file that begins with `start`, and that text."""
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16", start.decode("utf-16", "ignore")
    if b"\0" in start[:1000]:
        raise ValueError("It is not CSV, Parquet or .npz. If it is text, save it as UTF-8.")
    try:
        return "utf8", codecs.getincrementaldecoder("utf-8-sig")().decode(start)
    except UnicodeDecodeError:
        return _WINDOWS_ENCODING, start.decode(_WINDOWS_ENCODING, "replace")


def _split(text: str, separator: str | None) -> list[Line]:
    """The first lines that hold anything."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator or ",")
    lines = []
    try:
        for cells in itertools.islice(reader, _LINES_SNIFFED):
            line = Line(reader.line_num, [cell.strip().strip('"') for cell in cells])
            if line.filled:
                lines.append(line)
    except csv.Error:  # One huge cell: this is not the separator, or a quote is left open.
        pass
    return lines


def _usual_width(lines: list[Line]) -> int:
    [(width, _)] = collections.Counter(len(line.cells) for line in lines).most_common(1)
    return width


def _find_separator(text: str) -> str:
    if not text.strip():
        raise ValueError("It is empty.")
    for separator in _SEPARATORS:
        lines = _split(text, separator)
        split = [line for line in lines if len(line.filled) > 1]
        if split and len(split) >= _SHARE_OF_LINES_THAT_AGREE * len(lines):
            return separator
    raise ValueError(
        "It has no columns that commas, semicolons, tabs, bars or single spaces separate."
    )


def _from_top_of_table(lines: list[Line], width: int) -> list[Line]:
    """Drop titles and details of the export, which leave some of the table's columns empty."""
    counts = collections.Counter(i for line in lines for i in line.filled)
    used = sorted(i for i, count in counts.items() if count > len(lines) / 2 and i < width)
    for index, line in enumerate(lines):
        # pandas leaves the first column unnamed. And a row of numbers with a gap is no title.
        is_full = set(used[1:]) <= set(line.filled) and len(line.cells) <= width + 1
        if is_full or line.count_of_numbers >= max(len(used) / 2, 2):
            return lines[index:]
    return lines


def _is_header(lines: list[Line]) -> bool:
    """Whether the first line names the columns. A wide table's dates look much like a path."""
    first, *others = lines
    corner, *rest = first.cells
    if names.plain(corner) in names.USUAL_FOR_PATH | names.USUAL_FOR_INDEX:
        return True
    if not corner and others and others[0].cells[0]:
        return True  # pandas leaves the column of labels unnamed.
    words = [cell for cell in rest if not _NUMBER.fullmatch(cell)]
    if any(names.plain(word) not in ("", *_MISSING) for word in words):
        return True

    numeric = [i for i, cell in enumerate(first.cells) if _NUMBER.fullmatch(cell)]
    try:
        values = np.array([float(first.cells[i].replace(",", ".")) for i in numeric])
    except ValueError:
        return False
    if not _could_be_dates(values):
        return False
    start = numeric[values.argmin()]
    starts_alike = [line.cells[start : start + 1] == [first.cells[start]] for line in others]
    if all(starts_alike) and values.min() != 0:
        return False  # It starts where all paths start.
    if values.min() == 0 and not any(starts_alike):
        return True
    raise ValueError(
        f"Line {first.end} could hold the dates or the first path. "
        "Give --header yes or --header no."
    )


def _could_be_dates(values: np.ndarray) -> bool:
    """Whether `values` are distinct, and either in order or evenly spaced, as 0, 1, 10, 2... is."""
    gaps = np.diff(np.sort(values))
    if len(gaps) == 0 or gaps.min() == 0:
        return False
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all() or np.allclose(gaps, gaps[0], rtol=0.05))


def _from_header(lines: list[Line]) -> list[Line]:
    """Drop a row that names groups of columns, above the one with the usual names."""
    usual = names.USUAL_FOR_PATH | names.USUAL_FOR_DATE
    counts = [len(usual.intersection(map(names.plain, line.cells))) for line in lines[:2]]
    return lines[1:] if counts[-1] > counts[0] else lines


def _is_row_of_units(line: Line) -> bool:
    has_digit = any(character.isdigit() for cell in line.cells for character in cell)
    return not has_digit and _MISSING.isdisjoint(map(names.plain, line.cells))
