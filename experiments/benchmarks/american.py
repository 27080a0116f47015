"""`continuous` beside QuantLib and published values. It needs the `benchmark` extra.

Name the parts to run, of `references`, `random`, `speed` and `picture`. By default all run.
"""

import functools
import statistics
import sys
import time
from typing import NamedTuple

import jax
import numpy as np
import QuantLib as ql
import report

import jaxos
from jaxos import models

KEY = jax.random.key(0)
PAGE = "benchmarks/american.md"
TODAY = ql.Date(1, 1, 2025)
DAY_COUNT = ql.Actual365Fixed()
RANDOM_OPTIONS = 100
COLD_TURNS = 3

# The published values of the default `heston_put` with American exercise, by spot.
HESTON = {8: 2.0, 9: 1.107621, 10: 0.520030, 11: 0.213677, 12: 0.082044}
MERTON = 3.24124


class Option(NamedTuple):
    kind: str  # "put" or "call".
    spot: float
    strike: float
    rate: float
    dividend: float
    vol: float
    days: int

    def arguments(self):
        return {
            "spot": self.spot,
            "strike": self.strike,
            "rate": self.rate,
            "dividend": self.dividend,
            "vol": self.vol,
            "maturity": self.days / 365,
        }

    def bermudan(self, steps):
        return getattr(models, self.kind)(**self.arguments(), dates=steps)

    def knock_out(self, barrier, steps):
        kind = f"down-and-out {self.kind}"
        return models.barrier_option(**self.arguments(), barrier=barrier, kind=kind, dates=steps)


def flat_curve(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAY_COUNT))


def their_process(option):
    ql.Settings.instance().evaluationDate = TODAY
    vol = ql.BlackConstantVol(TODAY, ql.NullCalendar(), option.vol, DAY_COUNT)
    return ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(option.spot)),
        flat_curve(option.dividend),
        flat_curve(option.rate),
        ql.BlackVolTermStructureHandle(vol),
    )


def their_payoff(option):
    side = ql.Option.Put if option.kind == "put" else ql.Option.Call
    return ql.PlainVanillaPayoff(side, option.strike)


def their_american(option):
    theirs = ql.VanillaOption(their_payoff(option), ql.AmericanExercise(TODAY, TODAY + option.days))
    scheme = ql.QdFpAmericanEngine.highPrecisionScheme()
    theirs.setPricingEngine(ql.QdFpAmericanEngine(their_process(option), scheme))
    return theirs.NPV()


def their_knock_out(option, barrier):
    """The European closed form. With no dividend, this call is never exercised early."""
    exercise = ql.EuropeanExercise(TODAY + option.days)
    theirs = ql.BarrierOption(ql.Barrier.DownOut, barrier, 0, their_payoff(option), exercise)
    theirs.setPricingEngine(ql.AnalyticBarrierEngine(their_process(option)))
    return theirs.NPV()


def heston_put(spot, steps):
    return models.heston_put(spot=spot, dates=steps)


def merton_put(steps):
    return models.merton_put(dates=steps)


def reference_cases():
    """Each name with its `make` and its right value."""
    for market in [
        (36, 40, 0.06, 0, 0.2, 365),
        (100, 100, 0.05, 0.05, 0.25, 365),
        (100, 120, 0.08, 0.01, 0.5, 1825),
        (100, 90, 0.02, 0.06, 0.3, 30),
    ]:
        put = Option("put", *market)
        yield f"put: {', '.join(map(str, market))}", put.bermudan, their_american(put)
    call = Option("call", 100, 100, 0.08, 0, 0.25, 182)
    for barrier in (90, 95):
        name = f"call: 100, 100, 0.08, 0, 0.25, 182, out at {barrier}"
        yield name, functools.partial(call.knock_out, barrier), their_knock_out(call, barrier)
    yield "`merton_put`", merton_put, MERTON
    for spot, right in HESTON.items():
        yield f"`heston_put`, spot {spot}", functools.partial(heston_put, spot), right


def references():
    rows = []
    for name, make, right in reference_cases():
        limit = jaxos.continuous(KEY, make)
        order = "none" if limit.order is None else f"{limit.order:g}"
        row = [name, *report.verdict(vars(limit), right), order, limit.steps[-1]]
        rows.append(report.shown(row))
    header = ["", "95% interval", "width", "right value", "holds", "order", "most steps"]
    report.publish(PAGE, report.table(header, rows), part=" references")


def random_option(rng):
    vol = rng.uniform(0.05, 0.8)
    days = round(np.exp(rng.uniform(np.log(7), np.log(3650))))
    spot = np.exp(rng.uniform(np.log(1), np.log(1000)))
    deviations = rng.uniform(-1.5, 1.5)
    return Option(
        kind=rng.choice(["put", "call"]),
        spot=spot,
        strike=spot * np.exp(deviations * vol * (days / 365) ** 0.5),
        rate=rng.uniform(-0.03, 0.12),
        dividend=rng.uniform(0, 0.1),
        vol=vol,
        days=days,
    )


class Outcome(NamedTuple):
    holds: bool
    reliable: bool
    converged: bool
    width: float  # Relative to the value.
    seconds: float  # Of processor time.
    compiled: bool


def outcome(key, option):
    with report.compiling() as programs:
        started = time.process_time()
        limit = jaxos.continuous(key, option.bermudan)
        seconds = time.process_time() - started
    low, high = limit.interval
    right = their_american(option)
    found = Outcome(
        holds=bool(low <= right <= high),
        reliable=limit.reliable,
        converged=limit.converged,
        width=(high - low) / right,
        seconds=seconds,
        compiled=bool(programs),
    )
    report.shown([option, found, limit.steps[-1], limit.note])
    return found


def random():
    rng = np.random.default_rng(0)
    options = [random_option(rng) for _ in range(RANDOM_OPTIONS)]
    outcomes = list(map(outcome, jax.random.split(KEY, RANDOM_OPTIONS), options))
    widths = [each.width for each in outcomes]
    seconds = [each.seconds for each in outcomes]
    warm = [each.seconds for each in outcomes if not each.compiled]
    rows = [
        ["options with a negative rate", sum(option.rate < 0 for option in options)],
        ["intervals that hold QuantLib's value", sum(each.holds for each in outcomes)],
        ["reliable", sum(each.reliable for each in outcomes)],
        ["converged, to 0.1%", sum(each.converged for each in outcomes)],
        ["median and largest width", f"{np.median(widths):.3%}, {max(widths):.3%}"],
        ["median processor seconds, compilation included", f"{np.median(seconds):.1f}"],
        ["the same, of the calls that compiled nothing", f"{np.median(warm):.1f}"],
    ]
    report.publish(PAGE, report.table([f"of {RANDOM_OPTIONS}", ""], rows), part=" random")


def speed():
    def cold(line):
        return report.command(line).seconds

    turns = [(cold("solve put"), cold("solve put --continuous")) for _ in range(COLD_TURNS)]
    cold_seconds = [statistics.median(column) for column in zip(*turns, strict=True)]
    calls = [
        lambda: jaxos.solve(KEY, models.put()),
        lambda: jaxos.continuous(KEY, lambda steps: models.put(dates=steps)),
    ]
    warm_seconds = [report.warmed(call, repeats=5).seconds for call in calls]
    rows = [
        [name, f"{bermudan:.2f}", f"{american:.2f}", f"{american / bermudan:.1f}"]
        for name, (bermudan, american) in {
            f"the command, with compilation: median of {COLD_TURNS}": cold_seconds,
            "once compiled: best of 5": warm_seconds,
        }.items()
    ]
    header = ["seconds for the default put", "50 dates", "American", "ratio"]
    report.publish(PAGE, report.table(header, rows), part=" speed")


def picture():
    limit = jaxos.continuous(KEY, lambda steps: models.put(dates=steps))
    figure = jaxos.plot.extrapolation(limit).figure
    figure.set_size_inches(6, 3.6)
    report.keep(figure, "continuous.png")


if __name__ == "__main__":
    parts = [references, random, speed, picture]
    for part in [part for part in parts if part.__name__ in sys.argv] or parts:
        part()
