"""`fit`: learn a value function, with the sizes that the user chooses."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxos import checks, limits
from jaxos.aliases import Key
from jaxos.batching.devices import Devices
from jaxos.batching.runner import Runner
from jaxos.fitting.approximator import Approximator, Effort
from jaxos.fitting.effort import LEAST_PATHS, effort_at
from jaxos.fitting.network import HIDDEN, Network
from jaxos.fitting.registry import default_approximator
from jaxos.fitting.result import Fit, check_fit
from jaxos.fitting.training import Training
from jaxos.fitting.value_function import ValueTable
from jaxos.kinds.checking import check_concrete
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import streams
from jaxos.solver.duality import MOST_GAP, vetted
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.inner_samples import MAX_SAMPLES, POINTS

if TYPE_CHECKING:
    import optax

_MOST_UPDATES = 2**24
_SOLVES_OWN_LAYER = (32,)  # Saved solutions of format 2 may have a network with only this layer.


def _checked_widths(hidden: Sequence[int]) -> tuple[int, ...]:
    if not isinstance(hidden, Sequence) or not hidden:
        raise TypeError(
            f"hidden must be a list of layer widths, but got {checks.describe(hidden)}."
        )
    return tuple(checks.integer("Each width in hidden", width) for width in hidden)


def _check_optimizer(optimizer: object) -> None:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            "optimizer must be an optax optimizer, as optax.adam(0.01), "
            f"but got {checks.describe(optimizer)}."
        )


def _choose_approximator(
    problem: CheckedProblem,
    earlier: ValueTable | None,
    hidden: tuple[int, ...] | None,
    wants_descent: bool,
) -> Approximator:
    """That of the `earlier` fit, or the default one, unless the options ask for a network."""
    usual = default_approximator(problem) if earlier is None else earlier.approximator
    if hidden is None:
        suits_options = usual.trains_by_descent or not wants_descent
        return usual if suits_options else Network.for_problem(problem)
    if earlier is None or not (isinstance(usual, Network) and usual.trains_by_descent):
        return Network.for_problem(problem, hidden)
    if usual.hidden == hidden:
        return usual
    if usual.hidden == _SOLVES_OWN_LAYER and hidden == HIDDEN:
        return Network.for_problem(problem)
    raise ValueError(f"hidden is {hidden}, but start has {usual.hidden}.")


@streams.key_first
def fit(
    key: Key,
    problem: Problem | Switching,
    *,
    paths: int | None = None,
    updates: int | None = None,
    inner: int = 4 * POINTS,
    hidden: Sequence[int] | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    start: Fit | None = None,
    devices: Devices = None,
    memory: float | None = None,
    max_work: float = limits.MAX_WORK,
    progress: bool = False,
) -> Fit:
    """Learn the value function by regression, backwards through the dates.

    Each date gets a spline if the state is one number, a grid if it is two or three, and else a
    network. `updates`, `hidden` and `optimizer` ask for a network, and so does `paths` in place of
    a grid. It then starts afresh if `start` is of another kind, such as the shallow network that
    `solve` often settles for. A grid whose duality gap passes 4% of the value gives way to the fit
    that `solve` would find.

    Args:
        paths: The training paths. By default from 1,024 to 16,384, to suit the problem.
        updates: The optimizer's steps for each date. Dates near the end get more, unless there is
            a `start`.
        inner: The inner samples behind each target, rounded up to a multiple of 32.
        hidden: The widths of the hidden layers, by default `(32, 32)`.
        optimizer: Any optax optimizer, by default Adam. Its steps are ramped up and down within
            each date.
        start: An earlier `Fit` of the same shape to go on from, with a third of the updates by
            default.
        devices, memory, max_work, progress: As for `solve`.

    >>> key = jax.random.key(0)
    >>> first = jaxos.fit(key, jaxos.models.iid_uniform(4))
    >>> jaxos.fit(key, jaxos.models.iid_uniform(4, discount=0.9), start=first)
    Fit(steps=4, spline)
    """
    checked = check_concrete("fit", "the fit of jaxos.optimum", problem, key, start)
    runner = Runner(devices, memory, progress)
    checked = checked.on(runner.platform)
    earlier = None if start is None else check_fit("start", start, checked)
    widths = None if hidden is None else _checked_widths(hidden)
    if optimizer is not None:
        _check_optimizer(optimizer)
    wants_descent = updates is not None or optimizer is not None
    approximator = _choose_approximator(checked, earlier, widths, wants_descent)
    if paths is not None and approximator.node_count:  # Only a network learns from paths then.
        approximator = Network.for_problem(checked)
    if earlier is not None and earlier.approximator != approximator:
        earlier = None

    usual = effort_at(1 if earlier is None else 0, checked, approximator, runner.memory)
    paths = usual.paths if paths is None else paths
    updates = usual.updates if updates is None else updates
    effort = Effort(
        paths=checks.integer("paths", paths, LEAST_PATHS // 2),
        updates=checks.integer("updates", updates, 0, _MOST_UPDATES),
        rounds=limits.ceil_div(checks.integer("inner", inner, 1, MAX_SAMPLES), POINTS),
    )
    training = Training(checked, approximator, effort, optimizer, earlier)
    training.check(runner, max_work)
    key_data = streams.derive(streams.key_data(key), "fit")
    values = training.run(runner, key_data)
    if approximator.node_count:  # Its nodes may lie where no path goes, so paths must judge it.
        values, _ = vetted("fit", checked, values, key_data, runner, max_work, MOST_GAP)
    return Fit(checked, values)
