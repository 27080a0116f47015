"""What the paper's three algorithms check: the kind of problem, its range, and the cost."""

from contextlib import AbstractContextManager

from jaxos import checks, limits
from jaxos.expansion.term import check_depth
from jaxos.guarantee.counts import Sizes
from jaxos.guarantee.ranges import confined, range_errors
from jaxos.kinds.checking import check_concrete
from jaxos.kinds.kind import Need
from jaxos.kinds.registry import require
from jaxos.problem.problem import Problem
from jaxos.tracing.checked import CheckedProblem

MAX_CALLS = 10**9  # The default limit on oracle calls.


def check_unit_problem(call: str, problem: Problem) -> CheckedProblem:
    """`problem`, checked, and with a reward outside [0, 1] made a fault."""
    checked = require(
        check_concrete(call, "jaxos.terms", problem),
        call,
        Need.ONE_STOP,
        Need.LAST_DATE,
        Need.PLAIN_REWARD,
    )
    return confined(checked, 0, 1)


def unit_range_errors() -> AbstractContextManager[None]:
    """Rewords the faults of a problem from `check_unit_problem`."""
    return range_errors(0, 1, "Rescale it, or see jaxos.guarantee.truncate.")


def check_sizes(
    problem: CheckedProblem, samples: int | None = None, repeats: int | None = None
) -> Sizes:
    return Sizes(
        dates=int(problem.allowed.sum()),
        samples=None if samples is None else checks.integer("samples", samples),
        repeats=None if repeats is None else checks.integer("repeats", repeats),
    )


def check_cost(what: str, calls: int, max_calls: float, depth: int) -> None:
    """Refuses a run with too many oracle calls, or too deep to compile."""
    if calls > checks.limit("max_calls", max_calls):
        raise limits.TooExpensive(
            f"{what} needs {limits.magnitude(calls)} oracle calls, and max_calls is "
            f"{limits.magnitude(max_calls)}. "
            "jaxos.certify gives the same promise at a cost that can be paid."
        )
    check_depth(depth)
