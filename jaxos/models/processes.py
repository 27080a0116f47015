"""Processes for `compose`."""

from jaxos.models.discrete import iid, markov_chain
from jaxos.models.energy import mean_reverting
from jaxos.models.gaussian import fractional_brownian, gaussian
from jaxos.models.heston import heston
from jaxos.models.jumps import jump_diffusion
from jaxos.models.lognormal import geometric_brownian
from jaxos.models.rates import hull_white, libor
from jaxos.models.rough import rough_bergomi

__all__ = [
    "fractional_brownian",
    "gaussian",
    "geometric_brownian",
    "heston",
    "hull_white",
    "iid",
    "jump_diffusion",
    "libor",
    "markov_chain",
    "mean_reverting",
    "rough_bergomi",
]
