"""Gaussian processes. The state is the conditional mean of the path from today on, which makes them Markov."""

import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxos import checks
from jaxos.models import arguments
from jaxos.models.parts import Params, Process
from jaxos.problem.noise import Normal
from jaxos.problem.problem import Partial

_TODAY = operator.itemgetter(0)
_LAGS = (1, 2, 4, 10, 30, 100)


def _eliminate(xp: Any, rest: Any, k: Any, negligible: Any) -> tuple[Any, Any]:
    """One step of Cholesky's method: what is left of a covariance, and column `k`. A date with no news gets zeros."""
    news = rest[k, k] > negligible
    column = xp.where(
        news & (xp.arange(len(rest)) >= k), rest[:, k] / xp.sqrt(xp.where(news, rest[k, k], 1)), 0
    )
    return rest - xp.outer(column, column), column


def _step(columns: Callable[[Params], Array], means: Array, z: Array, t: Array, p: Params) -> Array:
    """Row `k` of `columns(p)` is what the noise of date `k + 1` adds to the dates from 1 on."""
    steps = len(means) - 1
    ahead = np.minimum(np.add.outer(np.arange(steps), np.arange(steps + 1)), steps - 1)
    return (
        jnp.concatenate([means[1:], means[-1:]])
        + jnp.take_along_axis(columns(p), ahead, axis=1)[t - 1] * z
    )


def _features(means: Array, t: Array, p: Params) -> Array:
    return jnp.stack(
        [means[lag] - means[0] for lag in sorted({min(lag, len(means) - 1) for lag in _LAGS})]
    )


def _process(
    init: Any, columns: Callable[[Params], Array], steps: int, params: Params, first: int
) -> Process:
    return Process(
        init,
        Partial(_step, columns),
        steps,
        Normal(),
        params,
        _TODAY,
        features=_features,
        first=first,
    )


def _given_means(p: Params) -> Array:
    return jnp.concatenate([jnp.reshape(p.get("start", p["mean"][0]), 1), p["mean"]])


def _given_columns(p: Params) -> Array:
    return p["factor"].T


def gaussian(mean: Any, covariance: Any, start: Any = None) -> Process:
    """The Gaussian process with this `mean` and `covariance` on the dates from 1 on. The covariance may be singular.

    `start` is the level at date 0; without it, stopping begins at date 1. `params` holds the covariance as its lower
    triangular `factor`, which is computed once in float64.

    >>> jaxos.models.processes.gaussian([0.0, 0.0], [[1.0, 1.0], [1.0, 1.0]]).params["factor"]
    array([[1., 0.],
           [1., 0.]])
    """
    mean = arguments.array("mean", mean)
    if np.ndim(mean) != 1 or not len(mean):
        raise ValueError(
            f"mean must have one number for each date, but has shape {np.shape(mean)}."
        )
    if checks.is_traced(covariance):
        raise TypeError(
            "covariance is factored in float64, so cannot be traced. Replace params['factor'] instead."
        )
    rest = whole = arguments.semidefinite("covariance", covariance, len(mean))
    # Errors in the matrix show as negative eigenvalues. News no larger than those is noise.
    noise = max(-100 * np.linalg.eigvalsh(whole)[0], 0)
    factor = np.zeros_like(whole)
    for k in range(len(mean)):
        rest, factor[:, k] = _eliminate(np, rest, k, 1e-12 * whole[k, k] + noise)
    if np.abs(rest).max() > 1e-3 * np.abs(whole).max():
        raise ValueError(
            "covariance is too ill-conditioned to factor. Give it in float64, or add to its diagonal."
        )
    params = {"mean": mean, "factor": factor} | (
        {} if start is None else {"start": arguments.number("start", start)}
    )
    return _process(_given_means, _given_columns, len(mean), params, first=int(start is None))


def _fractional_columns(steps: int, p: Params) -> Array:
    # The covariance of the increments is well conditioned, and this form of it does not cancel in float32.
    power, lags = 2 * p["hurst"], np.arange(2.0, steps + 1)
    far = (
        lags**power
        * (jnp.expm1(power * np.log1p(1 / lags)) + jnp.expm1(power * np.log1p(-1 / lags)))
        / 2
    )
    by_lag = jnp.concatenate([jnp.stack([jnp.ones(()), 2 ** (power - 1) - 1]), far])
    covariance = by_lag[np.abs(np.subtract.outer(np.arange(steps), np.arange(steps)))]
    negligible = 10 * steps * jnp.finfo(covariance.dtype).eps
    _, columns = lax.scan(
        lambda rest, k: _eliminate(jnp, rest, k, negligible), covariance, jnp.arange(steps)
    )
    return jnp.cumsum(columns, axis=1) * float(steps) ** -p["hurst"]


def _zeros(size: int, p: Params) -> Array:
    return jnp.zeros(size)


def fractional_brownian(hurst: Any, steps: int = 100) -> Process:
    """Fractional Brownian motion on [0, 1], for `hurst` above 0 and at most 1.

    >>> jaxos.models.processes.fractional_brownian(0.3).steps
    100
    """
    steps, params = (
        checks.integer("steps", steps),
        {"hurst": arguments.number("hurst", hurst, 0, 1, strict=True)},
    )
    return _process(
        Partial(_zeros, steps + 1), Partial(_fractional_columns, steps), steps, params, first=0
    )
