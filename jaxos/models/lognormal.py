"""Correlated geometric Brownian motion, simulated exactly."""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos import checks
from jaxos.models import arguments, grid
from jaxos.models.curve import Times, integral, times_of, values_of
from jaxos.models.parts import Params, Process
from jaxos.problem.noise import Normal
from jaxos.problem.problem import Partial

_NEAR = 1e-7  # Times closer than this fraction of the maturity are one time.


def _spectrum(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    noise = 4 * jnp.finfo(values.dtype).eps * len(values) ** 0.5 * values[-1]
    return jnp.sqrt(
        jnp.where(jnp.abs(values) <= noise, 0, jnp.where(values > -1e-5, jnp.abs(values), values))
    ), vectors


@jax.custom_jvp
def _root(matrix: Array) -> Array:
    """The symmetric square root. Unlike Cholesky's, it exists for a singular matrix."""
    roots, vectors = _spectrum(matrix)
    return grid.apply(vectors * roots[None], vectors.T)


@_root.defjvp
def _root_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The derivative of `eigh` fails at repeated eigenvalues, and this one does not.
    roots, vectors = _spectrum(primals[0])
    turned = grid.apply(vectors.T, grid.apply((tangents[0] + tangents[0].T) / 2, vectors))
    return _root(primals[0]), grid.apply(
        vectors, grid.apply(turned / (roots[:, None] + roots[None]), vectors.T)
    )


def _correlated(z: Array, correlation: Array) -> Array:
    """Independent normals `[dim, ...]` as correlated ones."""
    if correlation.ndim:
        return grid.apply(_root(correlation), z)
    dim = len(z)
    spread = (
        1 + (dim - 1) * correlation
    )  # Rounding may leave it just below 0. Any further below, the root is NaN.
    own, common = (
        jnp.sqrt(1 - correlation),
        jnp.sqrt(jnp.maximum(spread, jnp.minimum(spread + 1e-6, 0))),
    )
    return own * z + (common - own) / dim * z.sum(axis=0, keepdims=True)


class _Tables(NamedTuple):
    """For each step and each time within it."""

    elapsed: np.ndarray  # Since the step began.
    factor: np.ndarray  # `[steps, times, times]`
    watched: np.ndarray
    paid: (
        np.ndarray
    )  # `[steps, times, dividends]`: whether the dividend leaves just after the time before.
    dropped: np.ndarray  # `[steps, times, drops]`: whether the drop has come in this step by then.


@dataclasses.dataclass(frozen=True)
class _Motion:
    dim: int | None
    fractions: tuple[float, ...]
    monitoring: int
    dividends: tuple[float, ...]
    drops: tuple[float, ...]
    curves: tuple[Times, Times, Times]  # Of the rate, the dividend and the volatility.


@functools.lru_cache(maxsize=64)
def _tables(motion: _Motion) -> _Tables:
    dividends, drops, rows = np.array(motion.dividends), np.array(motion.drops), []
    for start, end in itertools.pairwise(motion.fractions):
        closes = np.linspace(start, end, motion.monitoring + 1)
        inside = {
            u for u in motion.dividends if start < u < end and np.abs(closes - u).min() > _NEAR
        }
        rows.append((closes, np.sort([*closes, *inside])))
    size = max(len(times) for _, times in rows)
    times = np.array([np.pad(times, (0, size - len(times)), mode="edge") for _, times in rows])
    elapsed, before, after = times[:, 1:] - times[:, :1], times[:, :-1, None], times[:, 1:, None]
    return _Tables(
        elapsed,
        np.sqrt(elapsed)[:, None]
        if size == 2
        else np.array([grid.brownian_factor(row) for row in elapsed]),
        np.array([np.isin(row[1:], closes) for row, (closes, _) in zip(times, rows, strict=True)]),
        ((np.abs(before - dividends) <= _NEAR) & (after > before)).astype(float),
        (drops > np.where(times[:, :1, None] > 0, times[:, :1, None] + _NEAR, -1))
        & (drops <= after + _NEAR),
    )


def _along_curves(motion: _Motion, moves: Array, t: Array, p: Params) -> Array:
    """The log growth `[dim, times]` for the Brownian `moves`."""
    elapsed = p["maturity"] * grid.at(_tables(motion).elapsed, t - 1)[None]
    lengths = jnp.diff(elapsed, prepend=0)
    starts = p["maturity"] * jnp.asarray(np.array(motion.fractions))[t - 1] + elapsed - lengths
    rate, dividend, variance = (
        integral(times, values if times else jnp.reshape(values, (-1, 1)), starts, lengths)
        for times, values in zip(
            motion.curves, (p["rate"], p["dividend"], p["vol"] ** 2), strict=True
        )
    )
    vol = jnp.where(
        variance > 0,
        jnp.sqrt(jnp.where(variance > 0, variance, 1) / jnp.where(lengths > 0, lengths, 1)),
        0,
    )
    return jnp.cumsum(rate - dividend - variance / 2 + vol * jnp.diff(moves, prepend=0), axis=1)


def _growth(motion: _Motion, z: Array, t: Array, p: Params) -> Array:
    """The factors `[dim, times]` by which the assets have grown since the step began."""
    tables, dim = _tables(motion), motion.dim or 1
    z = z.reshape(-1, dim).T
    z = _correlated(z, p["correlation"]) if dim > 1 else z
    factor = grid.at(tables.factor, t - 1) * jnp.sqrt(p["maturity"])
    moves = z * factor if len(factor) == 1 else grid.apply(z, factor.T)
    if any(motion.curves):
        growth = jnp.exp(_along_curves(motion, moves, t, p))
    else:
        vol, drift = (
            jnp.reshape(x, (-1, 1))
            for x in (p["vol"], p["rate"] - p["dividend"] - p["vol"] ** 2 / 2)
        )
        growth = jnp.exp(drift * p["maturity"] * grid.at(tables.elapsed, t - 1)[None] + vol * moves)
    if motion.drops:
        growth *= (1 - grid.at(tables.dropped.astype(float), t - 1) * p["drops"][None]).prod(
            axis=1
        )[None]
    return growth


def _after_dividends(motion: _Motion, spot: Array, growth: Array, t: Array, p: Params) -> Array:
    """The prices `[dim, times]`. A dividend cannot take a price below 0."""
    paid, prices = grid.apply(grid.at(_tables(motion).paid, t - 1), p["cash_dividends"]), []
    base, earlier = spot.reshape(-1), jnp.ones(())
    for k in range(len(paid)):
        base = jnp.maximum(base - paid[k] / earlier, 0)
        earlier = growth[:, k]
        prices.append(base * earlier)
    return jnp.stack(prices, axis=1)


def _step(motion: _Motion, spot: Array, z: Array, t: Array, p: Params) -> Array:
    growth = _growth(motion, z, t, p)
    if motion.dividends:
        return _after_dividends(motion, spot, growth, t, p)[:, -1].reshape(spot.shape)
    return spot * (growth if growth.shape[1] == 1 else growth[:, -1]).reshape(spot.shape)


def _extremes(motion: _Motion, spot: Array, z: Array, t: Array, p: Params) -> tuple[Array, Array]:
    growth = _growth(motion, z, t, p)
    if not motion.dividends:  # The extremes of the growth are work that a block of paths shares.
        return spot * growth.min(axis=1).reshape(spot.shape), spot * growth.max(axis=1).reshape(
            spot.shape
        )
    prices = _after_dividends(motion, spot, growth, t, p)
    prices = jnp.where(jnp.asarray(_tables(motion).watched)[t - 1][None], prices, prices[:, -1:])
    return prices.min(axis=1).reshape(spot.shape), prices.max(axis=1).reshape(spot.shape)


def _init(dim: int | None, p: Params) -> Array:
    return jnp.broadcast_to(p["spot"], () if dim is None else (dim,))


def _exchangeable(motion: _Motion, p: Params) -> bool:
    shared = zip(("dividend", "vol", "correlation"), (*motion.curves[1:], None), strict=True)
    return not any(jnp.ndim(p.get(name, 0)) for name, curve in shared if not curve)


def geometric_brownian(
    dim: int | None = None,
    spot: Any = 100,
    rate: Any = 0.05,
    dividend: Any = 0,
    vol: Any = 0.2,
    correlation: Any = 0,
    maturity: Any = 1,
    dates: Any = 10,
    cash_dividends: Any = (),
    drops: Any = (),
    monitoring: int = 1,
) -> Process:
    """Correlated geometric Brownian motion. The state is the prices, or the one price if `dim` is None.

    Args:
        spot, dividend, vol: A number, or one for each asset. `dividend` is a continuous yield.
        rate, dividend, vol: Each may be a `Curve`, which all the assets share.
        correlation: A number, or a matrix. It may be singular.
        dates: A count of evenly spaced dates, or a list of times in years whose last is the maturity.
        cash_dividends: Pairs `(time, amount)`. Exercise at that time comes before the fall in price.
        drops: Pairs `(time, fraction)`: proportional dividends. A price seen at that time has already dropped.
        monitoring: How many evenly spaced prices a barrier sees in each step.

    >>> jaxos.models.processes.geometric_brownian(dim=2, vol=[0.1, 0.3], dates=[0.5, 0.6, 2.0]).steps
    3
    """
    dim = None if dim is None else checks.integer("dim", dim)
    fractions, maturity = arguments.schedule(dates, maturity, usual=1)
    paid_at, amounts = arguments.events("cash_dividends", cash_dividends, maturity)
    dropped_at, sizes = arguments.events("drops", drops, maturity, most=1 - 1e-9)
    params = {
        "spot": arguments.number("spot", spot, 0, strict=True, dim=dim),
        "rate": values_of("rate", rate),
        "dividend": values_of("dividend", dividend, dim=dim),
        "vol": values_of("vol", vol, 0, dim=dim),
        "correlation": None if dim is None else arguments.correlation(correlation, dim),
        "maturity": maturity,
        "cash_dividends": amounts,
        "drops": sizes,
    }
    motion = _Motion(
        dim,
        fractions,
        checks.integer("monitoring", monitoring),
        paid_at,
        dropped_at,
        (times_of(rate), times_of(dividend), times_of(vol)),
    )
    times = _tables(motion).elapsed.shape[1] if paid_at else motion.monitoring
    return Process(
        init=Partial(_init, dim),
        step=Partial(_step, motion),
        steps=len(fractions) - 1,
        noise=Normal((times,) * (times > 1) + (dim,) * (dim is not None)),
        params={name: value for name, value in params.items() if value is not None},
        discount=Partial(grid.discount, fractions, times_of(rate)),
        extremes=Partial(_extremes, motion) if motion.monitoring > 1 else None,
        exchangeable=Partial(_exchangeable, motion),
    )
