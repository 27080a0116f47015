"""Term sheets, cash dividends and bonds that both sides may end, some of them beside QuantLib."""

import jax
import numpy as np
import QuantLib as ql
import report
from markets import DAY_COUNT, TODAY, flat_curve, schedule

import jaxos
from jaxos import models

KEY = jax.random.key(0)
CALL_PRICES = {2: 102, 3: 101, 4: 100, 5: 100}  # By the year.
PUT_PRICES = {2: 98, 4: 99}


def term_sheets():
    """Names, problems and their values from a grid."""
    negative = {"rate": -0.003, "reversion": 0, "vol": 0.007, "end": 7}
    amortising = negative | {"notional": [100, 90, 75, 60, 40, 20]}
    rising = -0.002 + 0.0005 * np.arange(6)
    stepping_down = [106, 106, 104, 104, 102, 102, 100, 100, 100, 100]
    return {
        "swaption with a notice of 0.1 years": (models.swaption(notice=0.1), 2.36746),
        "amortising, with negative rates": (models.swaption(-0.002, **amortising), 1.33127),
        "the same, with a rising strike": (models.swaption(rising, **amortising), 1.15573),
        "bond with one call, a week before a coupon": (
            models.callable_bond(6, 0.04, 0.1, end=5, per_year=4, calls=[0.25 - 7 / 360]),
            100.45265,
        ),
        "bond whose call prices step down": (
            models.callable_bond(8, 0.07, 0.1, start=1, end=6, per_year=2, price=stepping_down),
            102.35415,
        ),
    }


def convertibles():
    """Going on pays 0.3 at once, which is worth a slightly larger coupon a month later."""
    terms = {"coupon": 3.6 * np.exp(0.05 / 12), "per_year": 12, "puts": [3], "put_price": 105}
    return {
        "convertible with a put": (models.convertible_bond(**terms), 117.3402),
        "the same, callable from year 2": (
            models.convertible_bond(call_start=2, **terms),
            113.6157,
        ),
    }


def after(months):
    return TODAY + ql.Period(months, ql.Months)


def their_rights(kind, prices):
    return [
        ql.Callability(ql.BondPrice(price, ql.BondPrice.Clean), kind, after(12 * year))
        for year, price in prices.items()
    ]


def bond_with_calls_and_puts():
    rights = their_rights(ql.Callability.Call, CALL_PRICES)
    rights += their_rights(ql.Callability.Put, PUT_PRICES)
    dates = schedule(start=0, end=6, per_year=1)
    bond = ql.CallableFixedRateBond(
        0, 100, dates, [0.05], DAY_COUNT, ql.Unadjusted, 100, TODAY, rights
    )
    model = ql.HullWhite(flat_curve(0.05), 0.05, 0.01)
    bond.setPricingEngine(ql.TreeCallableFixedRateBondEngine(model, 2000))
    ours = models.callable_bond(
        end=6,
        calls=list(CALL_PRICES),
        price=list(CALL_PRICES.values()),
        puts=list(PUT_PRICES),
        put_price=list(PUT_PRICES.values()),
    )
    return ours, bond.NPV()


def convertible_with_no_default():
    """A holder who converts on a coupon date loses that coupon in QuantLib, and keeps it here.

    So the share pays no dividend, which makes early conversion useless, and the last coupon is 0.
    """
    calls = {2: 115, 3: 112, 4: 110}
    puts = {3: 105}
    rights = their_rights(ql.Callability.Call, calls) + their_rights(ql.Callability.Put, puts)
    coupons = [4, 4, 4, 4, 0]
    bond = ql.ConvertibleFixedCouponBond(
        ql.AmericanExercise(TODAY, after(60)),
        1.0,
        rights,
        TODAY,
        0,
        [coupon / 100 for coupon in coupons],
        DAY_COUNT,
        schedule(start=0, end=5, per_year=1),
        100,
    )
    vol = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.2, DAY_COUNT)
    )
    share = ql.BlackScholesMertonProcess(
        ql.makeQuoteHandle(100.0), flat_curve(0.0), flat_curve(0.05), vol
    )
    no_spread = ql.makeQuoteHandle(0.0)
    bond.setPricingEngine(ql.BinomialCRRConvertibleEngine(share, 10_000, no_spread))
    ours = models.convertible_bond(
        coupon=coupons,
        dividend=0,
        per_year=1,
        dates=5,
        calls=list(calls),
        call_price=list(calls.values()),
        puts=list(puts),
        put_price=list(puts.values()),
    )
    return ours, bond.NPV()


def heston_put_with_dividends():
    """The default `heston_put` at three dates, with a yield and cash half way through a step."""
    process = ql.HestonProcess(
        flat_curve(0.1), flat_curve(0.02), ql.makeQuoteHandle(10.0), 0.0625, 5, 0.16, 0.9, 0.1
    )
    exercise = ql.BermudanExercise([after(months) for months in (1, 2, 3)])
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 10), exercise)
    cash = [ql.FixedDividend(0.5, after(1) + 15)]
    option.setPricingEngine(ql.FdHestonVanillaEngine(ql.HestonModel(process), cash, 300, 300, 80))
    ours = models.heston_put(dates=3, substeps=7, dividend=0.02, cash_dividends=[(0.125, 0.5)])
    return ours, option.NPV()


def beside_quantlib():
    ql.Settings.instance().evaluationDate = TODAY
    return {
        "bond with calls and puts": bond_with_calls_and_puts(),
        "convertible with calls, a put and no default": convertible_with_no_default(),
        "Heston put with a yield and a cash dividend": heston_put_with_dividends(),
    }


def table(cases, source):
    rows = []
    for name, (problem, right) in cases.items():
        solution = jaxos.solve(KEY, problem)
        rows.append(report.shown([name, *report.verdict(vars(solution), round(right, 5))]))
    return report.table(["", "95% interval", "width", source, "holds"], rows)


if __name__ == "__main__":
    tables = [table(term_sheets() | convertibles(), "a grid"), table(beside_quantlib(), "QuantLib")]
    report.publish("benchmarks/markets.md", "\n\n".join(tables))
