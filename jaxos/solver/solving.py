"""`solve`: the optimum inside a confidence interval."""

import math
import time

from jaxos import checks
from jaxos.aliases import Key
from jaxos.batching.devices import Devices
from jaxos.batching.files import FilePath
from jaxos.batching.runner import Interrupted, Runner
from jaxos.expansion.expanding import Expansion, summed
from jaxos.expansion.term import check_depth
from jaxos.fitting.result import Fit
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds.checking import check_concrete
from jaxos.methods.method import Method, as_given
from jaxos.problem.control import Control
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import streams
from jaxos.sampling.estimate import Estimate, scaled, stacked
from jaxos.solver.budget import allowed_work, refusal_limit
from jaxos.solver.candidates import Plan, Request, unjudged_method
from jaxos.solver.confidence import Confidence
from jaxos.solver.driver import Driver
from jaxos.solver.history import History
from jaxos.solver.notes import cause_of_miss, missed_target
from jaxos.solver.solution import Solution
from jaxos.tracing.checked import CheckedProblem


@streams.key_first
def solve(
    key: Key,
    problem: Problem | Switching | Control,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    seconds: float | None = None,
    confidence: float = 0.95,
    depth: int | None = None,
    method: Method | None = None,
    start: Fit | Solution | None = None,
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
        seconds: A cap on the time. The first round is made small enough for it, and always ends.
            Compiling counts for at most half of the cap.
        confidence: The probability that the interval holds the optimum.
        depth: The terms of the expansion. By default it goes deeper when that narrows the interval.
        method: One of `jaxos.methods`. Only the sizes that it leaves out are then chosen.
        start: An earlier `Fit` or `Solution` of the same shape, from which training goes on.
        fit: A `Fit` to use as it is.
        checkpoint: A file that keeps the finished work. The same call resumes from it.
        devices: A count or a list of devices. By default all, in every process.
        memory: A cap on the working bytes for each device.
        max_work: The operations to spend; two CPU cores do 1e10 to 5e10 in a second. By default
            3e11 with no target, 2e12 with one, and no limit with `seconds`. An accelerator gets 30
            times as much.
        progress: Whether to show progress on stderr, with the rows of `history` as they come.

    >>> solution = jaxos.solve(jax.random.key(0), jaxos.models.iid_uniform(4), tol=0.002)
    >>> round(solution.value, 2), solution.converged
    (0.74, True)
    """
    checked = check_concrete("solve", "jaxos.optimum", problem, key, fit, start, needs_finite=False)
    runner = Runner(devices, memory, progress, seconds, checkpoint)
    key_data = streams.key_data(key)
    checked = checked.on(runner.platform)
    goal = Confidence.of(checked, tol, rtol, confidence)
    plan = Plan.of(checked, Request.of(checked, method, start, fit), runner)
    plan = plan._replace(depth=None if depth is None else _checked_depth(depth, checked))
    work = allowed_work(
        runner, checked.platform, max_work, has_target=tol is not None or rtol is not None
    )
    driver = Driver(goal, plan, streams.derive(key_data, "solve"), runner, work)
    driver.check(refusal_limit(max_work))
    if runner.checkpoint:
        runner.checkpoint.begin("solve", key_data, checked, plan.request.fit)
    return drive(driver)


def _checked_depth(depth: int, problem: CheckedProblem) -> int:
    depth = checks.integer("depth", depth)
    check_depth(depth)
    if depth > problem.decisions.most_terms:
        raise ValueError(
            "The expansion is for one stop, a last date and one discount for all states, so this "
            "problem takes only depth=1."
        )
    return depth


def drive(driver: Driver) -> Solution:
    """The solution that `driver` finds. Its goal must be a `Confidence`."""
    problem = driver.goal.problem
    try:
        # A run that resumes from a checkpoint may need no program.
        prepare = (lambda: None) if driver.runner.checkpoint else driver.prepare
        if obstacle := problem.horizon.obstacle(meanwhile=prepare):
            assert isinstance(driver.goal, Confidence)
            value = problem.sign * obstacle.value
            return unsolved(driver.goal, driver.runner, value, obstacle.reason)
        driver.run()
        return solution_of(driver)
    except KeyboardInterrupt:
        if driver.pilots.best is None:
            raise Interrupted(None) from None
        raise Interrupted(solution_of(driver, interrupted=True)) from None


def solution_of(driver: Driver, interrupted: bool = False) -> Solution:
    """What the driver's last run shows, in the user's sign."""
    goal = driver.goal
    assert isinstance(goal, Confidence)
    problem = goal.problem
    trial = driver.best
    expansion = summed(problem, [moments.estimate() for moments in trial.terms])
    earned = scaled(trial.bracket.lower.estimate(), problem.sign)
    dual = expansion.bounds[-1]
    below, above = goal.margins(trial, trial.blocks, attempt=0)
    low, high = sorted((earned.mean - problem.sign * below, dual.mean + problem.sign * above))

    doubt = goal.doubt(trial)
    if doubt:
        note = doubt.reason
    elif interrupted:
        note = "The run was interrupted."
    elif high - low <= goal.target(trial):
        note = ""
    else:
        cause = cause_of_miss(goal, driver, trial, low, high)
        note = f"{missed_target(high - low, goal.target(trial))} {cause}"

    return Solution(
        value=(earned.mean + dual.mean) / 2,
        interval=(-math.inf, math.inf) if doubt and doubt.unseen else (low, high),
        lower=dual if problem.minimize else earned,
        upper=earned if problem.minimize else dual,
        expansion=expansion,
        fit=Fit(problem, trial.setting.values),
        converged=not note,
        reliable=doubt is None,
        note=note,
        confidence=goal.level,
        paths=int(trial.bracket.lower.blocks) * trial.bounds_kernel.paths,
        seconds=time.monotonic() - driver.runner.started,
        method=as_given(trial.setting.method),
        history=History(driver.pilots.log.rows),
    )


def unsolved(goal: Confidence, runner: Runner, value: float, note: str) -> Solution:
    """The result for a problem on which no sample can say anything."""
    problem = goal.problem
    unknown = Estimate(value, stderr=math.inf)
    method = unjudged_method(problem, runner.memory)
    return Solution(
        value=value,
        interval=(-math.inf, math.inf),
        lower=unknown,
        upper=unknown,
        expansion=Expansion(stacked([unknown]), stacked([unknown])),
        fit=Fit(problem, ValueTable.blank(method.for_problem(problem), problem.steps)),
        converged=False,
        reliable=False,
        note=note,
        confidence=goal.level,
        paths=0,
        seconds=time.monotonic() - runner.started,
        method=method,
        history=History(),
    )
