"""The sheets of a workbook, as tables of text."""

import io

import numpy as np
import pyarrow as pa
from python_calamine import CalamineError, load_workbook

from jaxos.paths.tables import headings, names
from jaxos.paths.tables.orientation import ROWS
from jaxos.paths.tables.recipe import Spelling
from jaxos.paths.tables.table import Table

_BYTES_PER_CELL = 32


def read(content: bytes, name: str, spelling: Spelling) -> dict[str, Table]:
    """Its tables by their sheets' names, or its only one as `name`. Notes are left out."""
    tables = {}
    try:
        book = load_workbook(io.BytesIO(content))
        wanted = [names.find("--sheet", title, book.sheet_names) for title in spelling.sheet or ()]
        for title in [book.sheet_names[i] for i in wanted] or book.sheet_names:
            sheet = book.get_sheet_by_name(title, load_merged_cells=False)
            spelling.check_size(_BYTES_PER_CELL * sheet.total_height * sheet.total_width)
            rows = [list(map(_as_text, row)) for row in sheet.to_python(skip_empty_area=False)]
            counts = [sum(cell[-1:].isdigit() for cell in row) for row in rows[:ROWS]]
            if sum(count > 1 for count in counts) > 1:
                header, top = headings.find_header(rows[:ROWS], spelling.header)
                columns = [pa.chunked_array([cells]) for cells in zip(*rows[top:], strict=True)]
                tables[title] = Table(header, columns, np.arange(top, len(rows)) + 1)
    except CalamineError as error:
        raise ValueError(f"It is no workbook or .npz that can be read: {error}") from error
    if not tables:
        raise ValueError("No sheet holds a table of numbers.")
    return tables if len(tables) > 1 else dict.fromkeys([name], *tables.values())


def _as_text(cell: object) -> str:
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)
