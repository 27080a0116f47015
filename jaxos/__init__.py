"""Optimal stopping in JAX: the value inside an honest interval, a stopping rule and derivatives."""

from jaxos import exact, guarantee, models, plot
from jaxos.expansion.expanding import Expansion, expand
from jaxos.guarantee.certificate import Certificate, certify
from jaxos.limits import TooExpensive
from jaxos.policy.evaluation import evaluate
from jaxos.policy.threshold import threshold_policy
from jaxos.problem.noise import Choice, Keys, Normal, Uniform
from jaxos.problem.oracle import from_paths
from jaxos.problem.problem import Problem
from jaxos.sampling.estimate import Estimate
from jaxos.sensitivity.greeks import Greeks, greeks
from jaxos.sensitivity.pure import terms, value
from jaxos.simulation import Simulation, simulate
from jaxos.solver.solution import Solution
from jaxos.solver.solving import solve
from jaxos.storage import load, save
from jaxos.version import __version__
from jaxos.warm_start.fitting import fit
from jaxos.warm_start.learned import Fit

__all__ = [
    "Certificate",
    "Choice",
    "Estimate",
    "Expansion",
    "Fit",
    "Greeks",
    "Keys",
    "Normal",
    "Problem",
    "Simulation",
    "Solution",
    "TooExpensive",
    "Uniform",
    "__version__",
    "certify",
    "evaluate",
    "exact",
    "expand",
    "fit",
    "from_paths",
    "greeks",
    "guarantee",
    "load",
    "models",
    "plot",
    "save",
    "simulate",
    "solve",
    "terms",
    "threshold_policy",
    "value",
]
