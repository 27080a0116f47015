"""Payoffs that remember whether a barrier has been hit."""

from __future__ import annotations

import dataclasses
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxos import checks
from jaxos.aliases import Date, Tree
from jaxos.models.arguments import NON_NEGATIVE, Number
from jaxos.models.maxima import soft_minima
from jaxos.models.parameters import Parameters, Params
from jaxos.models.parts import Payoff, Process, last_date, without_params
from jaxos.problem.problem import Partial

Memory: TypeAlias = tuple[Bool[Array, ""], Tree]
"""Whether the barrier is still clear, and the memory of the payoff inside.

It is a plain pair because it is part of the state that users pass to a policy.
"""


@dataclasses.dataclass(frozen=True)
class _Barrier:
    """A barrier around the payoff `inner`. Its methods are the functions of a `Payoff`."""

    inner: Payoff
    up: bool
    knocks_out: bool

    def is_clear(self, low: Array, high: Array, p: Params) -> Bool[Array, ""]:
        return high.max() <= p["barrier"] if self.up else low.min() >= p["barrier"]

    def remember(self, level: Array, p: Params) -> Memory:
        inner_memory = None if self.inner.remember is None else self.inner.remember(level, p)
        return self.is_clear(level, level, p), inner_memory

    def unseen(self, level: Array, p: Params) -> Memory:
        remember = self.inner.unseen or self.inner.remember
        return jnp.ones((), bool), None if remember is None else remember(level, p)

    def update(
        self, memory: Memory, level: Array, low: Array, high: Array, t: Date, p: Params
    ) -> Memory:
        clear, inner_memory = memory
        if self.inner.update is not None:
            inner_memory = self.inner.update(inner_memory, level, low, high, t, p)
        return clear & self.is_clear(low, high, p), inner_memory

    def rebate(self, process: Process, t: Date, p: Params) -> Number:
        if "rebate" not in p:
            return 0
        rebate = p["rebate"] * process.discount(t, p)
        return rebate if self.knocks_out else jnp.where(t == last_date(process), rebate, 0)

    def reward(self, process: Process, level: Array, memory: Memory, t: Date, p: Params) -> Array:
        if process.bonds is not None:
            raise TypeError("A barrier needs a process with a level, which one of rates has not.")
        clear, inner_memory = memory
        rebate = self.rebate(process, t, p)
        reward = self.inner.reward(process, level, inner_memory, t, p)
        if self.knocks_out:
            return jnp.where(clear, reward, rebate)
        return jnp.where(clear, rebate, reward)

    def features(self, process: Process, level: Array, memory: Memory, t: Date, p: Params) -> Array:
        clear, inner_memory = memory
        features = self.inner.features(process, level, inner_memory, t, p)
        nearest = level.max() if self.up else level.min()
        features = jnp.append(features, nearest)
        if self.knocks_out:
            # A knocked-out path then looks like one at the barrier, where values are low, and not
            # like an outlier.
            features = jnp.where(clear, features, p["barrier"])
        return jnp.append(features, clear.astype(float))


def _with_barrier(
    payoff: Payoff, barrier: Number, up: bool, rebate: Number | None, knocks_out: bool
) -> Payoff:
    if not isinstance(payoff, Payoff) or "barrier" in payoff.params:
        raise TypeError(
            f"payoff must be a Payoff with no barrier yet, but got {checks.describe(payoff)}."
        )
    if payoff.running is not None or payoff.cancel is not None:
        raise ValueError("A barrier cannot go around a payoff that has running or cancel.")
    around = _Barrier(without_params(payoff), checks.flag("up", up), knocks_out)
    params = Parameters()
    params.number("barrier", barrier)
    if rebate is not None:
        params.number("rebate", rebate)
    # Bound methods of equal objects are not equal, and would not share compiled code.
    return dataclasses.replace(
        payoff,
        reward=Partial(_Barrier.reward, around),
        params=payoff.params | params.values,
        ranges={**payoff.ranges, **params.ranges},
        features=Partial(_Barrier.features, around),
        remember=Partial(_Barrier.remember, around),
        unseen=Partial(_Barrier.unseen, around),
        update=Partial(_Barrier.update, around),
        paid=None,  # The barrier takes the whole reward away, so none of it has been paid.
    )


def knock_out(
    payoff: Payoff, barrier: Number, up: bool = True, rebate: Number | None = None
) -> Payoff:
    """`payoff`, until some asset is seen above `barrier`, or below it if not `up`.

    After that, a stop pays `rebate`.

    >>> up_and_out = jaxos.models.payoffs.knock_out(jaxos.models.payoffs.call(100), 130)
    """
    return _with_barrier(payoff, barrier, up, rebate, knocks_out=True)


def knock_in(
    payoff: Payoff, barrier: Number, up: bool = True, rebate: Number | None = None
) -> Payoff:
    """`payoff`, once some asset has been seen above `barrier`, or below it if not `up`.

    If that never happens, the last date pays `rebate`.

    >>> from jaxos.models import payoffs
    >>> down_and_in = payoffs.knock_in(payoffs.put(100), 90, up=False, rebate=1)
    """
    return _with_barrier(payoff, barrier, up, rebate, knocks_out=False)


def _coupon_totals(process: Process, p: Params) -> Float[Array, " steps"]:
    """The discounted coupons up to each date from 1 on."""
    # A process with no discount gives a Python number, which `vmap` needs as an array.
    discounts = jax.vmap(lambda date: process.discount(date, p) * jnp.ones(()))
    return p["coupon"] * jnp.cumsum(discounts(jnp.arange(1, last_date(process) + 1)))


def _coupons_paid(
    process: Process, level: Array, hit: Bool[Array, ""], t: Date, p: Params
) -> Array:
    return jnp.pad(_coupon_totals(process, p), (1, 0))[t]


def _redemption(process: Process, level: Array, hit: Bool[Array, ""], t: Date, p: Params) -> Array:
    """The coupons up to date `t` and the principal there, all discounted."""
    coupons = _coupon_totals(process, p)
    converts = hit & (t == process.steps)
    principal = jnp.where(converts, jnp.minimum(p["nominal"], level.min()), p["nominal"])
    return jnp.pad(coupons, (1, 0))[t] + process.discount(t, p) * principal


def _not_yet_hit(level: Array, p: Params) -> Bool[Array, ""]:
    return jnp.zeros((), bool)


def _hit_by_now(
    hit: Bool[Array, ""], level: Array, low: Array, high: Array, t: Date, p: Params
) -> Bool[Array, ""]:
    return hit | (low.min() <= p["barrier"])


def _convertible_features(
    process: Process, level: Array, hit: Bool[Array, ""], t: Date, p: Params
) -> Array:
    """The worst assets matter in one way before the hit and in another after it."""
    worst = soft_minima(level.reshape(-1)) - p["barrier"]
    features = jnp.concatenate(
        [jnp.where(hit, worst, 0), jnp.where(hit, 0, worst), hit.astype(float)[None]]
    )
    return features if process.exchangeable(p) else jnp.concatenate([level.reshape(-1), features])


def convertible(barrier: Number = 70, coupon: Number = 7 / 12, nominal: Number = 100) -> Payoff:
    """What the issuer of a callable multi-barrier reverse convertible pays, as a cost.

    Each date from 1 on pays `coupon`, and the issuer may then redeem at `nominal`. If it waits to
    the end and some asset was ever seen at or below `barrier`, it pays the lesser of `nominal` and
    the worst asset.

    >>> jaxos.models.payoffs.convertible().minimize
    True
    """
    params = Parameters()
    params.number("barrier", barrier, NON_NEGATIVE)
    params.number("coupon", coupon, NON_NEGATIVE)
    params.number("nominal", nominal, NON_NEGATIVE)
    return Payoff(
        reward=_redemption,
        paid=_coupons_paid,
        params=params.values,
        ranges=params.ranges,
        features=_convertible_features,
        remember=_not_yet_hit,
        update=_hit_by_now,
        minimize=True,
        first=1,
    )
