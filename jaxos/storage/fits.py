"""Saving a `Fit`: its value function, and the outline of the problem that it is tied to."""

import dataclasses

import numpy as np

from jaxos import methods
from jaxos.fitting.result import Fit, check_fit, check_outline, outline, rule_inside
from jaxos.fitting.value_function import ValueTable
from jaxos.methods.method import TRAINING_FIELDS, Method, having, inputs_of, public_fields, shape_of
from jaxos.methods.own import has_user_code, probe
from jaxos.storage.record import Record
from jaxos.tracing.checked import CheckedProblem

_ARRAYS = ("table", "floor", "limits")
_OWN = "own method"  # The header's key for a method that holds a user's code.
_BY_NAME = {name.lower(): getattr(methods, name) for name in methods.__all__}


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


def plain_fields(method: Method) -> dict[str, object]:
    """Those fields that JSON keeps."""
    fields = {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}
    return {name: value for name, value in fields.items() if _is_plain(value)}


def _is_plain(value: object) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | str)


def with_fields(method: Method, fields: dict[str, object]) -> Method:
    """The inverse of `plain_fields`."""
    return having(method, **{name: _hashable(value) for name, value in fields.items()})


def write_values(record: Record, values: ValueTable, problem: CheckedProblem) -> None:
    """The method's fields go in the header, under its name. A user's code cannot."""
    method = values.method
    fields = {k: v for k, v in plain_fields(method).items() if k not in TRAINING_FIELDS}
    if has_user_code(method):
        record.header[_OWN] = {"name": type(method).__name__, "fields": fields}
        record.arrays["method probe"] = probe(method, problem)
    else:
        record.header[type(method).__name__.lower()] = fields
    record.put_arrays(values, _ARRAYS)


def _own_method(record: Record, problem: CheckedProblem) -> Method:
    """The method that the user gave to `load`, once it is known to be the one that was saved."""
    saved = record.header[_OWN]
    if record.method is None:
        raise ValueError(
            f"{record.file} was fitted by a {saved['name']} with code of your own, which no file "
            "holds. Give the same method again, as in load(path, problem, method=method)."
        )
    given = plain_fields(record.method)
    both = given.keys() & saved["fields"].keys() & public_fields(record.method)
    agrees = all(given[name] == _hashable(saved["fields"][name]) for name in both)
    if agrees and type(record.method).__name__ == saved["name"]:
        method = shape_of(with_fields(record.method.for_problem(problem), saved["fields"]))
        then, now = record.arrays["method probe"], probe(method, problem)
        if then.shape == now.shape and np.allclose(then, now, 1e-3, 1e-3 * np.abs(then).max()):
            return method
    raise ValueError(f"{record.file} was fitted by another method than {record.method}.")


def read_values(record: Record, problem: CheckedProblem) -> ValueTable | None:
    """The value function in the working precision, if the record has one."""
    name = next((name for name in (_OWN, *_BY_NAME) if name in record.header), None)
    if name is None:
        return None
    if name == _OWN:
        method = _own_method(record, problem)
    else:
        method = with_fields(_BY_NAME[name](), record.header[name])
        # A spline or a grid of format 2 or 3 does not say how many inputs it has.
        method = having(method, inputs=method.inputs or inputs_of(method, problem))
    arrays = {array: record.arrays[array] for array in _ARRAYS}
    if arrays["table"].shape[1:] != ValueTable.blank(method, 0).table.shape[1:]:
        raise ValueError(f"the weights do not match the {name}")
    values = ValueTable(method=method, **arrays)
    return check_fit(record.file, Fit(problem, values), problem)


def _hashable(value: object) -> object:
    """A method is a static argument, so its tuples must come back from JSON's lists."""
    return tuple(map(_hashable, value)) if isinstance(value, list) else value


def write_fit(record: Record, fit: Fit) -> None:
    rule = rule_inside(fit)
    write_outline(record, rule.problem)
    write_values(record, rule.values, rule.problem)


def read_fit(record: Record, problem: CheckedProblem) -> Fit:
    check_saved_outline(record, problem)
    values = read_values(record, problem)
    if values is None:
        raise ValueError("it has no value function")
    return Fit(problem, values)
