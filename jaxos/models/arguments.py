"""Checks of a model's arguments.

Traced values pass unchecked, so that models can be made under `jit` and `vmap`.
"""

import math
from collections.abc import Sequence, Sized
from typing import NamedTuple, TypeAlias, cast

import jax.numpy as jnp
import numpy as np

from jaxos import checks, limits
from jaxos.aliases import AnyArray

Number: TypeAlias = float | AnyArray
"""One real number, which may be traced. After its check, an array is held in this form too."""

Numbers: TypeAlias = Number | Sequence["Numbers"]
"""A number, or an array of them, which may be written as lists."""

Dates: TypeAlias = int | Sequence[float] | np.ndarray
"""A count of evenly spaced dates, or a list of times in years."""

_FLOAT32_ERROR = 1e-6  # A matrix may have been computed in float32.
_MOST_TABLE_ENTRIES = 2**22
_MOST_FACTORED = 2**10  # The rows of a matrix that takes under a second to factor.


class Domain(NamedTuple):
    """The values that an argument may take. An open end is not one of them."""

    least: float = -math.inf
    most: float = math.inf
    open_below: bool = False
    open_above: bool = False

    def holds(self, numbers: np.ndarray) -> bool:
        above = numbers > self.least if self.open_below else numbers >= self.least
        below = numbers < self.most if self.open_above else numbers <= self.most
        return bool((above & below).all())

    def in_words(self) -> str:
        lower = f"{'above' if self.open_below else 'at least'} {self.least:g}"
        upper = f"{'below' if self.open_above else 'at most'} {self.most:g}"
        if self.most == math.inf:
            return lower
        return upper if self.least == -math.inf else f"{lower} and {upper}"

    def closed(self) -> tuple[float, float]:
        """The ends for a problem's `ranges`. An open one moves in, far enough for float32."""
        low = self.least + _last_place(self.least) if self.open_below else self.least
        high = self.most - _last_place(self.most) if self.open_above else self.most
        return low, high


def _last_place(number: float) -> float:
    float32 = np.finfo(np.float32)
    return max(abs(number) * float(float32.eps), float(float32.tiny))


REAL = Domain()
NON_NEGATIVE = Domain(0)
POSITIVE = Domain(0, open_below=True)
PROBABILITY = Domain(0, 1)
CORRELATION = Domain(-1, 1)
HURST = Domain(0, 1, open_below=True)
LASTING_DISCOUNT = Domain(0, 1, open_below=True, open_above=True)  # With no last date.


def array(name: str, value: Numbers, domain: Domain = REAL) -> Number:
    """Finite real numbers in `domain`: a float, or an array of floats."""
    if checks.is_traced(value):
        return jnp.asarray(value, float)
    try:
        numbers = np.asarray(value)
    except ValueError:  # The lists have uneven lengths.
        numbers = None
    if numbers is None or numbers.dtype.kind not in "iuf":
        raise TypeError(
            f"{name} must be a real number or an array of them, but got {checks.describe(value)}."
        )
    if not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be finite, but got {checks.describe(value)}.")
    if not domain.holds(numbers):
        raise ValueError(f"{name} must be {domain.in_words()}, but got {checks.describe(value)}.")
    return float(numbers) if numbers.ndim == 0 else numbers.astype(float)


def number(
    name: str, value: Numbers, domain: Domain = REAL, count: int | None = None, of: str = "assets"
) -> Number:
    """One number or, if `count` is given, one for each of that many things."""
    checked = array(name, value, domain)
    if np.shape(checked) not in ((), (count,)):
        each = "" if count is None else f", or one for each of the {count} {of}"
        raise ValueError(f"{name} must be one number{each}, but has shape {np.shape(checked)}.")
    return checked


def check_table(what: str, *shape: int) -> None:
    """Refuse a table that is too large to build. `what` names the arguments behind its `shape`."""
    limits.check_count(math.prod(shape), f"numbers in a table for {what}", _MOST_TABLE_ENTRIES)


def check_factored(count: int, what: str) -> None:
    """Refuse more times than the covariance of their moves can be factored for."""
    limits.check_count(count, what, _MOST_FACTORED)


def semidefinite(name: str, value: Numbers, size: int) -> Number:
    """A symmetric, positive semidefinite matrix."""
    check_table(name, size, size)
    checked = array(name, value)
    if np.shape(checked) != (size, size):
        raise ValueError(
            f"{name} must be a {size} by {size} matrix, but has shape {np.shape(checked)}."
        )
    if checks.is_traced(checked):
        return checked
    matrix = np.asarray(checked)
    slack = _FLOAT32_ERROR * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > slack:
        raise ValueError(f"{name} must be symmetric.")
    lowest = np.linalg.eigvalsh(matrix)[0]
    if lowest < -slack * size**0.5:
        raise ValueError(
            f"{name} is not positive semidefinite: it has the eigenvalue {lowest:.3g}."
        )
    return matrix


class Usual(float):
    """The default of an argument, which another argument may overrule. A given value may not."""

    def __repr__(self) -> str:
        return f"{self:g}"


class Schedule(NamedTuple):
    """The dates of a process from 0 on, as fractions of its maturity in years."""

    fractions: tuple[float, ...]
    maturity: Number
    listed: bool = False  # Whether they were given as times in years.
    has_today: bool = True  # Paths begin at time 0, but a list need not have it.

    @property
    def steps(self) -> int:
        return len(self.fractions) - 1


def even_fractions(steps: int) -> tuple[float, ...]:
    limits.check_count(steps, "dates", limits.MOST_LISTED_DATES)
    return tuple((np.arange(steps + 1) / steps).tolist())


def schedule(dates: Dates, maturity: Number) -> Schedule:
    """The schedule for `dates`. A list of times overrules a `Usual` maturity."""
    is_given = not isinstance(maturity, Usual)
    maturity = number("maturity", maturity, POSITIVE)
    if not isinstance(dates, Sequence) and np.ndim(dates) == 0:
        return Schedule(even_fractions(checks.integer("dates", dates)), maturity)
    limits.check_count(len(cast(Sized, dates)), "dates", limits.MOST_LISTED_DATES)
    checked = array("dates", dates, NON_NEGATIVE)
    if checks.is_traced(checked) or not _is_rising(checked) or not np.any(checked):
        raise ValueError(
            "dates must be a count, or a rising list of times in years, "
            f"but got {checks.describe(dates)}."
        )
    times = np.asarray(checked)
    last = float(times[-1])
    if is_given and (checks.is_traced(maturity) or not math.isclose(maturity, last, rel_tol=1e-6)):
        raise ValueError(
            f"The last of the dates, {last:g}, is the maturity, but maturity is {maturity}."
        )
    fractions = (0.0, *(times[times > 0] / last).tolist())
    return Schedule(fractions, last, listed=True, has_today=bool(times[0] == 0))


def _is_rising(times: Number) -> bool:
    return np.ndim(times) == 1 and bool((np.diff(times) > 0).all())
