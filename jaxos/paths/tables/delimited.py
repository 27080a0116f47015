"""CSV as people save it."""

import csv
import io
import itertools
import re
import statistics

import charset_normalizer
import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from jaxos.paths.tables import headings
from jaxos.paths.tables.orientation import ROWS
from jaxos.paths.tables.recipe import Spelling
from jaxos.paths.tables.table import Table

_SEPARATORS = ";\t|, "  # In order of preference: the later ones also occur in numbers and dates.
_NO_DATA = re.compile(r'\s*# .*|[\s"`,;|\x1a]*')
# Numbers are the same in every code page, and too few letters come with them to tell more apart.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_be", "utf_16_le", "utf_32", "cp1252", "latin_1"]
_LINES_IN_A_BLOCK = 2**12


def read(content: bytes, spelling: Spelling) -> Table:
    """All cells are read as text."""
    content = _as_utf8(content, spelling.encoding)
    start = list(itertools.islice(io.TextIOWrapper(io.BytesIO(content), "utf-8"), ROWS))
    unquoted = re.sub('"[^"]*"', "x", "".join(start)).splitlines()
    filled = [line for line in unquoted if not _NO_DATA.fullmatch(line)]
    if not filled:
        raise ValueError("It is empty.")
    separator = statistics.mode(next((s for s in _SEPARATORS if s in line), ",") for line in filled)
    width = statistics.mode(line.count(separator) + 1 for line in reversed(filled))
    if width == 1 or "\0" in start[0]:
        raise ValueError("It is no table with commas, semicolons, tabs, bars or single spaces.")

    reader = csv.reader((line.removeprefix("# ") for line in start), delimiter=separator)
    rows = [((row + [""] * width)[:width], reader.line_num) for row in reader]
    header, top = headings.find_header([cells for cells, _ in rows], spelling.header)
    above = rows[top - 1][1] if top else 0  # In lines, of which a quoted cell may span several.
    skipped: list[arrow_csv.InvalidRow] = []

    def on_other_width(row: arrow_csv.InvalidRow) -> str:
        skipped.append(row)
        return "skip" if _NO_DATA.fullmatch(row.text) else "error"

    keys = [str(i) for i in range(width)]
    block = min(max(max(map(len, start)) * _LINES_IN_A_BLOCK, 2**22), 2**30)
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(content),
            # Threads would not know the numbers of the lines.
            arrow_csv.ReadOptions(
                column_names=keys, skip_rows=above, block_size=block, use_threads=False
            ),
            arrow_csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=on_other_width,
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string())),
        )
    except pa.ArrowInvalid:
        if not skipped:
            raise ValueError("It has no rows of data.") from None
        raise ValueError(
            f"Line {skipped[-1].number} has {skipped[-1].actual_columns} cells, where the table "
            f"has {width} columns. Every row must be whole."
        ) from None
    lines = np.arange(above + 1, above + 1 + len(table) + len(skipped), dtype=np.int32)
    lines = np.delete(lines, [row.number - above - 1 for row in skipped])
    return Table(header, table.columns, lines, separator)


def _as_utf8(content: bytes, encoding: str | None) -> bytes:
    """A table is mostly digits and marks, so no amount of those counts against an encoding."""
    # ASCII is UTF-8 already. To decode and encode it took a quarter of the time to read a file.
    if encoding is None and content.isascii() and b"\0" not in content:
        return content
    candidates = [encoding] if encoding else _ENCODINGS
    found = charset_normalizer.from_bytes(content, cp_isolation=candidates, threshold=np.inf).best()
    if found is None:
        raise ValueError(f"It is not text in {encoding}.")
    return found.output()
