"""Interest rates: Hull-White, simulated exactly, and a LIBOR market model."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxos import checks
from jaxos.aliases import Date
from jaxos.models import arguments, grid, schedules
from jaxos.models.arguments import NON_NEGATIVE, Domain, Number, Usual
from jaxos.models.curve import Curve, Curves, decay_integral, integral, pieces
from jaxos.models.parameters import Parameters, Params
from jaxos.models.parts import Process
from jaxos.models.schedules import Years
from jaxos.problem.noise import Normal
from jaxos.problem.problem import Partial


def _refuse_discount(t: Date, p: Params) -> Array:
    raise TypeError(
        "With random rates, a payoff sees the discounted bonds. Use one like payoffs.swaption."
    )


def _short_rate_variance(curves: Curves, start: Number, end: Number, p: Params) -> Array:
    """The variance of the short rate at `end`, given its value at `start`."""
    vols, starts, ends = pieces(curves.vol, p["vol"], start, end)
    return (
        vols**2
        * jnp.exp(-2 * p["reversion"] * (end - ends))
        * decay_integral(2 * p["reversion"], ends - starts)
    ).sum()


def _hull_white_step(times: Years, curves: Curves, x: Array, z: Array, t: Date, p: Params) -> Array:
    """The exact Ornstein-Uhlenbeck step of `x`, the short rate less its mean, by the normal `z`."""
    start = jnp.asarray(times)[t - 1]
    end = jnp.asarray(times)[t]
    mean = jnp.exp(-p["reversion"] * (end - start)) * x
    return mean + jnp.sqrt(_short_rate_variance(curves, start, end, p)) * z


def _hull_white_bonds(
    times: Years, curves: Curves, x: Array, t: Date, p: Params
) -> Float[Array, " dates"]:
    """The discounted price at date `t` of the bond that matures at each date.

    The numeraire is the last date's bond, so the bond for s is P(t, s) / P(t, last) * P(0, last).
    That is a lognormal martingale which starts from today's curve.
    """
    dates = jnp.asarray(times)
    ahead = jnp.maximum(dates - dates[t], 0)
    loading = decay_integral(p["reversion"], ahead[-1]) - decay_integral(p["reversion"], ahead)
    return jnp.exp(
        loading * x
        - loading**2 * _short_rate_variance(curves, 0.0, dates[t], p) / 2
        - integral(curves.rate, p["rate"], 0.0, dates)
    )


def _zero(p: Params) -> Array:
    return jnp.zeros(())


def hull_white(
    rate: Number | Curve = 0.05,
    reversion: Number = 0.05,
    vol: Number | Curve = 0.01,
    dates: Sequence[float] | np.ndarray = (1, 2, 3, 4, 5, 6),
) -> Process:
    """The Hull-White short rate, fitted to `rate`.

    That is a continuously compounded zero rate, or a `Curve` of forward rates. `dates` are times in
    years. The state is the short rate less its mean. Paths are drawn under the measure of the last
    date's bond, so chances of stopping are under that measure too.

    >>> jaxos.models.processes.hull_white(-0.005, reversion=0, dates=[1, 2, 3]).times
    (0.0, 1.0, 2.0, 3.0)
    """
    if np.ndim(dates) != 1:
        raise TypeError(
            f"dates must be a list of times in years, but got {checks.describe(dates)}."
        )
    schedule = arguments.schedule(dates, Usual(1))
    times = tuple(round(float(schedule.maturity) * share, 12) for share in schedule.fractions)
    params = Parameters()
    params.curve("rate", rate)
    params.number("reversion", reversion)
    params.curve("vol", vol, NON_NEGATIVE)
    curves = Curves.of(rate, None, vol)
    return Process(
        init=_zero,
        step=Partial(_hull_white_step, times, curves),
        steps=schedule.steps,
        noise=Normal(),
        params=params.values,
        ranges=params.ranges,
        discount=_refuse_discount,
        bonds=Partial(_hull_white_bonds, times, curves),
        times=times,
        has_today=schedule.has_today,
    )


@dataclasses.dataclass(frozen=True)
class _Libor:
    """What is static about a market model. Forward rate `k` runs from date `k` to the next."""

    periods: int
    tenor: float  # The years in a period.
    factors: int
    decay: float
    curves: Curves


@functools.lru_cache(maxsize=64)
def _loadings(model: _Libor) -> Float[np.ndarray, "periods factors"]:
    """The main directions of the correlation `exp(-decay |s - t|)`, scaled to unit variance."""
    starts = model.tenor * np.arange(model.periods)
    correlation = np.exp(-model.decay * np.abs(np.subtract.outer(starts, starts)))
    loadings = grid.principal_factor(correlation)[:, : model.factors]
    return loadings / np.linalg.norm(loadings, axis=1, keepdims=True)


def _libor_init(model: _Libor, p: Params) -> dict[str, Number]:
    starts = model.tenor * np.arange(model.periods)
    lengths = np.full(model.periods, model.tenor)
    forwards = integral(model.curves.rate, p["rate"], starts, lengths) / model.tenor
    return {"forwards": forwards, "deflator": 1.0}


def _libor_step(
    model: _Libor, state: dict[str, Array], z: Float[Array, " factors"], t: Date, p: Params
) -> dict[str, Array]:
    forwards = state["forwards"]
    tenor = model.tenor
    loadings = _loadings(model)
    unfixed = jnp.arange(model.periods) >= t
    variance = integral(model.curves.vol, p["vol"] ** 2, tenor * (t - 1), tenor)
    shifted = forwards + p["shift"]
    # Under the spot measure, each rate drifts by its covariance with the unfixed ones up to it.
    drift_weights = jnp.where(unfixed, tenor * shifted / (1 + tenor * forwards), 0)
    drift = grid.matmul(np.tril(loadings @ loadings.T), drift_weights)
    log_drift = drift - 0.5  # Ito's correction. Both are for each unit of variance.
    log_growth = variance * log_drift + jnp.sqrt(variance) * grid.matmul(loadings, z)
    moved = shifted * jnp.exp(log_growth) - p["shift"]
    return {
        "forwards": jnp.where(unfixed, moved, forwards),
        "deflator": state["deflator"] / (1 + tenor * forwards[t - 1]),
    }


def _libor_bonds(
    model: _Libor, state: dict[str, Array], t: Date, p: Params
) -> Float[Array, " dates"]:
    """The price at date `t` of the bond that matures at each date, times the deflator."""
    ahead = jnp.arange(model.periods) >= t
    discounts = jnp.where(ahead, 1 / (1 + model.tenor * state["forwards"]), 1)
    return state["deflator"] * jnp.concatenate([jnp.ones(1), jnp.cumprod(discounts)])


def _check_shift(p: Params) -> None:
    if checks.is_traced(p):
        return
    least_rate = float(np.min(p["rate"]))
    if least_rate + p["shift"] <= 0:
        raise ValueError(
            f"rate + shift is lognormal, so must be positive. Give a shift above {-least_rate:g}."
        )


def libor(
    rate: Number | Curve = 0.06,
    vol: Number | Curve = 0.2,
    end: float = 4,
    per_year: int = 2,
    factors: int = 1,
    decay: float = 0.1,
    shift: Number = 0,
) -> Process:
    """A LIBOR market model under the spot measure, with one log-Euler step a period.

    `rate` gives today's simple forward rates up to `end` years, and `vol` the volatility of each
    plus `shift`. Rates that start `s` years apart have the correlation `exp(-decay * s)`, as far as
    `factors` can show it. The state has the `forwards` and the `deflator`. The bias of the time
    step lies outside any interval.

    >>> jaxos.models.processes.libor(end=10, per_year=4, factors=3).noise
    Normal(shape=(3,))
    """
    periods = schedules.periods("end", end, per_year)
    arguments.check_factored(periods, "periods of forward rates")
    model = _Libor(
        periods=periods,
        tenor=1 / per_year,
        factors=checks.integer("factors", factors, 1, periods),
        decay=checks.positive("decay", decay),
        curves=Curves.of(rate, None, vol),
    )
    params = Parameters()
    params.curve("rate", rate)
    params.curve("vol", vol, NON_NEGATIVE)
    # Rates stay above -shift, so this limit keeps 1 + tenor * rate above a half.
    params.number("shift", shift, Domain(most=per_year / 2))
    _check_shift(params.values)
    return Process(
        init=Partial(_libor_init, model),
        step=Partial(_libor_step, model),
        steps=periods,
        noise=Normal(model.factors),
        params=params.values,
        ranges=params.ranges,
        discount=_refuse_discount,
        bonds=Partial(_libor_bonds, model),
        times=tuple(model.tenor * date for date in range(periods + 1)),
        checks=(_check_shift,),
    )
