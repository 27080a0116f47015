"""`implied`: the value of a parameter at which the optimum equals a given price."""

import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxos import checks
from jaxos.aliases import Key, KeyData
from jaxos.batching.runner import Devices
from jaxos.kinds.checking import check_concrete
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import streams
from jaxos.sampling.estimate import rounded
from jaxos.sensitivity.parameters import Parameter, select_parameters, with_value
from jaxos.solver.solution import Solution
from jaxos.solver.solving import solve
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.faults import Fault

_FACTORS = (1.25, 2, 4, 16)  # How far from the present value the search looks, in turn.
_SHARES = (0.1, 0.4, 1)  # The same with `bounds`, as shares of the way to each.
_ROUGH = 10  # The search for a bracket makes do with intervals this many times wider.
_MOST_SECANTS = 12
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


class Probe(NamedTuple):
    """What one solve says of the value `x` of the parameter."""

    x: float
    excess: float  # Of the optimum over the price.
    side: int  # The sign of the excess, or 0 if the solve's interval holds the price.
    width: float  # Of that interval.


class Bracket(NamedTuple):
    """Two probes on opposite sides of the price."""

    left: Probe
    right: Probe


@dataclasses.dataclass(frozen=True)
class Equation:
    """The optimum of `problem`, as a function of `parameter`, set equal to `price`."""

    problem: CheckedProblem
    parameter: Parameter
    price: float
    rtol: float
    key: KeyData
    solve: Callable[..., Solution]  # With the user's options.

    def probe(self, x: float, roughness: int = 1) -> Probe:
        """From a fresh solve, whose interval may be `roughness` times wider than was asked."""
        moved = with_value(self.problem, self.parameter, np.full_like(self.parameter.value, x))
        rtol = roughness * self.rtol
        key = streams.derive(self.key, f"implied {x!r} {roughness}")
        found = self.solve(key, moved.given, tol=rtol * (abs(self.price) or 1), rtol=rtol)
        low, high = found.interval
        if low > self.price:
            side = 1
        elif high < self.price:
            side = -1
        else:
            side = 0
        return Probe(x=x, excess=found.value - self.price, side=side, width=high - low)

    def flat_error(self, probes: Sequence[Probe]) -> ValueError:
        """For `probes` that all give the price."""
        name = self.parameter.name
        xs = [probe.x for probe in probes]
        return ValueError(
            f"Many values of {name} give the price {self.price:g}, as far as the solver can tell: "
            f"those tried from {min(xs):.4g} to {max(xs):.4g} all do. It may be the price of "
            f"stopping at once, or not depend on {name}."
        )

    def no_root_error(self, probes: Sequence[Probe]) -> ValueError:
        """For `probes` of which no two lie on opposite sides of the price."""
        undecided = [probe for probe in probes if probe.side == 0]
        if len(undecided) > 1:
            return self.flat_error(undecided)
        xs = [probe.x for probe in probes]
        optima = [self.price + probe.excess for probe in probes]
        caveat = " clear of the ends" if undecided else ""
        return ValueError(
            f"No value of {self.parameter.name} from {min(xs):.4g} to {max(xs):.4g} gives the "
            f"price {self.price:g}{caveat}: the optimum there runs from {min(optima):.6g} to "
            f"{max(optima):.6g}. To look elsewhere, give bounds."
        )


@dataclasses.dataclass
class _Direction:
    """The values still to try on one side of the start, nearest first."""

    pending: list[float]
    last_miss: float = 0.0  # How far from the price the latest probe on this side was.


def _search_grid(present: float, bounds: Sequence[float] | None) -> tuple[float, list[_Direction]]:
    """Where the search starts, and the two directions in which it goes out."""
    if bounds is not None:
        low, high = _checked_bounds(bounds)
        start = present if low < present < high else (low + high) / 2
        sides = [[start + (end - start) * share for share in _SHARES] for end in (low, high)]
        return start, [_Direction(side) for side in sides]
    if present == 0:
        sides = [[sign * (factor / _FACTORS[-1]) ** 2 for factor in _FACTORS] for sign in (-1, 1)]
    else:
        sides = [[present * factor**power for factor in _FACTORS] for power in (-1, 1)]
    return present, [_Direction(side) for side in sides]


def _checked_bounds(bounds: Sequence[float]) -> tuple[float, float]:
    if np.shape(bounds) == (2,):
        low, high = (checks.real("bounds", end) for end in bounds)
        if low < high:
            return low, high
    raise ValueError(
        f"bounds must be a pair (low, high) with low < high, but got {checks.describe(bounds)}."
    )


def _find_bracket(equation: Equation, start: float, directions: list[_Direction]) -> Bracket:
    """Goes out from `start`, each time in the direction that last came nearer to the price."""
    probes = [equation.probe(start, _ROUGH)]
    while unfinished := [direction for direction in directions if direction.pending]:
        direction = min(unfinished, key=lambda direction: direction.last_miss)
        try:
            probe = equation.probe(direction.pending.pop(0), _ROUGH)
        except Fault:
            direction.pending.clear()
            continue
        probes.append(probe)
        direction.last_miss = abs(probe.excess) if probe.side else math.inf
        decided = sorted(probe for probe in probes if probe.side)
        for left, right in itertools.pairwise(decided):
            if left.side != right.side:
                return Bracket(left, right)
    raise equation.no_root_error(probes)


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
        latest = equation.probe(x)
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
        probe = equation.probe(x)
        if probe.side == outer.side:
            return x
        tried.append(probe)
    raise equation.flat_error(tried)


def _unknown(name: str, problem: CheckedProblem) -> Parameter:
    if not isinstance(name, str):
        raise TypeError(
            f"name must be that of one entry of params, but got {checks.describe(name)}."
        )
    (parameter,) = select_parameters("name", name, problem.params)
    if parameter.value.size != 1:
        raise ValueError(f"implied finds one number, but {name} has shape {parameter.value.shape}.")
    return parameter


@streams.key_first
def implied(
    key: Key,
    problem: Problem | Switching,
    name: str,
    price: float,
    *,
    bounds: Sequence[float] | None = None,
    rtol: float = 1e-3,
    confidence: float = 0.95,
    devices: Devices = None,
    memory: float | None = None,
    max_work: float | None = None,
    progress: bool = False,
) -> Implied:
    """The entry `name` of `params` at which the optimum is `price`, inside an interval.

    The interval carries the solver's error: at its two ends, fresh solves put the optimum on
    opposite sides of the price. It is an error if no value gives the price, or many do.

    Args:
        bounds: Where to look. By default from 1/16 to 16 times the present value, or from -1 to 1
            if that is 0.
        rtol: The width of each solve, relative to `price`.
        confidence, devices, memory, max_work, progress: As for `solve`.

    >>> put = jaxos.models.put(vol=0.3, dates=4)
    >>> round(jaxos.implied(jax.random.key(0), put, "vol", 4.3616).value, 2)
    0.2
    """
    started = time.monotonic()
    checked = check_concrete("implied", "jaxos.value", problem, key)
    equation = Equation(
        problem=checked,
        price=checks.real("price", price),
        rtol=checks.positive("rtol", rtol),
        parameter=_unknown(name, checked),
        key=streams.key_data(key),
        solve=functools.partial(
            solve,
            confidence=confidence,
            devices=devices,
            memory=memory,
            max_work=max_work,
            progress=progress,
        ),
    )
    start, directions = _search_grid(float(equation.parameter.value.item()), bounds)
    bracket = _find_bracket(equation, start, directions)
    root = _find_root(equation, bracket)
    low, high = (_confirmed_end(equation, root, outer) for outer in bracket)
    return Implied(
        name=name,
        value=root.x,
        interval=(low, high),
        confidence=checks.probability("confidence", confidence),
        seconds=time.monotonic() - started,
    )
