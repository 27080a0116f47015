"""What every layout of a file is brought to: an array `[paths, dates]` for each quantity."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Real

from jaxos.paths.tables import names

_FIRST_SERIAL_DATE = 3000  # A spreadsheet counts days from 1900.
_UNIT = re.compile(f"(?<!trading)(?<!business)({'|'.join(names.YEARS_IN)})s?$")


class Times(NamedTuple):
    values: Float[np.ndarray, " dates"]
    are_years: bool  # Else they only count, as steps do.


class Quantity(NamedTuple):
    name: str
    read: Callable[[], Real[np.ndarray, "paths dates ..."]]  # An unused one may hold anything.


class Grid(NamedTuple):
    quantities: list[Quantity]
    path_labels: list[str]
    date_labels: list[str]  # In order of time.
    times: Times


def in_units(values: Float[np.ndarray, " dates"], *called: str) -> Times:
    """Times in the unit that they are `called` by, such as months. Else fractions are years."""
    is_serial = values.min() > _FIRST_SERIAL_DATE
    for match in filter(None, map(_UNIT.search, map(names.plain, called))):
        if match[1] == "day" or not is_serial:
            return Times(values * names.YEARS_IN[match[1]], are_years=True)
    return Times(values, are_years=bool((values % 1).any() and not is_serial))


def counted(count: int) -> list[str]:
    """Labels for what has none."""
    return [str(i) for i in range(count)]


def join(first: Grid | None, other: Grid) -> Grid:
    """The quantities of both. Paths are matched by their labels, or by place if one has none."""
    if first is None:
        return other
    times, other_times = first.times.values, other.times.values
    if len(times) != len(other_times) or not (
        np.allclose(times, other_times, rtol=0, atol=np.diff(times).min() / 10)
        or counted(len(times)) in (first.date_labels, other.date_labels)
    ):
        raise ValueError("Its dates are not those of the table before it.")
    paths = len(first.path_labels)
    place = {label: i for i, label in enumerate(other.path_labels)}
    if place.keys() == set(first.path_labels):
        order = [place[label] for label in first.path_labels]
    elif len(place) == paths and counted(paths) in (first.path_labels, other.path_labels):
        order = list(range(paths))
    else:
        raise ValueError("Its paths do not have the labels of those in the table before it.")

    def in_order(quantity: Quantity) -> Quantity:
        return Quantity(quantity.name, lambda: quantity.read()[order])

    return first._replace(quantities=[*first.quantities, *map(in_order, other.quantities)])
