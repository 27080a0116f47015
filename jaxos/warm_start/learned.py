"""`Fit` and its stopping rule, and the checks where a user hands one back."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos import checks
from jaxos.problem.problem import Tree
from jaxos.tracing.admitted import Admitted
from jaxos.tracing.dynamics import Dynamics
from jaxos.warm_start.martingale import POINTS, WarmStart
from jaxos.warm_start.values import ValueFunction, Values, architecture

_ROUNDS = 2  # Of one-step samples, where a user gives a `Fit` as a warm start.


class Learned(NamedTuple):
    """What a `Fit` or its policy holds, as the library sees it."""

    problem: Admitted
    values: Values

    def at(self, state: Tree, t: Any) -> tuple[Any, Any]:
        """The value of one state, and whether to stop there."""
        if not checks.is_traced(t):
            t = np.int32(checks.integer("t", t, 0, self.problem.steps))
        value, stop = _evaluated(self, state, t)
        if checks.is_traced(value):
            return value, stop
        if not np.isfinite(value):
            raise ValueError(f"The state, its reward or its features hold NaN or infinity at date {t}.")
        return float(value), bool(stop)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A learned value function, from `fit`, `solve` or `load`. It is a pytree, and serves any problem of its shape.

    >>> learned = jaxos.fit(jax.random.key(0), jaxos.models.iid_uniform(4))
    >>> learned.policy(0.9, 1), learned.policy(0.3, 1)
    (True, False)
    """

    _problem: Admitted
    _values: Values

    @property
    def policy(self) -> "FittedPolicy":
        """The stopping rule `policy(state, t) -> bool`. It is pure, so `jit`, `vmap` and `jax.export` take it."""
        return FittedPolicy(self._problem, self._values)

    def value(self, state: Tree, t: Any) -> Any:
        """The learned value of `state` at date `t`, in the problem's own sign. It is a guess, and not a bound.

        >>> round(jaxos.fit(jax.random.key(0), jaxos.models.iid_uniform(4)).value(0.3, 3), 1)
        0.5
        """
        return opened(self).at(state, t)[0]

    def __repr__(self) -> str:
        network = self._values.network
        return f"Fit(steps={self._problem.steps}, inputs={network.inputs}, hidden={network.hidden})"


@jax.jit
def _evaluated(learned: Learned, state: Tree, t: Array) -> tuple[Array, Array]:
    dynamics, t = Dynamics(learned.problem), t.astype(jnp.int32)
    state = jax.tree.map(lambda x: x[..., None], dynamics.path.adopt("The state", state))
    value, stop = ValueFunction(dynamics, learned.values).at(t)(state, dynamics.reward(state, t, (1,)))
    value += jnp.where(t > 0, dynamics.taint(state, (1,)), 0)
    return learned.problem.sign * (value[0] + learned.values.row(t).centre), stop[0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FittedPolicy:
    """Stops once the reward is as good as the learned value of going on."""

    _problem: Admitted
    _values: Values

    def __call__(self, state: Tree, t: Any) -> Any:
        return opened(self).at(state, t)[1]


def opened(learned: Fit | FittedPolicy) -> Learned:
    """The library's one way into these two public classes."""
    return Learned(learned._problem, learned._values)  # noqa: SLF001


def state_shapes(problem: Admitted) -> list[list[int]]:
    return [list(leaf.shape) for leaf in jax.tree.leaves(problem.facts.state)]


def check_shape(name: str, values: Values, shapes: list[list[int]], problem: Admitted) -> None:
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


def admit_fit(name: str, learned: Fit, problem: Admitted) -> Values:
    """The values of a user's `learned`, checked against the admitted `problem`, in the working precision."""
    if not isinstance(learned, Fit):
        raise TypeError(f"{name} must be a Fit, from jaxos.fit or solution.fit, but got {checks.describe(learned)}.")
    return admit_values(name, opened(learned), problem)


def admit_values(name: str, learned: Learned, problem: Admitted) -> Values:
    check_shape(name, learned.values, state_shapes(learned.problem), problem)
    dtype = jnp.result_type(float)
    values = jax.tree.map(lambda x: x.astype(dtype) if checks.is_traced(x) else np.asarray(x, dtype), learned.values)
    if not checks.is_traced(values) and not np.isfinite(values.table).all():
        raise ValueError(f"{name} holds NaN or infinity.")
    return values


def admit_warm_start(problem: Admitted, learned: Fit | None, differentiable: bool = False) -> WarmStart | None:
    """The martingale for a user's `warm_start`. A loop over rounds has no reverse mode, so that gets one long one."""
    if learned is None:
        return None
    values = admit_fit("warm_start", learned, problem)
    if differentiable:
        return WarmStart.of(problem, values, None, _ROUNDS * POINTS)
    return WarmStart.of(problem, values, _ROUNDS)
