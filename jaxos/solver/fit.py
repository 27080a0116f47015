"""`fit`: learn a value function, with the sizes that the user chooses."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxos import limits
from jaxos.aliases import Key
from jaxos.batching.devices import Devices
from jaxos.batching.runner import Runner
from jaxos.fitting.result import Fit
from jaxos.fitting.sizing import with_sizes
from jaxos.fitting.training import Training
from jaxos.kinds.checking import check_concrete
from jaxos.methods.method import Method, Sizes, as_given, having, public_fields, shape_of
from jaxos.methods.network import Network
from jaxos.problem.control import Control
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import streams
from jaxos.solver.candidates import Request, unjudged_method
from jaxos.solver.duality import MOST_GAP, vetted
from jaxos.solver.solution import Solution
from jaxos.tracing.checked import CheckedProblem

if TYPE_CHECKING:
    import optax


def unjudged_fit(problem: CheckedProblem, request: Request, memory: float) -> Method:
    """The method and the sizes for one fit, where no pilot will ask for a better one.

    It takes the method's second sizes, or with weights to go on from, its first.
    """
    if request.method is None and request.start is not None:
        method = request.start.method
    else:
        method = (request.method or unjudged_method(problem, memory)).for_problem(problem)
    first, *later = with_sizes(method, problem, memory)
    second = later[0] if later else first
    goes_on = request.start is not None and request.start.method == shape_of(first)
    return having(first, inner=second.inner) if goes_on else second


def _with_options(
    problem: CheckedProblem, request: Request, options: Sizes, memory: float
) -> Request:
    """`request` with the sizes that `fit` takes as arguments of its own."""
    method = request.method
    if method is None:
        usual = (
            as_given(request.start.method) if request.start else unjudged_method(problem, memory)
        )
        method = usual if _takes(usual, options) else Network()
    if unknown := options.keys() - public_fields(method):
        raise ValueError(f"{type(method).__name__} has no {min(unknown)}.")
    return request._replace(method=dataclasses.replace(method, **options))


def _takes(method: Method, options: Sizes) -> bool:
    """Whether `options` are for `method`. `updates` and `hidden` ask for one with an optimizer."""
    needed = set(options)
    if needed & {"updates", "hidden"}:
        needed.add("optimizer")
    return needed <= public_fields(method)


@streams.key_first
def fit(
    key: Key,
    problem: Problem | Switching | Control,
    *,
    method: Method | None = None,
    paths: int | None = None,
    updates: int | None = None,
    inner: int | None = None,
    hidden: Sequence[int] | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    start: Fit | Solution | None = None,
    devices: Devices = None,
    memory: float | None = None,
    max_work: float = limits.MAX_WORK,
    progress: bool = False,
) -> Fit:
    """Learn the value function by regression, backwards through the dates.

    With no `method`, each date gets a `Spline` if the state is one number, a `Grid` if it is two or
    three, and else a `Network`. A grid whose duality gap passes 4% of the value gives way to the
    fit that `solve` would find.

    Args:
        method: One of `jaxos.methods`. A size that it leaves out is chosen to suit the problem.
        paths, updates, inner, hidden, optimizer: Those fields of the method. With no `method`, one
            that the usual method lacks asks for a `Network`.
        start: An earlier `Fit` or `Solution` of the same shape. Its method is kept unless you ask
            for another, and goes on from its weights, with a third of the updates by default.
        devices, memory, max_work, progress: As for `solve`.

    >>> key = jax.random.key(0)
    >>> first = jaxos.fit(key, jaxos.models.iid_uniform(4))
    >>> jaxos.fit(key, jaxos.models.iid_uniform(4, discount=0.9), start=first)
    Fit(steps=4, spline)
    """
    checked = check_concrete("fit", "the fit of jaxos.optimum", problem, key, start)
    runner = Runner(devices, memory, progress)
    checked = checked.on(runner.platform)
    request = Request.of(checked, method, start)
    names = ("paths", "updates", "inner", "hidden", "optimizer")
    options = dict(zip(names, (paths, updates, inner, hidden, optimizer), strict=True))
    if options := {name: value for name, value in options.items() if value is not None}:
        request = _with_options(checked, request, options, runner.memory)
    training = Training(checked, unjudged_fit(checked, request, runner.memory), request.start)
    training.check(runner, max_work)
    key_data = streams.derive(streams.key_data(key), "fit")
    values = training.run(runner, key_data)
    if method is None and values.method.needs(checked).nodes:  # They may lie where no path goes.
        values, _ = vetted("fit", checked, values, key_data, runner, max_work, MOST_GAP)
    return Fit(checked, values)
