"""The gas store beside EDF's StOpt, at equal error. It needs `pip install pystopt`."""

import argparse
import json
from pathlib import Path

import report

HERE = Path(__file__).parent
PATHS = 16_000  # That StOpt fits on,
FRESH_PATHS = 80_000  # and that its rule then follows.


def solve_here(options):
    import jax
    import workloads

    import jaxos

    options = json.loads(options)
    if "terms" in options:
        options["method"] = jaxos.methods.Chebyshev(terms=options.pop("terms"))
    key = jax.random.key(options.pop("seed", 0))
    solution, seconds = report.timed(lambda: jaxos.solve(key, workloads.gas_store(), **options))
    print(json.dumps({"interval": solution.interval, "seconds": seconds}))


def with_jaxos(**options):
    """From a cold cache."""
    return report.fresh_process(__file__, "--solve", json.dumps(options)).result


def with_stopt():
    run = report.fresh_process(HERE / "stopt_store.py", PATHS, FRESH_PATHS).result
    margin = 1.96 * run["stderr"]
    interval = (run["mean"] - margin, run["mean"] + margin)
    return {"interval": interval, "seconds": run["fit"] + run["follow"]}


def main():
    optimum = sum(with_jaxos(terms=512, seed=1)["interval"]) / 2

    def error(run):
        return max(abs(end - optimum) for end in run["interval"])

    peer = with_stopt()
    runs = {
        "StOpt: a lower bound": peer,
        "jaxos, with StOpt's error as `tol` and 64 terms": with_jaxos(tol=error(peer), terms=64),
        "jaxos, by default": with_jaxos(),
    }
    rows = [
        [
            name,
            report.interval_text(*run["interval"]),
            f"{error(run):.2f}",
            f"{run['seconds']:.1f}",
            "" if run is peer else report.ratio_text([peer["seconds"]], [run["seconds"]]),
        ]
        for name, run in runs.items()
    ]
    header = ["", "95% interval", "error", "seconds", "times sooner than StOpt"]
    report.publish("benchmarks/performance.md", report.table(header, rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the table in the manual")
    parser.add_argument("--solve", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.solve:
        solve_here(given.solve)
    else:
        main()
