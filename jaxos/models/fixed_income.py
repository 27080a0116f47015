"""Payoffs on a process of interest rates.

What they see is `bonds`: today's worth of 1 paid at each date of the process, as known at date `t`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxos import checks
from jaxos.aliases import Date, Tree
from jaxos.models import schedules
from jaxos.models.arguments import NON_NEGATIVE, Numbers
from jaxos.models.parameters import Parameters, Params
from jaxos.models.parts import Payoff, Process, last_date, observed
from jaxos.models.schedules import PAR, SAME_TIME, BondTerms, GivenYears, Years
from jaxos.problem.problem import Partial


def _check_has_bonds(process: Process) -> None:
    if process.bonds is None:
        raise TypeError(
            "This payoff needs a process of interest rates, such as processes.hull_white or libor."
        )


def _checked_first(first: int, **lists: GivenYears | None) -> int:
    """`first` counts the dates of the process, so it cannot go with `lists` of times."""
    first = checks.integer("first", first, 0)
    for name, times in lists.items():
        if times is not None and first != 1:
            raise ValueError(f"Give either first or {name}, since each says when exercise begins.")
    return first


@dataclasses.dataclass(frozen=True)
class _Swaption:
    """What is static about a swaption. Without `payments`, the dates of the process serve."""

    payer: bool
    first: int
    payments: Years | None
    exercises: Years | None
    notice: float
    short_coupon: bool


class _Periods(NamedTuple):
    """The periods of a swap, among the dates of a process."""

    edges: Int[np.ndarray, " periods+1"]  # The date on which each begins, and then the last.
    lengths: Float[np.ndarray, " periods"]
    entered: Int[np.ndarray, " dates"]  # The first whole period that an exercise enters,
    accrues_from: Int[np.ndarray, " dates"]  # and the date on which its interest begins.
    early: int  # How many come before the contract's first. They serve only the fit.


def _periods(terms: _Swaption, process: Process) -> _Periods:
    payments = process.times if terms.payments is None else terms.payments
    earliest_starts = np.array(process.times) + terms.notice - SAME_TIME
    edges = schedules.dates_of("payments", payments, process.times)
    entered = np.searchsorted(payments[:-1], earliest_starts)
    accrues_from = edges[entered]
    if terms.short_coupon and terms.exercises is not None:
        exercised = schedules.dates_of("exercises", terms.exercises, process.times)
        starts = effective_times(terms.exercises, terms.notice, payments[0])
        accrues_from[exercised] = schedules.dates_of("short coupons' starts", starts, process.times)
    return _Periods(
        edges=edges,
        lengths=np.diff(payments),
        entered=entered,
        accrues_from=accrues_from,
        early=terms.first if terms.payments is None else 0,
    )


def _swaption_dates(terms: _Swaption, process: Process, p: Params) -> list[int]:
    _check_has_bonds(process)
    last = last_date(process)
    periods = _periods(terms, process)
    if terms.exercises is None:
        checks.integer("first", terms.first, 0, last - 1)
        schedules.check_even(process.times[terms.first :])
        dates = list(range(terms.first, last))
    else:
        dates = schedules.dates_of("exercises", terms.exercises, process.times).tolist()
    for name in sorted({"strike", "notional"} & p.keys()):
        schedules.check_one_or_each(name, p, len(periods.lengths) - periods.early, "periods")
    return [*dates, last]


def _by_period(periods: _Periods, values: Array) -> Float[Array, " periods"]:
    """One value for each period. Those before the contract's first have the same as that."""
    own = np.maximum(np.arange(len(periods.lengths)) - periods.early, 0)
    return values if jnp.ndim(values) == 0 else values[own]


def _payer_swap(
    periods: _Periods, bonds: Float[Array, " dates"], first: Int[Array, ""], p: Params
) -> Array:
    """The worth of paying the fixed rate in the periods from `first` on.

    A floating payment is worth the notional at the start of its period, less the same at the end.
    """
    is_entered = jnp.arange(len(periods.lengths)) >= first
    notionals = jnp.where(is_entered, _by_period(periods, p.get("notional", PAR)), 0)
    fixed = notionals * _by_period(periods, p["strike"]) * periods.lengths
    flows = jnp.diff(notionals, prepend=0, append=0) - jnp.pad(fixed, (1, 0))
    # The flows are spread over the dates, since picking bonds would be work for every path.
    places = np.full(len(bonds), -1)
    places[periods.edges] = np.arange(len(periods.edges))
    return (jnp.append(flows, 0)[places] * bonds).sum()


def _short_coupon(
    periods: _Periods, times: Years, bonds: Float[Array, " dates"], t: Date, p: Params
) -> Array:
    """The worth of paying the fixed rate for the rest of the period that date `t` breaks into."""
    starts = periods.accrues_from
    ends = periods.edges[periods.entered]
    length = jnp.asarray(np.take(times, ends) - np.take(times, starts))[t]
    broken = jnp.asarray(np.maximum(periods.entered - 1, 0))[t]
    strike, notional = (
        jnp.broadcast_to(p[name], len(periods.lengths))[broken] for name in ("strike", "notional")
    )
    owed = (1 + strike * length) * bonds[jnp.asarray(ends)[t]]
    return notional * (bonds[jnp.asarray(starts)[t]] - owed)


def _swaption_reward(
    terms: _Swaption, process: Process, bonds: Array, memory: Tree, t: Date, p: Params
) -> Array:
    periods = _periods(terms, process)
    swap = _payer_swap(periods, bonds, jnp.asarray(periods.entered)[t], p)
    if terms.short_coupon:
        swap += _short_coupon(periods, process.times, bonds, t, p)
    return jnp.maximum(swap if terms.payer else -swap, 0)


def _swaption_features(
    terms: _Swaption, process: Process, bonds: Array, memory: Tree, t: Date, p: Params
) -> Array:
    """The swaps that start now, next and half way, and the deflator."""
    periods = _periods(terms, process)
    now = jnp.asarray(periods.entered)[t]
    half_way = (now + len(periods.lengths) + 1) // 2
    swaps = [_payer_swap(periods, bonds, first, p) / PAR for first in (now, now + 1, half_way)]
    return jnp.stack([*swaps, bonds[t]])


def effective_times(exercises: Years, notice: float, start: float) -> Years:
    """With a short coupon, when interest begins after each exercise into a swap from `start`."""
    return tuple(max(time + notice, start) for time in exercises)


def exercise_times(
    payments: Years, notice: float, exercises: GivenYears | None, short_coupon: bool
) -> Years:
    """When a swaption may be exercised: by default `notice` years before each period."""
    if len(payments) < 2:
        raise ValueError("payments must have the start of the swap, and then at least one time.")
    if checks.real("notice", notice) < 0:
        raise ValueError(f"notice must not be negative, but got {notice}.")
    if notice > payments[0] + SAME_TIME:
        raise ValueError(
            f"notice is {notice:g} years, which is longer than the {payments[0]:g} until the start "
            "of the swap."
        )
    if exercises is None:
        return tuple(max(start - notice, 0.0) for start in payments[:-1])
    times = schedules.years("exercises", exercises)
    if not times:
        raise ValueError("exercises must have at least one time.")
    end = payments[-1] - notice
    if times[-1] >= end - SAME_TIME:
        raise ValueError(
            f"exercises must come before {end:g} years to enter any of the swap, but one is at "
            f"{times[-1]:g}."
        )
    latest = payments[-2] - notice
    if times[-1] > latest + SAME_TIME and not short_coupon:
        raise ValueError(
            f"exercises must come by {latest:g} years to enter the last period, but one is at "
            f"{times[-1]:g}. To enter a part of it, give short_coupon."
        )
    return times


def has_one_rate_on_par(strike: Numbers, notional: Numbers) -> bool:
    """Whether these are one strike and the default notional, which then stays out of `params`."""
    is_one_strike = not isinstance(strike, Sequence) and np.ndim(strike) == 0
    return is_one_strike and isinstance(notional, int) and notional == PAR


def swaption(
    strike: Numbers,
    payer: bool = True,
    first: int = 1,
    notional: Numbers = 100,
    payments: GivenYears | None = None,
    notice: float = 0,
    exercises: GivenYears | None = None,
    short_coupon: bool = False,
) -> Payoff:
    """The right to enter the rest of a swap at the fixed rate `strike`.

    Args:
        strike, notional: One number, or one for each period. Write `notional=100.0` to have the
            default in `params`.
        first: Without `payments`, the swap starts on this date of the process, and every later
            date is both a payment and an exercise.
        payments: In years, the start of the swap and then the end of each period.
        notice: An exercise enters the periods that begin at least this many years later.
        exercises: In years. By default there is one `notice` years before each period.
        short_coupon: Whether an exercise also enters the rest of the period that is running
            `notice` years later. Both legs then accrue from that time.

    The process needs a date at each of the payments and exercises, and where a short coupon starts.

    >>> from jaxos.models import compose, payoffs, processes
    >>> rates = processes.hull_white(dates=[0.9, 1, 1.9, 2, 3])
    >>> compose(rates, payoffs.swaption(0.05, payments=[1, 2, 3], notice=0.1)).stop_at
    (1, 3, 5)
    """
    payer = checks.flag("payer", payer)
    first = _checked_first(first, payments=payments)
    short_coupon = checks.flag("short_coupon", short_coupon)
    if payments is not None:
        payments = schedules.years("payments", payments)
        exercises = exercise_times(payments, notice, exercises, short_coupon)
    elif exercises is not None or checks.real("notice", notice) != 0 or short_coupon:
        raise ValueError(
            "short_coupon, notice and exercises need payments, to say which dates of the process "
            "the swap has."
        )
    terms = _Swaption(payer, first, payments, exercises, float(notice), short_coupon)
    params = Parameters()
    params.array("strike", strike)
    if payments is not None or not has_one_rate_on_par(strike, notional):
        params.array("notional", notional, NON_NEGATIVE)
    return Payoff(
        reward=Partial(_swaption_reward, terms),
        params=params.values,
        ranges=params.ranges,
        features=Partial(_swaption_features, terms),
        first=first if payments is None else 0,
        stop_at=Partial(_swaption_dates, terms),
    )


@dataclasses.dataclass(frozen=True)
class _Bond:
    """What is static about a bond. Without `payments`, the dates of the process serve."""

    first: int
    payments: Years | None
    calls: Years | None
    puts: Years

    def terms(self, process: Process) -> BondTerms:
        payments = process.times[1:] if self.payments is None else self.payments
        calls = (0.0, *payments)[self.first : -1] if self.calls is None else self.calls
        return BondTerms(payments, calls, self.puts, process.times, call_price="price")


def _call_dates(bond: _Bond, process: Process, p: Params) -> list[int]:
    _check_has_bonds(process)
    if bond.payments is None:
        schedules.check_even(process.times[1:])
    terms = bond.terms(process)
    terms.check(p)
    checks.integer("first", bond.first, 0, len(terms.payments))
    return [*terms.call.dates().tolist(), last_date(process)]


def _remaining(
    bond: _Bond, process: Process, bonds: Array, t: Date | int, p: Params
) -> Float[Array, ""]:
    """The worth of the principal, and of the coupons after date `t`."""
    dates = jnp.arange(len(bonds))
    coupons = jnp.where(dates > t, bond.terms(process).coupons(p), 0)
    principal = jnp.where(dates == process.steps, PAR, 0)
    return ((coupons + principal) * bonds).sum()


def _already_paid(
    bond: _Bond, process: Process, bonds: Array, memory: Tree, t: Date, p: Params
) -> Array:
    """Stands for the coupons up to date `t`: the whole bond today, less what remains of it.

    Under any rule of stopping that has the mean of those coupons, and it needs no memory.
    """
    today = observed(process, process.init(p), 0, p)
    return _remaining(bond, process, today, 0, p) - _remaining(bond, process, bonds, t, p)


def _called(bond: _Bond, process: Process, bonds: Array, memory: Tree, t: Date, p: Params) -> Array:
    """All that the issuer pays if it calls at date `t`, or redeems the bond at its end."""
    terms = bond.terms(process)
    amount = jnp.where(t == process.steps, terms.redemption(p), terms.call_amount(t, p))
    return _already_paid(bond, process, bonds, memory, t, p) + amount * bonds[t]


def _put(bond: _Bond, process: Process, bonds: Array, memory: Tree, t: Date, p: Params) -> Array:
    """All that the issuer pays if the holder puts at date `t`."""
    terms = bond.terms(process)
    cost = _already_paid(bond, process, bonds, memory, t, p) + terms.put_amount(t, p) * bonds[t]
    return jnp.where(terms.put.allows(t), cost, -jnp.inf)


def _bond_features(
    bond: _Bond, process: Process, bonds: Array, memory: Tree, t: Date, p: Params
) -> Array:
    """Par less the rest of the bond, on this date, the next and half way, and the deflator."""
    last = last_date(process)
    starts = (t, jnp.minimum(t + 1, last), (t + last + 1) // 2)
    swaps = [bonds[start] - _remaining(bond, process, bonds, start, p) / PAR for start in starts]
    return jnp.stack([*swaps, bonds[t]])


def callable_bond(
    coupon: Numbers,
    price: Numbers = 100,
    first: int = 1,
    payments: GivenYears | None = None,
    calls: GivenYears | None = None,
    puts: GivenYears = (),
    put_price: Numbers = 100,
) -> Payoff:
    """What the issuer pays for a bond of 100 that it may call.

    Args:
        coupon: For a year: one number, or one for each period. It accrues from time 0.
        price: The clean price of a call: one number, or one for each call.
        first: Without `calls`, the bond may be called at this payment, counted from 1, and at each
            later one but the last.
        payments: The times of the coupons in years, by default every date of the process.
        calls: Times in years, which may fall between coupons.
        puts, put_price: As `calls` and `price`, for the holder's right to sell the bond back.

    The process needs a date at each payment, call and put, and ends with the bond.

    >>> jaxos.models.payoffs.callable_bond(5, first=3).minimize
    True
    """
    bond = _Bond(
        first=_checked_first(first, calls=calls),
        payments=None if payments is None else schedules.years("payments", payments),
        calls=None if calls is None else schedules.years("calls", calls),
        puts=schedules.years("puts", puts),
    )
    if bond.payments is not None:
        if not bond.payments or bond.payments[0] <= SAME_TIME:
            raise ValueError("payments must have at least one time, and all must be after 0.")
        schedules.check_no_later("calls", bond.calls or (), bond.payments[-1])
        schedules.check_no_later("puts", bond.puts, bond.payments[-1])
    params = Parameters()
    params.array("coupon", coupon)
    params.array("price", price, NON_NEGATIVE)
    if bond.puts:
        params.array("put_price", put_price, NON_NEGATIVE)
    return Payoff(
        reward=Partial(_called, bond),
        cancel=Partial(_put, bond) if bond.puts else None,
        paid=Partial(_already_paid, bond),
        params=params.values,
        ranges=params.ranges,
        features=Partial(_bond_features, bond),
        minimize=True,
        stop_at=Partial(_call_dates, bond),
    )
