"""Curves, rates, barriers, profiles and implied values, with Hull-White beside QuantLib."""

import jax
import numpy as np
import QuantLib as ql
import report
from matplotlib import pyplot

import jaxos
from jaxos import models
from jaxos.models import Curve

KEY = jax.random.key(0)
TODAY, DAYS = ql.Date(1, 1, 2025), ql.Thirty360(ql.Thirty360.BondBasis)
SWAPTIONS = {
    (0.04, 0.05, 0.05, 0.01, 1, 6, 1): 5.11179,
    (0.05, 0.05, 0.05, 0.01, 1, 6, 1): 2.43181,
    (0.06, 0.05, 0.05, 0.01, 1, 6, 1): 0.97931,
    (0.05, 0.02, 0.1, 0.01, 4, 14, 2): 0.24424,
    (0.0, -0.005, 0.03, 0.008, 2, 10, 1): 3.05511,
}


def market(rate, reversion, vol, start, end, per_year):
    ql.Settings.instance().evaluationDate = TODAY
    curve = ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))
    ends, period = (
        [TODAY + ql.Period(year, ql.Years) for year in (start, end)],
        ql.Period(12 // per_year, ql.Months),
    )
    dates = ql.Schedule(
        *ends,
        period,
        ql.NullCalendar(),
        ql.Unadjusted,
        ql.Unadjusted,
        ql.DateGeneration.Forward,
        False,
    )
    return curve, ql.HullWhite(curve, reversion, vol), dates, period


def their_swaption(strike, *terms):
    curve, model, dates, period = market(*terms)
    index = ql.IborIndex(
        "flat", period, 0, ql.USDCurrency(), ql.NullCalendar(), ql.Unadjusted, False, DAYS, curve
    )
    swap = ql.VanillaSwap(ql.Swap.Payer, 100, dates, strike, DAYS, dates, index, 0, DAYS)
    option = ql.Swaption(swap, ql.BermudanExercise(list(dates)[:-1]))
    option.setPricingEngine(ql.FdHullWhiteSwaptionEngine(model, 400, 400))
    return option.NPV()


def their_bond():
    _, model, dates, _ = market(0.05, 0.05, 0.01, 0, 10, 1)
    calls = [
        ql.Callability(ql.BondPrice(100, ql.BondPrice.Clean), ql.Callability.Call, date)
        for date in list(dates)[3:-1]
    ]
    bond = ql.CallableFixedRateBond(0, 100, dates, [0.05], DAYS, ql.Unadjusted, 100, TODAY, calls)
    bond.setPricingEngine(ql.TreeCallableFixedRateBondEngine(model, 1000))
    return bond.NPV()


def beside_quantlib():
    cases = {
        f"swaption{terms}": (
            models.swaption(*terms),
            right,
            lambda terms=terms: their_swaption(*terms),
        )
        for terms, right in SWAPTIONS.items()
    }
    rows = []
    for name, (problem, right, theirs) in (
        cases | {"callable bond": (models.callable_bond(), 95.71665, their_bond)}
    ).items():
        (solution, seconds, compiling), (value, their_seconds) = (
            report.warmed(lambda p=problem: jaxos.solve(KEY, p), 1),
            report.timed(theirs),
        )
        rows.append(
            [
                name,
                *report.verdict(vars(solution), right),
                f"{seconds:.2f} + {compiling:.0f}",
                f"{value:.5f}",
                f"{their_seconds:.2f}",
            ]
        )
    return report.table(
        [
            "",
            "95% interval",
            "width",
            "right value",
            "holds",
            "run + compile, s",
            "QuantLib",
            "its seconds",
        ],
        rows,
    )


def others():
    def put(rate, vol):
        return models.put(100, 100, rate, 0, vol, 2, 24)

    return {
        "put: rate 0, then 0.1": (put(Curve([1, 2], [0, 0.1]), 0.2), 9.22974),
        "rate 0.1, then 0": (put(Curve([1, 2], [0.1, 0]), 0.2), 6.84354),
        "vol 0.1, then 0.3": (put(0.05, Curve([1, 2], [0.1, 0.3])), 8.18753),
        "vol 0.3, then 0.1": (put(0.05, Curve([1, 2], [0.3, 0.1])), 10.00778),
        "Merton put": (models.merton_put(), 3.23602),
        "down-and-out put": (models.barrier_option(), 2.3560),
        "put with two boundaries": (TWO_SIDED, 4.2497),
        **{
            f"LIBOR swaption: years {a} to {b}, vol {v}": (
                models.libor_swaption(vol=v, start=a, end=b),
                None,
            )
            for a, b, v in ((1, 4, 0.2), (2, 5, 0.2), (5, 10, 0.15))
        },
    }


TWO_SIDED = models.put(36, 40, -0.012, -0.04, 0.1, 5, 50)


def over_time():
    put = models.put()
    learned, dates = jaxos.solve(KEY, put).fit, [10, 25, 40]
    profile, edge = jaxos.exercise_profile(KEY, put, learned), jaxos.boundary(KEY, put, learned)
    both, vol = (
        jaxos.boundary(KEY, TWO_SIDED, jaxos.solve(KEY, TWO_SIDED).fit),
        jaxos.implied(KEY, models.put(vol=0.3), "vol", 4.47781),
    )
    rows = [
        ["chance of exercise before the last date", f"{profile.stops.mean[:-1].sum():.4f}", 0.728],
        ["mean date of stopping", f"{profile.stops.mean @ np.arange(51):.2f}", 25.88],
        [
            "exposure at dates 10, 25, 40",
            ", ".join(f"{x:.3f}" for x in profile.exposure.mean[dates]),
            "2.225, 0.834, 0.257",
        ],
        ["boundary there", ", ".join(f"{edge[t][0][1]:.2f}" for t in dates), "33.80, 34.53, 35.91"],
        ["volatility implied by 4.47781", "[{:.5f}, {:.5f}]".format(*vol.interval), 0.2],
        [
            "the put with two boundaries, at date 25",
            "{:.2f} to {:.2f}".format(*both[25][0]),
            "12.79 to 35.43",
        ],
    ]
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    jaxos.plot.exercise_profile(profile, ax=left).set(title="The default put")
    between = models.put(
        21, 40, -0.012, -0.04, 0.1, 5, 50
    )  # From this spot, paths soon reach both boundaries.
    jaxos.plot.boundary(jaxos.boundary(KEY, between, jaxos.solve(KEY, between).fit), ax=right)
    right.set(ylabel="price", title="With negative rates: two boundaries")
    report.keep(figure, "exercise.png")
    return report.table(["the default put", "jaxos", "right value"], rows)


if __name__ == "__main__":
    report.publish(
        "markets.md", "\n\n".join([beside_quantlib(), report.solved(others()), over_time()])
    )
