"""The fits that the driver may try, in order. All that is special to a method is in this list."""

import math
from typing import NamedTuple

from jaxos.batching.runner import Runner
from jaxos.fitting.control_variate import LEAST_INNER
from jaxos.fitting.result import Fit, check_fit
from jaxos.fitting.sizing import footprint, with_sizes
from jaxos.fitting.training import Training
from jaxos.fitting.value_function import ValueTable
from jaxos.limits import usual
from jaxos.methods import (
    Chebyshev,
    Grid,
    LeastSquares,
    Mean,
    Network,
    Shallow,
    Spline,
    Table,
    state_summary,
)
from jaxos.methods.chebyshev import LEAST_TERMS
from jaxos.methods.method import (
    LEAST_PATHS,
    Method,
    Unsuitable,
    check_method,
    having,
    public_fields,
    shape_of,
)
from jaxos.problem.laws import NUMBER
from jaxos.solver import tuning
from jaxos.solver.solution import Solution
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.importance import Directions

# With no last date nodes are fitted by value iteration, whose work grows with the mean lifetime.
_LONGEST_LIFE = 300
# A step is dear from this many operations on, unless they come from the mere size of its state.
_DEAR_STEP = 800
_DEAR_FOR_A_NUMBER = 16
_MANY_VALUES = 2048  # Modes times dates times floats. A spline for fewer takes no time.


def usual_fits(
    problem: CheckedProblem, memory: float, affordable: float = math.inf
) -> list[Method]:
    """The fits to try where the user names no method. Each method comes with its rising sizes.

    If a dear step puts the first past the `affordable` work, one with no inner samples goes before.
    """
    fits = _fits_to_inner_means(problem, memory)
    facts = problem.facts
    is_dear = facts.path_work > max(_DEAR_STEP, _DEAR_FOR_A_NUMBER * facts.state_size)
    quick = _if_suitable(LeastSquares(), problem, memory)[:2] if is_dear else []
    return quick + fits if quick and Training(problem, fits[0]).work > affordable else fits


def _fits_to_inner_means(problem: CheckedProblem, memory: float) -> list[Method]:
    if problem.decisions.all_in_outputs:
        return with_sizes(Mean().for_problem(problem), problem, memory)
    has_features = problem.given.features is not None
    state = state_summary.Varying.of(problem)
    floats = state.numbers(state.floats)
    horizon = problem.horizon

    def if_(wanted: object, method: Method) -> list[Method]:
        return _if_suitable(method, problem, memory) if wanted else []

    # An integer that comes with features may be a label, which has no order.
    spline = if_(not (has_features and state.integers), Spline())
    if state_summary.is_oracle(problem):  # Of a whole path, a spline reads only the present.
        spline = spline[:1]

    is_long_lived = horizon.dates_per_row > _LONGEST_LIFE
    adds_something = floats == 2 if has_features else floats > 1 or state.integers
    grid = if_(adds_something and not is_long_lived, Grid())
    table = if_(not is_long_lived, Table())

    # Only the deep network has pools, which learn the best or the worst of many things.
    takes_extremes = has_features or {"reduce_max", "reduce_min"} & problem.facts.operations
    needs_pools = state_summary.layout_of(problem).pooled and takes_extremes
    shallow = if_(not needs_pools, Shallow())[:2]
    # With no last date the deep network costs little, as one fit serves every date. On a Bernoulli
    # arm at a discount of 0.99 it cut the gap to a fifth, and a wider shallow one did not cut it.
    wider = if_(not needs_pools and horizon.dates_per_row == 1, Shallow(hidden=(32,)))[-1:]
    network = with_sizes(Network().for_problem(problem), problem, memory)

    # One basis for all modes pays where they are many, but needs a value that is nearly smooth.
    facts = problem.facts
    is_smooth = set(facts.roles) == {NUMBER} and not (facts.random_jumps or facts.thresholds)
    is_large = math.prod(problem.decisions.outputs) * problem.steps * floats >= _MANY_VALUES
    shared = if_(is_large and is_smooth and (floats <= 2 or not takes_extremes), Chebyshev())

    # The least sizes of a regression would not beat the regression before it.
    if spline or shallow:
        network = network[1:]
    if spline:
        shallow = shallow[1:]
    if problem.for_accelerator:  # It would compile again for a second size, which gains little.
        shallow = shallow[:1]
        shared = shared[:1]
    if has_features:  # They ask for a fit that reads them, which also starts sooner.
        return table + shared + spline + shallow + grid + wider + network
    return table + shared + spline + grid + shallow + wider + network


def unjudged_method(problem: CheckedProblem, memory: float) -> Method:
    """For a fit that no pilot will judge: one that reads all of the state, and seldom fails."""
    trusted = {Mean, Table, Spline, Network} | ({Grid} if problem.given.features is None else set())
    if state_summary.is_oracle(problem):
        trusted = {Network}
    return next(type(fit)() for fit in usual_fits(problem, memory) if type(fit) in trusted)


def _if_suitable(method: Method, problem: CheckedProblem, memory: float) -> list[Method]:
    try:
        sized = with_sizes(method.for_problem(problem), problem, memory)
    except Unsuitable:
        return []
    within_memory = [each for each in sized if footprint(problem, each) <= memory]
    # Nodes that are too many give way to paths. If the fewest paths are too, the call is refused.
    return within_memory or ([] if sized[0].needs(problem).nodes else sized[:1])


class Request(NamedTuple):
    """What a user has said of the fit, checked."""

    method: Method | None = None  # As it was given.
    start: ValueTable | None = None  # Weights to go on from,
    started_with: Method | None = None  # and the sizes behind them, if they are known.
    fit: ValueTable | None = None  # To be used as it is.

    @staticmethod
    def of(
        problem: CheckedProblem,
        method: Method | None = None,
        start: Fit | Solution | None = None,
        fit: Fit | None = None,
    ) -> "Request":
        """From a user's arguments."""
        if fit is not None and not (method is None and start is None):
            raise ValueError(
                "fit is used as it is, so it goes with neither method nor start. To train on from "
                "a fit, give it as start."
            )
        started_with = None
        if isinstance(start, Solution):
            started_with = start.method
            start = start.fit
        return Request(
            method=None if method is None else check_method(method),
            start=None if start is None else check_fit("start", start, problem),
            started_with=started_with,
            fit=None if fit is None else check_fit("fit", fit, problem),
        )

    def fits(
        self, problem: CheckedProblem, memory: float, affordable: float = math.inf
    ) -> list[Method]:
        """The fits to try in turn, with all their sizes."""
        if self.fit is not None:
            first, *_ = with_sizes(self.fit.method, problem, memory)
            return [having(self.fit.method, bounds_inner=first.bounds_inner)]
        if self.method is not None:
            return with_sizes(self.method.for_problem(problem), problem, memory)
        if self.start is None:
            return usual_fits(problem, memory, affordable)
        own = with_sizes(self.start.method, problem, memory)
        if self.started_with and self.started_with.bounds_inner:
            own[0] = having(own[0], bounds_inner=self.started_with.bounds_inner)
        return own + _after(usual_fits(problem, memory, affordable=0), self.start.method)

    def leaves_open(self, size: str) -> bool:
        return self.method is None or getattr(self.method, size) is None


def _after(fits: list[Method], method: Method) -> list[Method]:
    """Those of `fits` after the last with the shape of `method`. If none has it, there are none."""
    places = [place for place, fit in enumerate(fits) if shape_of(fit) == shape_of(method)]
    return fits[max(places, default=len(fits)) + 1 :]


class Plan(NamedTuple):
    """Where the driver starts, and what it may go on to."""

    request: Request
    fits: list[Method]
    first_values: ValueTable | None  # The first of those fits, if it has been made.
    depth: int | None = None  # The terms of the expansion, if the user has fixed them.
    shift: Directions | None = None  # For importance sampling,
    may_shift: bool = True  # and whether that is still to be tried.

    @staticmethod
    def of(problem: CheckedProblem, request: Request, runner: Runner) -> "Plan":
        """Under a deadline, smaller fits go before the first until one should finish in time.

        Where it would take long to train on from a `start`, that is first tried as it is.
        """
        affordable = usual(tuning.SLOW_SPEED, problem.platform) * max(runner.seconds_left(), 0)
        usual_work = usual(tuning.USUAL_WORK, problem.platform)
        fits = request.fits(problem, runner.memory, min(affordable, usual_work))
        while affordable < math.inf and request.fit is None:
            smaller, *_ = with_sizes(_smaller(fits[0], request), problem, runner.memory)
            if smaller == fits[0] or Training(problem, fits[0]).work <= affordable:
                break
            fits.insert(0, smaller)
        is_started = request.start is not None and request.method is None
        long_fit = usual_work / tuning.GROWTH
        if is_started and Training(problem, fits[0], request.start).work > long_fit:
            return Plan(request, [fits[0], *fits], request.start)
        return Plan(request, fits, request.fit)


def _smaller(method: Method, request: Request) -> Method:
    least = {"inner": LEAST_INNER, "bounds_inner": LEAST_INNER, "updates": 1, "paths": LEAST_PATHS}
    least["terms"] = LEAST_TERMS * (method.inputs + 1)  # Fewer save little, and lose much.
    sizes = {name: getattr(method, name) for name in least.keys() & public_fields(method)}
    smaller = {
        name: min(size, max(size // tuning.GROWTH, least[name]))
        for name, size in sizes.items()
        if request.leaves_open(name)
    }
    return having(method, **smaller)
