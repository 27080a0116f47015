"""Every ready model beside its exact or published value. Each row is a fresh `jaxos solve` with a cold cache.

Words on the command line pick the rows whose title holds one of them.
"""

import sys

import numpy as np
import report

MAX_CALLS = {
    2: (13.880, 13.910), 3: (18.673, 18.699), 5: (26.138, 26.174), 10: (38.300, 38.367), 20: (51.549, 51.803),
    50: (69.560, 69.945), 100: (83.357, 83.862), 200: (97.381, 97.889), 500: (116.210, 116.685),
}  # fmt: skip
FRACTIONAL = {
    0.05: (1.292, 1.294), 0.1: (1.048, 1.050), 0.2: (0.657, 0.659), 0.3: (0.368, 0.371), 0.4: (0.154, 0.158),
    0.45: (0.066, 0.075), 0.5: 0.0, 0.6: (0.115, 0.119), 0.7: (0.205, 0.208), 0.8: (0.276, 0.279), 1.0: 0.39495,
}  # fmt: skip
CONVERTIBLES = {(2, 0.6): (98.213, 98.263), (5, 0.6): (94.837, 94.894), (5, 0.1): (90.775, 90.828)}
PUTS = {(36, 0.2, 1): 4.47781, (40, 0.2, 1): 2.31407, (44, 0.2, 1): 1.10987, (36, 0.4, 2): 8.50678}


def vols(dim):
    return str(np.linspace(0.08, 0.4, dim).round(8).tolist()).replace(" ", "")


# Each row: its label, the model with its flags, the target, and the reference.
TABLES = {
    "Max call": [
        *(
            (f"{d} assets", f"max-call --dim {d}", "--rtol 0.0005", interval)
            for d, interval in MAX_CALLS.items()
        ),
        ("5, unequal", f"max-call --dim 5 --vol {vols(5)}", "--rtol 0.001", (37.940, 38.014)),
        *(
            (f"{d}, unequal", f"max-call --dim {d} --vol {vols(d)}", "--rtol 0.001", None)
            for d in (20, 100)
        ),
        (
            "20, no features",
            f"{report.ROOT}/experiments/examples/plain_max_call.py:problem",
            "--rtol 0.001",
            MAX_CALLS[20],
        ),
    ],
    "Fractional Brownian motion": [
        (f"Hurst {h}", f"fractional-brownian --hurst {h}", "--tol 0.0015", value)
        for h, value in FRACTIONAL.items()
    ],
    "Barrier convertible": [
        (
            f"{d} assets, correlation {c}",
            f"barrier-convertible --dim {d} --correlation {c}",
            "--tol 0.03",
            interval,
        )
        for (d, c), interval in CONVERTIBLES.items()
    ],
    "One asset": [
        *(
            (
                f"put: spot {s}, vol {v}, {y} y",
                f"put --spot {s} --vol {v} --maturity {y} --dates {50 * y}",
                "--rtol 0.001",
                x,
            )
            for (s, v, y), x in PUTS.items()
        ),
        *(
            (f"Heston put: spot {s}", f"heston-put --spot {s}", "--tol 0.0002", x)
            for s, x in {9: 1.10281, 10: 0.517164, 11: 0.212359}.items()
        ),
        ("rough Bergomi put", "rough-bergomi-put", "--tol 0.05", (13.184, 13.760)),
    ],
    "Other options": [
        *(
            (f"geometric put: {d} assets", f"geometric-put --dim {d}", "--rtol 0.001", x)
            for d, x in {10: 2.9298, 40: 2.5231}.items()
        ),
        ("basket put", "basket-put", "--rtol 0.001", None),
        ("Asian call", "asian-call", "--rtol 0.001", None),
        (
            "max call: 4 assets, barrier 170",
            "max-call --dim 4 --barrier 170 --dividend 0 --dates 54",
            "--rtol 0.005",
            None,
        ),
    ],
    "Classic problems": [
        ("secretary", "secretary", "--rtol 0.001", 0.3710428),
        ("54 uniform draws", "iid-uniform", "--rtol 0.001", 0.966584),
        ("the same, discount 0.99", "iid-uniform --discount 0.99", "--rtol 0.001", 0.876328),
        ("binomial put", "binomial-put", "--rtol 0.001", 4.470402),
        ("quickest detection", "quickest-detection", "--tol 0.006", 0.41609),
    ],
}


def solved(label, model, target, reference):
    result, seconds, peak = report.fresh_process(
        "-m", "jaxos", "solve", *model.split(), *target.split(), "--json", "--quiet"
    )
    low, high = result["interval"]
    digits, shown, ratio, agrees = max(1 - int(np.floor(np.log10(high - low))), 3), "", "", None
    if isinstance(reference, tuple):
        shown, ratio = (
            "[{:.3f}, {:.3f}]".format(*reference),
            f"{(high - low) / (reference[1] - reference[0]):.2f}",
        )
        agrees = low <= reference[1] and reference[0] <= high
    elif reference is not None:
        shown, agrees = f"{reference}", low <= reference <= high
    interval, verdict = (
        f"[{low:.{digits}f}, {high:.{digits}f}]",
        {None: "", True: "yes", False: "**no**"}[agrees],
    )
    target = f"`{target}`" + ("" if result["converged"] else ", missed")
    row = [
        label,
        target,
        interval,
        f"{high - low:.2g}",
        shown,
        verdict,
        ratio,
        f"{seconds:.0f}",
        f"{peak:.1f}",
    ]
    print(*row, file=sys.stderr)
    return row, agrees


def main():
    wanted, sections, verdicts = [word for word in sys.argv[1:] if word != "--write"], [], []
    header = [
        "",
        "target",
        "jaxos",
        "width",
        "reference",
        "agree",
        "ratio of widths",
        "seconds",
        "GB",
    ]
    for title, cases in TABLES.items():
        if not wanted or any(word.lower() in title.lower() for word in wanted):
            rows, agreements = zip(*(solved(*case) for case in cases), strict=True)
            sections.append(f"## {title}\n\n{report.table(header, rows)}")
            verdicts += [agrees for agrees in agreements if agrees is not None]
    report.publish(
        "results.md",
        "\n\n".join([*sections, f"{sum(verdicts)} of the {len(verdicts)} references agree."]),
    )


if __name__ == "__main__":
    main()
