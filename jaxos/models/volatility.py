"""Stochastic volatility: Heston's model and rough Bergomi. The bias of their time steps lies outside any interval."""

import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from jaxos import checks
from jaxos.aliases import Tree
from jaxos.models import arguments, grid
from jaxos.models.curve import Times, integral, times_of, values_of
from jaxos.models.parts import Params, Process
from jaxos.problem.noise import Normal
from jaxos.problem.problem import Partial

_SPOT = operator.itemgetter("spot")


def _market(spot: Any, rate: Any, variance: Any, correlation: Any, maturity: Any) -> Params:
    return {
        "spot": arguments.number("spot", spot, 0, strict=True),
        "rate": values_of("rate", rate),
        "variance": arguments.number("variance", variance, 0),
        "correlation": arguments.number("correlation", correlation, -1, 1),
        "maturity": maturity,
    }


def _price(
    spot: Array,
    times: Times,
    start: Array | None,
    dt: Array,
    integrated: Array,
    driven: Array,
    z: Array,
    p: Params,
) -> Array:
    """The price after `dt`, given the integrals of the variance and of the volatility against its own noise."""
    own = jnp.sqrt((1 - p["correlation"] ** 2) * integrated) * z
    return spot * jnp.exp(
        integral(times, p["rate"], start, dt) - integrated / 2 + p["correlation"] * driven + own
    )


def _next_variance(variance: Array, z: Array, dt: Array, p: Params) -> tuple[Array, Array]:
    """A draw by Andersen's quadratic-exponential scheme, which matches two moments, and its mean."""
    gone = -jnp.expm1(-p["reversion"] * dt)
    mean = variance + (p["long_variance"] - variance) * gone
    spread = (
        p["vol_of_vol"] ** 2
        * gone
        / p["reversion"]
        * (variance * (1 - gone) + p["long_variance"] * gone / 2)
    )
    ratio = spread / mean**2
    inverse = 2 / jnp.minimum(ratio, 1.5)
    shift = inverse - 1 + jnp.sqrt(inverse * (inverse - 1))
    positive = 2 / (jnp.maximum(ratio, 1.5) + 1)
    exponential = mean / positive * jnp.maximum(jnp.log(positive) - log_ndtr(-z), 0)
    return jnp.where(
        ratio <= 1.5, mean / (1 + shift) * (jnp.sqrt(shift) + z) ** 2, exponential
    ), mean


def _heston_step(
    fractions: tuple[float, ...], times: Times, state: Tree, z: Array, t: Array, p: Params
) -> Tree:
    substeps, length = len(z) - 1, grid.at(np.diff(fractions), t - 1) * p["maturity"]
    dt = length / substeps

    def substep(
        carry: tuple[Array, Array, Array], shock: Array
    ) -> tuple[tuple[Array, Array, Array], None]:
        variance, integrated, surprise = carry
        after, mean = _next_variance(variance, shock, dt, p)
        return (after, integrated + (variance + after) * dt / 2, surprise + after - mean), None

    start = state["variance"], jnp.zeros(()), jnp.zeros(())
    (variance, integrated, surprise), _ = lax.scan(
        substep, start, grid.apply(grid.rotation(substeps), z[1:])
    )
    driven = surprise * (1 + p["reversion"] * dt / 2) / p["vol_of_vol"]
    began = None if times is None else jnp.asarray(np.array(fractions))[t - 1] * p["maturity"]
    return {
        "spot": _price(state["spot"], times, began, length, integrated, driven, z[0], p),
        "variance": variance,
    }


def _heston_init(p: Params) -> Tree:
    return {"spot": p["spot"], "variance": p["variance"]}


def _heston_features(state: Tree, t: Array, p: Params) -> Array:
    return state["variance"]


def heston(
    spot: Any = 10,
    rate: Any = 0.1,
    variance: Any = 0.0625,
    reversion: Any = 5,
    long_variance: Any = 0.16,
    vol_of_vol: Any = 0.9,
    correlation: Any = 0.1,
    maturity: Any = 0.25,
    dates: Any = 10,
    substeps: int = 2,
) -> Process:
    """Heston's model, with `substeps` steps of the variance between dates. The state has `spot` and `variance`.

    >>> jaxos.models.processes.heston(spot=9.0).params["spot"]
    9.0
    """
    fractions, maturity = arguments.schedule(dates, maturity, usual=0.25)
    params = _market(spot, rate, variance, correlation, maturity)
    for name, value in {
        "reversion": reversion,
        "long_variance": long_variance,
        "vol_of_vol": vol_of_vol,
    }.items():
        params[name] = arguments.number(name, value, 0, strict=True)
    return Process(
        init=_heston_init,
        step=Partial(_heston_step, fractions, times_of(rate)),
        steps=len(fractions) - 1,
        noise=Normal(1 + checks.integer("substeps", substeps)),
        params=params,
        level=_SPOT,
        discount=Partial(grid.discount, fractions, times_of(rate)),
        features=_heston_features,
    )


def _rough_step(substeps: int, times: Times, state: Tree, z: Array, t: Array, p: Params) -> Tree:
    """The hybrid scheme: the kernel is exact over the latest substep, and averaged over each earlier one."""
    size, hurst = len(state["forward"]), p["hurst"]
    dt, lags = p["maturity"] / size, np.arange(1.0, size + substeps)
    kernel = (
        jnp.sqrt(2 * hurst) * dt**hurst / (hurst + 0.5) * jnp.diff(lags ** (hurst + 0.5), prepend=0)
    )
    local = dt**hurst * jnp.abs(hurst - 0.5) / (hurst + 0.5)
    shocks = grid.apply(grid.rotation(substeps), z[1 : substeps + 1])
    # Row j holds the effect of each shock on the driver j substeps from now.
    effects = jnp.pad(kernel, (substeps, 0))[
        np.subtract.outer(np.arange(size + substeps), np.arange(substeps)) + substeps - 1
    ]
    moved = grid.apply(effects, shocks) + jnp.pad(local * z[substeps + 1 :], (1, size - 1))
    driver = state["forward"][:substeps] + moved[:substeps]
    spreads = lax.dynamic_slice_in_dim(
        jnp.pad(local**2 + jnp.cumsum(kernel**2), (1, 0)), (t - 1) * substeps, substeps
    )
    vol = jnp.sqrt(p["variance"] * dt) * jnp.exp(
        p["eta"] * driver / 2 - p["eta"] ** 2 * spreads / 4
    )
    began = None if times is None else dt * substeps * (t - 1)
    spot = _price(
        state["spot"], times, began, dt * substeps, (vol * vol).sum(), (vol * shocks).sum(), z[0], p
    )
    return {
        "spot": spot,
        "forward": jnp.concatenate([state["forward"][substeps:], jnp.zeros(substeps)])
        + moved[substeps:],
    }


def _rough_init(size: int, p: Params) -> Tree:
    return {"spot": p["spot"], "forward": jnp.zeros(size)}


def _rough_features(state: Tree, t: Array, p: Params) -> Array:
    return jnp.stack(
        [state["forward"][lag] for lag in (0, 1, 3, 8, 20, 50) if lag < len(state["forward"])]
    )


def rough_bergomi(
    spot: Any = 100,
    rate: Any = 0.05,
    hurst: Any = 0.07,
    eta: Any = 1.9,
    correlation: Any = -0.9,
    variance: Any = 0.09,
    maturity: Any = 1,
    dates: int = 12,
    substeps: int = 10,
) -> Process:
    """The rough Bergomi model with a flat forward variance, on evenly spaced dates.

    The state has `spot` and `forward`: the conditional mean of the volatility's driver at each later substep.

    >>> jaxos.models.processes.rough_bergomi(dates=6).steps
    6
    """
    fractions, maturity = arguments.schedule(checks.integer("dates", dates), maturity, usual=1)
    substeps, params = (
        checks.integer("substeps", substeps),
        _market(spot, rate, variance, correlation, maturity),
    )
    params |= {
        "hurst": arguments.number("hurst", hurst, 0, 1, strict=True),
        "eta": arguments.number("eta", eta, 0),
    }
    return Process(
        init=Partial(_rough_init, dates * substeps),
        step=Partial(_rough_step, substeps, times_of(rate)),
        steps=dates,
        noise=Normal(1 + 2 * substeps),
        params=params,
        level=_SPOT,
        discount=Partial(grid.discount, fractions, times_of(rate)),
        features=_rough_features,
    )
