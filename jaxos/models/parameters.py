"""A model's `params`. Each is declared once, for the check of its argument and for its range."""

from typing import TypeAlias

from jaxtyping import Array

from jaxos import checks
from jaxos.aliases import Tree
from jaxos.models import arguments
from jaxos.models.arguments import LASTING_DISCOUNT, POSITIVE, REAL, Domain, Number, Numbers
from jaxos.models.curve import Curve
from jaxos.problem.problem import checked_discount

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
        self,
        name: str,
        value: Numbers,
        domain: Domain = REAL,
        count: int | None = None,
        of: str = "assets",
    ) -> None:
        """One number or, if `count` is given, one for each of that many things."""
        self.keep(name, arguments.number(name, value, domain, count, of), domain)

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
        self.number("discount", value, LASTING_DISCOUNT if steps is None else POSITIVE)

    def events(
        self, name: str, pairs: Numbers, maturity: Number, domain: Domain
    ) -> tuple[float, ...]:
        """The sizes in a list of pairs `(time, size)`, if it has any.

        Returns:
            The times as fractions of the maturity, which are static.
        """
        events = arguments.events(name, pairs, maturity)
        if events.fractions:
            self.keep(name, arguments.array(f"Each size in {name}", events.sizes, domain), domain)
        return events.fractions


def entry(name: str, p: Params) -> Array:
    """For `Partial(entry, name)`: an `init` or a `discount` that is one entry of `params`."""
    return p[name]
