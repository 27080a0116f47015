"""The time for ten times the assets, paths and dates, the cost by depth, and memory by paths."""

import functools

import jax
import report

import jaxos

KEY = jax.random.key(0)
ASSETS = 10
DATES = 9
PATHS = 16384
PATHS_BY_DEPTH = {1: 2**20, 2: 2**16, 3: 2**11, 4: 2**6}


def first_bound(assets=ASSETS, dates=DATES, paths=PATHS):
    """A call that gives the bound at depth 1, with a warm start."""
    problem = jaxos.models.max_call(dim=assets, dates=dates)
    fit = jaxos.fit(KEY, problem, paths=1024, updates=20, inner=32)
    return functools.partial(jaxos.expand, KEY, problem, depth=1, paths=paths, warm_start=fit)


def second_term(assets=ASSETS, paths=PATHS):
    """A call that gives the plain L_2."""
    problem = jaxos.models.max_call(dim=assets, dates=DATES)
    return functools.partial(jaxos.expand, KEY, problem, depth=2, paths=(1024, paths), inner=64)


def run_and_compile(call):
    run = report.warmed(call, repeats=2)
    return f"{run.seconds:.2f} s (compile {run.compile_seconds:.1f} s)"


def ratio(large, small):
    """The median of five ratios of times. The calls take turns, as the machine's speed drifts."""
    large()  # Compiles it.
    ratios = sorted(report.timed(large).seconds / report.timed(small).seconds for _ in range(5))
    return f"{ratios[2]:.1f} times ({ratios[0]:.1f} to {ratios[-1]:.1f})"


def tenfold():
    bound = first_bound()
    term = second_term()
    rows = [[f"{ASSETS} assets, {DATES} dates", run_and_compile(bound), run_and_compile(term)]]
    for name, size in {"assets": ASSETS, "paths": PATHS}.items():
        grown = {name: 10 * size}
        ratios = [ratio(first_bound(**grown), bound), ratio(second_term(**grown), term)]
        rows.append([f"10 times the {name}", *ratios])
    rows.append(["10 times the dates", ratio(first_bound(dates=10 * DATES), bound), ""])
    header = ["max call", "depth 1, warm start, 16,384 paths", "plain L_2, 16,384 by 64 paths"]
    return report.table(header, rows)


def by_depth():
    problem = jaxos.models.max_call(dim=5)
    rows = []
    for depth, paths in PATHS_BY_DEPTH.items():
        by_term = [2] * (depth - 1) + [paths]  # Only the deepest term does real work.
        call = functools.partial(jaxos.expand, KEY, problem, depth=depth, paths=by_term, inner=32)
        run = report.warmed(call, repeats=1)
        rows.append([depth, f"{1e6 * run.seconds / paths:,.1f}", f"{run.compile_seconds:.1f}"])
    header = ["depth, with 5 assets and 32 inner paths", "µs for each outer path", "compile, s"]
    return report.table(header, rows)


def memory():
    rows = []
    for paths in (10**5, 10**6):
        run = report.command(f"expand max-call --paths {paths} --inner 64")
        rows.append([f"{paths:,}", f"{run.peak_gb:.2f}"])
    return report.table(["paths of `jaxos expand max-call`", "peak GB"], rows)


if __name__ == "__main__":
    report.publish("benchmarks/performance.md", "\n\n".join([tenfold(), by_depth(), memory()]))
