"""What `seconds=` and `start=` give, once compiled: `python deadlines.py [NAME ...]`.

Each cap is a share of the time of a default solve. It writes nothing to the manual.
"""

import functools
import sys

import jax
import numpy as np
import report
import workloads

import jaxos

NAMES = ("battery", "daily_store", "gas_store", "worst_of")
SHARES = (1 / 8, 1 / 4, 1 / 2)
KEY = jax.random.key(0)


def compiled(call, warm_ups=1):
    """Under a deadline, a call that compiles less may reach a further program."""
    for _ in range(warm_ups):
        call()
    return report.timed(call)


def cell(run):
    return f"{np.ptp(run.result.interval) / abs(run.result.value):.2%} in {run.seconds:.2f} s"


def caps(name):
    solve = functools.partial(jaxos.solve, KEY, getattr(workloads, name)())
    full = compiled(solve)
    capped = [compiled(functools.partial(solve, seconds=full.seconds * each), 2) for each in SHARES]
    return report.shown([name, cell(full), *map(cell, capped)])


def after_a_move():
    """The same width for the note, afresh and from its solution before the spots moved."""
    before = jaxos.solve(KEY, workloads.worst_of())
    solve = functools.partial(jaxos.solve, KEY, workloads.worst_of(spot=(0.97,) * 3))
    afresh = compiled(solve)
    started = compiled(functools.partial(solve, start=before, tol=np.ptp(afresh.result.interval)))
    return f"After a move of 3%: {cell(afresh)} afresh, and {cell(started)} with start."


if __name__ == "__main__":
    rows = [caps(name) for name in sys.argv[1:] or NAMES]
    print(report.table(["", "no cap", "an eighth", "a quarter", "a half"], rows))
    print(after_a_move())
