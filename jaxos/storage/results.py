"""Saving what holds a value: an `Expansion` and its levels, a `Solution`, a `Limit`, an `Index`."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxos.batching.identity import Identity
from jaxos.expansion.expanding import Expansion
from jaxos.expansion.levels import Levels
from jaxos.fitting.result import rule_inside
from jaxos.methods.method import as_given
from jaxos.solver.history import History, Round
from jaxos.solver.indices import Index
from jaxos.solver.limit import Limit
from jaxos.solver.refinement import Maker, problem_with
from jaxos.solver.solution import Solution
from jaxos.storage import fits
from jaxos.storage.record import Record
from jaxos.tracing.checked import CheckedProblem

_LEVEL_ARRAYS = ("units", "weights", "scales", "thresholds")

_OF_A_SOLUTION = ("value", "converged", "reliable", "note", "confidence", "paths", "seconds")
_OF_AN_INDEX = ("value", "interval", "converged", "reliable", "note", "confidence", "seconds")

_OF_A_LIMIT = ("order", "converged", "reliable", "note", "confidence", "seconds")
# These of a limit may be infinite, which JSON cannot hold.
_NUMBERS = ("value", "sampling_error")
_PAIRS = ("interval", "extrapolation_error")


def write_levels(record: Record, levels: Levels) -> None:
    fits.write_outline(record, levels.problem)
    if levels.warm is not None:
        fits.write_values(record, levels.warm, levels.problem)
    record.put_arrays(levels, _LEVEL_ARRAYS)
    if levels.accelerated:
        record.header["accelerated"] = True


def read_levels(record: Record, problem: CheckedProblem) -> Levels:
    fits.check_saved_outline(record, problem)
    values = fits.read_values(record, problem)
    arrays = {name: record.arrays[name].astype(jnp.result_type(float)) for name in _LEVEL_ARRAYS}
    accelerated = bool(record.header.get("accelerated", False))
    levels = Levels(problem, values, **arrays, accelerated=accelerated)
    blank = Levels.blank(problem, values, levels.depth, accelerated)
    if any(array.shape != getattr(blank, name).shape for name, array in arrays.items()):
        raise ValueError("the levels do not match their network")
    return levels


def write_expansion(record: Record, expansion: Expansion) -> None:
    record.put_identity(expansion.made_for)
    record.put_estimate("terms", expansion.terms)
    record.put_estimate("bounds", expansion.bounds)
    if expansion.rules is not None:
        record.put_estimate("rules", expansion.rules)
    if expansion.levels is not None:
        write_levels(record, expansion.levels)


def read_expansion(record: Record, problem: CheckedProblem) -> Expansion:
    return Expansion(
        made_for=record.identity_of(problem),
        terms=record.estimate("terms"),
        bounds=record.estimate("bounds"),
        levels=read_levels(record, problem) if "weights" in record.arrays else None,
        rules=record.estimate("rules") if "rules" in record.arrays else None,
    )


def write_solution(record: Record, solution: Solution) -> None:
    record.header["solution"] = {name: getattr(solution, name) for name in _OF_A_SOLUTION}
    record.header["sizes"] = fits.plain_fields(solution.method)
    record.header["history"] = [row[:3] for row in solution.history]
    record.arrays["history"] = np.array([row[3:] for row in solution.history])
    record.arrays["interval"] = np.array(solution.interval)  # JSON has no infinity.
    record.put_estimate("lower", solution.lower)
    record.put_estimate("upper", solution.upper)
    # A solution that was loaded keeps the identity of its file.
    made_for = solution.expansion.made_for or Identity.of(rule_inside(solution.fit).problem)
    write_expansion(record, dataclasses.replace(solution.expansion, made_for=made_for))
    fits.write_fit(record, solution.fit)


def read_solution(record: Record, problem: CheckedProblem) -> Solution:
    """A file from before version 0.2.0 has neither sizes nor a history."""
    fit = fits.read_fit(record, problem)
    method = fits.with_fields(rule_inside(fit).values.method, record.header.get("sizes", {}))
    rows = zip(record.header.get("history", []), record.arrays.get("history", []), strict=True)
    return Solution(
        fit=fit,
        method=as_given(method),
        history=History(Round(*labels, *numbers.tolist()) for labels, numbers in rows),
        expansion=read_expansion(record, problem),
        interval=tuple(record.arrays["interval"].tolist()),
        lower=record.estimate("lower"),
        upper=record.estimate("upper"),
        **{name: record.header["solution"][name] for name in _OF_A_SOLUTION},
    )


def write_index(record: Record, index: Index) -> None:
    record.header["index"] = {name: getattr(index, name) for name in _OF_AN_INDEX}
    record.put_identity(index.made_for)


def read_index(record: Record, problem: CheckedProblem) -> Index:
    fields = record.header["index"]
    return Index(
        **fields | {"interval": tuple(fields["interval"])}, made_for=record.identity_of(problem)
    )


def write_limit(record: Record, limit: Limit) -> None:
    record.header["limit"] = {name: getattr(limit, name) for name in _OF_A_LIMIT}
    record.arrays |= {name: np.array(getattr(limit, name)) for name in _NUMBERS + _PAIRS}
    record.header["steps"] = list(limit.steps)
    record.header["solutions"] = []
    for index, solution in enumerate(limit.solutions):
        inner = Record(file=record.file)
        write_solution(inner, solution)
        record.header["solutions"].append(inner.header)
        record.arrays |= {f"{index}/{name}": array for name, array in inner.arrays.items()}


def read_limit(record: Record, make: Maker) -> Limit:
    steps = tuple(record.header["steps"])
    solutions = tuple(_read_inner(record, index, make) for index in range(len(steps)))
    fields = {name: record.header["limit"][name] for name in _OF_A_LIMIT}
    fields |= {name: record.arrays[name].item() for name in _NUMBERS}
    fields |= {name: tuple(record.arrays[name].tolist()) for name in _PAIRS}
    return Limit(steps=steps, solutions=solutions, **fields)


def _read_inner(record: Record, index: int, make: Maker) -> Solution:
    steps = record.header["steps"][index]
    try:
        problem = problem_with(make, steps)
    except Exception as error:  # The file is not at fault, so it must not be called damaged.
        raise ValueError(f"{record.file} needs make({steps}), which failed: {error}") from error
    prefix = f"{index}/"
    arrays = {
        name.removeprefix(prefix): array
        for name, array in record.arrays.items()
        if name.startswith(prefix)
    }
    inner = Record(
        record.file, record.header["solutions"][index], arrays, record.verify, record.method
    )
    return read_solution(inner, problem)
