"""The problems of kinds.py with the defaults on three keys, each in a process with a cold cache."""

import functools

import jax
import kinds
import report

import jaxos

SEEDS = range(3)


def kind_row(name, kind):
    source = f"{kinds.__file__}:problem"
    runs = [report.command("solve", source, "--kind", name, "--seed", seed) for seed in SEEDS]
    return report.shown([name, *report.over_keys(runs, kind.right), f"{100 * kind.aim:g}%"])


def by_kind():
    rows = [kind_row(name, kind) for name, kind in kinds.KINDS.items()]
    return report.table(["kind", *report.OVER_KEYS, "aim"], rows)


def gamma():
    put = kinds.option(spot=0.28, strike=0.5, rate=0.05, vol=1.7, years=8 / 365, steps=8)
    runs = [
        report.timed(functools.partial(jaxos.greeks, jax.random.key(seed), put, second=["spot"]))
        for seed in SEEDS
    ]
    found = ", ".join(str(run.result.second["spot"]) for run in runs)
    return (
        "The gamma of a put with 8 days, spot 0.28, strike 0.5 and vol 1.7 is 0.5427. "
        f"`greeks` gives {found}, in {runs[0].seconds:.0f} s with compilation."
    )


def timed_put(steps):
    put = kinds.option(steps=steps)
    return report.warmed(lambda: jaxos.solve(jax.random.key(0), put, rtol=1e-3), repeats=2)


def by_dates():
    few = timed_put(100)
    many = timed_put(1000)
    return (
        f"At `rtol=1e-3` and once compiled, the put takes {few.seconds:.2f} s with 100 dates and "
        f"{many.seconds:.2f} s with 1,000: {many.seconds / few.seconds:.1f} times as long. "
        f"They compile in {few.compile_seconds:.0f} s and {many.compile_seconds:.0f} s."
    )


if __name__ == "__main__":
    report.publish("benchmarks/results.md", "\n\n".join([by_kind(), gamma(), by_dates()]))
