"""Where users wait, beside the first release: whole commands, and books of puts.

It needs the git history.
"""

import compileall
import json
import shutil
import statistics
import subprocess
import sys
import tempfile

import numpy as np
import report

FIRST_RELEASE = "9f70bb6"
TURNS = 7
COMMANDS = {
    "`solve max-call --dim 5 --tol 0.02`": "solve max-call --dim 5 --tol 0.02",
    "the README's put": "solve put",
}
BOOK = {
    "strike": np.repeat([32.0, 36, 38, 40, 42, 44], 4),
    "vol": np.tile([0.2, 0.25, 0.3, 0.4], 6),
}


def python_seconds(*arguments):
    """The median of five runs of Python with `arguments`."""

    def run():
        command = [sys.executable, *arguments]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, cwd=report.ROOT)

    return statistics.median(report.timed(run).seconds for _ in range(5))


def cold_and_warm(line, folder):
    """The seconds of a command, first with a cold cache and then with the one that it left."""
    with tempfile.TemporaryDirectory() as cache:
        return [report.command(line, cache=cache, folder=folder).seconds for _ in range(2)]


def commands(released, present):
    """The two versions take turns, as the machine's speed drifts."""
    rows = []
    for name, line in COMMANDS.items():
        turns = [[cold_and_warm(line, at) for at in (released, present)] for _ in range(TURNS)]
        for cache, (old, new) in zip(("cold", "warm"), np.transpose(turns), strict=True):
            ratios = old / new
            sooner = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
            rows.append([name, cache, f"{np.median(old):.1f}", f"{np.median(new):.1f}", sooner])
    header = ["whole process", "cache", "first release, s", "now, s", "times sooner"]
    helping = python_seconds("-m", "jaxos", "--help")
    importing = python_seconds("-c", "import jax")
    return (
        f"{report.table(header, rows)}\n\n"
        f"These are medians of {TURNS} turns, with the range of the ratio. "
        f"`jaxos --help` takes {helping:.2f} s, and `import jax` {importing:.2f} s."
    )


def loop_seconds():
    """A loop of `solve` over the book, without compilation, by the jaxos in the current folder."""
    sys.path.insert(0, "")
    import jax

    import jaxos

    def solve(strike, vol):
        put = jaxos.models.put(strike=strike, vol=vol)
        return jaxos.solve(jax.random.key(0), put, rtol=1e-3, confidence=0.95)

    solve(BOOK["strike"][0], BOOK["vol"][0])
    with report.compiling() as programs:
        total = report.timed(lambda: list(map(solve, BOOK["strike"], BOOK["vol"]))).seconds
    return total - sum(programs)


def solve_book(copies=1):
    """Times `solve_many` on `copies` of the book."""
    import jax

    import jaxos

    cases = {name: np.tile(column, copies) for name, column in BOOK.items()}
    solve_many = jaxos.solve_many  # Its import is no part of the time.
    return report.timed(lambda: solve_many(jax.random.key(0), jaxos.models.put(), cases, rtol=1e-3))


def count_right(solutions):
    """How many of the book's solutions converged, and hold the value from a grid."""
    sys.path.insert(0, str(report.ROOT / "tests"))
    from grids import lognormal, put_by_steps

    count = 0
    for solution, strike, vol in zip(solutions, BOOK["strike"], BOOK["vol"], strict=True):
        low, high = solution.interval
        right = put_by_steps(36, strike, [lognormal(0.06, vol, 0.02)] * 50, 1e-4)
        if solution.converged and low <= right <= high:
            count += 1
    return count


def books(released):
    old_loop = report.fresh_process(__file__, "loop", folder=released).result
    new_loop = report.fresh_process(__file__, "loop", folder=report.ROOT).result
    first = solve_book()
    # The short runs lie on both sides of the long one, so that all see the same drift in speed.
    before = [solve_book().seconds for _ in range(3)]
    tenfold = solve_book(copies=10).seconds
    after = [solve_book().seconds for _ in range(3)]
    together = statistics.mean(before + after)
    totals = {
        "a loop of `solve`, first release": old_loop,
        "a loop of `solve`": new_loop,
        "`solve_many`": together,
        "`solve_many`, 240 cases": tenfold,
    }
    rows = [[name, f"{total:.1f}", f"{total / together:.1f}"] for name, total in totals.items()]
    header = ["24 puts at `rtol=1e-3`, compiled", "seconds", "times those of `solve_many`"]
    return (
        f"{report.table(header, rows)}\n\n"
        f"`solve_many` compiled in {first.seconds - together:.0f} s. "
        f"{count_right(first.result)} of its 24 intervals converged and hold the value from a grid."
    )


def main():
    with tempfile.TemporaryDirectory() as released, tempfile.TemporaryDirectory() as present:
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE], cwd=report.ROOT)
        subprocess.run(["tar", "-x", "-C", released], input=archive, check=True)
        shutil.copytree(report.ROOT / "jaxos", f"{present}/jaxos")
        for folder in (released, present):
            compileall.compile_dir(f"{folder}/jaxos", quiet=1)  # As pip does when it installs.
        report.publish(
            "benchmarks/performance.md", f"{commands(released, present)}\n\n{books(released)}"
        )


if __name__ == "__main__":
    if sys.argv[1:] == ["loop"]:
        print(json.dumps(loop_seconds()))
    else:
        main()
