"""Puts the labels of dates in order of time, whether they are numbers, steps or calendar dates."""

import datetime
import re
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from dateutil import parser
from jaxtyping import Float

from jaxos.paths.tables import numbers

_YEAR = datetime.timedelta(days=365)
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_TENOR_YEARS = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}

_TENOR = re.compile(r"(\d+)\s*([dwmy])|0", re.IGNORECASE)
_STEP = re.compile(r"([^\d]*[^\d\s.,+-][\s-]*)(\d+(?:[.,]\d+)?)\)?")
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[012])(0[1-9]|[12]\d|3[01])")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b.*")


class Times(NamedTuple):
    values: Float[np.ndarray, " labels"]
    are_years: bool  # Else they only count, as steps or a spreadsheet's serial numbers do.


def to_times(
    labels: Sequence[str], decimal: str, date_order: str | None, place: Callable[[int], str]
) -> Times:
    """The time of each label. An error says `place(index)` of a label that is no date."""
    if all(_COMPACT_DATE.fullmatch(label) for label in labels):
        return _calendar(labels, date_order, place)

    plain = [numbers.parse_one(label, decimal) for label in labels]
    if None not in plain:
        values = np.array(plain)
        return Times(values, are_years=bool((values % 1).any()))

    tenors = [match for label in labels if (match := _TENOR.fullmatch(label))]
    if len(tenors) == len(labels):
        years = [int(m[1]) * _TENOR_YEARS[m[2].lower()] if m[1] else 0.0 for m in tenors]
        return Times(np.array(years), are_years=True)

    steps = [match for label in labels if (match := _STEP.fullmatch(label))]
    if len(steps) == len(labels) and len({match[1].casefold() for match in steps}) == 1:
        values = np.array([float(match[2].replace(",", ".")) for match in steps])
        return Times(values, are_years=bool((values % 1).any()))

    # Blame the labels that are unlike most, and not the first.
    for is_usual in (
        [value is not None for value in plain],
        [bool(_STEP.fullmatch(label)) for label in labels],
    ):
        if len(labels) / 2 < sum(is_usual) < len(labels):
            raise _no_date(labels, is_usual.index(False), place)
    return _calendar(labels, date_order, place)


def _no_date(labels: Sequence[str], index: int, place: Callable[[int], str]) -> ValueError:
    return ValueError(
        f"Expected a date {place(index)}, but found {labels[index]!r}. Dates are all numbers, all "
        "steps such as t3, all tenors such as 6M, or all calendar dates with their years."
    )


def _calendar(labels: Sequence[str], date_order: str | None, place: Callable[[int], str]) -> Times:
    is_day_first = _is_day_first(labels, date_order)
    years = []
    for index, label in enumerate(labels):
        moment = _parse(label, is_day_first)
        if moment is None:
            raise _no_date(labels, index, place)
        years.append((moment - _EPOCH) / _YEAR)
    return Times(np.array(years), are_years=True)


def _is_day_first(labels: Sequence[str], date_order: str | None) -> bool:
    """For dates such as 01/02/2024: whether the first number is the day."""
    if date_order is not None:
        return date_order == "day"
    matches = [match for label in labels if (match := _YEAR_LAST.fullmatch(label))]
    doubtful = [match for match in matches if int(match[1]) != int(match[3])]
    if all(len(match[4]) == 4 for match in matches):  # Else the year too could be anywhere.
        if any(int(match[1]) > 12 or match[2] == "." for match in matches):
            return True
        if not doubtful or any(int(match[3]) > 12 for match in matches):
            return False
    raise ValueError(
        f"The date {(doubtful or matches)[0][0]} could start with its day or its month. "
        "Give --date-order day or --date-order month, or write dates as 2024-01-31."
    )


def _parse(label: str, is_day_first: bool) -> datetime.datetime | None:
    """The moment that `label` names, or None if it names none or leaves out the year."""
    year_last = _YEAR_LAST.fullmatch(label)
    try:
        with warnings.catch_warnings(action="error"):  # An unknown time zone is only warned of.
            one, other = (
                parser.parse(
                    label,
                    default=datetime.datetime(year, 1, 1),
                    dayfirst=is_day_first and year_last is not None,
                )
                for year in (2000, 2004)
            )
    except (ValueError, OverflowError, Warning):
        return None
    if one != other:
        return None
    # dateutil swaps day and month in silence where the order asked for gives no date.
    if year_last and int(year_last[1]) != (one.day if is_day_first else one.month):
        return None
    return one if one.tzinfo else one.replace(tzinfo=datetime.UTC)
