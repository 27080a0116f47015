"""`fit`: learn a value function, with the sizes that the user chooses."""

from collections.abc import Sequence
from typing import Any

from jaxos import checks, limits
from jaxos.batching.runner import Devices, Runner
from jaxos.fitting.effort import (
    HIDDEN,
    LEAST_PATHS,
    SHALLOW,
    Effort,
    default_approximator,
    effort_at,
)
from jaxos.fitting.network import Network
from jaxos.fitting.result import Fit, check_fit
from jaxos.fitting.training import Training
from jaxos.fitting.value_function import architecture
from jaxos.kinds.checking import check_concrete
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import streams
from jaxos.tracing.inner_samples import MAX_SAMPLES, POINTS


@streams.key_first
def fit(
    key: Any,
    problem: Problem | Switching,
    *,
    paths: int | None = None,
    updates: int | None = None,
    inner: int = 4 * POINTS,
    hidden: Sequence[int] | None = None,
    optimizer: Any = None,
    start: Fit | None = None,
    devices: Devices = None,
    memory: float | None = None,
    max_work: float = limits.MAX_WORK,
    progress: bool = False,
) -> Fit:
    """Learn the value function backwards: for each date a spline if the state is one number, and else a network.

    `updates`, `hidden` and `optimizer` are for a network, and giving any of them asks for one. It then starts afresh
    if `start` is a spline. So does `hidden=(32, 32)` if `start` has the one layer that `solve` may settle for.

    Args:
        paths: The training paths. By default from 1,024 to 16,384, to suit the problem.
        updates: The optimizer's steps for each date. Dates near the end get more, unless there is a `start`.
        inner: The one-step samples behind each target, rounded up to a multiple of 32.
        hidden: The widths of the hidden layers, by default `(32, 32)`.
        optimizer: Any optax optimizer, by default Adam. Its steps are ramped up and down within each date.
        start: An earlier `Fit` of the same shape to go on from, with a third of the updates by default.
        devices, memory, max_work, progress: As for `solve`.

    >>> key = jax.random.key(0)
    >>> first = jaxos.fit(key, jaxos.models.iid_uniform(4))
    >>> jaxos.fit(key, jaxos.models.iid_uniform(4, discount=0.9), start=first)
    Fit(steps=4, spline)
    """
    checked = check_concrete("fit", "a Fit made outside, with jaxos.value", problem, key, start)
    runner = Runner(devices, memory, progress)
    checked = checked.on(runner.platform)
    earlier = None if start is None else check_fit("start", start, checked)
    if hidden is not None:
        if not isinstance(hidden, Sequence) or not hidden:
            raise TypeError(
                f"hidden must be a list of layer widths, but got {checks.describe(hidden)}."
            )
        hidden = tuple(checks.integer("Each width in hidden", width) for width in hidden)
        if earlier and earlier.approximator == architecture(checked, SHALLOW) and hidden == HIDDEN:
            earlier = None
        elif (
            earlier
            and isinstance(earlier.approximator, Network)
            and hidden != earlier.approximator.hidden
        ):
            raise ValueError(f"hidden is {hidden}, but start has {earlier.approximator.hidden}.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimizer, as optax.adam(0.01), but got {checks.describe(optimizer)}."
        )
    approximator = earlier.approximator if earlier else default_approximator(checked)
    if not isinstance(approximator, Network) and not (updates is hidden is optimizer is None):
        approximator, earlier = architecture(checked, hidden or HIDDEN), None
    elif hidden and not earlier:
        approximator = architecture(checked, hidden)
    usual = effort_at(0 if earlier else 1, checked, approximator, runner.memory)
    effort = Effort(
        usual.paths if paths is None else checks.integer("paths", paths, LEAST_PATHS // 2),
        usual.updates if updates is None else checks.integer("updates", updates, 0, 2**24),
        -(-checks.integer("inner", inner, 1, MAX_SAMPLES) // POINTS),
    )
    training = Training(checked, approximator, effort, optimizer, earlier)
    training.check(runner, max_work)
    return Fit(checked, training.run(runner, streams.derive(streams.key_data(key), "fit")))
