"""Curves, rates, barriers, profiles and implied values, with Hull-White beside QuantLib."""

import functools

import jax
import numpy as np
import QuantLib as ql
import report
from matplotlib import pyplot

import jaxos
from jaxos import models
from jaxos.models import Curve

KEY = jax.random.key(0)
TODAY = ql.Date(1, 1, 2025)
DAY_COUNT = ql.Thirty360(ql.Thirty360.BondBasis)

# The right values, by strike, rate, reversion, vol, start, end and payments in a year.
SWAPTIONS = {
    (0.04, 0.05, 0.05, 0.01, 1, 6, 1): 5.11179,
    (0.05, 0.05, 0.05, 0.01, 1, 6, 1): 2.43181,
    (0.06, 0.05, 0.05, 0.01, 1, 6, 1): 0.97931,
    (0.05, 0.02, 0.1, 0.01, 4, 14, 2): 0.24424,
    (0.0, -0.005, 0.03, 0.008, 2, 10, 1): 3.05511,
}


def flat_curve(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAY_COUNT))


def schedule(start, end, per_year):
    return ql.Schedule(
        TODAY + ql.Period(start, ql.Years),
        TODAY + ql.Period(end, ql.Years),
        ql.Period(12 // per_year, ql.Months),
        ql.NullCalendar(),
        ql.Unadjusted,
        ql.Unadjusted,
        ql.DateGeneration.Forward,
        False,
    )


def their_swaption(strike, rate, reversion, vol, start, end, per_year):
    curve = flat_curve(rate)
    dates = schedule(start, end, per_year)
    index = ql.IborIndex(
        "flat",
        dates.tenor(),
        0,
        ql.USDCurrency(),
        ql.NullCalendar(),
        ql.Unadjusted,
        False,
        DAY_COUNT,
        curve,
    )
    swap = ql.VanillaSwap(ql.Swap.Payer, 100, dates, strike, DAY_COUNT, dates, index, 0, DAY_COUNT)
    option = ql.Swaption(swap, ql.BermudanExercise(list(dates)[:-1]))
    model = ql.HullWhite(curve, reversion, vol)
    option.setPricingEngine(ql.FdHullWhiteSwaptionEngine(model, 400, 400))
    return option.NPV()


def their_bond():
    """The default `callable_bond`."""
    dates = schedule(start=0, end=10, per_year=1)
    price = ql.BondPrice(100, ql.BondPrice.Clean)
    calls = [ql.Callability(price, ql.Callability.Call, date) for date in list(dates)[3:-1]]
    bond = ql.CallableFixedRateBond(
        0, 100, dates, [0.05], DAY_COUNT, ql.Unadjusted, 100, TODAY, calls
    )
    model = ql.HullWhite(flat_curve(0.05), 0.05, 0.01)
    bond.setPricingEngine(ql.TreeCallableFixedRateBondEngine(model, 1000))
    return bond.NPV()


def row_beside(name, problem, right, their_price):
    ours = report.warmed(lambda: jaxos.solve(KEY, problem), repeats=1)
    theirs = report.timed(their_price)
    return [
        name,
        *report.verdict(vars(ours.result), right),
        f"{ours.seconds:.2f} + {ours.compile_seconds:.0f}",
        f"{theirs.result:.5f}",
        f"{theirs.seconds:.2f}",
    ]


def beside_quantlib():
    ql.Settings.instance().evaluationDate = TODAY
    rows = []
    for terms, right in SWAPTIONS.items():
        their_price = functools.partial(their_swaption, *terms)
        rows.append(row_beside(f"swaption{terms}", models.swaption(*terms), right, their_price))
    rows.append(row_beside("callable bond", models.callable_bond(), 95.71665, their_bond))
    header = ["", "95% interval", "width", "right value", "holds", "run + compile, s"]
    return report.table([*header, "QuantLib", "its seconds"], rows)


def two_year_put(rate=0.05, vol=0.2):
    return models.put(spot=100, strike=100, rate=rate, vol=vol, maturity=2, dates=24)


def put_with_two_boundaries(spot=36):
    return models.put(spot, strike=40, rate=-0.012, dividend=-0.04, vol=0.1, maturity=5, dates=50)


def others():
    cases = {
        "put: rate 0, then 0.1": (two_year_put(rate=Curve([1, 2], [0, 0.1])), 9.22974),
        "rate 0.1, then 0": (two_year_put(rate=Curve([1, 2], [0.1, 0])), 6.84354),
        "vol 0.1, then 0.3": (two_year_put(vol=Curve([1, 2], [0.1, 0.3])), 8.18753),
        "vol 0.3, then 0.1": (two_year_put(vol=Curve([1, 2], [0.3, 0.1])), 10.00778),
        "Merton put": (models.merton_put(), 3.23602),
        "down-and-out put": (models.barrier_option(), 2.3560),
        "put with two boundaries": (put_with_two_boundaries(), 4.2497),
    }
    for start, end, vol in ((1, 4, 0.2), (2, 5, 0.2), (5, 10, 0.15)):
        swaption = models.libor_swaption(vol=vol, start=start, end=end)
        cases[f"LIBOR swaption: years {start} to {end}, vol {vol}"] = (swaption, None)
    return report.solved(cases)


def solved_boundary(problem):
    return jaxos.boundary(KEY, problem, jaxos.solve(KEY, problem).fit)


def over_time(profile, boundary):
    """A table on the default put, from its profile and its boundary."""
    dates = [10, 25, 40]
    stops = profile.stops.mean
    exposures = ", ".join(f"{profile.exposure.mean[t]:.3f}" for t in dates)
    edges = ", ".join(f"{high:.2f}" for t in dates for _, high in boundary[t][:1])
    low_vol, high_vol = jaxos.implied(KEY, models.put(vol=0.3), "vol", 4.47781).interval
    low, high = solved_boundary(put_with_two_boundaries())[25][0]
    rows = [
        ["chance of exercise before the last date", f"{stops[:-1].sum():.4f}", 0.728],
        ["mean date of stopping", f"{stops @ np.arange(len(stops)):.2f}", 25.88],
        ["exposure at dates 10, 25, 40", exposures, "2.225, 0.834, 0.257"],
        ["boundary there", edges, "33.80, 34.53, 35.91"],
        ["volatility implied by 4.47781", f"[{low_vol:.5f}, {high_vol:.5f}]", 0.2],
        ["the put with two boundaries, at date 25", f"{low:.2f} to {high:.2f}", "12.79 to 35.43"],
    ]
    return report.table(["the default put", "jaxos", "right value"], rows)


def draw(profile):
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    jaxos.plot.exercise_profile(profile, ax=left)
    left.set(title="The default put")
    # From this spot, paths soon reach both boundaries.
    jaxos.plot.boundary(solved_boundary(put_with_two_boundaries(spot=21)), ax=right)
    right.set(ylabel="price", title="With negative rates: two boundaries")
    report.keep(figure, "exercise.png")


def main():
    tables = [beside_quantlib(), others()]
    put = models.put()
    fit = jaxos.solve(KEY, put).fit
    profile = jaxos.exercise_profile(KEY, put, fit)
    tables.append(over_time(profile, jaxos.boundary(KEY, put, fit)))
    report.publish("benchmarks/markets.md", "\n\n".join(tables))
    draw(profile)


if __name__ == "__main__":
    main()
