"""A model's `params`. Each is declared once, for the check of its argument and for its range."""

import math
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Array

from jaxos import checks
from jaxos.aliases import Date, Tree
from jaxos.models import arguments
from jaxos.models.arguments import REAL, Domain, Number, Numbers
from jaxos.models.curve import Curve
from jaxos.problem.problem import Check, Partial, Problem, checked_discount
from jaxos.problem.ranges import GivenRanges, Ranges, check_ranges

Params: TypeAlias = dict[str, Tree]
"""A model's `params`: numbers while it is made, and arrays when its functions are called."""


class Parameters:
    """Collects `values` for a problem's `params=`, and `ranges` for its `ranges=`."""

    def __init__(self) -> None:
        self.values: Params = {}
        self.ranges: dict[str, tuple[float, float]] = {}

    def keep(self, name: str, checked: Number, domain: Domain = REAL) -> None:
        """A value that has had a check of its own."""
        self.values[name] = checked
        if domain != REAL:
            self.ranges[name] = domain.closed()

    def number(
        self, name: str, value: Numbers, domain: Domain = REAL, count: int | None = None
    ) -> None:
        """One number or, if `count` is given, one for each of that many assets."""
        self.keep(name, arguments.number(name, value, domain, count), domain)

    def array(self, name: str, value: Numbers, domain: Domain = REAL) -> None:
        self.keep(name, arguments.array(name, value, domain), domain)

    def integer(self, name: str, value: int, domain: Domain) -> None:
        self.keep(name, checks.integer(name, value, int(domain.least), domain.most), domain)

    def curve(
        self, name: str, value: Numbers | Curve, domain: Domain = REAL, count: int | None = None
    ) -> None:
        """The values of a `Curve`, or else as `number`."""
        if isinstance(value, Curve):
            self.array(name, value.values, domain)
        else:
            self.number(name, value, domain, count)

    def discount(self, value: Number, steps: int | None) -> None:
        """The factor for each step. With no last date it must lie below 1."""
        if steps is None and not checks.is_traced(value):
            checked_discount(value, steps)  # Its message says why.
        domain = arguments.LASTING_DISCOUNT if steps is None else arguments.POSITIVE
        self.number("discount", value, domain)

    def events(
        self, name: str, pairs: Numbers, maturity: Number, domain: Domain
    ) -> tuple[float, ...]:
        """The sizes in a list of pairs `(time, size)`, such as dividends, if it has any.

        Returns:
            The times as fractions of the maturity, which are static.
        """
        checked = arguments.array(name, pairs, arguments.NON_NEGATIVE)
        if not np.size(checked):
            return ()
        if checks.is_traced((checked, maturity)):
            raise TypeError(
                f"{name} and maturity fix the grid of dates, so cannot be traced. "
                f"For other sizes, replace params[{name!r}]."
            )
        table = np.asarray(checked)
        if table.ndim != 2 or table.shape[1] != 2:
            raise ValueError(
                f"{name} must be a list of pairs (time, size), but got {checks.describe(pairs)}."
            )
        times, sizes = table.T
        self.keep(name, arguments.array(f"Each size in {name}", sizes, domain), domain)
        return tuple((times / maturity).tolist())

    def hold_maturity(self, *, listed_dates: bool = False) -> tuple[Check, ...]:
        """Narrow the maturity's range to its value if any time is in years, and give its check.

        A process holds its times as fractions of the maturity. Evenly spaced dates are meant to
        move with it. A dividend's time or a listed date is not.
        """
        in_years: list[str] = [name for name in ("cash_dividends", "drops") if name in self.values]
        if listed_dates:
            in_years.append("dates")
        if not in_years:
            return ()
        maturity = float(self.values["maturity"])
        self.keep("maturity", maturity, Domain(maturity, maturity))
        return (Partial(_check_unmoved, maturity, " and ".join(in_years)),)

    def problem(self, *joint_checks: Check, **fields: Any) -> Problem:
        """The problem with these `params`, their ranges and their check, and the other `fields`."""
        check = model_check(self.ranges, *joint_checks)
        return Problem(params=self.values, ranges=self.ranges, check=check, **fields)


def _check_unmoved(maturity: float, in_years: str, p: Params) -> None:
    if not math.isclose(p["maturity"], maturity, rel_tol=1e-6):
        raise ValueError(
            f"maturity is {p['maturity']:g} in params, but the times of {in_years} were laid out "
            f"for {maturity:g}. Make the model again for each maturity."
        )


def model_check(ranges: GivenRanges, *joint_checks: Check) -> Check:
    """The `check` of a ready model, which holds replaced `params` to the rules of its arguments."""
    return Partial(_check, Ranges(ranges), joint_checks)


def _check(ranges: Ranges, joint_checks: tuple[Check, ...], p: Params) -> None:
    for check in joint_checks:
        check(p)
    check_ranges(SimpleNamespace(params=p, ranges=ranges))


def entry(name: str, p: Params) -> Array:
    """For `Partial(entry, name)`: an `init` or a `discount` that is one entry of `params`."""
    return p[name]


def state_itself(state: Array, t: Date, p: Params) -> Array:
    """A `reward` or `features` that is the whole state."""
    return state
