"""Saving a `Solution`, and a Gittins `Index`."""

import dataclasses

import numpy as np

from jaxos.batching.identity import Identity
from jaxos.fitting.result import rule_inside
from jaxos.methods.method import as_given
from jaxos.solver.history import History, Round
from jaxos.solver.indices import Index
from jaxos.solver.solution import Solution
from jaxos.storage import expansions, fits
from jaxos.storage.record import Codec, Record
from jaxos.tracing.checked import CheckedProblem

_SCALARS = ("value", "converged", "reliable", "note", "confidence", "paths", "seconds")
_OF_AN_INDEX = ("value", "interval", "converged", "reliable", "note", "confidence", "seconds")


def write_solution(record: Record, solution: Solution) -> None:
    record.header["solution"] = {name: getattr(solution, name) for name in _SCALARS}
    record.header["sizes"] = fits.plain_fields(solution.method)
    record.header["history"] = [row[:3] for row in solution.history]
    record.arrays["history"] = np.array([row[3:] for row in solution.history])
    record.arrays["interval"] = np.array(solution.interval)  # JSON has no infinity.
    record.put_estimate("lower", solution.lower)
    record.put_estimate("upper", solution.upper)
    # A solution that was loaded keeps the identity of its file.
    made_for = solution.expansion.made_for or Identity.of(rule_inside(solution.fit).problem)
    expansions.write_expansion(record, dataclasses.replace(solution.expansion, made_for=made_for))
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
        expansion=expansions.read_expansion(record, problem),
        interval=tuple(record.arrays["interval"].tolist()),
        lower=record.estimate("lower"),
        upper=record.estimate("upper"),
        **{name: record.header["solution"][name] for name in _SCALARS},
    )


def write_index(record: Record, index: Index) -> None:
    record.header["index"] = {name: getattr(index, name) for name in _OF_AN_INDEX}
    record.put_identity(index.made_for)


def read_index(record: Record, problem: CheckedProblem) -> Index:
    fields = record.header["index"]
    return Index(
        **fields | {"interval": tuple(fields["interval"])}, made_for=record.identity_of(problem)
    )


SOLUTION = Codec(kind="solution", holds=Solution, write=write_solution, read=read_solution)
INDEX = Codec(kind="index", holds=Index, write=write_index, read=read_index)
