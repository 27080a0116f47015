"""Correlated geometric Brownian motion, simulated exactly."""

from __future__ import annotations

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxos import checks
from jaxos.aliases import Date
from jaxos.models import arguments, dividends, grid
from jaxos.models.arguments import NON_NEGATIVE, POSITIVE, Dates, Domain, Number, Numbers, Usual
from jaxos.models.correlation import check_matrix, correlated, declare_correlation
from jaxos.models.curve import Curve, Curves, Times, integral
from jaxos.models.dividends import Cuts
from jaxos.models.parameters import Parameters, Params
from jaxos.models.parts import Process
from jaxos.problem.noise import Normal
from jaxos.problem.problem import Partial

_DROP = Domain(0, 1, open_above=True)


@dataclasses.dataclass(frozen=True)
class Motion:
    """What is static about the process. Times are fractions of the maturity."""

    dim: int | None
    fractions: tuple[float, ...]
    curves: Curves
    dividends: tuple[float, ...] = ()
    drops: tuple[float, ...] = ()
    monitoring: int = 1

    @property
    def cuts(self) -> Cuts:
        return dividends.cuts(self.fractions, self.dividends, self.monitoring)


@functools.lru_cache(maxsize=64)
def _brownian_factors(motion: Motion) -> Float[np.ndarray, "steps pieces pieces"]:
    elapsed = motion.cuts.elapsed
    return grid.brownian_factor(elapsed[:1] if grid.rows_are_alike(elapsed) else elapsed)


def _dropped(motion: Motion) -> Float[np.ndarray, "steps pieces drops"]:
    """1 where the drop has come in this step, by the end of the piece."""
    arguments.check_table("dates, monitoring and drops", motion.cuts.edges.size, len(motion.drops))
    edges = motion.cuts.edges[..., None]
    drops = np.array(motion.drops)
    after_start = drops > edges[:, :1] + dividends.SAME_TIME
    after_start[0] = True  # A drop at time 0 comes in the first step.
    return (after_start & (drops <= edges[:, 1:] + dividends.SAME_TIME)).astype(float)


def _per_asset_integral(curve: Times, values: Array, starts: Array, lengths: Array) -> Array:
    """A curve is shared by the assets, while plain numbers may be one for each."""
    if curve is None:
        values = jnp.reshape(values, (-1, 1))
    return integral(curve, values, starts, lengths)


def _log_growth_on_curves(
    motion: Motion, brownian: Float[Array, "dim pieces"], t: Date, p: Params
) -> Float[Array, "dim pieces"]:
    elapsed = p["maturity"] * grid.row(motion.cuts.elapsed, t - 1)[None]
    lengths = jnp.diff(elapsed, prepend=0)
    starts = p["maturity"] * grid.fraction_at(motion.fractions, t - 1) + elapsed - lengths
    squared_vol = p["vol"] ** 2
    rate = _per_asset_integral(motion.curves.rate, p["rate"], starts, lengths)
    dividend = _per_asset_integral(motion.curves.dividend, p["dividend"], starts, lengths)
    variance = _per_asset_integral(motion.curves.vol, squared_vol, starts, lengths)
    # The inner `where`s keep the derivative finite on a piece with no length or no variance.
    vol = jnp.where(
        variance > 0,
        jnp.sqrt(jnp.where(variance > 0, variance, 1) / jnp.where(lengths > 0, lengths, 1)),
        0,
    )
    drift = rate - dividend - variance / 2
    return jnp.cumsum(drift + vol * jnp.diff(brownian, prepend=0), axis=1)


def _log_growth(
    motion: Motion, brownian: Float[Array, "dim pieces"], t: Date, p: Params
) -> Float[Array, "dim pieces"]:
    if any(motion.curves):
        return _log_growth_on_curves(motion, brownian, t, p)
    drift = p["rate"] - p["dividend"] - p["vol"] ** 2 / 2
    vol = jnp.reshape(p["vol"], (-1, 1))
    drift = jnp.reshape(drift, (-1, 1))
    return drift * p["maturity"] * grid.row(motion.cuts.elapsed, t - 1)[None] + vol * brownian


def growth(motion: Motion, z: Array, t: Date, p: Params) -> Float[Array, "dim pieces"]:
    """The factors by which the assets have grown since step `t` began, before cash dividends."""
    dim = 1 if motion.dim is None else motion.dim
    z = z.reshape(-1, dim).T
    if dim > 1:
        z = correlated(z, p["correlation"])
    factor = grid.row(_brownian_factors(motion), t - 1) * jnp.sqrt(p["maturity"])
    brownian = z * factor if motion.cuts.pieces == 1 else grid.matmul(z, factor.T)
    factors = jnp.exp(_log_growth(motion, brownian, t, p))
    if motion.drops:
        kept = 1 - grid.row(_dropped(motion), t - 1) * p["drops"][None]
        factors *= kept.prod(axis=1)[None]
    return factors


def step(motion: Motion, spot: Array, z: Array, t: Date, p: Params) -> Array:
    factors = growth(motion, z, t, p)
    if motion.dividends:
        return dividends.last_price(motion.cuts, spot, factors, t, p)
    if motion.cuts.pieces > 1:
        factors = factors[:, -1]
    return spot * factors.reshape(spot.shape)


def _extremes(motion: Motion, spot: Array, z: Array, t: Date, p: Params) -> tuple[Array, Array]:
    factors = growth(motion, z, t, p)
    if not motion.dividends:
        # The extremes of the growth depend on the noise alone, so a block of paths shares the work.
        low = spot * factors.min(axis=1).reshape(spot.shape)
        high = spot * factors.max(axis=1).reshape(spot.shape)
        return low, high
    prices = dividends.after_dividends(motion.cuts, spot, factors, t, p)
    watched = jnp.asarray(motion.cuts.watched)[t - 1][None]
    prices = jnp.where(watched, prices, prices[:, -1:])
    return prices.min(axis=1).reshape(spot.shape), prices.max(axis=1).reshape(spot.shape)


def _init(dim: int | None, p: Params) -> Array:
    return jnp.broadcast_to(p["spot"], () if dim is None else (dim,))


def _exchangeable(curves: Curves, p: Params) -> bool:
    own_dividends = curves.dividend is None and jnp.ndim(p["dividend"]) > 0
    own_vols = curves.vol is None and jnp.ndim(p["vol"]) > 0
    own_correlations = jnp.ndim(p.get("correlation", 0)) > 0
    return not (own_dividends or own_vols or own_correlations)


def declare_market(
    params: Parameters,
    spot: Numbers,
    rate: Number | Curve,
    dividend: Numbers | Curve,
    vol: Numbers | Curve,
    dim: int | None = None,
) -> Curves:
    """Keep the numbers of lognormal prices in `params`, and return the times of their curves."""
    params.number("spot", spot, POSITIVE, dim)
    params.curve("rate", rate)
    params.curve("dividend", dividend, count=dim)
    params.curve("vol", vol, NON_NEGATIVE, dim)
    return Curves.of(rate, dividend, vol)


def noise_of(motion: Motion) -> Normal:
    pieces = () if motion.cuts.pieces == 1 else (motion.cuts.pieces,)
    assets = () if motion.dim is None else (motion.dim,)
    return Normal(pieces + assets)


def process_of(motion: Motion, params: Parameters) -> Process:
    return Process(
        init=Partial(_init, motion.dim),
        step=Partial(step, motion),
        steps=len(motion.fractions) - 1,
        noise=noise_of(motion),
        params=params.values,
        ranges=params.ranges,
        discount=Partial(grid.discount, motion.fractions, motion.curves.rate),
        extremes=Partial(_extremes, motion) if motion.monitoring > 1 else None,
        exchangeable=Partial(_exchangeable, motion.curves),
    )


def geometric_brownian(
    dim: int | None = None,
    spot: Numbers = 100,
    rate: Number | Curve = 0.05,
    dividend: Numbers | Curve = 0,
    vol: Numbers | Curve = 0.2,
    correlation: Numbers = 0,
    maturity: Number = Usual(1),  # noqa: B008
    dates: Dates = 10,
    cash_dividends: Numbers = (),
    drops: Numbers = (),
    monitoring: int = 1,
) -> Process:
    """Correlated geometric Brownian motion.

    The state is the prices, or the one price if `dim` is None.

    Args:
        spot, dividend, vol: A number, or one for each asset. `dividend` is a continuous yield.
        rate, dividend, vol: Each may be a `Curve`, which all the assets share.
        correlation: A number, or a matrix. It may be singular.
        dates: A count of evenly spaced dates, or a list of times in years whose last is the
            maturity. A count has today as well, and a list only if it has 0.
        cash_dividends: Pairs `(time, amount)`, which every asset pays. Exercise at that time comes
            before the fall in price.
        drops: Pairs `(time, fraction)`: proportional dividends. A price seen at that time has
            already dropped.
        monitoring: How many evenly spaced prices a barrier sees in each step.

    >>> from jaxos.models import processes
    >>> processes.geometric_brownian(dim=2, vol=[0.1, 0.3], dates=[0.5, 0.6, 2.0]).steps
    3
    """
    if dim is not None:
        dim = checks.integer("dim", dim)
    schedule = arguments.schedule(dates, maturity)
    maturity = schedule.maturity
    monitoring = checks.integer("monitoring", monitoring)
    arguments.check_factored(monitoring, "times of monitoring in a step")
    params = Parameters()
    curves = declare_market(params, spot, rate, dividend, vol, dim)
    if dim is not None:
        declare_correlation(params, correlation, dim)
    params.keep("maturity", maturity, POSITIVE)
    motion = Motion(
        dim=dim,
        fractions=schedule.fractions,
        curves=curves,
        dividends=dividends.declare_cash_dividends(params, cash_dividends, maturity),
        drops=params.events("drops", drops, maturity, _DROP),
        monitoring=monitoring,
    )
    joint_checks = params.hold_maturity(listed_dates=schedule.listed)
    if np.ndim(params.values.get("correlation", 0)):
        joint_checks += (Partial(check_matrix, dim),)
    process = process_of(motion, params)
    return dataclasses.replace(process, checks=joint_checks, has_today=schedule.has_today)
