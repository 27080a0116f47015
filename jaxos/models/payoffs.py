"""Payoffs for `compose`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos import checks
from jaxos.aliases import Tree
from jaxos.models import arguments
from jaxos.models.fixed_income import callable_bond, swaption
from jaxos.models.parts import Params, Payoff, Process
from jaxos.problem.mistakes import FIRST_FORMAT
from jaxos.problem.problem import Partial

__all__ = [
    "call",
    "callable_bond",
    "convertible",
    "digital",
    "knock_in",
    "knock_out",
    "level",
    "put",
    "swaption",
    "table",
]

_UNDERLYINGS = ("level", "max", "min", "mean", "geometric", "average")
_NORMS = np.array([np.inf, 4, 8, 16, 32], np.float32)


def _stacked_maxima(x: Array) -> Array:
    """`_soft_maxima` as a checkpoint of format 1 knows it. It is slower to compile."""
    norms = [x.max()]
    top, unit = jnp.maximum(norms[0], 0), jnp.maximum(jnp.abs(norms[0]), 1e-15)
    power = jnp.square(jnp.maximum(x * (1 / unit), 0))
    for squarings in range(2, 6):
        power = jnp.square(power)
        norm = jnp.maximum(power.sum(), 0.5)
        for _ in range(squarings):
            norm = jnp.sqrt(norm)
        norms.append(top * norm)
    return jnp.stack(norms)


def _soft_maxima(x: Array) -> Array:
    """The maximum of `x`, and the p-norms of its positive part for p = 4 to 32: they tell how many are close behind."""
    if FIRST_FORMAT.get():
        return _stacked_maxima(x)
    top = x.max()
    unit = jnp.maximum(jnp.abs(top), 1e-15)  # Derivatives divide by its square.
    power, sums = jnp.square(jnp.maximum(x * (1 / unit), 0)), jnp.ones(len(_NORMS))
    for p in _NORMS[1:]:  # Chosen and not stacked, they compile to one kernel.
        power = jnp.square(power)
        sums = jnp.where(p == _NORMS, power.sum(), sums)
    norms = jnp.sqrt(jnp.maximum(sums, 0.5))
    for p in _NORMS[1:]:
        norms = jnp.where(p <= _NORMS, jnp.sqrt(norms), norms)
    return jnp.where(np.isfinite(_NORMS), jnp.maximum(top, 0) * norms, top)


def _soft_minima(x: Array) -> Array:
    return 1 / _soft_maxima(1 / jnp.maximum(x, 1e-6))


def _underlying(on: str, level: Array, memory: Tree) -> Array:
    if on == "level" and level.size != 1:
        raise ValueError(
            f"The process has {level.size} assets: say what the option is on, one of {_UNDERLYINGS[1:]}."
        )
    if on == "average":
        return memory
    if on == "geometric":
        return jnp.exp(jnp.log(level).mean())
    return level.max() if on == "max" else level.min() if on == "min" else level.mean()


def _option_features(
    on: str, process: Process, level: Array, memory: Tree, t: Array, p: Params
) -> Array:
    level = level.reshape(-1)
    if level.size > 1 and on in ("max", "min"):
        summary = _soft_maxima(level) if on == "max" else _soft_minima(level)
    elif level.size > 1 and on != "geometric":
        summary = jnp.stack(
            [level.mean(), jnp.sqrt(jnp.square(level).mean()), _underlying(on, level, memory)]
        )
    else:
        summary = _underlying(on, level, memory).reshape(1)
    # Assets that follow different laws cannot be summed up by symmetric functions, so the fit sees each of them.
    alike = on != "average" if level.size == 1 else on == "geometric" or process.exchangeable(p)
    return summary if alike else jnp.concatenate([level, summary])


def _option(
    side: int, on: str, process: Process, level: Array, memory: Tree, t: Array, p: Params
) -> Array:
    return process.discount(t, p) * jnp.maximum(
        side * (_underlying(on, level, memory) - p["strike"]), 0
    )


def _digital(
    side: int, on: str, process: Process, level: Array, memory: Tree, t: Array, p: Params
) -> Array:
    return process.discount(t, p) * (side * (_underlying(on, level, memory) - p["strike"]) > 0)


def _first_average(level: Array, p: Params) -> Array:
    return level.mean()


def _next_average(
    average: Array, level: Array, low: Array, high: Array, t: Array, p: Params
) -> Array:
    return average + (level.mean() - average) / t


def _struck(reward: Any, side: int, strike: Any, on: str) -> Payoff:
    if on not in _UNDERLYINGS:
        raise ValueError(f"on must be one of {_UNDERLYINGS}, but got {checks.describe(on)}.")
    payoff = Payoff(
        Partial(reward, side, on),
        {"strike": arguments.number("strike", strike)},
        Partial(_option_features, on),
    )
    return (
        dataclasses.replace(payoff, remember=_first_average, update=_next_average)
        if on == "average"
        else payoff
    )


def call(strike: Any, on: str = "level") -> Payoff:
    """Pays the excess over `strike` of what it is `on`.

    That is the `"level"` of a single asset; the `"max"`, `"min"`, `"mean"` or `"geometric"` mean of several; or the
    running `"average"` of their mean over the dates from 1 on, which is the level itself at date 0.

    >>> jaxos.models.payoffs.call(100, on="max").params
    {'strike': 100.0}
    """
    return _struck(_option, 1, strike, on)


def put(strike: Any, on: str = "level") -> Payoff:
    """Pays the shortfall below `strike`. `on` is as for `call`.

    >>> worst_of = jaxos.models.payoffs.put(100, on="min")
    """
    return _struck(_option, -1, strike, on)


def digital(strike: Any, on: str = "level", above: bool = True) -> Payoff:
    """Pays 1 above `strike`, or below it. `on` is as for `call`.

    >>> one_touch = jaxos.models.payoffs.digital(35, above=False)
    """
    return _struck(_digital, 1 if checks.flag("above", above) else -1, strike, on)


def _level(process: Process, level: Array, memory: Tree, t: Array, p: Params) -> Array:
    return process.discount(t, p) * level


def level() -> Payoff:
    """Pays the level itself.

    >>> offers = jaxos.models.compose(jaxos.models.processes.iid(5), jaxos.models.payoffs.level())
    """
    return Payoff(_level)


def _table(process: Process, level: Array, memory: Tree, t: Array, p: Params) -> Array:
    rewards = p["rewards"]
    states = len(p["transition"]) if "transition" in p else rewards.shape[-1]
    if rewards.shape not in ((states,), (process.steps + 1, states)):
        raise ValueError(
            f"rewards must have shape ({states},) or ({process.steps + 1}, {states}), not {rewards.shape}."
        )
    return process.discount(t, p) * (rewards if rewards.ndim == 1 else rewards[t])[level]


def table(rewards: Any) -> Payoff:
    """Pays `rewards[state]` or `rewards[t, state]`, for a process whose level is an index.

    >>> prizes = jaxos.models.payoffs.table([0.0, 1.0, 5.0])
    """
    rewards = arguments.array("rewards", rewards)
    if np.ndim(rewards) not in (1, 2):
        raise ValueError(
            f"rewards must be indexed by state, or by date and state, but has shape {np.shape(rewards)}."
        )
    return Payoff(_table, {"rewards": rewards})


def _clear(up: bool, low: Array, high: Array, p: Params) -> Array:
    return high.max() <= p["barrier"] if up else low.min() >= p["barrier"]


def _knock_start(inner: Payoff, up: bool, level: Array, p: Params) -> Tree:
    return _clear(up, level, level, p), inner.remember(level, p) if inner.remember else None


def _knock_update(
    inner: Payoff,
    up: bool,
    memory: Tree,
    level: Array,
    low: Array,
    high: Array,
    t: Array,
    p: Params,
) -> Tree:
    remembered = inner.update(memory[1], level, low, high, t, p) if inner.update else None
    return memory[0] & _clear(up, low, high, p), remembered


def _knock_reward(
    inner: Payoff, process: Process, level: Array, memory: Tree, t: Array, p: Params
) -> Array:
    rebate = p["rebate"] * process.discount(t, p) if "rebate" in p else 0
    return jnp.where(memory[0], inner.reward(process, level, memory[1], t, p), rebate)


def _knock_in_reward(
    inner: Payoff, process: Process, level: Array, memory: Tree, t: Array, p: Params
) -> Array:
    rebate = p["rebate"] * process.discount(t, p) * (t == process.steps) if "rebate" in p else 0
    return jnp.where(memory[0], rebate, inner.reward(process, level, memory[1], t, p))


def _knock_features(
    inner: Payoff,
    up: bool,
    out: bool,
    process: Process,
    level: Array,
    memory: Tree,
    t: Array,
    p: Params,
) -> Array:
    features = jnp.append(
        inner.features(process, level, memory[1], t, p), level.max() if up else level.min()
    )
    # A knocked-out path looks like one at the barrier, where values are low, and not like an outlier.
    return jnp.append(
        jnp.where(memory[0], features, p["barrier"]) if out else features, memory[0].astype(float)
    )


def _barrier(payoff: Payoff, barrier: Any, up: bool, rebate: Any, out: bool) -> Payoff:
    if not isinstance(payoff, Payoff) or "barrier" in payoff.params:
        raise TypeError(
            f"payoff must be a Payoff with no barrier yet, but got {checks.describe(payoff)}."
        )
    inner, up = dataclasses.replace(payoff, params={}), checks.flag("up", up)
    params = {"barrier": barrier} | ({} if rebate is None else {"rebate": rebate})
    return dataclasses.replace(
        payoff,
        reward=Partial(_knock_reward if out else _knock_in_reward, inner),
        params=payoff.params
        | {name: arguments.number(name, value) for name, value in params.items()},
        features=Partial(_knock_features, inner, up, out),
        remember=Partial(_knock_start, inner, up),
        update=Partial(_knock_update, inner, up),
    )


def knock_out(payoff: Payoff, barrier: Any, up: bool = True, rebate: Any = None) -> Payoff:
    """`payoff`, until some asset is seen above `barrier`, or below it if not `up`. Then a stop pays `rebate`.

    >>> up_and_out = jaxos.models.payoffs.knock_out(jaxos.models.payoffs.call(100), 130)
    """
    return _barrier(payoff, barrier, up, rebate, out=True)


def knock_in(payoff: Payoff, barrier: Any, up: bool = True, rebate: Any = None) -> Payoff:
    """`payoff`, once some asset has been seen above `barrier`, or below it if not `up`. Else `rebate` at the last date.

    >>> down_and_in = jaxos.models.payoffs.knock_in(jaxos.models.payoffs.put(100), 90, up=False, rebate=1)
    """
    return _barrier(payoff, barrier, up, rebate, out=False)


def _redemption(process: Process, level: Array, hit: Array, t: Array, p: Params) -> Array:
    dates = jnp.arange(1, process.steps + 1)
    coupons = p["coupon"] * jnp.cumsum(
        jax.vmap(lambda s: process.discount(s, p) * jnp.ones(()))(dates)
    )
    principal = jnp.where(
        hit & (t == process.steps), jnp.minimum(p["nominal"], level.min()), p["nominal"]
    )
    return jnp.pad(coupons, (1, 0))[t] + process.discount(t, p) * principal


def _unhit(level: Array, p: Params) -> Array:
    return jnp.zeros((), bool)


def _hit(hit: Array, level: Array, low: Array, high: Array, t: Array, p: Params) -> Array:
    return hit | (low.min() <= p["barrier"])


def _convertible_features(process: Process, level: Array, hit: Array, t: Array, p: Params) -> Array:
    worst = _soft_minima(level.reshape(-1)) - p["barrier"]
    features = jnp.concatenate(
        [jnp.where(hit, worst, 0), jnp.where(hit, 0, worst), hit.astype(float)[None]]
    )
    return features if process.exchangeable(p) else jnp.concatenate([level.reshape(-1), features])


def convertible(barrier: Any = 70, coupon: Any = 7 / 12, nominal: Any = 100) -> Payoff:
    """What the issuer of a callable multi-barrier reverse convertible pays, as a cost.

    Each date from 1 on pays `coupon`, and the issuer may then redeem at `nominal`. If it waits to the end and some
    asset was ever seen at or below `barrier`, it pays the lesser of `nominal` and the worst asset.

    >>> jaxos.models.payoffs.convertible().minimize
    True
    """
    params = {"barrier": barrier, "coupon": coupon, "nominal": nominal}
    params = {name: arguments.number(name, value, 0) for name, value in params.items()}
    return Payoff(_redemption, params, _convertible_features, _unhit, _hit, minimize=True, first=1)
