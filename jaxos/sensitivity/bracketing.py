"""The first half of `implied`: a scan for the one place where the optimum crosses a price.

The scan covers the whole search range, so that it can tell one solution from several. It passes
over values at which the problem is refused, has a fault or gets no reliable interval.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxos import checks, limits
from jaxos.aliases import KeyData
from jaxos.problem.ranges import Range, range_of
from jaxos.sampling import streams
from jaxos.sensitivity.parameters import Parameter, with_value
from jaxos.solver.solution import Solution
from jaxos.tracing.checked import CheckedProblem

_FACTORS = (1.25, 2, 4, 16)  # How far from the present value the scan looks, in turn.
_SHARES = (0.1, 0.4, 1)  # The same with `bounds`, as shares of the way to each.
_ROUGH = 10  # The scan makes do with intervals this many times wider than were asked for.
_MOST_BISECTIONS = 6  # Towards an edge of the domain, or into a dip of the optimum.
_GLANCE_WORK = 2e10  # For a solve that only looks for a second solution: about 2 s on a CPU.


class Probe(NamedTuple):
    """What one solve says of the value `x` of the parameter. Probes sort by `x`."""

    x: float
    excess: float  # Of the optimum over the price.
    side: int  # The sign of the excess, or 0 if the solve's interval holds the price.
    width: float  # Of that interval.


class Bracket(NamedTuple):
    """Two probes on opposite sides of the price."""

    left: Probe
    right: Probe


class _Unreliable(ValueError):
    """A solve's sample supports no interval."""


@dataclasses.dataclass(frozen=True)
class Equation:
    """The optimum of `problem`, as a function of `parameter`, set equal to `price`."""

    problem: CheckedProblem
    parameter: Parameter
    price: float
    rtol: float
    key: KeyData
    max_work: float | None
    solve: Callable[..., Solution]  # With the user's other options.

    def precise_probe(self, x: float) -> Probe:
        return self._probe(x, 1, self.max_work)

    def rough_probe(self, x: float) -> Probe:
        return self._probe(x, _ROUGH, self.max_work)

    def glance(self, x: float) -> Probe:
        """A rough probe with little work, which a far value with a rare payoff would use up."""
        work = min(_GLANCE_WORK, self.max_work or _GLANCE_WORK)
        try:
            return self._probe(x, _ROUGH, work)
        except limits.TooExpensive:
            return self.rough_probe(x)

    def _probe(self, x: float, roughness: int, max_work: float | None) -> Probe:
        """From a fresh solve. Raises a ValueError if `x` gives no interval that can be trusted."""
        moved = with_value(self.problem, self.parameter, np.full_like(self.parameter.value, x))
        key = streams.derive(self.key, f"implied {x!r} {roughness}")
        rtol = roughness * self.rtol
        tol = rtol * (abs(self.price) or 1)
        found = self.solve(key, moved.given, tol=tol, rtol=rtol, max_work=max_work)
        if not found.reliable:
            name = self.parameter.name
            raise _Unreliable(f"The solve at {name} = {x:.4g} is not reliable. {found.note}")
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


class _Grid(NamedTuple):
    """The values that the scan tries. Those on each side of `start` come nearest first."""

    start: float
    sides: list[list[float]]


def _checked_bounds(bounds: Sequence[float]) -> Range:
    if np.shape(bounds) == (2,):
        low, high = (checks.real("bounds", end) for end in bounds)
        if low < high:
            return Range(low, high)
    raise ValueError(
        f"bounds must be a pair (low, high) with low < high, but got {checks.describe(bounds)}."
    )


def _grid_within(bounds: Range, domain: Range, parameter: Parameter) -> _Grid:
    low = max(bounds.low, domain.low)
    high = min(bounds.high, domain.high)
    if not low < high:
        raise ValueError(
            f"bounds must overlap the range of {parameter.name}, which is "
            f"[{domain.low:g}, {domain.high:g}], but got ({bounds.low:g}, {bounds.high:g})."
        )
    present = float(parameter.value.item())
    start = present if low < present < high else (low + high) / 2
    sides = [[start + (end - start) * share for share in _SHARES] for end in (low, high)]
    return _Grid(start, sides)


def _grid_around(present: float) -> _Grid:
    if present == 0:
        sides = [[sign * (factor / _FACTORS[-1]) ** 2 for factor in _FACTORS] for sign in (-1, 1)]
    else:
        sides = [[present * factor**power for factor in _FACTORS] for power in (-1, 1)]
    return _Grid(present, sides)


def _grid(equation: Equation, bounds: Sequence[float] | None) -> _Grid:
    """A value past the parameter's stated range is moved to the end of that range."""
    parameter = equation.parameter
    domain = range_of(equation.problem.given, parameter.name)
    if bounds is None:
        grid = _grid_around(float(parameter.value.item()))
    else:
        grid = _grid_within(_checked_bounds(bounds), domain, parameter)
    sides = [np.clip(side, domain.low, domain.high).tolist() for side in grid.sides]
    return grid._replace(sides=sides)


class _Scan:
    """The values tried so far: each gave a probe, or failed."""

    def __init__(self, equation: Equation) -> None:
        self.equation = equation
        self.failures: dict[float, ValueError] = {}
        self._probes: dict[float, Probe] = {}

    @property
    def probes(self) -> list[Probe]:
        return sorted(self._probes.values())

    @property
    def brackets(self) -> list[Bracket]:
        decided = [probe for probe in self.probes if probe.side]
        neighbours = itertools.pairwise(decided)
        return [Bracket(left, right) for left, right in neighbours if left.side != right.side]

    def visit(self, x: float) -> Probe | None:
        """The probe at `x`, or None if it fails."""
        if x not in self._probes and x not in self.failures:
            self._record(self.equation.glance if self.brackets else self.equation.rough_probe, x)
        return self._probes.get(x)

    def _record(self, probe: Callable[[float], Probe], x: float) -> None:
        self._probes.pop(x, None)
        try:
            self._probes[x] = probe(x)
        except ValueError as error:
            self.failures[x] = error

    def cover(self, grid: _Grid) -> None:
        """Goes out to both sides in turn. Past a payoff too rare to sample, others are rarer."""
        self.visit(grid.start)
        given_up = set()
        for ring in zip(*grid.sides, strict=True):
            for side, x in enumerate(ring):
                if side in given_up:
                    continue
                self.visit(x)
                if self._probes and isinstance(self.failures.get(x), _Unreliable):
                    given_up.add(side)

    def approach_edges(self) -> None:
        """Looks for a crossing between each failure and a probe next to it."""
        for left, right in itertools.pairwise(sorted([*self._probes, *self.failures])):
            if left in self._probes and right in self.failures:
                self._approach(good=left, bad=right)
            elif left in self.failures and right in self._probes:
                self._approach(good=right, bad=left)

    def _approach(self, good: float, bad: float) -> None:
        for _ in range(_MOST_BISECTIONS):
            if self.brackets:
                return
            middle = (good + bad) / 2
            probe = self.visit(middle)
            if probe is None:
                bad = middle
            elif abs(probe.excess) > abs(self._probes[good].excess) + probe.width:
                return  # The optimum moves away from the price.
            else:
                good = middle

    def look_into_dips(self) -> None:
        """Where the optimum turns back from the price, it may cross twice between two probes."""
        for _ in range(_MOST_BISECTIONS):
            probes = self.probes
            triples = zip(probes, probes[1:], probes[2:], strict=False)
            for left, middle, right in triples:
                if _may_hide_crossings(left, middle, right):
                    self.visit((left.x + middle.x) / 2)
                    self.visit((middle.x + right.x) / 2)

    def undecided_outside(self, bracket: Bracket) -> list[Probe]:
        """The probes away from `bracket` that give the price too, even with a precise solve."""

        def outside() -> list[Probe]:
            undecided = [probe for probe in self.probes if probe.side == 0]
            return [probe for probe in undecided if not bracket.left.x < probe.x < bracket.right.x]

        for probe in outside():
            self._record(self.equation.precise_probe, probe.x)
        return outside()


def _may_hide_crossings(left: Probe, middle: Probe, right: Probe) -> bool:
    """Whether three probes on one side form a dip that, if it is convex, can reach the price."""
    side = left.side
    if side == 0 or right.side != side or middle.side == -side:
        return False
    left_rise = side * (left.excess - middle.excess)
    right_rise = side * (right.excess - middle.excess)
    if min(left_rise, right_rise) < 0 or max(left_rise, right_rise) <= middle.width:
        return False
    left_span = middle.x - left.x
    right_span = right.x - middle.x
    most_fall = max(left_rise * right_span / left_span, right_rise * left_span / right_span)
    return most_fall >= side * middle.excess


def _no_solution_error(scan: _Scan) -> ValueError:
    equation = scan.equation
    probes = scan.probes
    if not probes:
        return next(iter(scan.failures.values()))
    undecided = [probe for probe in probes if probe.side == 0]
    if len(undecided) > 1:
        return equation.flat_error(undecided)
    name = equation.parameter.name
    optima = [equation.price + probe.excess for probe in probes]
    caveat = " clear of the ends" if undecided else ""
    message = (
        f"No value of {name} from {probes[0].x:.4g} to {probes[-1].x:.4g} gives the price "
        f"{equation.price:g}{caveat}: the optimum there runs from {min(optima):.6g} to "
        f"{max(optima):.6g}. To look elsewhere, give bounds."
    )
    if scan.failures:
        closest = min(probes, key=lambda probe: abs(probe.excess))
        x = min(scan.failures, key=lambda x: abs(x - closest.x))
        message += f" At {x:.4g} the search failed: {scan.failures[x]}"
    return ValueError(message)


def _several_solutions_error(scan: _Scan, undecided: list[Probe]) -> ValueError:
    places = [f"between {left.x:.4g} and {right.x:.4g}" for left, right in scan.brackets]
    places += [f"near {probe.x:.4g}" for probe in undecided]
    return ValueError(
        f"Several values of {scan.equation.parameter.name} give the price "
        f"{scan.equation.price:g}: {', and '.join(places)}. Give bounds that hold only one."
    )


def find_bracket(equation: Equation, bounds: Sequence[float] | None) -> Bracket:
    """The probes around the only solution that a scan finds. None, or several, is an error."""
    scan = _Scan(equation)
    scan.cover(_grid(equation, bounds))
    scan.approach_edges()
    scan.look_into_dips()
    if not scan.brackets:
        raise _no_solution_error(scan)
    undecided = scan.undecided_outside(scan.brackets[0]) if len(scan.brackets) == 1 else []
    if undecided or len(scan.brackets) > 1:
        raise _several_solutions_error(scan, undecided)
    return scan.brackets[0]
