"""Turns columns into finite numbers, with a decimal point or a decimal comma."""

import re
from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
from jaxtyping import Float
from pyarrow import compute

from jaxos.paths.tables.table import is_text, trimmed

_SPACES = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_MARKS = {"point": ".", "comma": ","}
_THOUSANDS = {"point": "," + _SPACES, "comma": "." + _SPACES}


def pattern(decimal: str) -> str:
    """A regular expression for a whole number cell with that decimal mark."""
    mark = re.escape(_MARKS[decimal])
    whole = rf"([0-9]+|[1-9][0-9]{{0,2}}([{_THOUSANDS[decimal]}][0-9]{{3}})+)"
    digits = rf"({whole}({mark}[0-9]*)?|{mark}[0-9]+)"
    return f"^[-+\N{MINUS SIGN}]?{digits}([eE][-+]?[0-9]+)?$"


def find_decimal(columns: Iterable[pa.ChunkedArray], separator: str | None) -> str:
    """The decimal mark of text `columns`: "point" or "comma". A cell such as 1,234 allows both."""
    texts = [column for column in columns if is_text(column)]
    has_commas = any(compute.any(compute.match_substring(text, ",")).as_py() for text in texts)
    if not has_commas and separator != ";":
        return "point"
    needing = {"point": 0, "comma": 0}
    doubtful = None
    for text in map(trimmed, texts):
        with_point, with_comma = (_matches(text, pattern(decimal)) for decimal in needing)
        needing["point"] += int((with_point & ~with_comma).sum())
        needing["comma"] += int((with_comma & ~with_point).sum())
        is_doubtful = with_point & with_comma & _matches(text, "[.,]")
        if is_doubtful.any():
            doubtful = text[int(is_doubtful.argmax())].as_py()
    if doubtful is not None and not any(needing.values()):
        raise ValueError(
            f"The mark in {doubtful} could be a decimal one, or group thousands. "
            "Give --decimal point or --decimal comma."
        )
    # A cell that disagrees with the majority is then named as no number.
    return max(needing, key=needing.__getitem__)


def to_floats(
    column: pa.ChunkedArray, decimal: str, place: Callable[[int], str]
) -> Float[np.ndarray, " rows"]:
    """The finite numbers in `column`. An error says `place(row)` of the first cell that is none."""
    if is_text(column):
        values = _parse(trimmed(column), decimal)
    elif _is_numeric(column.type):
        values = column.cast(pa.float64(), safe=False).to_numpy()
    else:
        raise ValueError(f"Expected numbers {place(0)}, but the column holds {column.type}.")
    is_finite = np.isfinite(values)
    if not is_finite.all():
        row = int(is_finite.argmin())
        cell = column[row].as_py()
        if cell is None or not str(cell).strip():
            raise ValueError(f"A number is missing {place(row)}. Every path needs every date.")
        spelling = f" with a decimal {decimal}" if re.search("[0-9][.,]", str(cell)) else ""
        raise ValueError(f"Expected a finite number{spelling} {place(row)}, but found {cell!r}.")
    return values


def parse_one(text: str, decimal: str) -> float | None:
    [value] = _parse(pa.chunked_array([[text]]), decimal)
    return float(value) if np.isfinite(value) else None


def _is_numeric(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    return any(test(kind) for test in tests) or pa.types.is_null(kind)


def _parse(text: pa.ChunkedArray, decimal: str) -> Float[np.ndarray, " rows"]:
    """The numbers in `text`, and NaN for any other cell."""
    if decimal == "point":
        try:
            return text.cast(pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            pass  # Few files need the slower way.
    text = compute.if_else(compute.match_substring_regex(text, pattern(decimal)), text, "nan")
    text = compute.replace_substring_regex(text, f"[{_THOUSANDS[decimal]}]", "")
    text = compute.replace_substring(text, "\N{MINUS SIGN}", "-")
    return compute.replace_substring(text, ",", ".").cast(pa.float64()).to_numpy()


def _matches(text: pa.ChunkedArray, expression: str) -> np.ndarray:
    return compute.match_substring_regex(text, expression).fill_null(False).to_numpy()
