"""The time of each label of a date: a number, a step, a tenor or a calendar date."""

import datetime
import re
import statistics
import warnings
from collections.abc import Sequence

import numpy as np
from dateutil import parser

from jaxos.paths.tables import names, numbers
from jaxos.paths.tables.grid import Times, in_units
from jaxos.paths.tables.recipe import Spelling

_EPOCH = datetime.datetime(2000, 1, 1, tzinfo=datetime.UTC)
_YEAR = datetime.timedelta(days=365)
_CENTURY = 36_525 / 365
_SHORT_SPAN = 25  # Years of two digits that are so close are taken as they are.

_TENORS = {unit[0]: names.YEARS_IN[unit] for unit in ("day", "week", "month", "year")}
_COUNT = re.compile(r"(\D*[^\W\d]\W*?[\s.-]*)?([^a-z()]+?(?:e[-+]?\d+)?) *([dwmy]?)\)?")
_COMPACT = re.compile(r"((?:19|20)\d\d)\.?(0[1-9]|1[012])(\d\d)?|([0-3]?\d)([0-3]\d)(20\d\d)")
_YEAR_LAST = re.compile(
    r"(?<![\d:])(?<!\d[-/.])(?<!\d{4} )(?<!\d{4} \d\d )"  # It is no part of a time, or of a date.
    r"(\d\d?)([-/. ]+)(\d\d?)[-/., ]+(\d{4}|\d\d(?!:))(?!\d)"
)


def to_times(labels: Sequence[str], name: str, spelling: Spelling) -> Times:
    """A label that is unlike most has the time NaN. Their column's `name` may give their unit."""
    if all(map(_COMPACT.fullmatch, labels)):
        spaced = [_COMPACT.sub(r"\1 \2 \3\4 \5 \6", label).strip() for label in labels]
        return _calendar(spaced, spelling.date_order)
    counts = _counts(labels, name, spelling.decimal)
    if np.isfinite(counts.values).all():
        return counts
    both = (_calendar(labels, spelling.date_order), counts)
    return max(both, key=lambda times: np.isfinite(times.values).sum())


def _counts(labels: Sequence[str], name: str, decimal: str | None) -> Times:
    matches = [_COUNT.fullmatch(label.lower()) for label in labels]
    parts = [match.groups("") if match else ("", "", "") for match in matches]
    prefixes, digits, suffixes = zip(*parts, strict=True)
    prefix = statistics.mode(prefixes)
    values = numbers.with_either_mark([digits])[0] if prefix else numbers.parse(digits, decimal)
    values = np.where(np.array(prefixes) == prefix, values, np.nan)
    if not any(suffixes):
        return in_units(values, prefix, name)
    units = np.array([_TENORS.get(suffix, np.nan) for suffix in suffixes])
    return Times(np.where(values == 0, 0, values * units), are_years=True)


def _calendar(labels: Sequence[str], order: str | None) -> Times:
    order = order or _find_order(labels)
    years = np.array([_years_since_2000(label, order) for label in labels])
    may_wrap = years.min() < 0 <= years.max() and not re.search(r"\d{4}", labels[0])
    if may_wrap and np.ptp(years) > _SHORT_SPAN:  # Only the order of the file shows the century.
        years = np.where(years < years[0], years + _CENTURY, years)
        if (np.diff(years) < 0).any():
            raise ValueError("Its years could be in either century. Write them with four digits.")
    return Times(years, are_years=True)


def _find_order(labels: Sequence[str]) -> str:
    """For dates such as 01/02/2024: what comes first in all of them."""
    matches = [match for label in labels if (match := _YEAR_LAST.search(label))]
    doubtful = [match for match in matches if int(match[1]) != int(match[3])]
    if all(len(match[4]) == 4 for match in matches):  # Else the year too could be anywhere.
        if any(int(match[1]) > 12 or match[2] == "." for match in matches):
            return "day"
        if not doubtful or any(int(match[3]) > 12 for match in matches):
            return "month"
    raise ValueError(
        f"The date {(doubtful or matches)[0][0]} could start with its day or its month. "
        "Give --date-order day or --date-order month, or write dates as 2024-01-31."
    )


def _years_since_2000(label: str, order: str) -> float:
    """NaN if `label` names no moment, or leaves out the year."""

    def with_month_name(match: re.Match[str]) -> str:  # dateutil would swap the two at will.
        day, month = match.group(1, 3) if order == "day" else match.group(3, 1)
        return f"{day} {parser.parserinfo.MONTHS[int(month) - 1][0]} {match[4]}"

    label = re.sub(r"(UTC|GMT) ?(?=[-+]\d)", "", label)  # dateutil would reverse the sign.
    try:
        label = _YEAR_LAST.sub(with_month_name, label)
        with warnings.catch_warnings(action="error"):  # An unknown time zone is only warned of.
            one, other = (parser.parse(label, default=_EPOCH.replace(year)) for year in (4, 8))
    except (ValueError, OverflowError, IndexError, Warning):
        return np.nan
    return (one - _EPOCH) / _YEAR if one == other else np.nan
