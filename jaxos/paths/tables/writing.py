"""The tables that the command writes."""

import io
import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
from jaxtyping import Int
from pyarrow import csv, parquet

from jaxos.paths.tables.reading import StoredPaths
from jaxos.sampling.frames import Column

_STARTS_A_FORMULA = re.compile(r"\s*[-+=@]")
_SIGNED_NUMBER = re.compile(r"[-+]\d+([.,]\d+)?")


def stops_table(paths: StoredPaths, dates: Int[np.ndarray, " paths"], as_parquet: bool) -> bytes:
    """A row for each path: its label, the label and index of its stopping date, and its reward."""
    labels = {"path": paths.path_labels, "date": [paths.date_labels[t] for t in dates]}
    if not as_parquet:
        labels = {name: [_as_text(text) for text in texts] for name, texts in labels.items()}
    rewards = paths.rewards[np.arange(len(dates)), dates]
    numbers: list[Column] = [("step", dates), ("reward", rewards.astype(np.float64))]
    return encoded([*labels.items(), *numbers], as_parquet)


def is_parquet(file: str) -> bool:
    return file.lower().endswith((".parquet", ".pq"))


def encoded(columns: Iterable[Column], as_parquet: bool) -> bytes:
    """The content of a CSV or Parquet file."""
    names, values = zip(*columns, strict=True)
    table = pa.table(list(values), names=names)
    content = io.BytesIO()
    if as_parquet:
        parquet.write_table(table, content)
    else:
        csv.write_csv(table, content)
    return content.getvalue()


def _as_text(label: str) -> str:
    """A spreadsheet runs a cell such as =1+1 even inside quotes, unless an apostrophe leads it."""
    if _STARTS_A_FORMULA.match(label) and not _SIGNED_NUMBER.fullmatch(label):
        return f"'{label}"
    return label
