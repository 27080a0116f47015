"""`from_numpy`: a problem from plain Python functions of a batch of paths."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxos import checks
from jaxos.aliases import Tree
from jaxos.problem import rehearsal
from jaxos.problem.host import (
    Form,
    HostConstant,
    HostFunction,
    as_numbers,
    plain_params,
    running_user_code,
)
from jaxos.problem.problem import Check, Partial, Problem, StateFunction
from jaxos.problem.ranges import GivenRanges
from jaxos.problem.rehearsal import Rehearsed

_HostDate: TypeAlias = Any
"""An int, or None with no last date. As `Any`, it lets users annotate the one that they get."""

NumpyStep: TypeAlias = Callable[[Tree, np.random.Generator, _HostDate, Tree], Tree]
"""`step(states, rng, t, params)`."""

NumpyFunction: TypeAlias = Callable[[Tree, _HostDate, Tree], ArrayLike]
"""A function of `(states, t, params)`."""

_ONE_NUMBER = Form.of(np.zeros(()))


def _checked_params(init: Tree, params: Tree) -> Tree:
    """`params` as the user's functions get them."""
    if checks.is_traced((init, params)):
        raise TypeError(
            "from_numpy tries the functions at once, so init and params cannot be traced. Make the "
            "problem outside jit, and give it other params with dataclasses.replace."
        )
    try:
        return plain_params(params)
    except TypeError as error:
        raise TypeError(
            "params must hold only real numbers and arrays of them. Let the functions close over "
            "any other object."
        ) from error


def _first_state(init: Tree, params: Tree) -> Tree:
    if callable(init):
        checks.function("init", init, "params")
        with running_user_code("init", t=None):
            init = init(params)
    if not jax.tree.leaves(init):
        raise ValueError(f"init must hold at least one number, but is {checks.describe(init)}.")
    return jax.tree.map(lambda leaf: as_numbers("init", leaf), init)


def _rehearsed_step(
    step: NumpyStep, steps: int | None, first_state: Tree, params: Tree
) -> tuple[HostFunction, list[Rehearsed]]:
    layout = Form.of(first_state)
    dates = None if steps is None else range(1, steps + 1)
    untried = HostFunction(name="step", function=step, dates=dates, state=layout, result=layout)
    start = [np.repeat(x[None], rehearsal.PATHS, axis=0) for x in jax.tree.leaves(first_state)]
    tried, visits = rehearsal.walk(untried, start, params)
    rehearsal.check_independent_draws(tried, visits, params)
    return dataclasses.replace(tried, plan=rehearsal.plan_draws(tried, visits, params)), visits


@dataclasses.dataclass(frozen=True)
class _Rehearsal:
    """The rehearsed process, which the functions of its states are tried on."""

    steps: int | None
    state: Form
    visits: list[Rehearsed]
    params: Tree

    def adopt(self, name: str, function: NumpyFunction) -> StateFunction:
        """The user's function `name`, checked, as a `Problem` takes it."""
        checks.function(name, function, "states, t, params")
        dates = None
        if self.steps is not None:
            # Nobody goes on from the last date.
            dates = range(self.steps) if name == "running" else range(self.steps + 1)
        result = self._features_layout(function) if name == "features" else _ONE_NUMBER
        host = HostFunction(
            name=name, function=function, dates=dates, state=self.state, result=result
        )
        rehearsal.check_function_of_state(host, self.visits, self.params)
        return Partial(HostFunction.of_state, host)

    def _features_layout(self, features: NumpyFunction) -> Form:
        t, states = self.visits[0]
        with running_user_code("features", t):
            table = as_numbers("features", features(self.state.tree(states), t, self.params))
        return Form.of(np.zeros(table.shape[1:]))


def _adopted_discount(discount: Callable[[Tree], float], params: Tree) -> HostConstant:
    checks.function("discount", discount, "params")
    with running_user_code("discount", t=None):
        checks.real("discount", discount(params))
    return HostConstant(name="discount", function=discount, result=_ONE_NUMBER)


def from_numpy(
    init: Tree,
    step: NumpyStep,
    reward: NumpyFunction,
    steps: int | None,
    *,
    params: Tree = None,
    stop_at: Iterable[int] | None = None,
    minimize: bool = False,
    features: NumpyFunction | None = None,
    discount: float | Callable[[Tree], float] = 1,
    running: NumpyFunction | None = None,
    cancel: NumpyFunction | None = None,
    ranges: GivenRanges | None = None,
    assume_finite: bool = False,
    paid: NumpyFunction | None = None,
    check: Check | None = None,
) -> Problem:
    """A `Problem` from plain Python: NumPy, SciPy, Numba, QuantLib or anything else.

    The functions get a batch of states, with the paths on the first axis of each array, and `t` as
    a Python integer, or None if there is no last date. They are called from one thread at a time.
    They are tried on a few paths at once, so most mistakes are named here.

    Args:
        init: One path's state at date 0: a number, an array, a pytree of them, or a function of
            `params` that gives one.
        step: `step(states, rng, t, params)` is the states at date `t`. All its randomness must come
            from `rng`, a `numpy.random.Generator`, with separate draws for each path.
        reward: `reward(states, t, params)` is what each path receives on stopping at `t`.
        features: `features(states, t, params)` has a row for each path.
        running: `running(states, t, params)` is what each path receives for going on from `t`.
        cancel: `cancel(states, t, params)` is what each path receives if the other side stops.
        paid: `paid(states, t, params)` is the part of each path's reward that has changed hands.
        steps, params, stop_at, minimize, discount, ranges, assume_finite, check: As in `Problem`.

    >>> import numpy as np
    >>> offers = jaxos.from_numpy(
    ...     0.0, lambda x, rng, t, p: rng.uniform(size=len(x)), lambda x, t, p: x - 0.02 * t, 4)
    >>> jaxos.simulate(jax.random.key(0), offers, paths=3).rewards.shape
    (3, 5)
    """
    checks.function("step", step, "states, rng, t, params")
    if steps is not None:
        steps = checks.integer("steps", steps)
    host_params = _checked_params(init, params)
    host_step, visits = _rehearsed_step(step, steps, _first_state(init, host_params), host_params)
    process = _Rehearsal(steps=steps, state=host_step.state, visits=visits, params=host_params)
    if callable(init):
        init = HostConstant(name="init", function=init, result=process.state)
    return Problem(
        init=init,
        step=Partial(HostFunction.step, host_step),
        reward=process.adopt("reward", reward),
        steps=steps,
        noise=host_step.plan.noise(),
        params=params,
        stop_at=stop_at,
        minimize=minimize,
        features=None if features is None else process.adopt("features", features),
        discount=_adopted_discount(discount, host_params) if callable(discount) else discount,
        running=None if running is None else process.adopt("running", running),
        cancel=None if cancel is None else process.adopt("cancel", cancel),
        ranges=ranges,
        assume_finite=assume_finite,
        paid=None if paid is None else process.adopt("paid", paid),
        check=check,
    )
