"""The price in a model of stochastic volatility, given the path of its variance over one step.

Heston's model and rough Bergomi share this. Each moves its variance in even substeps, and the bias
of those lies outside any interval.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxos.aliases import Date
from jaxos.models import arguments, dividends, grid
from jaxos.models.arguments import CORRELATION, NON_NEGATIVE, POSITIVE, Number, Numbers, Schedule
from jaxos.models.curve import Curve, Curves, integral
from jaxos.models.dividends import Cuts
from jaxos.models.parameters import Parameters, Params


@dataclasses.dataclass(frozen=True)
class Market:
    """What is static about the process. Times are fractions of the maturity."""

    fractions: tuple[float, ...]
    substeps: int
    curves: Curves
    dividends: tuple[float, ...]

    @property
    def cuts(self) -> Cuts:
        return dividends.cuts(self.fractions, self.dividends)

    @property
    def extra_normals(self) -> int:
        """Each cut within a step needs one for the price's own noise and one for the bridge."""
        return 2 * (self.cuts.pieces - 1)


def declare_market(
    params: Parameters,
    *,
    spot: Number,
    rate: Number | Curve,
    dividend: Number | Curve | None,
    cash_dividends: Numbers,
    variance: Number,
    correlation: Number,
    schedule: Schedule,
    substeps: int,
) -> Market:
    arguments.check_factored(substeps, "substeps")
    params.number("spot", spot, POSITIVE)
    params.curve("rate", rate)
    if dividend is not None:
        params.curve("dividend", dividend)
    params.number("variance", variance, NON_NEGATIVE)
    params.number("correlation", correlation, CORRELATION)
    params.keep("maturity", schedule.maturity, POSITIVE)
    return Market(
        fractions=schedule.fractions,
        substeps=substeps,
        curves=Curves.of(rate, dividend),
        dividends=dividends.declare_cash_dividends(params, cash_dividends, schedule.maturity),
    )


class Integrals(NamedTuple):
    """Two integrals over a span of time, or over each of several."""

    variance: Array
    driven: Array  # Of the volatility against the Brownian motion that drives the variance.


def _log_growth(
    market: Market, start: Number, length: Array, integrals: Integrals, own: Array, p: Params
) -> Array:
    """Over `length` years from `start`. `own` is the move that is independent of the variance."""
    carry = integral(market.curves.rate, p["rate"], start, length)
    if "dividend" in p:
        carry -= integral(market.curves.dividend, p["dividend"], start, length)
    return carry - integrals.variance / 2 + p["correlation"] * integrals.driven + own


def next_price(
    market: Market,
    spot: Array,
    start: Number,
    length: Array,
    whole_step: Integrals,
    z: Float[Array, ""],
    p: Params,
) -> Array:
    """The price after a step with no cash dividends."""
    own = jnp.sqrt((1 - p["correlation"] ** 2) * whole_step.variance) * z
    return spot * jnp.exp(_log_growth(market, start, length, whole_step, own, p))


class _Interpolation(NamedTuple):
    """How the integrals up to the end of each piece follow from those over the substeps."""

    weights: Float[np.ndarray, "steps pieces substeps"]  # The share of the substep that has passed.
    inside: Float[np.ndarray, "steps pieces substeps"]  # 1 for the substep in which the piece ends.
    bridges: Float[np.ndarray, "steps pieces pieces-1"]  # Takes normals to Brownian bridges there.


@functools.lru_cache(maxsize=64)
def _interpolation(market: Market) -> _Interpolation:
    shape = (market.cuts.shares.size, market.cuts.pieces, market.substeps)
    arguments.check_table("dates, substeps and cash_dividends", *shape)
    position = market.cuts.shares[..., None] * market.substeps
    weights = np.clip(position - np.arange(market.substeps), 0, 1)
    # A bridge over a unit of time has the covariance min(u, v) - u v, and those of two substeps
    # are independent. The last piece ends with a substep, so one direction has no variance.
    u = weights[:, :, None]
    v = weights[:, None]
    covariances = (np.minimum(u, v) - u * v).sum(axis=-1)
    return _Interpolation(
        weights=weights,
        inside=((weights > 0) & (weights < 1)).astype(float),
        bridges=grid.principal_factor(covariances)[..., :-1],
    )


def next_price_with_cash(
    market: Market,
    spot: Array,
    by_substep: Integrals,
    z: Float[Array, ""],
    extra: Float[Array, " extra_normals"],
    t: Date,
    p: Params,
) -> Array:
    """The price after step `t`, less its cash dividends.

    Within a substep the variance is taken as constant, so the price at the time of a dividend
    follows from a Brownian bridge.
    """
    cuts = market.cuts
    tables = _interpolation(market)
    own_normals, bridge_normals = jnp.split(extra, 2)

    weights = grid.row(tables.weights, t - 1)
    local_variance = grid.matmul(grid.row(tables.inside, t - 1), by_substep.variance)
    bridges = grid.matmul(grid.row(tables.bridges, t - 1), bridge_normals)
    so_far = Integrals(
        variance=grid.matmul(weights, by_substep.variance),
        driven=grid.matmul(weights, by_substep.driven) + grid.safe_sqrt(local_variance) * bridges,
    )

    by_piece = grid.matmul(jnp.diff(weights, axis=0, prepend=0), by_substep.variance)
    deviations = grid.safe_sqrt((1 - p["correlation"] ** 2) * by_piece)
    own = jnp.cumsum(deviations * jnp.append(z, own_normals))

    start = p["maturity"] * grid.fraction_at(market.fractions, t - 1)
    elapsed = p["maturity"] * grid.row(cuts.elapsed, t - 1)
    growth = jnp.exp(_log_growth(market, start, elapsed, so_far, own, p))
    return dividends.last_price(cuts, spot, growth[None], t, p)


def spot_of(state: dict[str, Array]) -> Array:
    return state["spot"]
