"""Tells a file's format from its first bytes, and refuses one that is too large to read."""

import os

from jaxos.paths.tables.arrays import Arrays
from jaxos.paths.tables.grid import Layout
from jaxos.paths.tables.recipe import Recipe, Spelling

MAX_BYTES = 1e9


def check_extra() -> None:
    try:
        import dateutil  # noqa: F401
        import pyarrow  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "CSV and Parquet need pyarrow and python-dateutil: run pip install pyarrow "
            'python-dateutil, or pip install ".[tables]" in the checkout.'
        ) from error


def open_layout(file: str, recipe: Recipe, spelling: Spelling, max_bytes: float) -> Layout:
    if not os.path.isfile(file):
        raise ValueError("There is no such file.")
    _check_size(os.path.getsize(file), max_bytes)
    with open(file, "rb") as stream:
        signature = stream.read(4)
    if signature == b"PK\x03\x04":
        arrays = Arrays(file, recipe)
        _check_size(arrays.unpacked_bytes, max_bytes)
        return arrays

    check_extra()
    from jaxos.paths.tables.delimited import Delimited
    from jaxos.paths.tables.layouts import layout_of
    from jaxos.paths.tables.table import Parquet

    if signature == b"PAR1":
        table = Parquet(file)
        _check_size(table.unpacked_bytes(), max_bytes)
        return layout_of(table, recipe, spelling)
    return layout_of(Delimited(file, spelling.header), recipe, spelling)


def _check_size(size: int, max_bytes: float) -> None:
    if not size <= max_bytes:
        raise ValueError(
            f"It holds {size:,} bytes, and the limit is {max_bytes:,.0f}. "
            "Use fewer paths or columns, or raise --max-bytes."
        )
