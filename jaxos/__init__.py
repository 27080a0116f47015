"""Optimal stopping in JAX: the value inside an honest interval, a stopping rule and derivatives."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxos.version import __version__

if TYPE_CHECKING:
    from jaxos import exact, guarantee, methods, models, plot
    from jaxos.expansion.expanding import Expansion, expand
    from jaxos.fitting.result import Fit
    from jaxos.guarantee.certificate import Certificate, certify
    from jaxos.limits import TooExpensive
    from jaxos.paths.from_tables import read_paths
    from jaxos.paths.solving import PathSolution, solve_paths
    from jaxos.paths.tables.reading import StoredPaths
    from jaxos.policy.boundaries import boundary
    from jaxos.policy.boundary_result import Boundary
    from jaxos.policy.evaluation import evaluate
    from jaxos.policy.profile import ExerciseProfile, exercise_profile
    from jaxos.policy.threshold import threshold_policy
    from jaxos.problem.control import Control
    from jaxos.problem.noise import Choice, Keys, Normal, Poisson, Uniform
    from jaxos.problem.numpy_problem import from_numpy
    from jaxos.problem.oracle import from_paths
    from jaxos.problem.problem import Problem
    from jaxos.problem.switching import Switching, multiple
    from jaxos.sampling.estimate import Estimate
    from jaxos.sensitivity.greeks import Greeks, greeks
    from jaxos.sensitivity.inversion import Implied, implied
    from jaxos.sensitivity.optimum import Optimum, optimum
    from jaxos.sensitivity.pure import terms, value
    from jaxos.simulation import Simulation, simulate
    from jaxos.solver.fit import fit
    from jaxos.solver.indices import Index, gittins
    from jaxos.solver.limit import Limit
    from jaxos.solver.many import Solutions, solve_many
    from jaxos.solver.refinement import continuous
    from jaxos.solver.solution import Solution
    from jaxos.solver.solving import solve
    from jaxos.storage import load, save

__all__ = [
    "Boundary",
    "Certificate",
    "Choice",
    "Control",
    "Estimate",
    "ExerciseProfile",
    "Expansion",
    "Fit",
    "Greeks",
    "Implied",
    "Index",
    "Keys",
    "Limit",
    "Normal",
    "Optimum",
    "PathSolution",
    "Poisson",
    "Problem",
    "Simulation",
    "Solution",
    "Solutions",
    "StoredPaths",
    "Switching",
    "TooExpensive",
    "Uniform",
    "__version__",
    "boundary",
    "certify",
    "continuous",
    "evaluate",
    "exact",
    "exercise_profile",
    "expand",
    "fit",
    "from_numpy",
    "from_paths",
    "gittins",
    "greeks",
    "guarantee",
    "implied",
    "load",
    "methods",
    "models",
    "multiple",
    "optimum",
    "plot",
    "read_paths",
    "save",
    "simulate",
    "solve",
    "solve_many",
    "solve_paths",
    "terms",
    "threshold_policy",
    "value",
]

# Names are imported on first use, so that the command can answer without waiting for JAX.
_HOMES = {
    "expansion.expanding": "Expansion expand",
    "guarantee.certificate": "Certificate certify",
    "limits": "TooExpensive",
    "paths.from_tables": "read_paths",
    "paths.solving": "PathSolution solve_paths",
    "paths.tables.reading": "StoredPaths",
    "policy.boundaries": "boundary",
    "policy.boundary_result": "Boundary",
    "policy.evaluation": "evaluate",
    "policy.profile": "ExerciseProfile exercise_profile",
    "policy.threshold": "threshold_policy",
    "problem.control": "Control",
    "problem.noise": "Choice Keys Normal Poisson Uniform",
    "problem.numpy_problem": "from_numpy",
    "problem.oracle": "from_paths",
    "problem.problem": "Problem",
    "problem.switching": "Switching multiple",
    "sampling.estimate": "Estimate",
    "sensitivity.greeks": "Greeks greeks",
    "sensitivity.inversion": "Implied implied",
    "sensitivity.optimum": "Optimum optimum",
    "sensitivity.pure": "terms value",
    "simulation": "Simulation simulate",
    "solver.indices": "Index gittins",
    "solver.limit": "Limit",
    "solver.many": "Solutions solve_many",
    "solver.refinement": "continuous",
    "solver.solution": "Solution",
    "solver.solving": "solve",
    "storage": "load save",
    "solver.fit": "fit",
    "fitting.result": "Fit",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jaxos' has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names.split()), None)
    found = (
        getattr(importlib.import_module(f"jaxos.{home}"), name)
        if home
        else importlib.import_module(f"jaxos.{name}")
    )
    return globals().setdefault(name, found)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
