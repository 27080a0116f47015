"""Processes for `compose`."""

from jaxos.models.discrete import iid, markov_chain
from jaxos.models.gaussian import fractional_brownian, gaussian
from jaxos.models.lognormal import geometric_brownian
from jaxos.models.volatility import heston, rough_bergomi

__all__ = ["fractional_brownian", "gaussian", "geometric_brownian", "heston", "iid", "markov_chain", "rough_bergomi"]
