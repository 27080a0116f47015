"""Turns text into numbers, with a decimal point or a decimal comma."""

import contextlib
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from jaxtyping import Float
from pyarrow import compute

PADDING = ' \t"\N{NO-BREAK SPACE}\N{IDEOGRAPHIC SPACE}'
_SPACES = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_MARKS = {"point": (".", "," + _SPACES), "comma": (",", "." + _SPACES)}


def parse(
    cells: pa.ChunkedArray | Sequence[str], decimal: str | None
) -> Float[np.ndarray, " cells"]:
    """The numbers in `cells`, and NaN for any other cell."""
    text = cells if isinstance(cells, pa.ChunkedArray) else pa.chunked_array([cells], pa.string())
    if decimal != "comma" or text.type != pa.string():
        with contextlib.suppress(pa.ArrowInvalid):  # Few files need the slower way.
            return text.cast(pa.float64(), safe=False).to_numpy()
    mark, thousands = _MARKS[decimal or "point"]
    whole = rf"([0-9]+|[1-9][0-9]{{0,2}}([{thousands}][0-9]{{3}})+)"
    number = rf"^[-+]?({whole}([{mark}][0-9]*)?|[{mark}][0-9]+)([eE][-+]?[0-9]+)?$"
    text = compute.replace_substring(compute.utf8_trim(text, PADDING), "\N{MINUS SIGN}", "-")
    text = compute.if_else(compute.match_substring_regex(text, number), text, "nan")
    text = compute.replace_substring_regex(text, f"[{thousands}]", "")
    return compute.replace_substring(text, ",", ".").cast(pa.float64()).to_numpy()


def with_either_mark(
    rows: Sequence[Sequence[str]] | np.ndarray,
) -> Float[np.ndarray, "rows columns"]:
    cells = [cell for row in rows for cell in row]
    return np.fmin(parse(cells, "point"), parse(cells, "comma")).reshape(len(rows), -1)


def find_decimal(cells: Sequence[str], separator: str | None) -> str:
    """The decimal mark that most `cells` need. One such as 1,234 allows both."""
    with_point, with_comma = parse(cells, "point"), parse(cells, "comma")
    points = np.isfinite(with_point) & np.isnan(with_comma)
    commas = np.isfinite(with_comma) & np.isnan(with_point)
    if points.any() or commas.any():
        return "point" if points.sum() >= commas.sum() else "comma"
    for cell in np.compress(np.isfinite(with_comma) & (with_point != with_comma), cells):
        if separator == ";" or "," in cell:
            raise ValueError(
                f"The mark in {cell} could be a decimal one, or group thousands. "
                "Give --decimal point or --decimal comma."
            )
    return "point"
