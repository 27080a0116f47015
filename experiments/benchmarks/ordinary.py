"""Ordinary problems with the defaults, on three keys. Each run is a whole process with a cold cache."""

import sys

import jax
import kinds
import report

import jaxos

SEEDS = range(3)


def command(*words):
    return [
        report.fresh_process("-m", "jaxos", "solve", *words, "--seed", seed, "--json", "--quiet")
        for seed in SEEDS
    ]


def span(values, form):
    low, high = (format(value, form) for value in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


def kind(name):
    _, right, asked = kinds.KINDS[name]
    runs = command(f"{kinds.__file__}:problem", "--kind", name)
    widths = [
        100 * (result["interval"][1] - result["interval"][0]) / result["value"]
        for result, _, _ in runs
    ]
    held = (
        ""
        if right is None
        else sum(report.verdict(result, right)[3] == "yes" for result, _, _ in runs)
    )
    row = [
        name,
        report.verdict(runs[0][0], right)[0],
        right or "",
        held,
        f"{span(widths, '.2g')}%",
        f"{100 * asked:g}%",
    ]
    print(*row, file=sys.stderr)
    return [*row, span([seconds for _, seconds, _ in runs], ".0f")]


def gamma():
    problem = kinds.option(0.28, 0.5, 0.05, 0, 1.7, 8 / 365, 8)
    runs = [
        report.timed(lambda seed=seed: jaxos.greeks(jax.random.key(seed), problem, second=["spot"]))
        for seed in SEEDS
    ]
    found = ", ".join(str(result.second["spot"]) for result, _ in runs)
    return (
        "The gamma of a put with 8 days, spot 0.28, strike 0.5 and vol 1.7 is 0.5427. "
        f"`greeks` gives {found}, in {runs[0][1]:.0f} s with compilation."
    )


def by_dates():
    problems = [kinds.option(steps=steps) for steps in (100, 1000)]
    few, many = (
        report.warmed(lambda p=p: jaxos.solve(jax.random.key(0), p, rtol=1e-3), 2) for p in problems
    )
    return (
        f"At `rtol=1e-3` and once compiled, the put takes {few[1]:.2f} s with 100 dates and {many[1]:.2f} s with "
        f"1,000: {many[1] / few[1]:.1f} times as long. They compile in {few[2]:.0f} s and {many[2]:.0f} s."
    )


if __name__ == "__main__":
    header = [
        "kind",
        "first key's interval",
        "right value",
        "held, of 3",
        "width",
        "aim",
        "seconds",
    ]
    report.publish(
        "results.md",
        "\n\n".join([report.table(header, list(map(kind, kinds.KINDS))), gamma(), by_dates()]),
    )
