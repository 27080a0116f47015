"""Ready problems, and the processes and payoffs that they are composed of."""

from jaxos.models import payoffs, processes
from jaxos.models.classics import (
    binomial_put,
    fractional_brownian,
    gaussian_process,
    hard_instance,
    iid_uniform,
    markov_chain,
    quickest_detection,
    secretary,
)
from jaxos.models.options import (
    asian_call,
    barrier_convertible,
    basket_put,
    call,
    geometric_put,
    heston_put,
    max_call,
    put,
    rough_bergomi_put,
)
from jaxos.models.parts import Payoff, Process, compose

__all__ = [
    "Payoff",
    "Process",
    "asian_call",
    "barrier_convertible",
    "basket_put",
    "binomial_put",
    "call",
    "compose",
    "fractional_brownian",
    "gaussian_process",
    "geometric_put",
    "hard_instance",
    "heston_put",
    "iid_uniform",
    "markov_chain",
    "max_call",
    "payoffs",
    "processes",
    "put",
    "quickest_detection",
    "rough_bergomi_put",
    "secretary",
]
