"""Interest rates: Hull-White, simulated exactly, and a LIBOR market model."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos import checks
from jaxos.aliases import Tree
from jaxos.models import arguments, grid
from jaxos.models.curve import Times, integral, pieces, times_of, values_of
from jaxos.models.parts import Params, Process
from jaxos.problem.noise import Normal
from jaxos.problem.problem import Partial


def _random_discount(t: Array, p: Params) -> Array:
    raise TypeError(
        "With random rates, a payoff sees the discounted bonds. Use one like payoffs.swaption."
    )


def _faded(reversion: Array, length: Any) -> Array:
    """The integral of exp(-reversion u) over `length`, also where the reversion is 0."""
    x = reversion * length
    small = jnp.abs(x) < 1e-3
    return length * jnp.where(small, 1 - x / 2 + x * x / 6, -jnp.expm1(-x) / jnp.where(small, 1, x))


def _variance(curve: Times, start: Any, end: Any, p: Params) -> Array:
    vols, low, high = pieces(curve, p["vol"], start, end)
    return (
        vols**2
        * jnp.exp(-2 * p["reversion"] * (end - high))
        * _faded(2 * p["reversion"], high - low)
    ).sum()


def _short_step(
    times: tuple[float, ...], curve: Times, x: Array, z: Array, t: Array, p: Params
) -> Array:
    start, end = jnp.asarray(times)[t - 1], jnp.asarray(times)[t]
    return (
        jnp.exp(-p["reversion"] * (end - start)) * x + jnp.sqrt(_variance(curve, start, end, p)) * z
    )


def _short_bonds(
    times: tuple[float, ...], rates: Times, vols: Times, x: Array, t: Array, p: Params
) -> Array:
    """Each bond over the last one, times today's price of that. These are lognormal martingales."""
    dates = jnp.asarray(times)
    ahead = jnp.maximum(dates - dates[t], 0)
    loading = _faded(p["reversion"], ahead[-1]) - _faded(p["reversion"], ahead)
    return jnp.exp(
        loading * x
        - loading**2 * _variance(vols, 0.0, dates[t], p) / 2
        - integral(rates, p["rate"], 0.0, dates)
    )


def _zero(p: Params) -> Array:
    return jnp.zeros(())


def hull_white(
    rate: Any = 0.05, reversion: Any = 0.05, vol: Any = 0.01, dates: Any = (1, 2, 3, 4, 5, 6)
) -> Process:
    """The Hull-White short rate, fitted to `rate`: a continuously compounded zero rate, or a `Curve` of forward rates.

    `dates` are times in years, and `vol` may be a `Curve`. The state is the short rate less its mean. Paths are drawn
    under the measure of the last date's bond, so chances of stopping are under that measure too.

    >>> jaxos.models.processes.hull_white(-0.005, reversion=0, dates=[1, 2, 3]).times
    (0.0, 1.0, 2.0, 3.0)
    """
    if np.ndim(dates) != 1:
        raise TypeError(
            f"dates must be a list of times in years, but got {checks.describe(dates)}."
        )
    fractions, end = arguments.schedule(dates, None, usual=1)
    times = tuple(round(end * fraction, 12) for fraction in fractions)
    params = {
        "rate": values_of("rate", rate),
        "reversion": arguments.number("reversion", reversion),
        "vol": values_of("vol", vol, 0),
    }
    step, bonds = (
        Partial(_short_step, times, times_of(vol)),
        Partial(_short_bonds, times, times_of(rate), times_of(vol)),
    )
    return Process(
        _zero,
        step,
        len(times) - 1,
        Normal(),
        params,
        discount=_random_discount,
        bonds=bonds,
        times=times,
    )


@functools.cache
def _loadings(count: int, tenor: float, factors: int, decay: float) -> np.ndarray:
    """The main directions `[count, factors]` of the correlation exp(-decay |s - t|), scaled to unit variance."""
    starts = tenor * np.arange(count)
    variances, directions = np.linalg.eigh(
        np.exp(-decay * np.abs(np.subtract.outer(starts, starts)))
    )
    loadings = (
        directions * np.where(directions[-1] < 0, -1, 1) * np.sqrt(np.maximum(variances, 0))
    )[:, : -factors - 1 : -1]
    return loadings / np.linalg.norm(loadings, axis=1, keepdims=True)


def _libor_init(count: int, tenor: float, curve: Times, p: Params) -> Tree:
    return {
        "forwards": integral(curve, p["rate"], tenor * np.arange(count), np.full(count, tenor))
        / tenor,
        "deflator": 1.0,
    }


def _libor_step(
    tenor: float,
    factors: int,
    decay: float,
    curve: Times,
    state: Tree,
    z: Array,
    t: Array,
    p: Params,
) -> Tree:
    forwards, count = state["forwards"], len(state["forwards"])
    loadings, alive = _loadings(count, tenor, factors, decay), jnp.arange(count) >= t
    variance, shifted = (
        integral(curve, p["vol"] ** 2, tenor * (t - 1), tenor),
        forwards + p["shift"],
    )
    shares = jnp.where(alive, tenor * shifted / (1 + tenor * forwards), 0)
    drift = grid.apply(np.tril(loadings @ loadings.T), shares) - 0.5
    moved = (
        shifted * jnp.exp(variance * drift + jnp.sqrt(variance) * grid.apply(loadings, z))
        - p["shift"]
    )
    return {
        "forwards": jnp.where(alive, moved, forwards),
        "deflator": state["deflator"] / (1 + tenor * forwards[t - 1]),
    }


def _libor_bonds(tenor: float, state: Tree, t: Array, p: Params) -> Array:
    alive = jnp.arange(len(state["forwards"])) >= t
    factors = jnp.where(alive, 1 / (1 + tenor * state["forwards"]), 1)
    return state["deflator"] * jnp.concatenate([jnp.ones(1), jnp.cumprod(factors)])


def periods(name: str, years: Any, per_year: int, least: int = 1) -> int:
    """How many payment periods make `years`."""
    count = checks.real(name, years) * checks.integer("per_year", per_year)
    if not math.isclose(count, round(count), abs_tol=1e-6) or round(count) < least:
        raise ValueError(
            f"{name} must be a whole number of periods of 1/{per_year} year, at least {least}, but is {years}."
        )
    return round(count)


def libor(
    rate: Any = 0.06,
    vol: Any = 0.2,
    end: float = 4,
    per_year: int = 2,
    factors: int = 1,
    decay: float = 0.1,
    shift: Any = 0,
) -> Process:
    """A LIBOR market model under the spot measure, with one log-Euler step for each period up to `end` years.

    `rate` gives today's simple forward rates, and `vol` the volatility of each plus `shift`. Both may be a `Curve`.
    Rates that start `s` years apart have the correlation `exp(-decay * s)`, as far as `factors` can show it. The state
    has the `forwards` and the `deflator`. The bias of the time step lies outside any interval.

    >>> jaxos.models.processes.libor(end=10, per_year=4, factors=3).noise
    Normal(shape=(3,))
    """
    count, tenor = periods("end", end, per_year), 1 / per_year
    factors, decay = checks.integer("factors", factors, 1, count), checks.positive("decay", decay)
    params = {
        "rate": values_of("rate", rate),
        "vol": values_of("vol", vol, 0),
        "shift": arguments.number("shift", shift, most=per_year / 2),
    }
    if not checks.is_traced(params) and np.min(params["rate"]) + params["shift"] <= 0:
        raise ValueError(
            f"rate + shift is lognormal, so must be positive. Give a shift above {-np.min(params['rate']):g}."
        )
    return Process(
        init=Partial(_libor_init, count, tenor, times_of(rate)),
        step=Partial(_libor_step, tenor, factors, decay, times_of(vol)),
        steps=count,
        noise=Normal(factors),
        params=params,
        discount=_random_discount,
        bonds=Partial(_libor_bonds, tenor),
        times=tuple(tenor * k for k in range(count + 1)),
    )
