"""jaxos beside its peers: least squares on the 5-asset max call, and finite differences.

It needs the `benchmark` extra.
"""

import functools
import statistics
import tempfile
from pathlib import Path

import jax
import QuantLib as ql
import report

import jaxos
from jaxos import models

HERE = Path(__file__).resolve().parent
ASSETS = 5
TURNS = 7
TOLERANCE = 0.02
NORMAL_QUANTILE = 1.96  # For a 95% interval.
QUANTLIB_SAMPLES = 100_000

TODAY = ql.Date(1, 1, 2025)
DAYS = ql.Actual360()  # The dates of these options then fall on whole days.
ql.Settings.instance().evaluationDate = TODAY


def flat(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


def lognormal(spot, rate, dividend, vol):
    surface = ql.BlackVolTermStructureHandle(
        ql.BlackConstantVol(TODAY, ql.NullCalendar(), vol, DAYS)
    )
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    return ql.BlackScholesMertonProcess(quote, flat(dividend), flat(rate), surface)


def bermudan(years, dates):
    return ql.BermudanExercise(
        [TODAY + round(360 * years * t / dates) for t in range(1, dates + 1)]
    )


def best_of():
    return ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))


def quantlib_least_squares():
    assets = [lognormal(100, 0.05, 0.1, 0.2) for _ in range(ASSETS)]
    independent = [[float(i == j) for j in range(ASSETS)] for i in range(ASSETS)]
    option = ql.BasketOption(best_of(), ql.AmericanExercise(TODAY, TODAY + 3 * 360))
    engine = ql.MCAmericanBasketEngine(
        ql.StochasticProcessArray(assets, independent),
        "pseudorandom",
        antitheticVariate=True,
        seed=1,
        timeSteps=9,
        requiredSamples=QUANTLIB_SAMPLES,
        nCalibrationSamples=QUANTLIB_SAMPLES // 4,
        polynomOrder=3,
    )
    option.setPricingEngine(engine)
    margin = NORMAL_QUANTILE * option.errorEstimate()
    return {"interval": [option.NPV() - margin, option.NPV() + margin]}


def solve_command(tol, cache=None):
    return report.command(f"solve max-call --dim {ASSETS} --tol {tol}", cache=cache)


def one_turn(importing):
    """A run of each, without the seconds that Python takes to start and to import its arrays."""
    with tempfile.TemporaryDirectory() as cache:
        ours = [solve_command(TOLERANCE, cache) for _ in ("cold", "warm")]
    theirs = report.fresh_process(HERE / "least_squares.py")
    return [
        *(run._replace(seconds=run.seconds - importing["jax"]) for run in ours),
        theirs._replace(seconds=theirs.seconds - importing["numpy"]),
    ]


def least_squares_runs():
    """By name, the runs of each peer."""
    importing = {module: report.seconds_to_import(module) for module in ("jax", "numpy")}
    cold, warm, numpy = zip(*(one_turn(importing) for _ in range(TURNS)), strict=True)
    with_dual = report.fresh_process(HERE / "least_squares.py", "--upper")
    return {
        "NumPy Longstaff-Schwartz: a lower bound": numpy,
        "jaxos, cold cache": cold,
        "jaxos, warm cache": warm,
        "the NumPy one, with an Andersen-Broadie upper bound": [
            with_dual._replace(seconds=with_dual.seconds - importing["numpy"])
        ],
        "QuantLib `MCAmericanBasketEngine`: a lower bound": [report.timed(quantlib_least_squares)],
    }


def error_of(run, optimum):
    return max(abs(end - optimum) for end in run.result["interval"])


def median_seconds(runs):
    return statistics.median(run.seconds for run in runs)


def least_squares_table():
    optimum = solve_command(TOLERANCE / 4).result["value"]
    runs = least_squares_runs()
    fastest_peer = [run.seconds for run in next(iter(runs.values()))]
    rows = []
    for name, turns in runs.items():
        interval = report.interval_text(*turns[0].result["interval"])
        seconds = [run.seconds for run in turns]
        sooner = report.ratio_text(fastest_peer, seconds) if name.startswith("jaxos") else ""
        error = f"{error_of(turns[0], optimum):.3f}"
        rows.append([name, interval, error, f"{median_seconds(turns):.1f}", sooner])
    return report.table(["", "95% interval", "error", "seconds", "times sooner than NumPy"], rows)


def tight_table():
    """Four times as tight, from a cold cache. The peer needs 16 times the paths, and runs once."""
    width = TOLERANCE / 4
    peer = report.fresh_process(HERE / "least_squares.py", "--width", width)
    peer_seconds = peer.seconds - report.seconds_to_import("numpy")
    ours = [solve_command(width) for _ in range(3)]
    seconds = median_seconds(ours) - report.seconds_to_import("jax")
    intervals = [report.interval_text(*run.result["interval"]) for run in (peer, ours[0])]
    rows = [
        ["NumPy Longstaff-Schwartz: a lower bound", intervals[0], f"{peer_seconds:.1f}", ""],
        ["jaxos, cold cache", intervals[1], f"{seconds:.1f}", f"{peer_seconds / seconds:.1f}"],
    ]
    return report.table(["", "95% interval", "seconds", "times sooner than NumPy"], rows)


def put_by_differences(size):
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 40), bermudan(1, 12))
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(lognormal(36, 0.06, 0, 0.2), size, size))
    return option.NPV()


def heston_by_differences(size):
    spot = ql.QuoteHandle(ql.SimpleQuote(10))
    model = ql.HestonModel(ql.HestonProcess(flat(0.1), flat(0), spot, 0.0625, 5, 0.16, 0.9, 0.1))
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 10), bermudan(0.25, 10))
    option.setPricingEngine(ql.FdHestonVanillaEngine(model, size // 2, size, size // 2))
    return option.NPV()


def max_call_by_differences(size):
    assets = [lognormal(100, 0.05, 0.1, 0.2) for _ in range(2)]
    option = ql.BasketOption(best_of(), bermudan(3, 9))
    option.setPricingEngine(ql.Fd2dBlackScholesVanillaEngine(*assets, 0.0, size, size, size // 2))
    return option.NPV()


def differences_row(name, problem, by_differences):
    """QuantLib gets the first grid that doubling moves by less than half of our width."""
    ours = report.warmed(functools.partial(jaxos.solve, jax.random.key(0), problem))
    low, high = ours.result.interval
    size = 25
    while abs(by_differences(2 * size) - by_differences(size)) > (high - low) / 2:
        size *= 2
    theirs = report.warmed(functools.partial(by_differences, size))
    our_cells = [
        report.interval_text(low, high),
        f"{ours.compile_seconds:.1f}",
        f"{ours.seconds:.2f}",
    ]
    return report.shown([name, *our_cells, f"{theirs.result:.5g}", size, f"{theirs.seconds:.2g}"])


def differences_table():
    rows = [
        differences_row("put, 12 dates", models.put(dates=12), put_by_differences),
        differences_row("Heston put, 10 dates", models.heston_put(), heston_by_differences),
        differences_row("max call, 2 assets", models.max_call(2), max_call_by_differences),
    ]
    return report.table(["", "jaxos", "compile, s", "run, s", "QuantLib", "nodes", "run, s"], rows)


TABLES = {
    "least-squares": least_squares_table,
    "tight": tight_table,
    "differences": differences_table,
}

if __name__ == "__main__":
    name = report.chosen_table(TABLES)
    report.publish("benchmarks/performance.md", TABLES[name](), name)
