"""A convertible bond: its holder may convert or put it, and its issuer may call it or default."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxos import checks
from jaxos.aliases import Date
from jaxos.models import dividends, lognormal, schedules
from jaxos.models.arguments import NON_NEGATIVE, PROBABILITY, Number, Numbers
from jaxos.models.curve import Curve, decay_integral, integral, pieces
from jaxos.models.lognormal import Motion
from jaxos.models.parameters import Parameters, Params, entry, state_itself
from jaxos.models.schedules import PAR, SAME_TIME, BondTerms, GivenYears, Years
from jaxos.problem.problem import Partial, Problem


@dataclasses.dataclass(frozen=True)
class _Convertible:
    """What is static about the bond. Its methods are the functions of a `Problem`.

    Paths are those on which the issuer has not defaulted. The chance of that acts as a higher rate
    of interest: in the discount, and in the drift of the share, which default would take to 0.
    """

    share: Motion
    terms: BondTerms

    @property
    def times(self) -> Years:
        return self.terms.process_times

    def check(self, p: Params) -> None:
        self.terms.check(p)
        if "call_trigger" not in p:
            return
        if not self.terms.calls:
            raise ValueError("call_trigger is a condition on calls, so needs calls or call_start.")
        schedules.check_one_or_each("call_trigger", p, len(self.terms.calls), "calls")

    def worth_today(self, time: Array, p: Params) -> Array:
        """Of 1 paid at `time` if there has been no default."""
        return jnp.exp(-integral(self.share.curves.rate, p["rate"] + p["intensity"], 0.0, time))

    def discount(self, t: Date, p: Params) -> Float[Array, ""]:
        return self.worth_today(jnp.asarray(self.times)[t], p)

    def step(self, spot: Array, z: Array, t: Date, p: Params) -> Array:
        market = p | {"rate": p["rate"] + p["intensity"], "maturity": self.times[-1]}
        return lognormal.step(self.share, spot, z, t, market)

    def may_call(self, spot: Array, t: Date | int, p: Params) -> Bool[Array, ""]:
        call = self.terms.call
        if "call_trigger" not in p:
            return call.allows(t)
        return call.allows(t) & (spot >= call.term_at(t, p["call_trigger"]))

    def redemption(self, spot: Array, p: Params) -> Float[Array, ""]:
        """A call on the last date needs its trigger too."""
        amount = self.terms.redemption(p)
        if "call_trigger" not in p:
            return amount
        uncalled = dataclasses.replace(self.terms, calls=()).redemption(p)
        return jnp.where(self.may_call(spot, len(self.times) - 1, p), amount, uncalled)

    def reward(self, spot: Array, t: Date, p: Params) -> Float[Array, ""]:
        """The better of the shares and of any cash that the holder can ask for."""
        cash = jnp.where(self.terms.put.allows(t), self.terms.put_amount(t, p), 0)
        cash = jnp.where(t == len(self.times) - 1, self.redemption(spot, p), cash)
        return self.discount(t, p) * jnp.maximum(p["ratio"] * spot, cash)

    def cancel(self, spot: Array, t: Date, p: Params) -> Float[Array, ""]:
        """After a call, the holder may still convert."""
        called = self.discount(t, p) * self.terms.call_amount(t, p)
        return jnp.where(
            self.may_call(spot, t, p), jnp.maximum(called, self.reward(spot, t, p)), jnp.inf
        )

    def running(self, spot: Array, t: Date, p: Params) -> Float[Array, ""]:
        """The coupon of the next date, and what a default before then would recover."""
        following = jnp.minimum(t + 1, len(self.times) - 1)
        coupon = self.discount(following, p) * self.terms.coupons(p)[following]
        times = jnp.asarray(self.times)
        span = pieces(self.share.curves.rate, p["rate"], times[t], times[following])
        annuities = decay_integral(span.values + p["intensity"], span.ends - span.starts)
        at_default = p["intensity"] * (self.worth_today(span.starts, p) * annuities).sum()
        return coupon + p["recovery"] * PAR * at_default


def _terms(
    end: float,
    per_year: int,
    dates: int,
    calls: GivenYears,
    call_start: float | None,
    puts: GivenYears,
) -> BondTerms:
    payments = schedules.coupon_times(end, per_year)
    calls = schedules.years("calls", calls)
    puts = schedules.years("puts", puts)
    schedules.check_no_later("calls", calls, payments[-1])
    schedules.check_no_later("puts", puts, payments[-1])
    schedules.check_count(checks.integer("dates", dates), "dates")
    conversions = np.linspace(0, payments[-1], dates + 1).tolist()
    if call_start is None:
        times = schedules.merged(payments, calls, puts, conversions)
    else:
        if calls:
            raise ValueError("Give either call_start or calls, since each says when calls begin.")
        if not 0 <= checks.real("call_start", call_start) < payments[-1]:
            raise ValueError(
                f"call_start must be at least 0 and before the end, at {payments[-1]:g} years, "
                f"but got {call_start}."
            )
        times = schedules.merged(payments, [call_start], puts, conversions)
        calls = tuple(time for time in times[:-1] if time >= call_start - SAME_TIME)
    return BondTerms(payments, calls, puts, tuple(times), call_price="call_price")


def convertible_bond(
    spot: Number = 100,
    ratio: Number = 1,
    coupon: Numbers = 4,
    rate: Number | Curve = 0.05,
    dividend: Number | Curve = 0.02,
    vol: Number | Curve = 0.2,
    end: float = 5,
    per_year: int = 2,
    dates: int = 60,
    calls: GivenYears = (),
    call_start: float | None = None,
    call_price: Numbers = 110,
    puts: GivenYears = (),
    put_price: Numbers = 100,
    intensity: Number = 0,
    recovery: Number = 0.4,
    cash_dividends: Numbers = (),
    call_trigger: Numbers | None = None,
) -> Problem:
    """A bond of 100 that its holder may exchange for `ratio` shares.

    It pays `per_year` coupons a year until `end` years. The holder keeps the coupon of the date on
    which the bond ends, and gives up accrued interest by converting. The state is the share price.

    Args:
        coupon: For a year: one number, or one for each period.
        dates: A count of evenly spaced dates. The holder may convert on those, and at every coupon,
            call and put.
        calls, puts: The times in years at which the issuer and the holder may end the bond for
            cash. After a call, the holder may still convert.
        call_start: In place of `calls`: the issuer may call on every date from this time on.
        call_price, put_price: Clean prices: one number, or one for each call or put.
        call_trigger: The least price of one share at which the issuer may call: one number, or
            one for each call. Only the price on the date of the call counts.
        intensity: Of default, for a year. Then the share falls to 0, and the holder gets
            `recovery` times 100.

    >>> bond = jaxos.models.convertible_bond(call_start=2, puts=[3], put_price=105, intensity=0.02)
    >>> bond.steps
    60
    >>> soft_calls = jaxos.models.convertible_bond(calls=[2, 4], call_trigger=130)
    """
    terms = _terms(end, per_year, dates, calls, call_start, puts)
    maturity = terms.process_times[-1]
    params = Parameters()
    curves = lognormal.declare_market(params, spot, rate, dividend, vol)
    share = Motion(
        dim=None,
        fractions=tuple(time / maturity for time in terms.process_times),
        curves=curves,
        dividends=dividends.declare_cash_dividends(params, cash_dividends, maturity),
    )
    params.number("ratio", ratio, NON_NEGATIVE)
    params.array("coupon", coupon)
    params.array("call_price", call_price, NON_NEGATIVE)
    params.array("put_price", put_price, NON_NEGATIVE)
    params.number("intensity", intensity, NON_NEGATIVE)
    params.number("recovery", recovery, PROBABILITY)
    if call_trigger is not None:
        params.array("call_trigger", call_trigger, NON_NEGATIVE)

    bond = _Convertible(share, terms)
    bond.check(params.values)
    return params.problem(
        Partial(_Convertible.check, bond),
        init=Partial(entry, "spot"),
        step=Partial(_Convertible.step, bond),
        reward=Partial(_Convertible.reward, bond),
        steps=len(bond.times) - 1,
        noise=lognormal.noise_of(share),
        features=state_itself,
        running=Partial(_Convertible.running, bond),
        cancel=Partial(_Convertible.cancel, bond) if terms.calls else None,
    )
