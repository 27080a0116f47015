"""The dates of a term sheet, in years, and where they lie among the dates of a process.

A contract's payments and its rights of exercise have separate lists of times. The process must
have a date at each of them, and may have more.
"""

import bisect
import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxos import checks, limits
from jaxos.aliases import Date
from jaxos.models import arguments
from jaxos.models.arguments import NON_NEGATIVE
from jaxos.models.parameters import Params

Years: TypeAlias = tuple[float, ...]
"""A rising list of times, after its check."""

GivenYears: TypeAlias = float | Sequence[float] | np.ndarray
"""A rising list of times, or a single time."""

PAR = 100  # The principal of a bond, and the usual notional of a swap.
SAME_TIME = 1e-4  # In years. It is under an hour, and lets 0.3333 stand for a third.
_MOST_DATES = 2**15  # Of any one list. That is each day for 89 years.


def check_count(count: float, name: str) -> None:
    limits.check_count(count, f"{name} in a term sheet", _MOST_DATES)


def years(name: str, value: GivenYears) -> Years:
    if checks.is_traced(value):
        raise TypeError(f"{name} fix the grid of dates, so cannot be traced.")
    times = np.atleast_1d(arguments.array(name, value, NON_NEGATIVE))
    if times.ndim != 1:
        raise ValueError(f"{name} must be a list of times in years, but has shape {times.shape}.")
    check_count(len(times), name)
    (out_of_order,) = np.nonzero(np.diff(times) <= SAME_TIME)
    if out_of_order.size:
        place = out_of_order[0]
        raise ValueError(
            f"{name} must be times in rising order, but {times[place + 1]:g} follows "
            f"{times[place]:g}."
        )
    return tuple(times.tolist())


def check_no_later(name: str, times: Years, end: float) -> None:
    if times and times[-1] > end + SAME_TIME:
        raise ValueError(
            f"{name} must not come after the last payment, at {end:g} years, but one is at "
            f"{times[-1]:g}."
        )


def periods(name: str, length: float, per_year: int, least: int = 1) -> int:
    """How many payment periods make `length` years."""
    count = checks.real(name, length) * checks.integer("per_year", per_year)
    check_count(count, "periods")
    if not math.isclose(count, round(count), abs_tol=1e-6) or round(count) < least:
        raise ValueError(
            f"{name} must be a whole number of periods of 1/{per_year} year, at least {least}, "
            f"but is {length}."
        )
    return round(count)


def coupon_times(end: float, per_year: int) -> Years:
    return tuple((np.arange(1, periods("end", end, per_year) + 1) / per_year).tolist())


def counted_back(start: float, end: float, per_year: int) -> Years:
    """`start`, and payments counted back from `end`. So only the first period can be short."""
    count = math.ceil((end - start - SAME_TIME) * per_year)
    check_count(count, "periods")
    return (start, *(end - np.arange(count)[::-1] / per_year).tolist())


def merged(*lists: Sequence[float]) -> list[float]:
    """Dates for a process: 0, and every time in `lists`. Of close times, the first given stays."""
    kept = [0.0]
    for time in itertools.chain(*lists):
        place = bisect.bisect(kept, time)
        neighbours = kept[max(place - 1, 0) : place + 1]
        if all(abs(time - neighbour) > SAME_TIME for neighbour in neighbours):
            kept.insert(place, time)
    return kept


def dates_of(name: str, times: Years, process_times: Years) -> Int[np.ndarray, " times"]:
    """The date of the process at each of `times`."""
    known = np.array(process_times)
    nearest = np.searchsorted((known[:-1] + known[1:]) / 2, times)
    for time in np.array(times)[np.abs(known[nearest] - times) > SAME_TIME]:
        raise ValueError(
            f"The process has no date at {time:g} years, which is one of the {name}. "
            "Its dates must include every payment and every exercise."
        )
    return nearest


def check_even(times: Years) -> None:
    """For a payoff that was given no payments, and takes the dates of its process for them."""
    if len(times) > 2 and np.ptp(np.diff(times)) > 2 * SAME_TIME:
        raise ValueError(
            "The dates of the process are unevenly spaced, so compose cannot tell which are "
            "payments and which only allow exercise. Give payments= to the payoff."
        )


def check_one_or_each(name: str, p: Params, count: int, of: str) -> None:
    """`p[name]` is one number, or one for each of `count` things."""
    arguments.number(name, p[name], count=count, of=of)


class Accrual(NamedTuple):
    """For each date of a process, the coupon period that it lies in or ends."""

    period: Int[np.ndarray, " dates"]
    elapsed: Float[np.ndarray, " dates"]  # The years since that period began.
    ends: Bool[np.ndarray, " dates"]


@dataclasses.dataclass(frozen=True)
class Right:
    """One side's right to end a bond at `times`, for the clean price `params[price_name]`."""

    name: str
    price_name: str
    times: Years
    process_times: Years

    def dates(self) -> Int[np.ndarray, " times"]:
        return dates_of(self.name, self.times, self.process_times)

    def check(self, p: Params) -> None:
        self.dates()
        if self.times:
            check_one_or_each(self.price_name, p, len(self.times), self.name)

    def allows(self, t: Date | int) -> Bool[Array, ""]:
        return jnp.asarray(np.isin(np.arange(len(self.process_times)), self.dates()))[t]

    def price(self, t: Date | int, p: Params) -> Float[Array, ""]:
        if not self.times:
            return jnp.asarray(PAR, float)
        return self.term_at(t, p[self.price_name])

    def term_at(self, t: Date | int, one_or_each: Array) -> Float[Array, ""]:
        """Its value at date `t` or, if that does not allow the right, at the next that does."""
        values = jnp.asarray(one_or_each)
        if values.ndim == 0:
            return values
        upcoming = np.searchsorted(self.dates(), np.arange(len(self.process_times)))
        return values[np.minimum(upcoming, len(self.times) - 1)][t]


@dataclasses.dataclass(frozen=True)
class BondTerms:
    """The coupons, calls and puts of a bond of `PAR`. Amounts are not discounted.

    The yearly `params["coupon"]` accrues from time 0. It is paid before any decision on its date.
    """

    payments: Years
    calls: Years
    puts: Years
    process_times: Years
    call_price: str  # Its name in `params`.

    @property
    def call(self) -> Right:
        return Right("calls", self.call_price, self.calls, self.process_times)

    @property
    def put(self) -> Right:
        return Right("puts", "put_price", self.puts, self.process_times)

    def check(self, p: Params) -> None:
        self._check_coupons(p)
        self.call.check(p)
        self.put.check(p)
        if self.calls and self.puts and not checks.is_traced(p):
            self._check_puts_below_calls(p)

    def _check_puts_below_calls(self, p: Params) -> None:
        """Else both sides would rush to go first, and the terms do not say who may."""
        calls: dict[int, float] = dict(np.broadcast(self.call.dates(), p[self.call_price]))
        for date, put_price in np.broadcast(self.put.dates(), p["put_price"]):
            if put_price > calls.get(date, math.inf):
                raise ValueError(
                    f"At {self.process_times[date]:g} years put_price is {put_price:g}, which is "
                    f"above the {self.call_price} of the call on that date, {calls[date]:g}."
                )

    def _accrual(self) -> Accrual:
        times = np.array(self.process_times)
        paid_on = dates_of("payments", self.payments, self.process_times)
        dates = np.arange(len(times))
        period = np.searchsorted(paid_on, dates)
        began = times[np.append(0, paid_on)[period]]
        return Accrual(period=period, elapsed=times - began, ends=np.isin(dates, paid_on))

    def _check_coupons(self, p: Params) -> None:
        last = dates_of("payments", self.payments, self.process_times)[-1]
        if last != len(self.process_times) - 1:
            raise ValueError(
                f"The process must end with the bond's last payment, at {self.payments[-1]:g} "
                f"years, but ends at {self.process_times[-1]:g}."
            )
        check_one_or_each("coupon", p, len(self.payments), "periods")

    def _interest(self, p: Params) -> Float[Array, " dates"]:
        accrual = self._accrual()
        return jnp.broadcast_to(p["coupon"], len(self.payments))[accrual.period] * accrual.elapsed

    def coupons(self, p: Params) -> Float[Array, " dates"]:
        """What each date pays."""
        return jnp.where(self._accrual().ends, self._interest(p), 0)

    def _accrued(self, t: Date, p: Params) -> Float[Array, ""]:
        """The interest that a clean price at date `t` leaves out."""
        return jnp.where(self._accrual().ends, 0, self._interest(p))[t]

    def call_amount(self, t: Date, p: Params) -> Float[Array, ""]:
        return self.call.price(t, p) + self._accrued(t, p)

    def put_amount(self, t: Date, p: Params) -> Float[Array, ""]:
        return self.put.price(t, p) + self._accrued(t, p)

    def redemption(self, p: Params) -> Float[Array, ""]:
        """The principal, unless a call or a put on the last date does better for its side."""
        last = len(self.process_times) - 1
        floor = jnp.where(self.put.allows(last), self.put.price(last, p), -jnp.inf)
        cap = jnp.where(self.call.allows(last), self.call.price(last, p), jnp.inf)
        return jnp.clip(PAR, floor, cap)
