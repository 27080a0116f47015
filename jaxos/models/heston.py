"""Heston's model, by Andersen's quadratic-exponential scheme."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Float

from jaxos import checks
from jaxos.aliases import Date
from jaxos.models import arguments, grid, volatility
from jaxos.models.arguments import POSITIVE, Dates, Number, Numbers, Usual
from jaxos.models.curve import Curve
from jaxos.models.parameters import Parameters, Params
from jaxos.models.parts import Process
from jaxos.models.volatility import Integrals, Market
from jaxos.problem.noise import Normal
from jaxos.problem.problem import Partial

# The scheme's draw is quadratic up to this ratio of its variance to its squared mean, and
# exponential beyond. Both forms exist between 1 and 2.
_SWITCHING_RATIO = 1.5
# Against Heston's formula, these kept a European put's bias under 0.1% for a reversion up to 5.
_LONGEST_SUBSTEP = 0.05  # In years.
_FEWEST_IN_ALL = 8


def _next_variance(variance: Array, z: Array, dt: Array, p: Params) -> tuple[Array, Array]:
    """A draw of the variance after `dt` that has the right first two moments, and its mean."""
    reverted = -jnp.expm1(-p["reversion"] * dt)
    mean = variance + (p["long_variance"] - variance) * reverted
    scale = p["vol_of_vol"] ** 2 * reverted / p["reversion"]
    spread = scale * (variance * (1 - reverted) + p["long_variance"] * reverted / 2)
    ratio = spread / mean**2

    # Far from 0, the draw is a multiple of the square of a shifted normal.
    inverse = 2 / jnp.minimum(ratio, _SWITCHING_RATIO)
    squared_shift = inverse - 1 + jnp.sqrt(inverse * (inverse - 1))

    # Near 0, it is either 0 or exponential.
    chance_positive = 2 / (jnp.maximum(ratio, _SWITCHING_RATIO) + 1)
    exponential = mean / chance_positive * jnp.maximum(jnp.log(chance_positive) - log_ndtr(-z), 0)

    is_far = ratio <= _SWITCHING_RATIO
    quadratic = mean / (1 + squared_shift) * (jnp.sqrt(squared_shift) + z) ** 2
    return jnp.where(is_far, quadratic, exponential), mean


class _VariancePath(NamedTuple):
    """The variance after some substeps, and two sums over them."""

    variance: Array
    integrated: Array
    surprise: Array  # Of each draw less its mean.


def _substep(
    dt: Array, p: Params, keep_path: bool, path: _VariancePath, z: Array
) -> tuple[_VariancePath, _VariancePath | None]:
    after, mean = _next_variance(path.variance, z, dt, p)
    path = _VariancePath(
        variance=after,
        integrated=path.integrated + (path.variance + after) * dt / 2,
        surprise=path.surprise + after - mean,
    )
    return path, path if keep_path else None


def _integrals(path: _VariancePath, dt: Array, p: Params) -> Integrals:
    """The variance's own equation gives the integral against its noise, from its surprises."""
    driven = path.surprise * (1 + p["reversion"] * dt / 2) / p["vol_of_vol"]
    return Integrals(variance=path.integrated, driven=driven)


def _step(
    market: Market, state: dict[str, Array], z: Float[Array, " normals"], t: Date, p: Params
) -> dict[str, Array]:
    """`z` has one normal for the price, one for each substep, and then those for dividends."""
    substeps = market.substeps
    length = grid.row(np.diff(market.fractions), t - 1) * p["maturity"]
    dt = length / substeps
    begun = _VariancePath(state["variance"], integrated=jnp.zeros(()), surprise=jnp.zeros(()))
    shocks = grid.matmul(grid.rotation(substeps), z[1 : substeps + 1])
    substep = functools.partial(_substep, dt, p, bool(market.dividends))
    end, path = lax.scan(substep, begun, shocks)

    if path is None:
        whole_step = _integrals(end, dt, p)
        start: Number = 0.0  # Only curves read it.
        if any(market.curves):
            start = grid.fraction_at(market.fractions, t - 1) * p["maturity"]
        spot = volatility.next_price(market, state["spot"], start, length, whole_step, z[0], p)
    else:
        by_substep = Integrals(*(jnp.diff(sums, prepend=0) for sums in _integrals(path, dt, p)))
        extra = z[substeps + 1 :]
        spot = volatility.next_price_with_cash(market, state["spot"], by_substep, z[0], extra, t, p)
    return {"spot": spot, "variance": end.variance}


def _init(p: Params) -> dict[str, Array]:
    return {"spot": p["spot"], "variance": p["variance"]}


def _features(state: dict[str, Array], t: Date, p: Params) -> Array:
    return state["variance"]


def _usual_substeps(fractions: tuple[float, ...], maturity: Number) -> int:
    """Enough for the longest step. A traced maturity counts as a year."""
    years = 1 if checks.is_traced(maturity) else float(maturity)
    in_all = max(years / _LONGEST_SUBSTEP, _FEWEST_IN_ALL)
    return max(math.ceil(in_all * np.diff(fractions).max() - 1e-4), 2)


def _check_substeps(market: Market, p: Params) -> None:
    needed = _usual_substeps(market.fractions, p["maturity"])
    if needed > market.substeps:
        raise ValueError(
            f"A maturity of {p['maturity']:g} needs {needed} substeps, and the model was made with "
            f"{market.substeps}. Give it substeps, or make it for the longest maturity."
        )


def heston(
    spot: Number = 10,
    rate: Number | Curve = 0.1,
    variance: Number = 0.0625,
    reversion: Number = 5,
    long_variance: Number = 0.16,
    vol_of_vol: Number = 0.9,
    correlation: Number = 0.1,
    maturity: Number = Usual(0.25),  # noqa: B008
    dates: Dates = 10,
    substeps: int | None = None,
    dividend: Number | Curve | None = None,
    cash_dividends: Numbers = (),
) -> Process:
    """Heston's model, with `substeps` steps of the variance between dates.

    The state has `spot` and `variance`. Dates and dividends are as for `geometric_brownian`. By
    default there are at least 2 substeps, and none is longer than 0.05 years or an eighth of the
    maturity.

    >>> jaxos.models.processes.heston(spot=9.0).params["spot"]
    9.0
    """
    schedule = arguments.schedule(dates, maturity)
    usual = _usual_substeps(schedule.fractions, schedule.maturity)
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
        substeps=usual if substeps is None else checks.integer("substeps", substeps),
    )
    params.number("reversion", reversion, POSITIVE)
    params.number("long_variance", long_variance, POSITIVE)
    params.number("vol_of_vol", vol_of_vol, POSITIVE)
    joint_checks = params.hold_maturity(listed_dates=schedule.listed)
    if substeps is None:
        joint_checks += (Partial(_check_substeps, market),)
    return Process(
        init=_init,
        step=Partial(_step, market),
        steps=schedule.steps,
        noise=Normal(1 + market.substeps + market.extra_normals),
        params=params.values,
        ranges=params.ranges,
        level=volatility.spot_of,
        discount=Partial(grid.discount, market.fractions, market.curves.rate),
        features=_features,
        checks=joint_checks,
        has_today=schedule.has_today,
    )
