"""`Fit` and its stopping rule, and the checks where a user hands one back."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos import checks
from jaxos.aliases import Tree
from jaxos.fitting.control_variate import ControlVariate
from jaxos.fitting.network import Network
from jaxos.fitting.value_function import ValueFunction, ValueTable, architecture
from jaxos.problem.moves import Moves
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics, branch
from jaxos.tracing.inner_samples import POINTS
from jaxos.tracing.path import as_arrays

_ROUNDS = 2  # Of one-step samples, where a user gives a `Fit` as a warm start.


class FittedRule(NamedTuple):
    """What a `Fit` or its policy holds, as the library sees it."""

    problem: CheckedProblem
    values: ValueTable

    def ask(self, state: Tree, t: Any, mode: Any = None) -> "Answer":
        """What the fit says of `state` at date `t`. All three may have leading batch axes."""
        problem, moves = self.problem, self.problem.moves
        if t is None and not problem.infinite_horizon:
            raise TypeError("Give the date t. Only a problem with no last date can leave it out.")
        if (mode is None) != (moves is None):
            raise TypeError(
                "Give the mode, as policy(state, t, mode)."
                if mode is None
                else "This problem has no modes."
            )
        t, mode = (
            _dates(0 if t is None else t, problem),
            0 if moves is None else _modes(mode, moves),
        )
        answer = _evaluated(self, as_arrays("The state", state, problem.facts.state), t, mode)
        if checks.is_traced(answer):
            return answer
        answer = jax.device_get(answer)
        if np.isnan(answer.value).any():
            raise ValueError(
                f"The state, its reward or its features hold NaN or infinity at date {t}."
            )
        if np.isinf(answer.value).any():
            raise ValueError(f"No plan can reach end from that mode at date {t}.")
        return Answer(*(x.item() if x.ndim == 0 else x for x in answer))


class Answer(NamedTuple):
    value: Any
    continuation: Any
    choice: Any  # Whether to stop, or the next mode.


def _dates(t: Any, problem: CheckedProblem) -> Any:
    if checks.is_traced(t):
        return t
    for end in (np.min(t), np.max(t)) if np.ndim(t) else (t,):
        checks.integer("t", end, 0, 2**31 - 1 if problem.infinite_horizon else problem.steps)
    return np.asarray(t, np.int32)


def _modes(mode: Any, moves: Moves) -> Any:
    """The indices of the user's modes."""
    if checks.is_traced(mode):
        return jnp.searchsorted(moves.labels, mode)
    if np.asarray(mode).dtype.kind not in "iub" or not np.isin(mode, moves.labels).all():
        raise ValueError(
            f"mode must be an integer that is in one of the moves, but got {checks.describe(mode)}."
        )
    return np.searchsorted(moves.labels, mode).astype(np.int32)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A learned value function, from `fit`, `solve` or `load`. It is a pytree, and serves any problem of its shape.

    >>> learned = jaxos.fit(jax.random.key(0), jaxos.models.iid_uniform(4))
    >>> learned.policy(0.9, 1), learned.policy(0.3, 1)
    (True, False)
    """

    _problem: CheckedProblem
    _values: ValueTable

    @property
    def policy(self) -> "FittedPolicy":
        """The stopping rule `policy(state, t) -> bool`. It is pure, so `jit`, `vmap` and `jax.export` take it."""
        return FittedPolicy(self._problem, self._values)

    def value(self, state: Tree, t: Any = None, mode: Any = None) -> Any:
        """The learned value of `state` at date `t`, in the problem's own sign. It is a guess, and not a bound.

        The arguments may have leading batch axes. `mode` is the one before that date's move.

        >>> round(jaxos.fit(jax.random.key(0), jaxos.models.iid_uniform(4)).value(0.3, 3), 1)
        0.5
        """
        return rule_inside(self).ask(state, t, mode).value

    def continuation(self, state: Tree, t: Any = None, mode: Any = None) -> Any:
        """The learned value of going on from date `t`, or of leaving it in `mode`. At the last date it is 0.

        >>> jaxos.fit(jax.random.key(0), jaxos.models.iid_uniform(4)).continuation(jnp.array([0.1, 0.9]), 3).round(1)
        array([0.5, 0.5], dtype=float32)
        """
        return rule_inside(self).ask(state, t, mode).continuation

    def __repr__(self) -> str:
        approximator = self._values.approximator
        about = (
            f"inputs={approximator.inputs}, hidden={approximator.hidden}"
            if isinstance(approximator, Network)
            else "spline"
        )
        return f"Fit(steps={self._problem.given.steps}, {about})"


@jax.jit
def _evaluated(learned: FittedRule, state: Tree, t: Array, mode: Array) -> Answer:
    problem, dynamics = learned.problem, Dynamics(learned.problem)
    function, moves = ValueFunction(dynamics, learned.values), problem.moves

    def answer(state: Tree, t: Array, mode: Array) -> Answer:
        """For states `[*one_path, paths]` at one date."""
        reward, date = dynamics.reward(state, t, mode.shape), function.at(t)
        (value, choice), onward, centre = (
            date(state, reward),
            date.onward(state, reward),
            date.centre,
        )
        if moves is not None:
            value, choice, onward = (
                jnp.take_along_axis(x, mode[None], 0)[0] for x in (value, choice, onward)
            )
            value, centre = (
                jnp.where(jnp.asarray(moves.viable)[t, mode], value, -jnp.inf),
                centre[mode],
            )
            choice = jnp.asarray(moves.labels[moves.targets])[choice, mode]
        value += jnp.where(t > 0, dynamics.nan_unless_finite(state, mode.shape), 0)
        onward = jnp.where(
            (t < problem.steps) | problem.infinite_horizon, problem.sign * (onward + centre), 0
        )
        return Answer(problem.sign * (value + centre), onward, choice)

    state, batch = dynamics.path.batched(
        "The state", state, jnp.broadcast_shapes(t.shape, mode.shape)
    )
    t, mode = t.astype(jnp.int32), jnp.broadcast_to(mode, batch).reshape(-1)
    if t.ndim:
        each = jax.vmap(lambda s, t, m: answer(branch(s), t, m[None]), (-1, 0, 0))
        return Answer(
            *(x.reshape(batch) for x in each(state, jnp.broadcast_to(t, batch).reshape(-1), mode))
        )
    return Answer(*(x.reshape(batch) for x in answer(state, t, mode)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FittedPolicy:
    """Stops once the reward is as good as the learned value of going on. With modes, it gives the best next one."""

    _problem: CheckedProblem
    _values: ValueTable

    def __call__(self, state: Tree, t: Any = None, mode: Any = None) -> Any:
        return rule_inside(self).ask(state, t, mode).choice

    def stops(self, state: Tree, t: Any, *, used: Any = 0, since: Any = None) -> Any:
        """For a problem from `multiple`: whether to use a right, after `used` others, the last `since` dates ago."""
        rights = self._problem.moves and self._problem.moves.rights
        if not rights:
            raise TypeError("stops is for a problem from jaxos.multiple. Call the policy itself.")
        for name, count, least, most in (
            ("used", used, 0, rights.count),
            ("since", since, 1, math.inf),
        ):
            if count is not None and not checks.is_traced(count):
                for end in (np.min(count), np.max(count)):
                    checks.integer(name, end, least, most)
        if since is None and rights.wait > 1 and (checks.is_traced(used) or np.any(used)):
            raise TypeError(
                f"Stops must be {rights.wait} dates apart, so give since: the dates since the last one."
            )
        mode = rights.mode(used, rights.wait if since is None else since)
        return self(state, t, mode) // rights.wait > mode // rights.wait


def rule_inside(learned: Fit | FittedPolicy) -> FittedRule:
    """The library's one way into these two public classes."""
    return FittedRule(learned._problem, learned._values)  # noqa: SLF001


def outline(problem: CheckedProblem) -> dict[str, Any]:
    """All of a problem that a fit's table is tied to, in a form that JSON keeps."""
    moves = problem.moves
    return {
        "steps": problem.given.steps,
        "state shapes": [list(leaf.shape) for leaf in jax.tree.leaves(problem.facts.state)],
        "features": architecture(problem, ()).inputs - 1,
        "modes": None if moves is None else moves.labels.tolist(),
    }


def check_outline(name: str, fitted: dict[str, Any], problem: CheckedProblem) -> None:
    for what, ours in outline(problem).items():
        if fitted[what] != ours:
            raise ValueError(
                f"{name} was fitted to a problem of another shape: its {what} are {checks.describe(fitted[what])}, "
                f"and this problem's are {checks.describe(ours)}. Fit this problem afresh."
            )


def check_fit(name: str, learned: Fit, problem: CheckedProblem) -> ValueTable:
    """The values of a user's `learned`, checked against the admitted `problem`, in the working precision."""
    if not isinstance(learned, Fit):
        raise TypeError(
            f"{name} must be a Fit, from jaxos.fit or solution.fit, but got {checks.describe(learned)}."
        )
    return check_values(name, rule_inside(learned), problem)


def check_values(name: str, learned: FittedRule, problem: CheckedProblem) -> ValueTable:
    check_outline(name, outline(learned.problem), problem)
    dtype = jnp.result_type(float)
    values = jax.tree.map(
        lambda x: x.astype(dtype) if checks.is_traced(x) else np.asarray(x, dtype), learned.values
    )
    if not checks.is_traced(values) and not np.isfinite(values.table).all():
        raise ValueError(f"{name} holds NaN or infinity.")
    return values


def control_variate_of(
    problem: CheckedProblem, learned: Fit | None, differentiable: bool = False
) -> ControlVariate | None:
    """The martingale for a user's `warm_start`. A loop over rounds has no reverse mode, so that gets one long one."""
    if learned is None:
        return None
    values = check_fit("warm_start", learned, problem)
    if differentiable:
        return ControlVariate.of(problem, values, None, _ROUNDS * POINTS)
    return ControlVariate.of(problem, values, _ROUNDS)
