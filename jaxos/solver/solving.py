"""`solve`: the optimum inside a confidence interval."""

from jaxos import checks
from jaxos.aliases import Key
from jaxos.batching.devices import Devices
from jaxos.batching.files import FilePath
from jaxos.batching.runner import Interrupted, Runner
from jaxos.expansion.term import check_depth
from jaxos.fitting.result import Fit, check_fit
from jaxos.kinds.checking import check_concrete
from jaxos.kinds.registry import kind_of
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import streams
from jaxos.solver.budget import allowed_work, refusal_limit
from jaxos.solver.confidence import Confidence, solution_of, unsolved
from jaxos.solver.search import Search
from jaxos.solver.solution import Solution
from jaxos.solver.trial import Trial
from jaxos.tracing.checked import CheckedProblem


@streams.key_first
def solve(
    key: Key,
    problem: Problem | Switching,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    seconds: float | None = None,
    confidence: float = 0.95,
    depth: int | None = None,
    fit: Fit | None = None,
    checkpoint: FilePath | None = None,
    devices: Devices = None,
    memory: float | None = None,
    max_work: float | None = None,
    progress: bool = False,
) -> Solution:
    """The optimal value inside an interval, and a stopping rule.

    It fits a value function. The fit's rule gives one bound, and the expansion around its
    martingale the other. A bad fit widens the interval, and cannot make it wrong. On Ctrl-C, the
    `KeyboardInterrupt` has the solution so far, or None, as its `partial`.

    Args:
        tol, rtol: The full width to reach, absolutely or relative to the value. Either one met is
            enough. With neither, the aim is `rtol=1e-3`.
        seconds: A cap on the time. Compilation and a first small sample cannot be cut short.
        confidence: The probability that the interval holds the optimum.
        depth: The terms of the expansion. By default it goes deeper when that narrows the interval.
        fit: A `Fit` to use as it is.
        checkpoint: A file that keeps the finished work. The same call resumes from it.
        devices: A count or a list of devices. By default all, in every process.
        memory: A cap on the working bytes for each device.
        max_work: The operations to spend; two CPU cores do 1e10 to 5e10 in a second. By default
            3e11 with no target, 2e12 with one, and no limit with `seconds`. An accelerator gets 30
            times as much.
        progress: Whether to show progress on stderr.

    >>> solution = jaxos.solve(jax.random.key(0), jaxos.models.iid_uniform(4), tol=0.002)
    >>> round(solution.value, 2), solution.converged
    (0.74, True)
    """
    checked = check_concrete("solve", "jaxos.optimum", problem, key, fit, needs_finite=False)
    runner = Runner(devices, memory, progress, seconds, checkpoint)
    key_data = streams.key_data(key)
    checked = checked.on(runner.platform)
    goal = Confidence.of(checked, tol, rtol, confidence)
    depth = None if depth is None else _checked_depth(depth, checked)
    values = None if fit is None else check_fit("fit", fit, checked)
    budget = allowed_work(runner, max_work, has_target=tol is not None or rtol is not None)
    search = Search(checked, streams.derive(key_data, "solve"), goal, runner, budget, values, depth)
    search.check(refusal_limit(max_work))
    if runner.checkpoint:
        runner.checkpoint.begin("solve", key_data, checked, values)
    return run_search(goal, search, runner)


def _checked_depth(depth: int, problem: CheckedProblem) -> int:
    depth = checks.integer("depth", depth)
    check_depth(depth)
    if depth > 1 and not kind_of(problem).expandable:
        raise ValueError(
            "The expansion is for one stop and a last date, so this problem takes only depth=1."
        )
    return depth


def run_search(
    goal: Confidence, search: Search, runner: Runner, first: Trial | None = None
) -> Solution:
    """The solution that `search` finds, from the pilot `first` if there is one."""
    kind = kind_of(goal.problem)
    try:
        if kind.stationary and not runner.checkpoint:  # A resumed run may need no program.
            search.prepare()  # Its programs then compile beside the probe for an infinite value.
        if obstacle := kind.obstacle():
            return unsolved(goal, runner, goal.problem.sign * obstacle.value, obstacle.reason)
        trial = search.run(first)
        return solution_of(goal, trial, runner, search.inner_share)
    except KeyboardInterrupt:
        if search.latest is None:
            raise Interrupted(None) from None
        raise Interrupted(solution_of(goal, search.latest, runner, interrupted=True)) from None
