"""Widths and times on problems of every kind: `python suite.py [COMMIT] [--only NAME ...]`.

Each row runs in a fresh process with a cold cache, first at that commit and then in the checkout.
It needs the git history, and writes nothing to the manual.
"""

import argparse
import contextlib
import json
import math
import statistics
from pathlib import Path

import report
import waiting


def calls():
    """For each row, a function of a key. JAX is imported here, and so only by the row's process."""
    import kinds
    import numpy as np
    import workloads

    import jaxos
    from jaxos import models

    def solving(make, **options):
        return lambda key: jaxos.solve(key, make(), **options)

    def greeks(make, *first):
        return lambda key: jaxos.greeks(key, make(), first=first)

    def american(**terms):
        return lambda key: jaxos.continuous(key, lambda steps: models.put(dates=steps, **terms))

    strikes = {"strike": np.linspace(32.0, 48.0, 32)}
    return {
        "put": solving(models.put),
        "swaption": solving(models.swaption),
        "max-call-2": solving(lambda: models.max_call(2)),
        "max-call-5": solving(models.max_call),
        "max-call-100": solving(lambda: models.max_call(100)),
        "max-call-tight": solving(models.max_call, tol=0.005),
        "basket": solving(models.basket_put),
        "heston": solving(models.heston_put),
        "asian": solving(models.asian_call),
        "barrier": solving(models.barrier_option),
        "merton": solving(models.merton_put),
        "far-put": solving(lambda: kinds.option(spot=80.0)),
        "libor": solving(models.libor_swaption),
        "secretary": solving(models.secretary),
        "swing": solving(models.swing),
        "storage": solving(models.storage),
        "convertible": solving(lambda: models.convertible_bond(call_start=2)),
        "perpetual": solving(models.perpetual_put),
        "ab-test": solving(workloads.ab_test),
        "ab-test-large": solving(lambda: workloads.ab_test(500, 1e5, 0.3, (5, 95))),
        "job-search": solving(workloads.job_search),
        "wald": solving(workloads.wald),
        "parisian": solving(workloads.parisian),
        "battery": solving(workloads.battery),
        "battery-year": solving(lambda: workloads.battery(8760)),
        "daily-store": solving(workloads.daily_store),
        "gas-store": solving(workloads.gas_store),
        "worst-of": solving(workloads.worst_of),
        "recurrent": solving(workloads.recurrent),
        "gas-greeks": greeks(workloads.gas_store, "curve"),
        "worst-of-greeks": greeks(workloads.worst_of, "spot", "vol"),
        "put-greeks": greeks(models.put, "spot", "vol"),
        "book": lambda key: jaxos.solve_many(key, models.put(), strikes),
        "american": american(),
        "american-short": american(spot=40, strike=35, rate=0.0488, maturity=30 / 360),
        "gittins": lambda key: jaxos.gittins(key, models.bernoulli_arm()),
    }


def figures(result):
    """The relative width of a result, or the relative error of its derivatives."""
    import numpy as np

    if hasattr(result, "first"):
        slopes = [slope for slope in result.first.values() if slope is not None]
        errors = np.hstack([slope.stderr for slope in slopes])
        sizes = np.hstack([slope.mean for slope in slopes])
        return {"width": float(np.linalg.norm(errors) / np.linalg.norm(sizes)), "met": True}
    cases = result if isinstance(result, tuple) else [result]
    return {
        "width": max(np.ptp(case.interval) / abs(case.value) for case in cases),
        "met": all(case.converged for case in cases),
        "interval": cases[0].interval,
    }


def run_here(name, seed):
    import jax

    call = calls()[name]
    result, seconds = report.timed(lambda: call(jax.random.key(seed)))
    print(json.dumps({"seconds": seconds, **figures(result)}))


def run_in(folder, name, seed):
    """The row `name`, with the package in `folder`."""
    code = f"import sys; sys.path.append({str(Path(__file__).parent)!r}); import suite; "
    process = report.fresh_process("-c", f"{code}suite.run_here({name!r}, {seed})", folder=folder)
    return {**process.result, "peak_gb": process.peak_gb}


def cells(run):
    missed = "" if run["met"] else ", missed"
    return [f"{run['seconds']:.1f}", f"{run['width']:.3%}{missed}", f"{run['peak_gb']:.1f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?")
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    commits = [options.commit, None] if options.commit else [None]
    with contextlib.ExitStack() as stack:
        folders = [stack.enter_context(waiting.installed(commit)) for commit in commits]
        rows, ratios = [], []
        for name in options.only or calls():
            runs = [run_in(folder, name, options.seed) for folder in folders]
            ratios.append(runs[0]["seconds"] / runs[-1]["seconds"])
            shown = [cell for run in runs for cell in cells(run)]
            rows.append(report.shown([name, *shown, f"{ratios[-1]:.2f}"]))
    header = ["seconds", "width", "GB"] * len(folders)
    print(report.table(["", *header, "times sooner"], rows))
    mean = math.exp(statistics.mean(map(math.log, ratios)))
    print(f"\nIn geometric mean, {mean:.2f} times sooner.")


if __name__ == "__main__":
    main()
