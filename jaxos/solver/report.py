"""How results print: rows of a name and a text, in a terminal or a notebook."""

import abc
import html
from collections.abc import Sequence
from typing import TypeAlias

from jaxos.sampling.estimate import rounded

Row: TypeAlias = tuple[str, str]


class Report(abc.ABC):
    """A result that prints as its rows."""

    @abc.abstractmethod
    def _rows(self) -> list[Row]: ...

    def __repr__(self) -> str:
        return "\n".join(f"{name:<10} {text}" for name, text in self._rows())

    def _repr_html_(self) -> str:
        rows = [f"<tr>{_cell('th', name)}{_cell('td', text)}</tr>" for name, text in self._rows()]
        return f"<table>{''.join(rows)}</table>"


def _cell(tag: str, text: str) -> str:
    return f'<{tag} style="text-align: left">{html.escape(text)}</{tag}>'


def value_text(value: float, interval: tuple[float, float]) -> str:
    """`value` with the digits that `interval` supports."""
    low, high = interval
    return rounded(value, (high - low) / 2)


def interval_text(interval: tuple[float, float]) -> str:
    low, high = interval
    return f"[{value_text(low, interval)}, {value_text(high, interval)}]"


def interval_row(interval: tuple[float, float], confidence: float) -> Row:
    return "interval", f"{interval_text(interval)} at {100 * confidence:.10g}%"


def converged_text(converged: bool, note: str) -> str:
    return "yes" if converged else f"no. {note}"


def table(rows: Sequence[Sequence[str]]) -> str:
    """`rows` in columns that are aligned right. The last column is left as it is, for a note."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    widths[-1] = 0
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)
