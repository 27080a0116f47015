"""Merton's jump diffusion, simulated exactly."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxos import checks
from jaxos.aliases import Date
from jaxos.models import arguments, dividends, grid, lognormal
from jaxos.models.arguments import NON_NEGATIVE, POSITIVE, Number, Numbers
from jaxos.models.curve import Curve
from jaxos.models.lognormal import Motion
from jaxos.models.parameters import Parameters, Params
from jaxos.models.parts import Process
from jaxos.problem.noise import Normal, Poisson, Uniform
from jaxos.problem.problem import Partial


def _mean_count(steps: int, p: Params) -> Array:
    """The mean number of jumps in one step."""
    return p["intensity"] * p["maturity"] / steps


def _log_jumps(count: Array, z: Array, p: Params) -> Array:
    """The sum of the logarithms of `count` jumps."""
    count = count.astype(float)
    return count * p["jump_mean"] + jnp.sqrt(count) * p["jump_vol"] * z


def _compensator(steps: int, p: Params) -> Array:
    """What the drift gives up in one step, so that the jumps leave the mean price as it was."""
    return _mean_count(steps, p) * jnp.expm1(p["jump_mean"] + p["jump_vol"] ** 2 / 2)


def _step(motion: Motion, spot: Array, noise: dict[str, Array], t: Date, p: Params) -> Array:
    jumps = _log_jumps(noise["count"], noise["size"], p)
    diffused = lognormal.step(motion, spot, noise["z"], t, p)
    return diffused * jnp.exp(jumps - _compensator(len(motion.fractions) - 1, p))


class _Quantile(NamedTuple):
    """A search through the counts from 0 up."""

    successes: Array
    log_chance: Array  # Of that many.
    total: Array  # The chance of at most that many.


def _binomial(trials: Array, chance: Array, u: Array) -> Array:
    """The quantile `u` of the binomial law, for a `chance` below 1."""
    log_odds = jnp.log(chance) - jnp.log1p(-chance)

    def too_low(search: _Quantile) -> Array:
        return (search.total < u) & (search.successes < trials)

    def raised(search: _Quantile) -> _Quantile:
        count = search.successes + 1
        log_chance = search.log_chance + log_odds + jnp.log((trials - search.successes) / count)
        return _Quantile(count, log_chance, total=search.total + jnp.exp(log_chance))

    log_chance = trials * jnp.log1p(-chance)
    none = _Quantile(jnp.zeros_like(log_chance), log_chance, total=jnp.exp(log_chance))
    return lax.while_loop(too_low, raised, none).successes


def _counts_by_piece(
    cuts: dividends.Cuts, count: Array, u: Float[Array, " pieces-1"], t: Date
) -> Float[Array, " pieces"]:
    """The jumps of step `t`, each of which falls at a uniform time, counted by their piece."""
    # Going backwards, a piece takes each jump that is left with its share of the time that is left.
    chances = grid.row(np.diff(cuts.shares) / cuts.shares[:, 1:], t - 1)
    left = count.astype(float)
    later: list[Array] = []
    for cut in reversed(range(cuts.pieces - 1)):
        taken = _binomial(left, chances[cut], u[cut])
        later.insert(0, taken)
        left = left - taken
    return jnp.stack([left, *later])


def _step_in_pieces(
    motion: Motion, spot: Array, noise: dict[str, Array], t: Date, p: Params
) -> Array:
    """With a cash dividend between two dates, it matters which jumps come before it."""
    cuts = motion.cuts
    counts = _counts_by_piece(cuts, noise["count"], noise["when"], t)
    jumps = jnp.cumsum(_log_jumps(counts, noise["size"], p))
    compensators = _compensator(len(motion.fractions) - 1, p) * grid.row(cuts.shares, t - 1)
    growth = lognormal.growth(motion, noise["z"], t, p) * jnp.exp(jumps - compensators)[None]
    return dividends.last_price(cuts, spot, growth, t, p)


def jump_diffusion(
    spot: Number = 100,
    rate: Number | Curve = 0.05,
    vol: Number | Curve = 0.15,
    intensity: Number = 0.1,
    jump_mean: Number = -0.9,
    jump_vol: Number = 0.45,
    maturity: Number = 0.25,
    dates: int = 25,
    dividend: Number | Curve = 0,
    cash_dividends: Numbers = (),
) -> Process:
    """One price that diffuses and makes `intensity` jumps a year, whose logarithms are normal.

    Dates are evenly spaced. The other arguments are as for `geometric_brownian`.

    >>> sorted(jaxos.models.processes.jump_diffusion().noise)
    ['count', 'size', 'z']
    """
    steps = checks.integer("dates", dates)
    params = Parameters()
    curves = lognormal.declare_market(params, spot, rate, dividend, vol)
    params.number("maturity", maturity, POSITIVE)
    paid_at = dividends.declare_cash_dividends(params, cash_dividends, params.values["maturity"])
    params.number("intensity", intensity, NON_NEGATIVE)
    params.number("jump_mean", jump_mean)
    params.number("jump_vol", jump_vol, NON_NEGATIVE)

    motion = Motion(None, arguments.even_fractions(steps), curves, dividends=paid_at)
    joint_checks = params.hold_maturity()
    diffusion = dataclasses.replace(lognormal.process_of(motion, params), checks=joint_checks)
    noise = {"z": diffusion.noise, "count": Poisson(Partial(_mean_count, steps)), "size": Normal()}
    pieces = motion.cuts.pieces
    if pieces == 1:
        return dataclasses.replace(diffusion, step=Partial(_step, motion), noise=noise)
    noise |= {"size": Normal(pieces), "when": Uniform(pieces - 1)}
    return dataclasses.replace(diffusion, step=Partial(_step_in_pieces, motion), noise=noise)
