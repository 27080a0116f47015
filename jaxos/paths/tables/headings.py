"""Finds a table's header, tells labels from data, and tells labels of dates from those of paths."""

import re
import statistics
from collections.abc import Sequence

import numpy as np

from jaxos.checks import listed
from jaxos.paths.tables import dates, names, numbers
from jaxos.paths.tables.recipe import Spelling

_COLUMNS = 30  # So many show where the header is.
_USUAL = names.FOR_PATH | names.FOR_DATE | names.FOR_INDEX
_DATUM = re.compile(r"\d|^(nan|n/?a|null|none|-?inf|#.+)$", re.IGNORECASE)


def find_header(rows: Sequence[Sequence[str]], given: str | None) -> tuple[list[str] | None, int]:
    """The names of the columns, if they have any, and the index of the first row of data."""
    cells = np.array([[c.strip(numbers.PADDING) for c in row[:_COLUMNS]] for row in rows], object)
    [filled] = np.nonzero((cells != "").any(axis=1))
    cells = cells[filled][:, (cells[filled] != "").mean(axis=0) > 1 / 2]
    # A title leaves cells empty. But so does pandas its first, and a row of numbers is no title.
    is_full = (cells[:, 1:] != "").all(axis=1)
    count = np.isfinite(numbers.with_either_mark(cells)).sum(axis=1)
    top = int((is_full | (count >= max(cells.shape[1] / 2, 2))).argmax())
    if not holds_labels(cells[top:], "--header", given):
        return None, filled[top]
    # A row above the names may group them, and one below may give their units.
    usual = [len(_USUAL.intersection(map(names.plain, row))) for row in cells[top : top + 2]]
    top += int(np.argmax(usual))
    has_units = any(not any(map(_DATUM.search, row)) for row in cells[top + 1 : top + 2])
    first, *others = (cell.strip(numbers.PADDING) for cell in rows[filled[top]])
    return [first.lstrip("#"), *others], filled[top + has_units] + 1


def holds_labels(cells: np.ndarray, flag: str, given: str | None) -> bool:
    """Whether the first row of the texts `cells` labels the others. Numbers may label too."""
    if given is not None or cells.size == 0:
        return given == "yes"
    values = numbers.with_either_mark(cells)
    is_number = np.isfinite(values[0])
    is_word = ~is_number & (cells[0] != "")
    if is_word[1:].sum() > is_number[1:].sum() or _USUAL.intersection(map(names.plain, cells[0])):
        return True
    has_corner = not cells[0, 0] or (is_word[0] and np.isfinite(values[1:, 0]).all())
    is_number[0] &= len(cells) < 4 or not (np.diff(values[:, 0]) == 1).all()  # It counts the rows.
    first, others = values[0, is_number], values[1:, is_number]
    gaps = np.diff(np.sort(first))
    if len(gaps) == 0 or gaps.min() == 0 or len(others) == 0:
        return False
    is_even = len(gaps) > 1 and np.allclose(gaps, gaps[0], rtol=0.05)
    is_in_order = is_even or len(set(np.sign(np.diff(first)))) == 1
    is_whole_alone = not (first % 1).any() and (others % 1 > 0).any()
    if not (is_in_order or is_whole_alone):
        return False

    is_common = (others == others[0]).all(axis=0)  # As the date is where all paths start.
    if (is_common & (cells[0] == cells[1])[is_number]).any():
        if not is_even and first.min() != 0:
            return False
        is_plain = is_whole_alone and is_even
    else:
        counts = first.min() == 0 or (first.min() == 1 and (gaps == 1).all())
        is_plain = counts or (is_common.any() and len(others) > 1) or np.ptp(others[0]) == 0
    if not (is_plain or has_corner):
        raise ValueError(
            f"{listed(cells[0])} could be labels or data. Give {flag} yes or {flag} no."
        )
    return True


def signs_of_paths_in_rows(name: str, down: list[str], across: list[str]) -> float:
    """By the labels `down` a matrix and their `name`, and those `across` it."""
    if not re.search(r"\d", "".join(across)):  # Beside dates, words may name quantities.
        return max(-_sign_of_dates(name, down), 0)
    return _sign_of_dates("", across) - _sign_of_dates(name, down)


def _sign_of_dates(name: str, labels: list[str]) -> float:
    """Positive if they look like dates, negative if like paths, and 0 if they only count."""
    words = {names.without_unit(name), _stem(labels[-1])}
    by_name = bool(words & names.FOR_DATE) - bool(words & names.FOR_PATH)
    for order in ("day", "month"):
        times = dates.to_times(labels[:2], name, Spelling(date_order=order))
        if np.isfinite(times.values).all():
            return min(by_name + times.are_years, 1)
    return by_name - 1 / 2


def check_all_are_paths(header: list[str]) -> None:
    stems = [_stem(name) for name in header]
    usual = statistics.mode(stems)
    if 0.8 * len(stems) < stems.count(usual) < len(stems):
        odd = next(name for name in header if _stem(name) != usual)
        raise ValueError(f"Its columns are paths, but {odd!r} is not named like one. Delete it.")


def _stem(label: str) -> str:
    return names.plain(label).rstrip("0123456789")
