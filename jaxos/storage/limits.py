"""Saving a `Limit`, with each of its solutions inside it."""

import numpy as np

from jaxos.solver.limit import Limit
from jaxos.solver.refinement import Maker, check_maker, problem_with
from jaxos.solver.solution import Solution
from jaxos.storage.record import Codec, Record
from jaxos.storage.solutions import read_solution, write_solution

_IN_HEADER = ("order", "converged", "reliable", "note", "confidence", "seconds")
# These may be infinite, which JSON cannot hold.
_NUMBERS = ("value", "sampling_error")
_PAIRS = ("interval", "extrapolation_error")


def write_limit(record: Record, limit: Limit) -> None:
    record.header["limit"] = {name: getattr(limit, name) for name in _IN_HEADER}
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
    fields = {name: record.header["limit"][name] for name in _IN_HEADER}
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


def _checked_maker(make: Maker) -> Maker:
    check_maker(make)
    return make


LIMIT = Codec(
    kind="limit", holds=Limit, write=write_limit, read=read_limit, check_problem=_checked_maker
)
