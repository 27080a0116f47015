"""`implied`: the value of a parameter at which the optimum equals a given price."""

import dataclasses
import itertools
import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxos import checks
from jaxos.aliases import Key
from jaxos.batching.devices import Devices
from jaxos.fitting.result import Fit
from jaxos.kinds.checking import check_concrete
from jaxos.methods.method import Method
from jaxos.problem.control import Control
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import streams
from jaxos.sampling.estimate import rounded
from jaxos.sensitivity.bracketing import Bracket, Equation, Probe, find_bracket
from jaxos.sensitivity.parameters import Parameter, select_parameters
from jaxos.solver.candidates import Request
from jaxos.solver.solution import Solution
from jaxos.solver.solving import solve
from jaxos.tracing.checked import CheckedProblem

_MOST_SECANTS = 12
# Under a deadline, each solve gets an even part of the time left: of so many in all, or at least so
# many more.
_USUAL_SOLVES = 16
_LEAST_PARTS = 3
# Each end of the result is first tried this many widths of a solve from the root, and then further.
_FIRST_MARGIN = 0.8
_WIDENING = 3
_MOST_WIDENINGS = 4


@dataclasses.dataclass(frozen=True, repr=False)
class Implied:
    """The result of `implied`. `interval` holds the parameter with probability `confidence`.

    >>> jaxos.Implied("vol", 0.2, (0.199, 0.201), 0.95, 1.0)
    vol        0.2000
    ...
    """

    name: str
    value: float
    interval: tuple[float, float]
    confidence: float
    seconds: float

    def __repr__(self) -> str:
        low, high = self.interval
        error = (high - low) / 2
        interval = f"[{rounded(low, error)}, {rounded(high, error)}]"
        return (
            f"{self.name:<10} {rounded(self.value, error)}\n"
            f"interval   {interval} at {100 * self.confidence:.10g}%\n"
            f"work       {self.seconds:.1f} s"
        )


def _secant_step(previous: Probe, latest: Probe, bracket: Bracket) -> float:
    """Where the line through two probes meets the price, or else the middle of `bracket`."""
    if previous.excess != latest.excess:
        x = latest.x - latest.excess * (latest.x - previous.x) / (latest.excess - previous.excess)
        if bracket.left.x < x < bracket.right.x:
            return x
    return (bracket.left.x + bracket.right.x) / 2


class _Root(NamedTuple):
    x: float
    slope: float  # Of the optimum there.
    probe: Probe  # The last one, which lies near.


def _find_root(equation: Equation, bracket: Bracket) -> _Root:
    """By the secant method, until a solve cannot tell the optimum from the price."""
    previous, latest = bracket
    for _ in range(_MOST_SECANTS):
        x = _secant_step(previous, latest, bracket)
        previous = latest
        latest = equation.precise_probe(x)
        if latest.side == 0:
            break
        if latest.side == bracket.left.side:
            bracket = bracket._replace(left=latest)
        else:
            bracket = bracket._replace(right=latest)
    others = [end for end in bracket if end is not latest]
    nearest = min(others, key=lambda end: abs(end.x - latest.x))
    slope = (nearest.excess - latest.excess) / (nearest.x - latest.x)
    x = float(np.clip(latest.x - latest.excess / slope, bracket.left.x, bracket.right.x))
    return _Root(x=x, slope=slope, probe=latest)


def _confirmed_end(equation: Equation, root: _Root, outer: Probe) -> float:
    """A value from `root` towards `outer` at which a fresh solve is on the side of `outer`."""
    tried = [root.probe]
    for widening in range(_MOST_WIDENINGS):
        margin = _WIDENING**widening * _FIRST_MARGIN * root.probe.width / abs(root.slope)
        x = float(np.clip(outer.x, root.x - margin, root.x + margin))
        probe = equation.precise_probe(x)
        if probe.side == outer.side:
            return x
        tried.append(probe)
    raise equation.flat_error(tried)


def _unknown(name: str, problem: CheckedProblem) -> Parameter:
    if not isinstance(name, str):
        raise TypeError(
            f"name must be that of one entry of params, but got {checks.describe(name)}."
        )
    (parameter,) = select_parameters("name", name, problem.given)
    if parameter.part:
        raise ValueError(f"implied finds a whole entry of params, but {name} is part of an array.")
    if parameter.value.size != 1:
        raise ValueError(f"implied finds one number, but {name} has shape {parameter.value.shape}.")
    return parameter


@streams.key_first
def implied(
    key: Key,
    problem: Problem | Switching | Control,
    name: str,
    price: float,
    *,
    bounds: Sequence[float] | None = None,
    rtol: float = 1e-3,
    seconds: float | None = None,
    confidence: float = 0.95,
    method: Method | None = None,
    start: Fit | Solution | None = None,
    devices: Devices = None,
    memory: float | None = None,
    max_work: float | None = None,
    progress: bool = False,
) -> Implied:
    """The entry `name` of `params` at which the optimum is `price`, inside an interval.

    The interval carries the solver's error: at its two ends, fresh solves put the optimum on
    opposite sides of the price. It is an error if no value gives the price, if the search finds
    several that do, or if a solve near the answer is not reliable.

    Args:
        bounds: Where to look. By default from 1/16 to 16 times the present value, or from -1 to 1
            if that is 0. The search never leaves the range that the problem states.
        rtol: The width of each solve, relative to `price`.
        seconds: A cap on the time of all its solves together, of which there are 15 to 20.
        confidence, method, start, devices, memory, max_work, progress: As for `solve`.

    >>> put = jaxos.models.put(vol=0.3, dates=4)
    >>> round(jaxos.implied(jax.random.key(0), put, "vol", 4.3616).value, 2)
    0.2
    """
    started = time.monotonic()
    checked = check_concrete("implied", "jaxos.optimum", problem, key, needs_finite=False)
    confidence = checks.probability("confidence", confidence)
    deadline = started + (math.inf if seconds is None else checks.limit("seconds", seconds))
    Request.of(checked, method, start).fits(checked, math.inf)  # The scan would pass over an error.
    solves = itertools.count()

    def solve_once(*arguments: Any, **target: Any) -> Solution:
        parts = max(_USUAL_SOLVES - next(solves), _LEAST_PARTS)
        return solve(
            *arguments,
            **target,
            seconds=max(deadline - time.monotonic(), 1e-3) / parts,
            confidence=confidence,
            method=method,
            start=start,
            devices=devices,
            memory=memory,
            progress=progress,
        )

    equation = Equation(
        problem=checked,
        price=checks.real("price", price),
        rtol=checks.positive("rtol", rtol),
        parameter=_unknown(name, checked),
        key=streams.key_data(key),
        max_work=max_work,
        solve=solve_once,
    )
    bracket = find_bracket(equation, bounds)
    root = _find_root(equation, bracket)
    low, high = (_confirmed_end(equation, root, outer) for outer in bracket)
    return Implied(
        name=name,
        value=root.x,
        interval=(low, high),
        confidence=confidence,
        seconds=time.monotonic() - started,
    )
