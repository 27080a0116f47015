"""The time for ten times the assets, the paths and the dates, the cost by depth, and memory as the paths grow."""

import jax
import report

import jaxos

KEY = jax.random.key(0)
BASE = {"dim": 10, "dates": 9, "paths": 1}


def calls(dim, dates, paths):
    """The bound at depth 1 with a warm start and, for 9 dates, the plain L_2."""
    problem = jaxos.models.max_call(dim=dim, dates=dates)
    learned = jaxos.fit(KEY, problem, paths=1024, updates=20, inner=32)
    found = [lambda: jaxos.expand(KEY, problem, depth=1, paths=16384 * paths, warm_start=learned)]
    if dates == BASE["dates"]:
        found.append(
            lambda: jaxos.expand(KEY, problem, depth=2, paths=(1024, 16384 * paths), inner=64)
        )
    return found


def ratio(large, small):
    """The median of five ratios of times, with its range. The calls take turns, as the machine's speed drifts."""
    large()  # Compiles it.
    ratios = sorted(report.timed(large)[1] / report.timed(small)[1] for _ in range(5))
    return f"{ratios[2]:.1f} times ({ratios[0]:.1f} to {ratios[-1]:.1f})"


def tenfold():
    base = calls(**BASE)
    times = [report.warmed(call, repeats=2)[1:] for call in base]
    rows = [
        [
            "10 assets, 9 dates",
            *(f"{run:.2f} s (compile {compiling:.1f} s)" for run, compiling in times),
        ]
    ]
    for name, label in {"dim": "assets", "paths": "paths", "dates": "dates"}.items():
        grown = calls(**BASE | {name: 10 * BASE[name]})
        ratios = [ratio(large, small) for large, small in zip(grown, base, strict=False)]
        rows.append([f"10 times the {label}", *ratios, *[""] * (2 - len(ratios))])
    return report.table(
        ["max call", "depth 1, warm start, 16,384 paths", "plain L_2, 16,384 by 64 paths"], rows
    )


def by_depth():
    problem, rows = jaxos.models.max_call(dim=5), []
    for depth, paths in {1: 2**20, 2: 2**16, 3: 2**11, 4: 2**6}.items():
        sizes = {"depth": depth, "paths": [2] * (depth - 1) + [paths], "inner": 32}
        _, run, compiling = report.warmed(
            lambda sizes=sizes: jaxos.expand(KEY, problem, **sizes), repeats=1
        )
        rows.append([depth, f"{1e6 * run / paths:,.1f}", f"{compiling:.1f}"])
    return report.table(
        ["depth, with 5 assets and 32 inner paths", "µs for each outer path", "compile, s"], rows
    )


def memory():
    rows = []
    for paths in (10**5, 10**6):
        words = (
            "-m",
            "jaxos",
            "expand",
            "max-call",
            "--paths",
            paths,
            "--inner",
            64,
            "--json",
            "--quiet",
        )
        rows.append([f"{paths:,}", f"{report.fresh_process(*words)[2]:.2f}"])
    return report.table(["paths of `jaxos expand max-call`", "peak GB"], rows)


if __name__ == "__main__":
    report.publish("performance.md", "\n\n".join([tenfold(), by_depth(), memory()]))
