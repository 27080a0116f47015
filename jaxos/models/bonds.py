"""Named contracts on interest rates. `processes` explains the arguments of the rates."""

from __future__ import annotations

import numpy as np

from jaxos import checks
from jaxos.models import payoffs, processes, schedules
from jaxos.models.arguments import Number, Numbers, Usual
from jaxos.models.curve import Curve
from jaxos.models.fixed_income import effective_times, exercise_times, has_one_rate_on_par
from jaxos.models.parts import compose, last_date
from jaxos.models.schedules import GivenYears, Years
from jaxos.problem.problem import Problem


def _swap_payments(start: float, end: float, per_year: int) -> Years:
    start = checks.real("start", start)
    end = checks.real("end", end)
    if start < 0:
        raise ValueError(f"start must not be negative, but got {start}.")
    if end <= start + schedules.SAME_TIME:
        raise ValueError(f"end must come after start, which is {start:g}, but is {end:g}.")
    return schedules.counted_back(start, end, checks.integer("per_year", per_year))


def swaption(
    strike: Numbers = 0.05,
    rate: Number | Curve = 0.05,
    reversion: Number = 0.05,
    vol: Number | Curve = 0.01,
    start: float = 1,
    end: float = 6,
    per_year: int = 1,
    payer: bool = True,
    notional: Numbers = 100,
    notice: float = 0,
    exercises: GivenYears | None = None,
    short_coupon: bool = False,
) -> Problem:
    """A Bermudan swaption in the Hull-White model.

    The swap runs from `start` to `end` years. Its payments are counted back from the end, so the
    first period may be short. An exercise enters the rest of the swap.

    Args:
        strike, notional: One number, or one for each period.
        rate: The zero rate, continuously compounded, or a `Curve` of forward rates.
        reversion, vol: The short rate's speed of mean reversion, and its absolute volatility.
        notice: The years by which an exercise must come before the first period that it enters.
        exercises: Their times in years. By default there is one for each period.
        short_coupon: Whether an exercise between payments also enters the rest of the running
            period. Without it, the swap begins with the next whole period.

    >>> jaxos.models.swaption(start=2, end=4, per_year=2).stop_at
    (1, 2, 3, 4, 5)
    >>> amortising = jaxos.models.swaption(notional=[100, 80, 60, 40, 20], notice=0.1)
    >>> half_yearly = jaxos.models.swaption(end=3, exercises=[1, 1.5, 2, 2.5], short_coupon=True)
    """
    payments = _swap_payments(start, end, per_year)
    short_coupon = checks.flag("short_coupon", short_coupon)
    whole_periods = np.allclose(np.diff(payments), 1 / per_year)
    on_payment_dates = exercises is None and checks.real("notice", notice) == 0
    if whole_periods and on_payment_dates and has_one_rate_on_par(strike, notional):
        dates = start + np.arange(len(payments)) / per_year
        payoff = payoffs.swaption(strike, payer, first=1 if start > 0 else 0)
        return compose(processes.hull_white(rate, reversion, vol, dates), payoff)
    exercises = exercise_times(payments, notice, exercises, short_coupon)
    effective = effective_times(exercises, notice, payments[0]) if short_coupon else ()
    times = schedules.merged(payments, exercises, effective)
    payoff = payoffs.swaption(
        strike,
        payer,
        notional=notional,
        payments=payments,
        notice=notice,
        exercises=exercises,
        short_coupon=short_coupon,
    )
    return compose(processes.hull_white(rate, reversion, vol, times), payoff)


def callable_bond(
    coupon: Numbers = 5,
    rate: Number | Curve = 0.05,
    reversion: Number = 0.05,
    vol: Number | Curve = 0.01,
    start: float = Usual(3),
    end: float = 10,
    per_year: int = 1,
    price: Numbers = 100,
    calls: GivenYears | None = None,
    puts: GivenYears = (),
    put_price: Numbers = 100,
) -> Problem:
    """A bond that its issuer may call, in the Hull-White model.

    It pays `per_year` coupons a year until `end` years, and then 100.

    Args:
        coupon: For a year: one number, or one for each period.
        start: Without `calls`, the bond may be called on each coupon date from this time on,
            before its end.
        price: The clean price of a call: one number, or one for each call.
        calls: Times in years, which may fall between coupons.
        puts, put_price: As `calls` and `price`, for the holder's right to sell the bond back. The
            solution's `policy` is then the issuer's rule, and its `cancel_policy` the holder's.

    >>> jaxos.models.callable_bond(start=8).stop_at
    (8, 9, 10)
    >>> stepping_down = jaxos.models.callable_bond(calls=[2.5, 5, 7.5], price=[104, 102, 100])
    >>> only_puttable = jaxos.models.callable_bond(calls=[], puts=[3, 6], put_price=98)
    """
    payments = schedules.coupon_times(end, per_year)
    if calls is None:
        first = _first_period(start, per_year, most=len(payments))
        calls = (0.0, *payments)[first:-1]
    elif not isinstance(start, Usual):
        raise ValueError("Give either start or calls, since each says when the calls begin.")
    calls = schedules.years("calls", calls)
    puts = schedules.years("puts", puts)
    payoff = payoffs.callable_bond(
        coupon, price, payments=payments, calls=calls, puts=puts, put_price=put_price
    )
    short_rate = processes.hull_white(rate, reversion, vol, schedules.merged(payments, calls, puts))
    return compose(short_rate, payoff)


def _first_period(start: float, per_year: int, most: int) -> int:
    first = schedules.periods("start", start, per_year, least=0)
    return checks.integer("start, in periods,", first, 0, most)


def libor_swaption(
    strike: Numbers = 0.06,
    rate: Number | Curve = 0.06,
    vol: Number | Curve = 0.2,
    start: float = 1,
    end: float = 4,
    per_year: int = 2,
    payer: bool = True,
    factors: int = 1,
    decay: float = 0.1,
    shift: Number = 0,
    notional: Numbers = 100,
) -> Problem:
    """A Bermudan swaption in a LIBOR market model.

    `strike` and `notional` are one number, or one for each period from `start` to `end` years.

    >>> jaxos.models.libor_swaption(end=3, factors=2).stop_at
    (2, 3, 4, 5, 6)
    """
    forwards = processes.libor(rate, vol, end, per_year, factors, decay, shift)
    first = _first_period(start, per_year, most=last_date(forwards) - 1)
    return compose(forwards, payoffs.swaption(strike, payer, first, notional))
