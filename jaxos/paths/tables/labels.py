"""The labels of a table's paths and dates, checked and put in order."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxos.paths.tables import dates, names
from jaxos.paths.tables.grid import Times
from jaxos.paths.tables.recipe import Spelling
from jaxos.paths.tables.table import Table, texts

_SUMMARIES = {"total", "totals", "grandtotal", "sum", "mean", "average", "avg", "min", "max", "std"}


class Labels(NamedTuple):
    """Some `texts`, and which of them each item has. An item is a row or a column."""

    name: str
    texts: list[str]
    of_item: Int[np.ndarray, " items"]
    place: Callable[[int], str]  # Of an item, in the file.

    @staticmethod
    def of(table: Table, column: int) -> "Labels":
        cells = table.columns[column]
        stored = cells.cast(getattr(cells.type, "storage_type", cells.type))  # A UUID has one.
        encoded = stored.dictionary_encode(null_encoding="encode").combine_chunks()
        distinct = texts(encoded.dictionary.cast(cells.type))
        return Labels(table.names[column], distinct, encoded.indices.to_numpy(), table.place)

    def repeat(self) -> bool:
        return len(self.texts) < len(self.of_item)

    def where(self, index: int | np.integer) -> str:
        """The label and its first place, for a message."""
        return f"{self.texts[index]!r} on {self.place(int((self.of_item == index).argmax()))}"

    def as_paths(self) -> "Labels":
        """Each once, in order of appearance."""
        seen: dict[str, int] = {}
        for index, text in enumerate(self.texts):
            if text[:1].isalpha() and names.plain(text) in _SUMMARIES:
                raise ValueError(f"{self.where(index)} is a summary, and no path. Delete it.")
        return self._merged([seen.setdefault(text, len(seen)) for text in self.texts])

    def as_dates(self, spelling: Spelling) -> tuple["Labels", Times]:
        """Each once, however it is spelled, in order of time."""
        times = dates.to_times(self.texts, self.name, spelling)
        for index in np.flatnonzero(~np.isfinite(times.values)):
            raise ValueError(
                f"{self.where(index)} is no date. Dates are all numbers, all steps such as t3, all "
                "tenors such as 6M, or all calendar dates with their years. If another column "
                "holds the dates or the paths, name it with --date or --path."
            )
        return self._merged(times.values), times._replace(values=np.unique(times.values))

    def _merged(self, keys: np.ndarray | list[int]) -> "Labels":
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        of_item = index.astype(np.int32)[self.of_item]
        return self._replace(texts=[self.texts[i] for i in first], of_item=of_item)
