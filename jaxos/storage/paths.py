"""Saving the result of `solve_paths`, or only its policy. Neither is tied to a problem."""

import numpy as np

from jaxos.paths.basis import Basis, Units
from jaxos.paths.policy import DateRule, PathPolicy, Rule, rule_inside
from jaxos.paths.solving import PathSolution
from jaxos.storage.record import Record
from jaxos.tracing.faults import all_finite

_SCALARS = ("martingales", "reliable", "note", "confidence", "paths", "seconds", "recipe")
_BY_DATE = ("mean", "coefficients", "floor")


def write_policy(record: Record, policy: PathPolicy) -> None:
    rule = rule_inside(policy)
    record.header["state shape"] = rule.state_shape
    record.header["minimize"] = rule.sign < 0
    record.put_arrays(rule, ("allowed",))
    record.put_arrays(rule.dates, _BY_DATE)
    record.put_arrays(rule.dates.units, Units._fields)
    record.arrays |= {f"network.{i}": weights for i, weights in enumerate(rule.basis.weights)}


def read_policy(record: Record, problem: None) -> PathPolicy:
    arrays = record.arrays
    state_shape = tuple(record.header["state shape"])
    blank = Basis.drawn(int(np.prod(state_shape)))
    weights = tuple(arrays[f"network.{i}"] for i in range(len(blank.weights)))
    units = Units(**{name: arrays[name] for name in Units._fields})
    dates = DateRule(units=units, **{name: arrays[name] for name in _BY_DATE})

    steps = len(arrays["allowed"]) - 1
    shapes = [array.shape for array in (*weights, dates.coefficients, dates.mean, dates.floor)]
    expected = [*(part.shape for part in blank.weights), (steps, blank.terms), (steps,), (steps,)]
    if shapes != expected:
        raise ValueError("the weights do not match the states and the dates")
    if not all_finite((weights, units, dates.coefficients)):
        raise ValueError(f"{record.file} holds NaN or infinity.")
    rule = Rule(
        basis=Basis(weights, blank.columns),
        dates=dates,
        allowed=arrays["allowed"],
        state_shape=state_shape,
        sign=-1 if record.header["minimize"] else 1,
    )
    return PathPolicy(rule)


def write_solution(record: Record, solution: PathSolution) -> None:
    record.header["solution"] = {name: getattr(solution, name) for name in _SCALARS}
    record.arrays["interval"] = np.array(solution.interval)
    record.put_estimate("lower", solution.lower)
    record.put_estimate("upper", solution.upper)
    write_policy(record, solution.policy)


def read_solution(record: Record, problem: None) -> PathSolution:
    return PathSolution(
        interval=tuple(record.arrays["interval"].tolist()),
        lower=record.estimate("lower"),
        upper=record.estimate("upper"),
        policy=read_policy(record, problem),
        **{name: record.header["solution"][name] for name in _SCALARS},
    )
