"""The swaption and the callable bond whose terms are the same in every period.

Every date of the process is then both a payment and an exercise. `fixed_income` could state these
contracts too, but a saved checkpoint knows its problem by `params` and by the numbers in its
functions, so these must keep both as they are.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxos.aliases import Date, Tree
from jaxos.models.parameters import Params
from jaxos.models.parts import Process, last_date
from jaxos.models.schedules import PAR

_Bonds = Float[Array, " dates"]


def _payer_swap(process: Process, bonds: _Bonds, t: Date | int, rate: Array) -> Float[Array, ""]:
    """1 paid at date `t`, less a bond that pays `rate` on each later date and 1 on the last."""
    dates = jnp.arange(last_date(process) + 1)
    lengths = np.diff(process.times, prepend=0)
    flows = (dates == t) - rate * lengths * (dates > t) - (dates == process.steps)
    return (flows * bonds).sum()


def swaption_reward(
    side: int, process: Process, bonds: _Bonds, memory: Tree, t: Date, p: Params
) -> Float[Array, ""]:
    """`side` is 1 for a payer, and -1 for a receiver."""
    return PAR * jnp.maximum(side * _payer_swap(process, bonds, t, p["strike"]), 0)


def called_bond(
    process: Process, bonds: _Bonds, memory: Tree, t: Date, p: Params
) -> Float[Array, ""]:
    """The bond as it is worth today, less what a call at date `t` saves."""
    assert process.bonds is not None
    rate = p["coupon"] / PAR
    saved = -PAR * _payer_swap(process, bonds, t, rate) - (p["price"] - PAR) * bonds[t]
    today = process.bonds(process.init(p), jnp.int32(0), p)
    whole_bond = PAR * (1 - _payer_swap(process, today, 0, rate))
    return whole_bond - jnp.where(t < last_date(process), saved, 0)


def features(
    rate_name: str, unit: float, process: Process, bonds: _Bonds, memory: Tree, t: Date, p: Params
) -> Float[Array, " features"]:
    """The swaps that start now, next and half way, and the deflator."""
    last = last_date(process)
    starts = (t, jnp.minimum(t + 1, last), (t + last + 1) // 2)
    swaps = [_payer_swap(process, bonds, start, p[rate_name] / unit) for start in starts]
    return jnp.stack([*swaps, bonds[t]])
