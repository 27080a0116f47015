"""Prices beside exact or published values. Each row is a `jaxos` command with a cold cache."""

import shlex
from typing import NamedTuple

import factors
import kinds
import numpy as np
import report

HERE = "experiments/benchmarks"

# A reference is an exact value, or a published interval. The manual gives the sources.
MAX_CALLS = {  # By assets.
    2: (13.880, 13.910),
    3: (18.673, 18.699),
    5: (26.138, 26.174),
    10: (38.300, 38.367),
    20: (51.549, 51.803),
    50: (69.560, 69.945),
    100: (83.357, 83.862),
    500: (116.210, 116.685),
}
FRACTIONAL = {  # By Hurst exponent.
    0.05: (1.292, 1.294),
    0.3: (0.368, 0.371),
    0.5: 0.0,
    0.8: (0.276, 0.279),
    1.0: 0.39495,
}
CONVERTIBLES = {  # By assets and correlation.
    (2, 0.6): (98.213, 98.263),
    (5, 0.6): (94.837, 94.894),
    (5, 0.1): (90.775, 90.828),
}
PUTS = {  # By spot, vol and years.
    (36, 0.2, 1): 4.47781,
    (44, 0.2, 1): 1.10987,
    (36, 0.4, 2): 8.50678,
}
HESTON_PUTS = {10: 0.517164, 11: 0.212359}  # By spot.
GEOMETRIC_PUTS = {10: 2.9298, 40: 2.5231}  # By assets.

HEADER = ["", "target", "jaxos", "width", "reference", "agree", "seconds", "GB"]


class Case(NamedTuple):
    label: str
    model: str  # With its flags.
    reference: float | tuple[float, float]
    target: str = "--rtol 0.001"
    command: str = "solve"


def max_calls():
    for dim, reference in MAX_CALLS.items():
        yield Case(f"{dim} assets", f"max-call --dim {dim}", reference, "--rtol 0.0005")
    vols = ",".join(map(str, np.linspace(0.08, 0.4, 5).round(8)))
    yield Case("5, unequal", f"max-call --dim 5 --vol [{vols}]", (37.940, 38.014))
    yield Case("20, no features", "experiments/examples/plain_max_call.py:problem", MAX_CALLS[20])


def fractional_brownian():
    for hurst, reference in FRACTIONAL.items():
        model = f"fractional-brownian --hurst {hurst}"
        yield Case(f"Hurst {hurst}", model, reference, "--tol 0.0015")


def several_assets():
    for (dim, correlation), reference in CONVERTIBLES.items():
        label = f"barrier convertible: {dim} assets, correlation {correlation}"
        model = f"barrier-convertible --dim {dim} --correlation {correlation}"
        yield Case(label, model, reference, "--tol 0.03")
    for dim, reference in GEOMETRIC_PUTS.items():
        yield Case(f"geometric put: {dim} assets", f"geometric-put --dim {dim}", reference)


def one_asset():
    for (spot, vol, years), reference in PUTS.items():
        model = f"put --spot {spot} --vol {vol} --maturity {years} --dates {50 * years}"
        yield Case(f"put: spot {spot}, vol {vol}, {years} y", model, reference)
    model = "put --spot 100 --strike 100 --rate 0.05 --vol 1:0.1,2:0.3 --maturity 2 --dates 24"
    yield Case("put: vol 0.1, then 0.3", model, 8.18753)
    model = "put --rate -0.012 --dividend -0.04 --vol 0.1 --maturity 5"
    yield Case("put with two boundaries", model, 4.2497)
    yield Case("down-and-out put", "barrier-option", 2.356)
    yield Case("Merton put", "merton-put", 3.23602)
    for spot, reference in HESTON_PUTS.items():
        model = f"heston-put --spot {spot}"
        yield Case(f"Heston put: spot {spot}", model, reference, "--tol 0.0002")
    model = "heston-put --dates 3 --substeps 7 --dividend 0.02 --cash-dividends [(0.125,0.5)]"
    yield Case("Heston put with a yield and a cash dividend", model, 0.79141)
    yield Case("rough Bergomi put", "rough-bergomi-put", (13.184, 13.760), "--tol 0.05")


def american():
    yield Case("put: spot 36, vol 0.2, 1 y", "put --continuous", 4.4866744)
    model = (
        "barrier-option --continuous --kind 'down-and-out call' --barrier 90 --dividend 0 "
        f"--maturity {182 / 365}"
    )
    yield Case("call at 100, out at 90", model, 7.8586546, "--rtol 0.003")
    yield Case("Merton put", "merton-put --continuous", 3.24124)
    yield Case("Heston put: spot 9", "heston-put --continuous --spot 9", 1.107621)


def rates_and_bonds():
    yield Case("swaption at the money", "swaption", 2.43181)
    model = "swaption --strike 0 --rate -0.005 --reversion 0.03 --vol 0.008 --start 2 --end 10"
    yield Case("swaption with negative rates", model, 3.05511)
    yield Case("callable bond", "callable-bond", 95.71665)
    model = (
        "callable-bond --end 6 --calls [2,3,4,5] --price [102,101,100,100] "
        "--puts [2,4] --put-price [98,99]"
    )
    yield Case("bond with calls and puts", model, 99.35803)
    model = (
        "convertible-bond --coupon [4,4,4,4,0] --dividend 0 --per-year 1 --dates 5 "
        "--calls [2,3,4] --call-price [115,112,110] --puts [3] --put-price [105]"
    )
    yield Case("convertible with calls and a put", model, 118.07501)


def decisions():
    yield Case("swing: 5 rights in 100 steps", "swing", 13.42668)
    model = "swing --rights 10 --steps 50 --strike 1 --wait 4"
    yield Case("swing: 10 rights in 50 steps, 4 apart", model, 6.7495)
    yield Case("swing: 10 rights in 1,000 steps", "swing --rights 10 --steps 1000", 37.39718)
    yield Case("put: 3 rights in 12 dates", "put --dates 12 --rights 3", 13.0623)
    yield Case("storage", "storage", 99.2046)
    yield Case("power plant", "power-plant", 43.6017)
    yield Case("cancellable put", f"{HERE}/games.py:game_put --dates 50", 4.06123)
    yield Case("the same on a mean of 10 assets", f"{HERE}/games.py:on_many_assets", 2.61805)


def infinite_horizon():
    yield Case("perpetual put", "perpetual-put", 23.1638)
    yield Case("abandoning a project", f"{HERE}/endless.py:abandoning", 7.52481)
    yield Case("index of a Bernoulli arm", "bernoulli-arm", 0.70289, "--tol 0.001", "gittins")
    yield Case("index of a normal arm", "normal-arm", 0.9956, "--tol 0.001", "gittins")


def classics():
    yield Case("secretary", "secretary", 0.3710428)
    yield Case("54 uniform draws", "iid-uniform", 0.966584)
    yield Case("binomial put", "binomial-put", 4.470402)
    yield Case("quickest detection", "quickest-detection", 0.41609, "--tol 0.006")


def with_no_features():
    for name, (_, value) in kinds.CASES.items():
        if value is not None:
            yield Case(name, f"{HERE}/kinds.py:problem --kind {shlex.quote(name)}", value)
    for name, (make, value) in factors.CASES.items():
        if value is not None:
            yield Case(name, f"{HERE}/factors.py:{make.__name__}", value)


TABLES = {
    "max-call": max_calls,
    "fractional": fractional_brownian,
    "several-assets": several_assets,
    "one-asset": one_asset,
    "american": american,
    "rates": rates_and_bonds,
    "decisions": decisions,
    "endless": infinite_horizon,
    "classics": classics,
    "no-features": with_no_features,
}


def beside_reference(low, high, reference):
    """The cells for the reference, and for whether the interval meets it."""
    match reference:
        case (their_low, their_high):
            text = f"[{their_low:.3f}, {their_high:.3f}]"
            return [text, report.yes_or_no(low <= their_high and their_low <= high)]
        case exact:
            return [exact, report.yes_or_no(low <= exact <= high)]


def row(case):
    run = report.command(f"{case.command} {case.model} {case.target}")
    low, high = run.result["interval"]
    return [
        case.label,
        f"`{case.target}`" if run.result["converged"] else f"`{case.target}`, missed",
        report.interval_text(low, high),
        f"{high - low:.2g}",
        *beside_reference(low, high, case.reference),
        f"{run.seconds:.0f}",
        f"{run.peak_gb:.1f}",
    ]


if __name__ == "__main__":
    name = report.chosen_table(TABLES)
    rows = [report.shown(row(case)) for case in TABLES[name]()]
    report.publish("benchmarks/results.md", report.table(HEADER, rows), name)
