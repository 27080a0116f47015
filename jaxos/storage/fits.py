"""Saving a `Fit`: its value function, and the outline of the problem that it is tied to."""

import dataclasses

from jaxos.fitting.registry import APPROXIMATORS
from jaxos.fitting.result import Fit, check_fit, check_outline, outline, rule_inside
from jaxos.fitting.value_function import ValueTable
from jaxos.storage.record import Codec, Record
from jaxos.tracing.checked import CheckedProblem

_ARRAYS = ("table", "floor", "limits")


def write_outline(record: Record, problem: CheckedProblem) -> None:
    record.header["outline"] = outline(problem)
    record.header["minimize"] = problem.minimize


def check_saved_outline(record: Record, problem: CheckedProblem) -> None:
    """Refuse a problem of another shape or sign than the one that was fitted."""
    check_outline(record.file, record.header["outline"], problem)
    minimize = record.header["minimize"]
    if minimize != problem.minimize:
        raise ValueError(
            f"{record.file} was fitted with minimize={minimize}, "
            f"but this problem has {problem.minimize}."
        )


def write_values(record: Record, values: ValueTable) -> None:
    """The approximator's fields go in the header, under its name."""
    name = values.approximator.name
    record.header[name] = dataclasses.asdict(values.approximator)
    record.put_arrays(values, _ARRAYS)


def read_values(record: Record, problem: CheckedProblem) -> ValueTable | None:
    """The value function in the working precision, if the record has one."""
    name = next((name for name in APPROXIMATORS if name in record.header), None)
    if name is None:
        return None
    fields = {field: _hashable(value) for field, value in record.header[name].items()}
    approximator = APPROXIMATORS[name](**fields)
    arrays = {array: record.arrays[array] for array in _ARRAYS}
    if arrays["table"].shape[1:] != ValueTable.blank(approximator, 0).table.shape[1:]:
        raise ValueError(f"the weights do not match the {name}")
    values = ValueTable(approximator=approximator, **arrays)
    return check_fit(record.file, Fit(problem, values), problem)


def _hashable(value: object) -> object:
    """An approximator is a static argument, so its tuples must come back from JSON's lists."""
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def write_fit(record: Record, fit: Fit) -> None:
    rule = rule_inside(fit)
    write_outline(record, rule.problem)
    write_values(record, rule.values)


def read_fit(record: Record, problem: CheckedProblem) -> Fit:
    check_saved_outline(record, problem)
    values = read_values(record, problem)
    if values is None:
        raise ValueError("it has no value function")
    return Fit(problem, values)


FIT = Codec(kind="fit", holds=Fit, write=write_fit, read=read_fit)
