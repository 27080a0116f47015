"""`implied`: the value of a parameter at which the optimum equals a given price."""

import dataclasses
import itertools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxos import checks
from jaxos.batching.runner import Devices
from jaxos.kinds.checking import check_concrete
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import streams
from jaxos.sampling.estimate import rounded
from jaxos.sensitivity.greeks import chosen
from jaxos.solver.solution import Solution
from jaxos.solver.solving import solve
from jaxos.tracing.faults import Fault

_FACTORS = (1.25, 2, 4, 16)  # How far from the present value it looks, in turn.
_ROUGH = 10  # The search uses intervals this many times wider than the last two.
_SECANTS, _WIDENINGS = 12, 4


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
        value, low, high = (
            rounded(x, (self.interval[1] - self.interval[0]) / 2)
            for x in (self.value, *self.interval)
        )
        interval = f"[{low}, {high}] at {100 * self.confidence:.10g}%"
        return f"{self.name:<10} {value}\ninterval   {interval}\nwork       {self.seconds:.1f} s"


@dataclasses.dataclass(frozen=True)
class _Point:
    x: float
    excess: float  # Of the optimum over the price.
    side: int  # Its sign, or 0 if the interval holds the price.
    width: float


def _many(name: str, price: float, points: Sequence[_Point]) -> ValueError:
    xs = [point.x for point in points]
    return ValueError(
        f"Many values of {name} give the price {price:g}, as far as the solver can tell: those tried from "
        f"{min(xs):.4g} to {max(xs):.4g} all do. It may be the price of stopping at once, or not depend on {name}."
    )


def _bracket(
    at: Callable[[float], _Point], start: float, ways: list[list[float]], name: str, price: float
) -> tuple[_Point, _Point]:
    """Two neighbours on opposite sides of the price, found by going out from `start` along both `ways`."""
    seen, last = [at(start)], [0.0, 0.0]
    while any(ways):
        way = min((i for i in (0, 1) if ways[i]), key=lambda i: last[i])
        try:
            seen.append(at(ways[way].pop(0)))
        except Fault:
            ways[way] = []
            continue
        last[way] = abs(seen[-1].excess) if seen[-1].side else math.inf
        sure = sorted((point for point in seen if point.side), key=lambda point: point.x)
        for low, high in itertools.pairwise(sure):
            if low.side != high.side:
                return low, high
    unsure, xs, values = (
        [point for point in seen if not point.side],
        [p.x for p in seen],
        [price + p.excess for p in seen],
    )
    if len(unsure) > 1:
        raise _many(name, price, unsure)
    raise ValueError(
        f"No value of {name} from {min(xs):.4g} to {max(xs):.4g} gives the price {price:g}"
        f"{' clear of the ends' if unsure else ''}: the optimum there runs from {min(values):.6g} to "
        f"{max(values):.6g}. To look elsewhere, give bounds."
    )


@streams.key_first
def implied(
    key: Any,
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
    """The entry `name` of `params` at which the optimum is `price`, inside an interval that carries the solver's error.

    At the two ends of that interval, fresh solves put the optimum on opposite sides of the price. It is an error if
    no value gives the price, or many do.

    Args:
        bounds: Where to look. By default from 1/16 to 16 times the present value, or from -1 to 1 if that is 0.
        rtol: The width of each solve, relative to `price`.
        confidence, devices, memory, max_work, progress: As for `solve`.

    >>> round(jaxos.implied(jax.random.key(0), jaxos.models.put(vol=0.3, dates=4), "vol", 4.3616).value, 2)
    0.2
    """
    started, checked = time.monotonic(), check_concrete("implied", "jaxos.value", problem, key)
    price, rtol, words = (
        checks.real("price", price),
        checks.positive("rtol", rtol),
        streams.key_data(key),
    )
    if not isinstance(name, str):
        raise TypeError(
            f"name must be that of one entry of params, but got {checks.describe(name)}."
        )
    (leaves, structure), (index,) = (
        jax.tree.flatten(checked.params),
        chosen("name", name, checked.params),
    )
    if leaves[index].size != 1:
        raise ValueError(f"implied finds one number, but {name} has shape {leaves[index].shape}.")
    start = float(leaves[index].item())
    ways = [
        [start * factor**side if start else side * factor**2 / 256 for factor in _FACTORS]
        for side in (-1, 1)
    ]
    if bounds is not None:
        if np.shape(bounds) != (2,) or not checks.real("bounds", bounds[0]) < checks.real(
            "bounds", bounds[1]
        ):
            raise ValueError(
                f"bounds must be a pair (low, high) with low < high, but got {checks.describe(bounds)}."
            )
        start = start if bounds[0] < start < bounds[1] else (bounds[0] + bounds[1]) / 2
        ways = [[start + (end - start) * share for share in (0.1, 0.4, 1)] for end in bounds]

    def at(x: float, rough: float = _ROUGH) -> _Point:
        params = jax.tree.unflatten(
            structure,
            [np.full_like(leaf, x) if i == index else leaf for i, leaf in enumerate(leaves)],
        )
        options: dict[str, Any] = {
            "confidence": confidence,
            "devices": devices,
            "memory": memory,
            "max_work": max_work,
            "progress": progress,
        }
        options |= {"tol": rough * rtol * (abs(price) or 1), "rtol": rough * rtol}
        found: Solution = solve(
            streams.derive(words, f"implied {x!r} {rough}"),
            checked.with_params(params).given,
            **options,
        )
        low, high = found.interval
        return _Point(x, found.value - price, (low > price) - (high < price), high - low)

    left, right = low, high = _bracket(at, start, ways, name, price)
    points = [low, high]
    for _ in range(_SECANTS):
        a, b = points[-2:]
        x = (
            b.x - b.excess * (b.x - a.x) / (b.excess - a.excess)
            if a.excess != b.excess
            else math.nan
        )
        points.append(point := at(x if low.x < x < high.x else (low.x + high.x) / 2, 1))
        if not point.side:
            break
        low, high = (point, high) if point.side == low.side else (low, point)
    near = min(low, high, key=lambda end: abs(end.x - point.x) if end is not point else math.inf)
    slope = (near.excess - point.excess) / (near.x - point.x)
    guess, ends = float(np.clip(point.x - point.excess / slope, low.x, high.x)), []
    for outer, way in ((left, -1), (right, 1)):
        tried = [point]
        for widening in range(_WIDENINGS):
            x = guess + way * 3**widening * 0.8 * point.width / abs(slope)
            tried.append(at(float(np.clip(x, left.x, right.x)), 1))
            if tried[-1].side == outer.side:
                break
        else:
            raise _many(name, price, tried)
        ends.append(tried[-1].x)
    return Implied(
        name,
        guess,
        (ends[0], ends[1]),
        checks.probability("confidence", confidence),
        time.monotonic() - started,
    )
