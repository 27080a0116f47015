"""Optimal stopping in JAX: the value inside an honest interval, a stopping rule and derivatives."""

import ast
import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

_HOMES: dict[str, str]

# This is the one list of the public names. Each is imported on first use, so that the command can
# answer without waiting for JAX.
if TYPE_CHECKING:
    from jaxos import exact as exact
    from jaxos import guarantee as guarantee
    from jaxos import methods as methods
    from jaxos import models as models
    from jaxos import plot as plot
    from jaxos.expansion.expanding import Expansion as Expansion
    from jaxos.expansion.expanding import expand as expand
    from jaxos.fitting.result import Fit as Fit
    from jaxos.guarantee.certificate import Certificate as Certificate
    from jaxos.guarantee.certificate import certify as certify
    from jaxos.limits import TooExpensive as TooExpensive
    from jaxos.paths.from_tables import read_paths as read_paths
    from jaxos.paths.solving import PathSolution as PathSolution
    from jaxos.paths.solving import solve_paths as solve_paths
    from jaxos.paths.tables.reading import StoredPaths as StoredPaths
    from jaxos.policy.boundaries import boundary as boundary
    from jaxos.policy.boundary_result import Boundary as Boundary
    from jaxos.policy.evaluation import evaluate as evaluate
    from jaxos.policy.profile import ExerciseProfile as ExerciseProfile
    from jaxos.policy.profile import exercise_profile as exercise_profile
    from jaxos.policy.threshold import threshold_policy as threshold_policy
    from jaxos.problem.control import Control as Control
    from jaxos.problem.noise import Choice as Choice
    from jaxos.problem.noise import Keys as Keys
    from jaxos.problem.noise import Normal as Normal
    from jaxos.problem.noise import Poisson as Poisson
    from jaxos.problem.noise import Uniform as Uniform
    from jaxos.problem.numpy_problem import from_numpy as from_numpy
    from jaxos.problem.oracle import from_paths as from_paths
    from jaxos.problem.problem import Problem as Problem
    from jaxos.problem.switching import Switching as Switching
    from jaxos.problem.switching import multiple as multiple
    from jaxos.sampling.estimate import Estimate as Estimate
    from jaxos.sensitivity.greeks import Greeks as Greeks
    from jaxos.sensitivity.greeks import greeks as greeks
    from jaxos.sensitivity.inversion import Implied as Implied
    from jaxos.sensitivity.inversion import implied as implied
    from jaxos.sensitivity.optimum import Optimum as Optimum
    from jaxos.sensitivity.optimum import optimum as optimum
    from jaxos.sensitivity.pure import terms as terms
    from jaxos.sensitivity.pure import value as value
    from jaxos.simulation import Simulation as Simulation
    from jaxos.simulation import simulate as simulate
    from jaxos.solver.fit import fit as fit
    from jaxos.solver.indices import Index as Index
    from jaxos.solver.indices import gittins as gittins
    from jaxos.solver.limit import Limit as Limit
    from jaxos.solver.many import Solutions as Solutions
    from jaxos.solver.many import solve_many as solve_many
    from jaxos.solver.refinement import continuous as continuous
    from jaxos.solver.solution import Solution as Solution
    from jaxos.solver.solving import solve as solve
    from jaxos.storage import load as load
    from jaxos.storage import save as save
    from jaxos.version import __version__ as __version__
else:  # A type checker would take an `__all__` that is computed for an empty one.
    _HOMES = {
        alias.name: str(statement.module)
        for statement in ast.walk(ast.parse(Path(__file__).read_bytes()))
        if isinstance(statement, ast.ImportFrom)
        for alias in statement.names
        if alias.asname
    }
    __all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxos' has no attribute {name!r}")
    if _HOMES[name] == "jaxos":
        return importlib.import_module(f"jaxos.{name}")
    return globals().setdefault(name, getattr(importlib.import_module(_HOMES[name]), name))


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
