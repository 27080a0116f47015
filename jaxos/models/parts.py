"""Processes and payoffs, and how the two make a problem."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxos import checks
from jaxos.aliases import Tree
from jaxos.problem.noise import Noise
from jaxos.problem.problem import Partial, Problem

Params = dict[str, Any]


def _itself(state: Tree) -> Array:
    return state


def _undiscounted(t: Array, params: Params) -> Any:
    return 1.0


def _nothing(*arguments: Any) -> Array:
    return jnp.zeros(0)


def _never(params: Params) -> bool:
    return False


@dataclasses.dataclass(frozen=True)
class Process:
    """A random process that any `Payoff` can be written on.

    Attributes:
        init, step, steps, noise, params: As in `Problem`. `init` is a function of `params`, which is a dict.
        level: `level(state)` is what payoffs see: one number, or one for each asset.
        discount: `discount(t, params)` is today's worth of 1 paid at date `t`.
        features: `features(state, t, params)` is what the fit needs besides the level.
        extremes: `extremes(state, noise, t, params)` is the lowest and highest level monitored in that step.
            Without it, only the dates are monitored.
        exchangeable: `exchangeable(params)` tells from their shapes whether all assets follow one law.
        first: The first date that allows stopping.
        bonds: For interest rates, `bonds(state, t, params)` is today's worth of 1 paid at each date, as known at
            `t`. Payoffs then see that in place of `level`.
        times: For interest rates, the dates in years.

    >>> walk = jaxos.models.Process(lambda p: 0.0, lambda x, z, t, p: x + z, steps=5, noise=jaxos.Normal())
    >>> problem = jaxos.models.compose(walk, jaxos.models.payoffs.call(1.0))
    """

    init: Callable[[Params], Tree]
    step: Callable[[Tree, Any, Array, Params], Tree]
    steps: int
    noise: Noise = dataclasses.field(hash=False)
    params: Params = dataclasses.field(default_factory=dict, compare=False)
    level: Callable[[Tree], Array] = _itself
    discount: Callable[[Array, Params], Any] = _undiscounted
    features: Callable[[Tree, Array, Params], Array] = _nothing
    extremes: Callable[[Tree, Any, Array, Params], tuple[Array, Array]] | None = None
    exchangeable: Callable[[Params], bool] = _never
    first: int = 0
    bonds: Callable[[Tree, Array, Params], Array] | None = None
    times: tuple[float, ...] = ()


def _seen(process: Process, state: Tree, t: Any, params: Params) -> Array:
    return process.bonds(state, t, params) if process.bonds else process.level(state)


def _levels(process: Process, level: Array, memory: Tree, t: Array, params: Params) -> Array:
    return level


@dataclasses.dataclass(frozen=True)
class Payoff:
    """What stopping pays, given a process's level.

    Attributes:
        reward: `reward(process, level, memory, t, params)`, discounted.
        params: Joined with those of the process.
        features: `features(process, level, memory, t, params)`, by default the level.
        remember: `remember(level, params)` is the memory at date 0, for a payoff that depends on the path.
        update: `update(memory, level, low, high, t, params)` is the memory after a step with those extremes.
        minimize: Whether the reward is a cost.
        first: The first date that allows stopping.

    >>> square = jaxos.models.Payoff(lambda process, level, memory, t, params: level**2)
    """

    reward: Callable[[Process, Array, Tree, Array, Params], Array]
    params: Params = dataclasses.field(default_factory=dict, compare=False)
    features: Callable[[Process, Array, Tree, Array, Params], Array] = _levels
    remember: Callable[[Array, Params], Tree] | None = None
    update: Callable[[Tree, Array, Array, Array, Array, Params], Tree] | None = None
    minimize: bool = False
    first: int = 0


def _split(payoff: Payoff, state: Tree) -> tuple[Tree, Tree]:
    return (state["process"], state["memory"]) if payoff.remember else (state, None)


def _init(process: Process, payoff: Payoff, params: Params) -> Tree:
    state = process.init(params)
    return (
        {"process": state, "memory": payoff.remember(_seen(process, state, 0, params), params)}
        if payoff.remember
        else state
    )


def _step(
    process: Process, payoff: Payoff, state: Tree, noise: Any, t: Array, params: Params
) -> Tree:
    before, memory = _split(payoff, state)
    after = process.step(before, noise, t, params)
    if payoff.update is None:
        return after
    level = _seen(process, after, t, params)
    low, high = process.extremes(before, noise, t, params) if process.extremes else (level, level)
    return {"process": after, "memory": payoff.update(memory, level, low, high, t, params)}


def _reward(process: Process, payoff: Payoff, state: Tree, t: Array, params: Params) -> Array:
    state, memory = _split(payoff, state)
    return payoff.reward(process, _seen(process, state, t, params), memory, t, params)


def _features(process: Process, payoff: Payoff, state: Tree, t: Array, params: Params) -> Array:
    state, memory = _split(payoff, state)
    parts = (
        payoff.features(process, _seen(process, state, t, params), memory, t, params),
        process.features(state, t, params),
    )
    return jnp.concatenate([jnp.ravel(part).astype(float) for part in parts])


def compose(process: Process, payoff: Payoff) -> Problem:
    """The problem of when to take `payoff` on `process`.

    Its state is that of the process, or `{"process": ..., "memory": ...}` for a payoff that remembers the path.

    >>> from jaxos.models import compose, payoffs, processes
    >>> compose(processes.heston(spot=10.0), payoffs.call(11.0, on="average")).steps
    10
    """
    if not isinstance(process, Process) or not isinstance(payoff, Payoff):
        raise TypeError(
            f"compose takes a Process and a Payoff, not {checks.describe(process)} and {checks.describe(payoff)}."
        )
    if (payoff.remember is None) != (payoff.update is None):
        raise ValueError("A payoff that depends on the path needs both remember and update.")
    if shared := process.params.keys() & payoff.params.keys():
        raise ValueError(f"The process and the payoff both have params named {sorted(shared)}.")
    parts = dataclasses.replace(process, params={}), dataclasses.replace(payoff, params={})
    first = max(process.first, payoff.first)
    return Problem(
        init=Partial(_init, *parts),
        step=Partial(_step, *parts),
        reward=Partial(_reward, *parts),
        steps=process.steps,
        noise=process.noise,
        params={**process.params, **payoff.params},
        stop_at=range(first, process.steps + 1) if first else None,
        minimize=payoff.minimize,
        features=Partial(_features, *parts),
    )
