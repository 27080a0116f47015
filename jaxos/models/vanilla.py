"""Plain payoffs: calls, puts and digitals, the level itself, and a table of rewards."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxos import checks
from jaxos.aliases import Date, Tree
from jaxos.models.arguments import Number, Numbers
from jaxos.models.maxima import soft_maxima, soft_minima
from jaxos.models.parameters import Parameters, Params
from jaxos.models.parts import Payoff, Process
from jaxos.problem.problem import Partial

_SUMMARIES = ("max", "min", "mean", "geometric", "average")
_UNDERLYINGS = ("level", *_SUMMARIES)
_ABOVE = 1  # The side of the strike on which an option pays.
_BELOW = -1


def _underlying(on: str, level: Array, average: Tree) -> Array:
    """The number that is compared with the strike."""
    if on == "level" and level.size != 1:
        raise ValueError(
            f"The process has {level.size} assets: say what the option is on, one of {_SUMMARIES}."
        )
    if on == "average":
        return average
    if on == "geometric":
        return jnp.exp(jnp.log(level).mean())
    if on == "max":
        return level.max()
    if on == "min":
        return level.min()
    return level.mean()


def _summary(on: str, level: Array, average: Tree) -> Array:
    """Features that do not depend on the order of the assets."""
    if level.size == 1 or on == "geometric":
        return _underlying(on, level, average).reshape(1)
    if on == "max":
        return soft_maxima(level)
    if on == "min":
        return soft_minima(level)
    mean = level.mean()
    root_mean_square = jnp.sqrt(jnp.square(level).mean())
    return jnp.stack([mean, root_mean_square, _underlying(on, level, average)])


def _summary_suffices(on: str, process: Process, level: Array, p: Params) -> bool:
    if level.size == 1:
        return on != "average"
    if "cash_dividends" in p and on == "geometric":
        return False  # Cash takes more from the geometric mean when the assets lie far apart.
    # Assets that follow different laws cannot be summed up by symmetric functions.
    return on == "geometric" or process.exchangeable(p)


def _option_features(
    on: str, process: Process, level: Array, average: Tree, t: Date, p: Params
) -> Array:
    level = level.reshape(-1)
    summary = _summary(on, level, average)
    if _summary_suffices(on, process, level, p):
        return summary
    return jnp.concatenate([level, summary])


def _excess(side: int, on: str, level: Array, average: Tree, p: Params) -> Array:
    return side * (_underlying(on, level, average) - p["strike"])


def _option(
    side: int, on: str, process: Process, level: Array, average: Tree, t: Date, p: Params
) -> Array:
    return process.discount(t, p) * jnp.maximum(_excess(side, on, level, average, p), 0)


def _digital(
    side: int, on: str, process: Process, level: Array, average: Tree, t: Date, p: Params
) -> Array:
    return jnp.where(_excess(side, on, level, average, p) > 0, process.discount(t, p), 0.0)


def _first_average(level: Array, p: Params) -> Array:
    return level.mean()


def _next_average(
    average: Array, level: Array, low: Array, high: Array, t: Date, p: Params
) -> Array:
    return average + (level.mean() - average) / t


def _with_strike(reward: Callable[..., Array], side: int, strike: Number, on: str) -> Payoff:
    if on not in _UNDERLYINGS:
        raise ValueError(f"on must be one of {_UNDERLYINGS}, but got {checks.describe(on)}.")
    params = Parameters()
    params.number("strike", strike)
    payoff = Payoff(
        reward=Partial(reward, side, on),
        params=params.values,
        ranges=params.ranges,
        features=Partial(_option_features, on),
    )
    if on == "average":
        return dataclasses.replace(payoff, remember=_first_average, update=_next_average)
    return payoff


def call(strike: Number, on: str = "level") -> Payoff:
    """Pays the excess over `strike` of what it is `on`.

    That is the `"level"` of a single asset; the `"max"`, `"min"`, `"mean"` or `"geometric"` mean of
    several; or the running `"average"` of their mean over the dates from 1 on, which is the level
    itself at date 0.

    >>> jaxos.models.payoffs.call(100, on="max").params
    {'strike': 100.0}
    """
    return _with_strike(_option, _ABOVE, strike, on)


def put(strike: Number, on: str = "level") -> Payoff:
    """Pays the shortfall below `strike`. `on` is as for `call`.

    >>> worst_of = jaxos.models.payoffs.put(100, on="min")
    """
    return _with_strike(_option, _BELOW, strike, on)


def digital(strike: Number, on: str = "level", above: bool = True) -> Payoff:
    """Pays 1 above `strike`, or below it. `on` is as for `call`.

    >>> one_touch = jaxos.models.payoffs.digital(35, above=False)
    """
    side = _ABOVE if checks.flag("above", above) else _BELOW
    return _with_strike(_digital, side, strike, on)


def _discounted_level(process: Process, level: Array, memory: Tree, t: Date, p: Params) -> Array:
    return process.discount(t, p) * level


def level() -> Payoff:
    """Pays the level itself.

    >>> offers = jaxos.models.compose(jaxos.models.processes.iid(5), jaxos.models.payoffs.level())
    """
    return Payoff(_discounted_level)


def _check_table(process: Process, p: Params) -> None:
    shape = p["rewards"].shape
    states = len(p["transition"]) if "transition" in p else shape[-1]
    if shape == (states,):
        return
    if process.steps is None:
        raise ValueError(f"With no last date, rewards must have shape ({states},), not {shape}.")
    if shape != (process.steps + 1, states):
        raise ValueError(
            f"rewards must have shape ({states},) or ({process.steps + 1}, {states}), not {shape}."
        )


def _look_up(process: Process, index: Int[Array, ""], memory: Tree, t: Date, p: Params) -> Array:
    _check_table(process, p)
    discount = process.discount(t, p)
    rewards = p["rewards"] if p["rewards"].ndim == 1 else p["rewards"][t]
    if "transition" in p:  # Its states have been counted.
        return discount * rewards[index]
    return discount * rewards.at[index].get(mode="fill", fill_value=np.nan)


def table(rewards: Numbers) -> Payoff:
    """Pays `rewards[state]` or `rewards[t, state]`, for a process whose level is an index.

    An index past the end of `rewards` gives NaN, and so stops the run.

    >>> prizes = jaxos.models.payoffs.table([0.0, 1.0, 5.0])
    """
    params = Parameters()
    params.array("rewards", rewards)
    shape = np.shape(params.values["rewards"])
    if len(shape) not in (1, 2):
        raise ValueError(
            f"rewards must be indexed by state, or by date and state, but has shape {shape}."
        )
    return Payoff(_look_up, params.values, ranges=params.ranges)
