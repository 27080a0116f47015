"""Merton's jump diffusion, simulated exactly."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxos import checks
from jaxos.aliases import Tree
from jaxos.models import arguments
from jaxos.models.lognormal import geometric_brownian
from jaxos.models.parts import Params, Process
from jaxos.problem.noise import Normal, Poisson
from jaxos.problem.problem import Partial


def _rate(dates: int, p: Params) -> Array:
    return p["intensity"] * p["maturity"] / dates


def _step(diffuse: Any, dates: int, spot: Array, noise: Tree, t: Array, p: Params) -> Array:
    count = noise["count"].astype(float)
    jumps = count * p["jump_mean"] + jnp.sqrt(count) * p["jump_vol"] * noise["size"]
    return diffuse(spot, noise["z"], t, p) * jnp.exp(
        jumps - _rate(dates, p) * jnp.expm1(p["jump_mean"] + p["jump_vol"] ** 2 / 2)
    )


def jump_diffusion(
    spot: Any = 100,
    rate: Any = 0.05,
    vol: Any = 0.15,
    intensity: Any = 0.1,
    jump_mean: Any = -0.9,
    jump_vol: Any = 0.45,
    maturity: Any = 0.25,
    dates: int = 25,
    dividend: Any = 0,
) -> Process:
    """One price that diffuses and makes `intensity` jumps a year, whose logarithms are normal. Dates are evenly spaced.

    >>> sorted(jaxos.models.processes.jump_diffusion().noise)
    ['count', 'size', 'z']
    """
    plain = geometric_brownian(
        None, spot, rate, dividend, vol, 0, maturity, dates := checks.integer("dates", dates)
    )
    jumps = {
        "intensity": arguments.number("intensity", intensity, 0),
        "jump_mean": arguments.number("jump_mean", jump_mean),
        "jump_vol": arguments.number("jump_vol", jump_vol, 0),
    }
    noise = {"z": Normal(), "count": Poisson(Partial(_rate, dates)), "size": Normal()}
    return dataclasses.replace(
        plain, step=Partial(_step, plain.step, dates), noise=noise, params=plain.params | jumps
    )
