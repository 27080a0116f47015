"""Processes and payoffs, and how the two make a problem."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import TypeAlias, TypeVar

import jax.numpy as jnp
from jaxtyping import Array

from jaxos import checks
from jaxos.aliases import Date, Tree
from jaxos.models.arguments import Number
from jaxos.models.parameters import Params, model_check
from jaxos.problem.noise import Noise
from jaxos.problem.problem import Check, Partial, Problem
from jaxos.problem.ranges import GivenRanges


def _whole_state(state: Tree) -> Array:
    return state


def _undiscounted(t: Date, params: Params) -> float:
    return 1.0


def _no_features(state: Tree, t: Date, params: Params) -> Array:
    return jnp.zeros(0)


def _never(params: Params) -> bool:
    return False


@dataclasses.dataclass(frozen=True)
class Process:
    """A random process that any `Payoff` can be written on.

    Attributes:
        init, step, steps, noise, params, ranges: As in `Problem`. `init` is a function of
            `params`, which is a dict.
        level: `level(state)` is what payoffs see: one number, or one for each asset.
        discount: `discount(t, params)` is today's worth of 1 paid at date `t`. With `steps=None`,
            its value at date 1 is the factor for every step.
        features: `features(state, t, params)` is what the fit needs besides the level.
        extremes: `extremes(state, noise, t, params)` is the lowest and highest level monitored in
            that step. Without it, only the dates are monitored.
        exchangeable: `exchangeable(params)` tells from their shapes whether all assets follow one
            law.
        first: The first date that allows stopping.
        bonds: For interest rates, `bonds(state, t, params)` is today's worth of 1 paid at each
            date, as known at `t`. Payoffs then see that in place of `level`.
        times: For interest rates, the dates in years.
        checks: Each is as the `check` of a `Problem`.
        has_today: Whether date 0 is one of its dates. If it is only where the paths begin, no
            barrier sees it, and only a payoff's own `stop_at` can allow a stop there.

    >>> step = lambda x, z, t, p: x + z
    >>> walk = jaxos.models.Process(lambda p: 0.0, step, steps=5, noise=jaxos.Normal())
    >>> problem = jaxos.models.compose(walk, jaxos.models.payoffs.call(1.0))
    """

    init: Callable[[Params], Tree]
    step: Callable[[Tree, Tree, Date, Params], Tree]
    steps: int | None
    noise: Noise = dataclasses.field(hash=False)
    params: Params = dataclasses.field(default_factory=dict, compare=False)
    level: Callable[[Tree], Array] = _whole_state
    discount: Callable[[Date, Params], float | Array] = _undiscounted
    features: Callable[[Tree, Date, Params], Array] = _no_features
    extremes: Callable[[Tree, Tree, Date, Params], tuple[Array, Array]] | None = None
    exchangeable: Callable[[Params], bool] = _never
    first: int = 0
    bonds: Callable[[Tree, Date, Params], Array] | None = None
    times: tuple[float, ...] = ()
    ranges: GivenRanges = dataclasses.field(default_factory=dict, compare=False)
    checks: tuple[Check, ...] = ()
    has_today: bool = True


PayoffFunction: TypeAlias = Callable[[Process, Array, Tree, Date, Params], Array]
"""A function of `(process, level, memory, t, params)`."""


def _level_itself(process: Process, level: Array, memory: Tree, t: Date, params: Params) -> Array:
    return level


@dataclasses.dataclass(frozen=True)
class Payoff:
    """What stopping pays, given a process's level.

    Attributes:
        reward: `reward(process, level, memory, t, params)`, discounted.
        params, ranges: Joined with those of the process.
        features: `features(process, level, memory, t, params)`, by default the level.
        remember: `remember(level, params)` is the memory at date 0, for a payoff that depends on
            the path.
        update: `update(memory, level, low, high, t, params)` is the memory after a step with those
            extremes.
        minimize: Whether the reward is a cost.
        first: The first date that allows stopping.
        running: With the arguments of `reward`: what going on from date `t` pays, discounted.
        cancel: With the same arguments: what is paid if the other side stops, as in `Problem`.
        paid: With the same arguments: the part of `reward` that has changed hands by date `t`.
        stop_at: `stop_at(process, params)` is the dates that allow stopping, for a payoff with a
            schedule of its own. It raises if the two do not fit together, and is asked again for
            other `params`.
        unseen: In place of `remember`, for a process that does not have today among its dates.

    >>> square = jaxos.models.Payoff(lambda process, level, memory, t, params: level**2)
    """

    reward: PayoffFunction
    params: Params = dataclasses.field(default_factory=dict, compare=False)
    features: PayoffFunction = _level_itself
    remember: Callable[[Array, Params], Tree] | None = None
    update: Callable[[Tree, Array, Array, Array, Date, Params], Tree] | None = None
    minimize: bool = False
    first: int = 0
    ranges: GivenRanges = dataclasses.field(default_factory=dict, compare=False)
    running: PayoffFunction | None = None
    cancel: PayoffFunction | None = None
    paid: PayoffFunction | None = None
    stop_at: Callable[[Process, Params], Iterable[int]] | None = None
    unseen: Callable[[Array, Params], Tree] | None = None


_Part = TypeVar("_Part", Process, Payoff)


def without_params(part: _Part) -> _Part:
    """`part` as a problem's static functions hold it. Its values may be tracers, and would leak."""
    return dataclasses.replace(part, params={})


def last_date(process: Process) -> int:
    """For a payoff that cannot do without one."""
    if process.steps is None:
        raise ValueError("This payoff needs a last date, but the process has steps=None.")
    return process.steps


def observed(process: Process, state: Tree, t: Date | int, params: Params) -> Array:
    """What a payoff sees of the process."""
    if process.bonds is None:
        return process.level(state)
    return process.bonds(state, jnp.asarray(t), params)


def _split(payoff: Payoff, state: Tree) -> tuple[Tree, Tree]:
    """The state of the process, and the memory of the payoff."""
    if payoff.remember is None:
        return state, None
    return state["process"], state["memory"]


def _init(process: Process, payoff: Payoff, params: Params) -> Tree:
    state = process.init(params)
    if payoff.remember is None:
        return state
    level = observed(process, state, 0, params)
    remember = payoff.remember if process.has_today else payoff.unseen or payoff.remember
    return {"process": state, "memory": remember(level, params)}


def _step(
    process: Process, payoff: Payoff, state: Tree, noise: Tree, t: Date, params: Params
) -> Tree:
    before, memory = _split(payoff, state)
    after = process.step(before, noise, t, params)
    if payoff.update is None:
        return after
    level = observed(process, after, t, params)
    if process.extremes is None:
        low = high = level
    else:
        low, high = process.extremes(before, noise, t, params)
    return {"process": after, "memory": payoff.update(memory, level, low, high, t, params)}


def _at_state(
    function: PayoffFunction, process: Process, payoff: Payoff, state: Tree, t: Date, params: Params
) -> Array:
    """One of the payoff's functions, called as a problem calls its own."""
    state, memory = _split(payoff, state)
    return function(process, observed(process, state, t, params), memory, t, params)


def _features(process: Process, payoff: Payoff, state: Tree, t: Date, params: Params) -> Array:
    of_payoff = _at_state(payoff.features, process, payoff, state, t, params)
    process_state, _ = _split(payoff, state)
    of_process = process.features(process_state, t, params)
    return jnp.concatenate([jnp.ravel(part).astype(float) for part in (of_payoff, of_process)])


def _one_step_discount(discount: Callable[[Date, Params], Number], params: Params) -> Number:
    return discount(jnp.int32(1), params)


def _stopping_dates(process: Process, payoff: Payoff, params: Params) -> Iterable[int] | None:
    first = max(process.first, payoff.first)
    if payoff.stop_at is not None:
        own = payoff.stop_at(process, params)
        return tuple(checks.integer("Each date in stop_at", t, 0) for t in own if t >= first)
    if not process.has_today:
        first = max(first, 1)
    return range(first, last_date(process) + 1) if first else None


def _check_same_dates(
    process: Process, payoff: Payoff, dates: tuple[int, ...], params: Params
) -> None:
    """The payoff's `stop_at` checks its terms anew, and the problem's dates must still be right."""
    if _stopping_dates(process, payoff, params) != dates:
        raise ValueError("These params give other dates of exercise. Compose the problem again.")


def _check_parts(process: Process, payoff: Payoff) -> None:
    if not isinstance(process, Process) or not isinstance(payoff, Payoff):
        raise TypeError(
            "compose takes a Process and a Payoff, "
            f"not {checks.describe(process)} and {checks.describe(payoff)}."
        )
    if (payoff.remember is None) != (payoff.update is None):
        raise ValueError("A payoff that depends on the path needs both remember and update.")
    if shared := process.params.keys() & payoff.params.keys():
        raise ValueError(f"The process and the payoff both have params named {sorted(shared)}.")


def compose(process: Process, payoff: Payoff) -> Problem:
    """The problem of when to take `payoff` on `process`.

    Its state is that of the process, or `{"process": ..., "memory": ...}` for a payoff that
    remembers the path.

    >>> from jaxos.models import compose, payoffs, processes
    >>> compose(processes.heston(spot=10.0), payoffs.call(11.0, on="average")).steps
    10
    """
    _check_parts(process, payoff)
    params = {**process.params, **payoff.params}
    ranges = {**process.ranges, **payoff.ranges}
    process = without_params(process)
    payoff = without_params(payoff)

    discount: float | Partial = 1
    if process.steps is None:
        # One rule serves all dates, so the problem does the discounting and the payoff does not.
        discount = Partial(_one_step_discount, process.discount)
        process = dataclasses.replace(process, discount=_undiscounted)

    stop_at = _stopping_dates(process, payoff, params)
    joint_checks = process.checks
    if payoff.stop_at is not None:
        joint_checks += (Partial(_check_same_dates, process, payoff, stop_at),)

    def at_state(function: PayoffFunction | None) -> Partial | None:
        return None if function is None else Partial(_at_state, function, process, payoff)

    return Problem(
        init=Partial(_init, process, payoff),
        step=Partial(_step, process, payoff),
        reward=Partial(_at_state, payoff.reward, process, payoff),
        steps=process.steps,
        noise=process.noise,
        params=params,
        stop_at=stop_at,
        minimize=payoff.minimize,
        features=Partial(_features, process, payoff),
        discount=discount,
        running=at_state(payoff.running),
        cancel=at_state(payoff.cancel),
        paid=at_state(payoff.paid),
        ranges=ranges,
        check=model_check(ranges, *joint_checks),
    )
