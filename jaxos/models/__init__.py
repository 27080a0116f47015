"""Ready problems, and the processes and payoffs that they are composed of."""

from jaxos.models import payoffs, processes
from jaxos.models.bonds import callable_bond, libor_swaption, swaption
from jaxos.models.classics import (
    fractional_brownian,
    gaussian_process,
    iid_uniform,
    markov_chain,
    quickest_detection,
    secretary,
)
from jaxos.models.convertibles import convertible_bond
from jaxos.models.curve import Curve
from jaxos.models.energy import power_plant, storage, swing
from jaxos.models.options import (
    asian_call,
    barrier_convertible,
    barrier_option,
    basket_put,
    call,
    geometric_put,
    heston_put,
    max_call,
    merton_put,
    put,
    rough_bergomi_put,
)
from jaxos.models.parts import Payoff, Process, compose
from jaxos.models.perpetual import bernoulli_arm, normal_arm, perpetual_put
from jaxos.models.trees import binomial_put, hard_instance

__all__ = [
    "Curve",
    "Payoff",
    "Process",
    "asian_call",
    "barrier_convertible",
    "barrier_option",
    "basket_put",
    "bernoulli_arm",
    "binomial_put",
    "call",
    "callable_bond",
    "compose",
    "convertible_bond",
    "fractional_brownian",
    "gaussian_process",
    "geometric_put",
    "hard_instance",
    "heston_put",
    "iid_uniform",
    "libor_swaption",
    "markov_chain",
    "max_call",
    "merton_put",
    "normal_arm",
    "payoffs",
    "perpetual_put",
    "power_plant",
    "processes",
    "put",
    "quickest_detection",
    "rough_bergomi_put",
    "secretary",
    "storage",
    "swaption",
    "swing",
]
