"""`fit`, and the `Fit` and the stopping rule that it gives."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos.batching.runner import Devices, Runner
from jaxos.core import checks, limits, streams
from jaxos.core.dynamics import Dynamics
from jaxos.core.problem import Problem, Tree, sign
from jaxos.core.profile import admit_concrete, profile
from jaxos.warm_start.effort import HIDDEN, LEAST_PATHS, Effort, effort_at
from jaxos.warm_start.martingale import MAX_SAMPLES, POINTS, WarmStart
from jaxos.warm_start.training import Training
from jaxos.warm_start.values import ValueFunction, Values, architecture

_ROUNDS = 2  # Of one-step samples, where a user gives a `Fit` as a warm start.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A learned value function, from `fit`, `solve` or `load`. It is a pytree, and serves any problem of its shape.

    >>> learned = jaxos.fit(jax.random.key(0), jaxos.models.iid_uniform(4))
    >>> learned.policy(0.9, 1), learned.policy(0.3, 1)
    (True, False)
    """

    _problem: Problem
    _values: Values

    @property
    def policy(self) -> "FittedPolicy":
        """The stopping rule `policy(state, t) -> bool`. It is pure, so `jit`, `vmap` and `jax.export` take it."""
        return FittedPolicy(self)

    def value(self, state: Tree, t: Any) -> Any:
        """The learned value of `state` at date `t`, in the problem's own sign. It is a guess, and not a bound.

        >>> round(jaxos.fit(jax.random.key(0), jaxos.models.iid_uniform(4)).value(0.3, 3), 1)
        0.5
        """
        return self._at(state, t)[0]

    def _at(self, state: Tree, t: Any) -> tuple[Any, Any]:
        if not checks.is_traced(t):
            t = np.int32(checks.integer("t", t, 0, self._problem.steps))
        value, stop = _evaluated(self, state, t)
        if checks.is_traced(value):
            return value, stop
        if not np.isfinite(value):
            raise ValueError(f"The state, its reward or its features hold NaN or infinity at date {t}.")
        return float(value), bool(stop)

    def __repr__(self) -> str:
        network = self._values.network
        return f"Fit(steps={self._problem.steps}, inputs={network.inputs}, hidden={network.hidden})"


@jax.jit
def _evaluated(learned: Fit, state: Tree, t: Array) -> tuple[Array, Array]:
    dynamics, t = Dynamics(learned._problem), t.astype(jnp.int32)
    state = jax.tree.map(lambda x: x[..., None], dynamics.path.adopt("The state", state))
    value, stop = ValueFunction(dynamics, learned._values).at(t)(state, dynamics.reward(state, t, (1,)))
    value += jnp.where(t > 0, dynamics.taint(state, (1,)), 0)
    return sign(learned._problem) * (value[0] + learned._values.row(t).centre), stop[0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FittedPolicy:
    """Stops once the reward is as good as the learned value of going on."""

    _fit: Fit

    def __call__(self, state: Tree, t: Any) -> Any:
        return self._fit._at(state, t)[1]


def state_shapes(problem: Problem) -> list[list[int]]:
    return [list(leaf.shape) for leaf in jax.tree.leaves(profile(problem).state)]


def check_shape(name: str, values: Values, shapes: list[list[int]], problem: Problem) -> None:
    """`values`, learned on states with `shapes`, can serve the admitted `problem`."""
    network = architecture(problem, values.network.hidden)
    for what, theirs, ours in (
        ("steps", len(values.table) - 1, problem.steps),
        ("state shapes", shapes, state_shapes(problem)),
        ("features", values.network.inputs - 1, network.inputs - 1),
    ):
        if theirs != ours:
            raise ValueError(
                f"{name} was fitted to a problem of another shape: its {what} are {theirs}, and this problem's are "
                f"{ours}. Fit this problem afresh."
            )


def admit_fit(name: str, learned: Fit, problem: Problem) -> Values:
    """The values of a user's `learned`, checked against the admitted `problem`, in the working precision."""
    if not isinstance(learned, Fit):
        raise TypeError(f"{name} must be a Fit, from jaxos.fit or solution.fit, but got {checks.describe(learned)}.")
    check_shape(name, learned._values, state_shapes(learned._problem), problem)
    dtype = jnp.result_type(float)
    values = jax.tree.map(lambda x: x.astype(dtype) if checks.is_traced(x) else np.asarray(x, dtype), learned._values)
    if not checks.is_traced(values) and not np.isfinite(values.table).all():
        raise ValueError(f"{name} holds NaN or infinity.")
    return values


def admit_warm_start(problem: Problem, learned: Fit | None, differentiable: bool = False) -> WarmStart | None:
    """The martingale for a user's `warm_start`. A loop over rounds has no reverse mode, so that gets one long one."""
    if learned is None:
        return None
    values = admit_fit("warm_start", learned, problem)
    if differentiable:
        return WarmStart.of(problem, values, None, _ROUNDS * POINTS)
    return WarmStart.of(problem, values, _ROUNDS)


@streams.key_first
def fit(
    key: Any,
    problem: Problem,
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
    """Learn the value function backwards, with one small network for each date.

    Args:
        paths: The training paths. By default from 2,048 to 16,384, to suit the problem.
        updates: The optimizer's steps for each date. Dates near the end get more, unless there is a `start`.
        inner: The one-step samples behind each target, rounded up to a multiple of 32.
        hidden: The widths of the hidden layers, by default `(32, 32)`.
        optimizer: Any optax optimizer, by default Adam. Its steps are ramped up and down within each date.
        start: An earlier `Fit` of the same shape to go on from, with a third of the updates by default.
        devices, memory, max_work, progress: As for `solve`.

    >>> key = jax.random.key(0)
    >>> first = jaxos.fit(key, jaxos.models.iid_uniform(4))
    >>> jaxos.fit(key, jaxos.models.iid_uniform(4, discount=0.9), start=first)
    Fit(steps=4, inputs=2, hidden=(32, 32))
    """
    problem = admit_concrete("fit", "a Fit made outside, with jaxos.value", problem, key, start)
    runner = Runner(devices, memory, progress)
    earlier = None if start is None else admit_fit("start", start, problem)
    if hidden is not None:
        if not isinstance(hidden, Sequence) or not hidden:
            raise TypeError(f"hidden must be a list of layer widths, but got {checks.describe(hidden)}.")
        hidden = tuple(checks.integer("Each width in hidden", width) for width in hidden)
        if earlier and hidden != earlier.network.hidden:
            raise ValueError(f"hidden is {hidden}, but start has {earlier.network.hidden}.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimizer, as optax.adam(0.01), but got {checks.describe(optimizer)}."
        )
    network = earlier.network if earlier else architecture(problem, hidden or HIDDEN)
    usual = effort_at(0 if earlier else 1, problem, network, runner.memory)
    effort = Effort(
        usual.paths if paths is None else checks.integer("paths", paths, LEAST_PATHS // 2),
        usual.updates if updates is None else checks.integer("updates", updates, 0, 2**24),
        -(-checks.integer("inner", inner, 1, MAX_SAMPLES) // POINTS),
    )
    training = Training(problem, network, effort, optimizer, earlier)
    training.check(runner, max_work)
    return Fit(problem, training.run(runner, streams.derive(streams.words(key), "fit")))
