"""Where users wait, beside the first release: whole commands, and books of puts. It needs the git history."""

import compileall
import json
import shutil
import statistics
import subprocess
import sys
import tempfile
import time

import numpy as np
import report

RELEASE, TURNS = "9f70bb6", 7
COMMANDS = {
    "`solve max-call --dim 5 --tol 0.02`": "max-call --dim 5 --tol 0.02",
    "the README's put": "put",
}
BOOK = {
    "strike": np.repeat([32.0, 36, 38, 40, 42, 44], 4),
    "vol": np.tile([0.2, 0.25, 0.3, 0.4], 6),
}


def seconds(*words):
    started = time.perf_counter()
    subprocess.run([sys.executable, *words], check=True, stdout=subprocess.DEVNULL, cwd=report.ROOT)
    return time.perf_counter() - started


def commands(released, present):
    """The two versions take turns, as the machine's speed drifts."""
    rows = []
    for name, command in COMMANDS.items():
        times = np.zeros((TURNS, 2, 2))
        for turn, version in np.ndindex(TURNS, 2):
            with tempfile.TemporaryDirectory() as cache:
                words, folder = (
                    ("-m", "jaxos", "solve", *command.split(), "--json", "--quiet"),
                    (released, present)[version],
                )
                times[turn, version] = [
                    report.fresh_process(*words, cache=cache, folder=folder)[1] for _ in range(2)
                ]
        for state, (old, new) in zip(("cold", "warm"), times.T, strict=True):
            ratios = "{:.2f} ({:.2f} to {:.2f})".format(*np.quantile(old / new, [0.5, 0, 1]))
            rows.append([name, state, f"{np.median(old):.1f}", f"{np.median(new):.1f}", ratios])
    helping, importing = (
        statistics.median(seconds(*words) for _ in range(5))
        for words in (("-m", "jaxos", "--help"), ("-c", "import jax"))
    )
    return (
        report.table(["whole process", "cache", "first release, s", "now, s", "times sooner"], rows)
        + f"\n\nThese are medians of {TURNS} turns, with the range of the ratio. "
        f"`jaxos --help` takes {helping:.2f} s, and `import jax` {importing:.2f} s."
    )


def loop():
    """Run in a folder, with the jaxos that is there."""
    sys.path.insert(0, "")
    import jax

    import jaxos

    def one(strike, vol):
        return jaxos.solve(
            jax.random.key(0), jaxos.models.put(strike=strike, vol=vol), rtol=1e-3, confidence=0.95
        )

    one(BOOK["strike"][0], BOOK["vol"][0])
    with report.compiling() as programs:
        total = report.timed(lambda: list(map(one, *BOOK.values())))[1]
    return total - sum(programs)


def books(released):
    import jax

    import jaxos

    sys.path.insert(0, str(report.ROOT / "tests"))
    from grids import lognormal, put_by_steps

    def many(cases):
        return jaxos.solve_many(jax.random.key(0), jaxos.models.put(), cases, rtol=1e-3)

    old, new = (
        report.fresh_process(__file__, "loop", folder=folder)[0]
        for folder in (released, report.ROOT)
    )
    book, first = report.timed(lambda: many(BOOK))
    # The short runs lie on both sides of the long one, so that all see the same drift in speed.
    times = [
        report.timed(lambda n=n: many({name: np.tile(column, n) for name, column in BOOK.items()}))[
            1
        ]
        for n in (1, 1, 1, 10, 1, 1, 1)
    ]
    tenfold = times.pop(3)
    together = statistics.mean(times)
    rights = [
        put_by_steps(36, strike, [lognormal(0.06, vol, 0.02)] * 50, 1e-4)
        for strike, vol in zip(*BOOK.values(), strict=True)
    ]
    held = sum(
        s.converged and s.interval[0] <= right <= s.interval[1]
        for s, right in zip(book, rights, strict=True)
    )
    totals = {
        "a loop of `solve`, first release": old,
        "a loop of `solve`": new,
        "`solve_many`": together,
    }
    totals["`solve_many`, 240 cases"] = tenfold
    rows = [[name, f"{total:.1f}", f"{total / together:.1f}"] for name, total in totals.items()]
    return (
        report.table(
            ["24 puts at `rtol=1e-3`, compiled", "seconds", "times those of `solve_many`"], rows
        )
        + f"\n\n`solve_many` compiled in {first - together:.0f} s. "
        f"{held} of its 24 intervals converged and hold the value from a grid."
    )


if __name__ == "__main__":
    if sys.argv[1:] == ["loop"]:
        print(json.dumps(loop()))
    else:
        with tempfile.TemporaryDirectory() as old, tempfile.TemporaryDirectory() as new:
            subprocess.run(
                f"git archive {RELEASE} | tar -x -C {old}", shell=True, check=True, cwd=report.ROOT
            )
            shutil.copytree(report.ROOT / "jaxos", f"{new}/jaxos")
            for folder in (old, new):
                compileall.compile_dir(f"{folder}/jaxos", quiet=1)  # As pip does when it installs.
            report.publish("performance.md", f"{commands(old, new)}\n\n{books(old)}")
