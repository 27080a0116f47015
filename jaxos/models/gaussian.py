"""Gaussian processes.

The state is the conditional mean of the path from today on, which makes them Markov. A process is
given by its `news`: row `k` is what the noise of date `k + 1` adds to the dates from 1 on. That is
the transpose of the Cholesky factor of its covariance.
"""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxos import checks
from jaxos.aliases import Date
from jaxos.models import arguments
from jaxos.models.arguments import HURST, Number, Numbers
from jaxos.models.parameters import Parameters, Params
from jaxos.models.parts import Process
from jaxos.problem.noise import Normal
from jaxos.problem.problem import Partial

_FEATURE_LAGS = (1, 2, 4, 10, 30, 100)  # In dates.
_Matrix = TypeVar("_Matrix", Array, np.ndarray)


def _eliminate(
    xp: ModuleType, rest: _Matrix, k: int | Date, negligible: Number
) -> tuple[_Matrix, _Matrix]:
    """One step of Cholesky's method, in NumPy or JAX: what is left of a covariance, and column `k`.

    A date whose remaining variance is `negligible` brings no news, and gets a column of zeros.
    """
    has_news = rest[k, k] > negligible
    kept = has_news & (xp.arange(len(rest)) >= k)
    column = xp.where(kept, rest[:, k] / xp.sqrt(xp.where(has_news, rest[k, k], 1)), 0)
    return rest - xp.outer(column, column), column


def _step(
    news: Callable[[Params], Array], means: Float[Array, " dates"], z: Array, t: Date, p: Params
) -> Float[Array, " dates"]:
    steps = len(means) - 1
    shifted = jnp.concatenate([means[1:], means[-1:]])
    # Each row is moved left, so that it begins with its own date as the state does.
    ahead = np.minimum(np.add.outer(np.arange(steps), np.arange(steps + 1)), steps - 1)
    return shifted + jnp.take_along_axis(news(p), ahead, axis=1)[t - 1] * z


def _today(means: Float[Array, " dates"]) -> Array:
    return means[0]


def _features(means: Float[Array, " dates"], t: Date, p: Params) -> Array:
    lags = sorted({min(lag, len(means) - 1) for lag in _FEATURE_LAGS})
    return jnp.stack([means[lag] - means[0] for lag in lags])


def _process(
    init: Callable[[Params], Array],
    news: Callable[[Params], Array],
    steps: int,
    params: Parameters,
    has_today: bool = True,
) -> Process:
    return Process(
        init=init,
        step=Partial(_step, news),
        steps=steps,
        noise=Normal(),
        params=params.values,
        ranges=params.ranges,
        level=_today,
        features=_features,
        first=0 if has_today else 1,
        has_today=has_today,
    )


def _given_means(p: Params) -> Array:
    return jnp.concatenate([jnp.reshape(p.get("start", p["mean"][0]), 1), p["mean"]])


def _given_news(p: Params) -> Array:
    return p["factor"].T


def _cholesky(covariance: Float[np.ndarray, "steps steps"]) -> Float[np.ndarray, "steps steps"]:
    """The lower triangular factor of a covariance that may be singular."""
    # Errors in the matrix show as negative eigenvalues. News of about their size is rounding.
    rounding = max(-100 * np.linalg.eigvalsh(covariance)[0], 0)
    factor = np.zeros_like(covariance)
    rest = covariance
    for k in range(len(covariance)):
        rest, factor[:, k] = _eliminate(np, rest, k, 1e-12 * covariance[k, k] + rounding)
    if np.abs(rest).max() > 1e-3 * np.abs(covariance).max():
        raise ValueError(
            "covariance is too ill-conditioned to factor. "
            "Give it in float64, or add to its diagonal."
        )
    return factor


def gaussian(mean: Numbers, covariance: Numbers, start: Number | None = None) -> Process:
    """The Gaussian process with this `mean` and `covariance` on the dates from 1 on.

    The covariance may be singular. `params` holds it as its lower triangular `factor`, which is
    computed once in float64. `start` is the level at date 0; without it, stopping begins at date 1.

    >>> jaxos.models.processes.gaussian([0.0, 0.0], [[1.0, 1.0], [1.0, 1.0]]).params["factor"]
    array([[1., 0.],
           [1., 0.]])
    """
    params = Parameters()
    params.array("mean", mean)
    shape = np.shape(params.values["mean"])
    if len(shape) != 1 or shape == (0,):
        raise ValueError(f"mean must have one number for each date, but has shape {shape}.")
    (steps,) = shape
    arguments.check_factored(steps, "dates in covariance")
    if checks.is_traced(covariance):
        raise TypeError(
            "covariance is factored in float64, so cannot be traced. "
            "Replace params['factor'] instead."
        )
    matrix = np.asarray(arguments.semidefinite("covariance", covariance, steps))
    params.keep("factor", _cholesky(matrix))
    if start is not None:
        params.number("start", start)
    return _process(_given_means, _given_news, steps, params, has_today=start is not None)


def _increment_covariance(steps: int, hurst: Array) -> Float[Array, "steps steps"]:
    """The covariance of unit steps of fractional Brownian motion, free of float32 cancellation."""
    power = 2 * hurst
    lags = np.arange(2.0, steps + 1)
    distant = (
        lags**power
        * (jnp.expm1(power * np.log1p(1 / lags)) + jnp.expm1(power * np.log1p(-1 / lags)))
        / 2
    )
    near = jnp.stack([jnp.ones(()), 2 ** (power - 1) - 1])
    by_lag = jnp.concatenate([near, distant])
    return by_lag[np.abs(np.subtract.outer(np.arange(steps), np.arange(steps)))]


def _fractional_news(steps: int, p: Params) -> Float[Array, "steps steps"]:
    # The covariance of the increments is well conditioned, and that of the levels is not.
    covariance = _increment_covariance(steps, p["hurst"])
    negligible = 10 * steps * jnp.finfo(covariance.dtype).eps
    _, columns = lax.scan(
        lambda rest, k: _eliminate(jnp, rest, k, negligible), covariance, jnp.arange(steps)
    )
    return jnp.cumsum(columns, axis=1) * float(steps) ** -p["hurst"]


def _zeros(size: int, p: Params) -> Array:
    return jnp.zeros(size)


def fractional_brownian(hurst: Number, steps: int = 100) -> Process:
    """Fractional Brownian motion on [0, 1], for `hurst` above 0 and at most 1.

    >>> jaxos.models.processes.fractional_brownian(0.3).steps
    100
    """
    steps = checks.integer("steps", steps)
    arguments.check_table("steps", steps, steps)
    params = Parameters()
    params.number("hurst", hurst, HURST)
    return _process(Partial(_zeros, steps + 1), Partial(_fractional_news, steps), steps, params)
