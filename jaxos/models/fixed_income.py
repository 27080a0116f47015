"""Payoffs on a process of interest rates. What they see is today's worth of 1 paid at each of its dates."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos import checks
from jaxos.aliases import Tree
from jaxos.models import arguments
from jaxos.models.parts import Params, Payoff, Process
from jaxos.problem.problem import Partial

_NOTIONAL = 100


def _par_less(process: Process, bonds: Array, t: Any, rate: Array) -> Array:
    """1 paid at date `t`, less a bond that pays the yearly `rate` on each later date and 1 on the last."""
    if process.bonds is None:
        raise TypeError(
            "This payoff needs a process of interest rates, such as processes.hull_white or libor."
        )
    dates, lengths = jnp.arange(process.steps + 1), np.diff(process.times, prepend=0)
    flows = (dates == t) - rate * lengths * (dates > t) - (dates == process.steps)
    return (flows * bonds).sum()


def _swaption(
    side: int, process: Process, bonds: Array, memory: Tree, t: Array, p: Params
) -> Array:
    return _NOTIONAL * jnp.maximum(side * _par_less(process, bonds, t, p["strike"]), 0)


def _swaps(
    name: str, unit: int, process: Process, bonds: Array, memory: Tree, t: Array, p: Params
) -> Array:
    """The swaps that start now, next and half way, and the deflator."""
    starts = t, jnp.minimum(t + 1, process.steps), (t + process.steps + 1) // 2
    return jnp.stack(
        [*(_par_less(process, bonds, start, p[name] / unit) for start in starts), bonds[t]]
    )


def swaption(strike: Any, payer: bool = True, first: int = 1) -> Payoff:
    """From date `first` on, the right to enter the rest of a swap at the fixed rate `strike`, for 100 of notional.

    >>> receiver = jaxos.models.payoffs.swaption(-0.001, payer=False)
    """
    reward, params = (
        Partial(_swaption, 1 if checks.flag("payer", payer) else -1),
        {"strike": arguments.number("strike", strike)},
    )
    return Payoff(
        reward, params, Partial(_swaps, "strike", 1), first=checks.integer("first", first, 0)
    )


def _called(process: Process, bonds: Array, memory: Tree, t: Array, p: Params) -> Array:
    # The bond as it is worth today, less what a call saves. That has the mean of the payments, and needs no memory.
    rate = p["coupon"] / _NOTIONAL
    saved = -_NOTIONAL * _par_less(process, bonds, t, rate) - (p["price"] - _NOTIONAL) * bonds[t]
    today = process.bonds(process.init(p), jnp.int32(0), p)  # type: ignore[misc]
    return _NOTIONAL * (1 - _par_less(process, today, 0, rate)) - jnp.where(
        t < process.steps, saved, 0
    )


def callable_bond(coupon: Any, price: Any = 100, first: int = 1) -> Payoff:
    """What the issuer pays for a bond of 100 with the yearly `coupon`, callable at `price` from date `first` on.

    >>> jaxos.models.payoffs.callable_bond(5, first=3).minimize
    True
    """
    params = {
        "coupon": arguments.number("coupon", coupon),
        "price": arguments.number("price", price, 0),
    }
    return Payoff(
        _called,
        params,
        Partial(_swaps, "coupon", _NOTIONAL),
        minimize=True,
        first=checks.integer("first", first, 0),
    )
