"""The rough Bergomi model, by the hybrid scheme.

The logarithm of the variance follows a driver: Brownian motion integrated against the kernel
`sqrt(2 hurst) lag ** (hurst - 1/2)`. The scheme takes that kernel exactly over the latest substep,
and averages it over each earlier one.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxos import checks
from jaxos.aliases import Date
from jaxos.models import arguments, grid, volatility
from jaxos.models.arguments import HURST, NON_NEGATIVE, Number, Numbers
from jaxos.models.curve import Curve
from jaxos.models.parameters import Parameters, Params
from jaxos.models.parts import Process
from jaxos.models.volatility import Integrals, Market
from jaxos.problem.noise import Normal
from jaxos.problem.problem import Partial

_FEATURE_LAGS = (0, 1, 3, 8, 20, 50)  # In substeps.


class _Kernel(NamedTuple):
    """What a unit shock in one substep adds to the driver."""

    averaged: Float[Array, " lags"]  # At the end of that substep, and of each later one.
    local: Float[Array, ""]  # The deviation of what averaging misses at the end of that substep.


def _kernel(hurst: Array, dt: Array, count: int) -> _Kernel:
    lags = np.arange(1.0, count + 1)
    scale = jnp.sqrt(2 * hurst) * dt**hurst / (hurst + 0.5)
    return _Kernel(
        averaged=scale * jnp.diff(lags ** (hurst + 0.5), prepend=0),
        local=dt**hurst * jnp.abs(hurst - 0.5) / (hurst + 0.5),
    )


def _effects(kernel: _Kernel, substeps: int) -> Float[Array, "ahead substeps"]:
    """Row `j` is the effect of each shock of a step on the driver, `j` substeps into it."""
    ahead = np.arange(len(kernel.averaged) + 1)
    lags = np.subtract.outer(ahead, np.arange(substeps)) - 1
    return jnp.pad(kernel.averaged, (substeps, 0))[lags + substeps]  # A negative lag has no effect.


def _driver_variances(kernel: _Kernel, substeps: int, t: Date) -> Float[Array, " substeps"]:
    """As seen from time 0, at the start of each substep of step `t`."""
    variances = jnp.pad(kernel.local**2 + jnp.cumsum(kernel.averaged**2), (1, 0))
    return lax.dynamic_slice_in_dim(variances, (t - 1) * substeps, substeps)


def _step(
    market: Market, state: dict[str, Array], z: Float[Array, " normals"], t: Date, p: Params
) -> dict[str, Array]:
    """`z` has one normal for the price, two for each substep, and then those for dividends."""
    substeps = market.substeps
    forward = state["forward"]
    dt = p["maturity"] / len(forward)
    kernel = _kernel(p["hurst"], dt, len(forward) + substeps - 1)

    shocks = grid.matmul(grid.rotation(substeps), z[1 : substeps + 1])
    averaged = grid.matmul(_effects(kernel, substeps), shocks)
    local = kernel.local * z[substeps + 1 : 2 * substeps + 1]
    news = averaged + jnp.pad(local, (1, len(forward) - 1))
    driver = forward[:substeps] + news[:substeps]
    variances = _driver_variances(kernel, substeps, t)
    deviations = jnp.sqrt(p["variance"] * dt) * jnp.exp(
        p["eta"] * driver / 2 - p["eta"] ** 2 * variances / 4
    )

    if market.dividends:
        by_substep = Integrals(variance=deviations**2, driven=deviations * shocks)
        extra = z[2 * substeps + 1 :]
        spot = volatility.next_price_with_cash(market, state["spot"], by_substep, z[0], extra, t, p)
    else:
        start = dt * substeps * (t - 1) if any(market.curves) else 0.0  # Only curves read it.
        length = dt * substeps
        whole_step = Integrals(
            variance=(deviations * deviations).sum(), driven=(deviations * shocks).sum()
        )
        spot = volatility.next_price(market, state["spot"], start, length, whole_step, z[0], p)
    shifted = jnp.concatenate([forward[substeps:], jnp.zeros(substeps)])
    return {"spot": spot, "forward": shifted + news[substeps:]}


def _init(size: int, p: Params) -> dict[str, Array]:
    return {"spot": p["spot"], "forward": jnp.zeros(size)}


def _features(state: dict[str, Array], t: Date, p: Params) -> Array:
    forward = state["forward"]
    return jnp.stack([forward[lag] for lag in _FEATURE_LAGS if lag < len(forward)])


def rough_bergomi(
    spot: Number = 100,
    rate: Number | Curve = 0.05,
    hurst: Number = 0.07,
    eta: Number = 1.9,
    correlation: Number = -0.9,
    variance: Number = 0.09,
    maturity: Number = 1,
    dates: int = 12,
    substeps: int = 10,
    dividend: Number | Curve | None = None,
    cash_dividends: Numbers = (),
) -> Process:
    """The rough Bergomi model with a flat forward variance, on evenly spaced dates.

    The state has `spot` and `forward`: the conditional mean of the volatility's driver at each
    later substep. Dividends are as for `geometric_brownian`.

    >>> jaxos.models.processes.rough_bergomi(dates=6).steps
    6
    """
    schedule = arguments.schedule(checks.integer("dates", dates), maturity)
    params = Parameters()
    market = volatility.declare_market(
        params,
        spot=spot,
        rate=rate,
        dividend=dividend,
        cash_dividends=cash_dividends,
        variance=variance,
        correlation=correlation,
        schedule=schedule,
        substeps=checks.integer("substeps", substeps),
    )
    params.number("hurst", hurst, HURST)
    params.number("eta", eta, NON_NEGATIVE)
    arguments.check_table("dates and substeps", schedule.steps, market.substeps, market.substeps)
    joint_checks = params.hold_maturity()
    return Process(
        init=Partial(_init, schedule.steps * market.substeps),
        step=Partial(_step, market),
        steps=schedule.steps,
        noise=Normal(1 + 2 * market.substeps + market.extra_normals),
        params=params.values,
        ranges=params.ranges,
        level=volatility.spot_of,
        discount=Partial(grid.discount, market.fractions, market.curves.rate),
        features=_features,
        checks=joint_checks,
    )
