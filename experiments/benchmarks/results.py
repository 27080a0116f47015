"""Every ready model beside its exact or published value.

Each row is a fresh `jaxos solve` with a cold cache. Words on the command line pick the tables whose
title holds one of them.
"""

import sys
from typing import NamedTuple

import numpy as np
import report

# A reference is an exact value, or a published interval. The manual gives the sources.
MAX_CALLS = {  # By assets.
    2: (13.880, 13.910),
    3: (18.673, 18.699),
    5: (26.138, 26.174),
    10: (38.300, 38.367),
    20: (51.549, 51.803),
    50: (69.560, 69.945),
    100: (83.357, 83.862),
    200: (97.381, 97.889),
    500: (116.210, 116.685),
}
UNEQUAL_MAX_CALLS = {5: (37.940, 38.014), 20: None, 100: None}
FRACTIONAL = {  # By Hurst exponent.
    0.05: (1.292, 1.294),
    0.1: (1.048, 1.050),
    0.2: (0.657, 0.659),
    0.3: (0.368, 0.371),
    0.4: (0.154, 0.158),
    0.45: (0.066, 0.075),
    0.5: 0.0,
    0.6: (0.115, 0.119),
    0.7: (0.205, 0.208),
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
    (40, 0.2, 1): 2.31407,
    (44, 0.2, 1): 1.10987,
    (36, 0.4, 2): 8.50678,
}
HESTON_PUTS = {9: 1.10281, 10: 0.517164, 11: 0.212359}  # By spot.
GEOMETRIC_PUTS = {10: 2.9298, 40: 2.5231}  # By assets.

HEADER = ["", "target", "jaxos", "width", "reference", "agree", "ratio of widths", "seconds", "GB"]


class Case(NamedTuple):
    label: str
    model: str  # With its flags.
    reference: float | tuple[float, float] | None = None
    target: str = "--rtol 0.001"


class Comparison(NamedTuple):
    reference: str = ""
    agrees: bool | None = None
    ratio_of_widths: str = ""


def max_calls():
    for dim, reference in MAX_CALLS.items():
        yield Case(f"{dim} assets", f"max-call --dim {dim}", reference, "--rtol 0.0005")
    for dim, reference in UNEQUAL_MAX_CALLS.items():
        vols = ",".join(map(str, np.linspace(0.08, 0.4, dim).round(8)))
        yield Case(f"{dim}, unequal", f"max-call --dim {dim} --vol [{vols}]", reference)
    yield Case("20, no features", "experiments/examples/plain_max_call.py:problem", MAX_CALLS[20])


def fractional_brownian():
    for hurst, reference in FRACTIONAL.items():
        model = f"fractional-brownian --hurst {hurst}"
        yield Case(f"Hurst {hurst}", model, reference, "--tol 0.0015")


def convertibles():
    for (dim, correlation), reference in CONVERTIBLES.items():
        model = f"barrier-convertible --dim {dim} --correlation {correlation}"
        yield Case(f"{dim} assets, correlation {correlation}", model, reference, "--tol 0.03")


def one_asset():
    for (spot, vol, years), reference in PUTS.items():
        model = f"put --spot {spot} --vol {vol} --maturity {years} --dates {50 * years}"
        yield Case(f"put: spot {spot}, vol {vol}, {years} y", model, reference)
    for spot, reference in HESTON_PUTS.items():
        model = f"heston-put --spot {spot}"
        yield Case(f"Heston put: spot {spot}", model, reference, "--tol 0.0002")
    yield Case("rough Bergomi put", "rough-bergomi-put", (13.184, 13.760), "--tol 0.05")


def other_options():
    for dim, reference in GEOMETRIC_PUTS.items():
        yield Case(f"geometric put: {dim} assets", f"geometric-put --dim {dim}", reference)
    yield Case("basket put", "basket-put")
    yield Case("Asian call", "asian-call")
    model = "max-call --dim 4 --barrier 170 --dividend 0 --dates 54"
    yield Case("max call: 4 assets, barrier 170", model, target="--rtol 0.005")


def classics():
    yield Case("secretary", "secretary", 0.3710428)
    yield Case("54 uniform draws", "iid-uniform", 0.966584)
    yield Case("the same, discount 0.99", "iid-uniform --discount 0.99", 0.876328)
    yield Case("binomial put", "binomial-put", 4.470402)
    yield Case("quickest detection", "quickest-detection", 0.41609, "--tol 0.006")


TABLES = {
    "Max call": max_calls,
    "Fractional Brownian motion": fractional_brownian,
    "Barrier convertible": convertibles,
    "One asset": one_asset,
    "Other options": other_options,
    "Classic problems": classics,
}


def compare(low, high, reference):
    match reference:
        case None:
            return Comparison()
        case (their_low, their_high):
            return Comparison(
                reference=f"[{their_low:.3f}, {their_high:.3f}]",
                agrees=low <= their_high and their_low <= high,
                ratio_of_widths=f"{(high - low) / (their_high - their_low):.2f}",
            )
        case exact:
            return Comparison(reference=str(exact), agrees=low <= exact <= high)


def solve(case):
    """The row for `case`, and whether it agrees with its reference, or None if it has none."""
    run = report.command(f"solve {case.model} {case.target}", folder=report.ROOT)
    low, high = run.result["interval"]
    comparison = compare(low, high, case.reference)
    row = [
        case.label,
        f"`{case.target}`" if run.result["converged"] else f"`{case.target}`, missed",
        report.interval_text(low, high),
        f"{high - low:.2g}",
        comparison.reference,
        "" if comparison.agrees is None else report.yes_or_no(comparison.agrees),
        comparison.ratio_of_widths,
        f"{run.seconds:.0f}",
        f"{run.peak_gb:.1f}",
    ]
    return report.shown(row), comparison.agrees


def main():
    wanted = [word.lower() for word in sys.argv[1:] if word != "--write"]
    sections = []
    verdicts = []
    for title, cases in TABLES.items():
        if wanted and not any(word in title.lower() for word in wanted):
            continue
        rows, agreements = zip(*map(solve, cases()), strict=True)
        sections.append(f"## {title}\n\n{report.table(HEADER, rows)}")
        verdicts += [agrees for agrees in agreements if agrees is not None]
    summary = f"{sum(verdicts)} of the {len(verdicts)} references agree."
    report.publish("benchmarks/results.md", "\n\n".join([*sections, summary]))


if __name__ == "__main__":
    main()
