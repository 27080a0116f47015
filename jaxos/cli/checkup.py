"""Problems with known answers, solved and timed on the user's own device, for `jaxos check`."""

import argparse
import json
import math
import platform
import statistics
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxos

_CONFIDENCE = 0.9999  # So that a miss means a fault.
_RTOL = 4e-3
_HEADINGS = (
    "problem",
    "99.99% interval",
    "known",
    "holds",
    "same again",
    "first, s",
    "compiled, s",
)


class _Case(NamedTuple):
    """A problem whose value is known to lie from `low` to `high`. The manual gives the sources."""

    problem: jaxos.Problem | jaxos.Switching
    low: float
    high: float


class _Finding(NamedTuple):
    """A row of the report. The fields are its keys in JSON."""

    problem: str
    interval: tuple[float, float]
    known: float
    holds: bool
    repeats: bool
    first: float  # Seconds, with compiling.
    compiled: float  # Seconds of the second solve.


def _describe_device() -> str:
    device = jax.devices()[0]
    return (
        f"jaxos {jaxos.__version__}, JAX {jax.__version__}, Python {platform.python_version()}, "
        f"{jax.device_count()} of {device.device_kind} ({device.platform}), "
        f"{jnp.result_type(float)}"
    )


def _findings() -> list[_Finding]:
    cases = {
        "put, 50 dates": _Case(jaxos.models.put(), 4.477805, 4.477815),
        "basket with a matrix product": _basket(),
        "max call, 5 assets": _Case(jaxos.models.max_call(), 26.138, 26.174),
        "swing, 3 rights": _Case(jaxos.models.swing(3), 8.691175, 8.691185),
        "offers with no last date": _offers(),
    }
    return [_solve_twice(name, case) for name, case in cases.items()]


def _solve_twice(name: str, case: _Case) -> _Finding:
    print(f"checking: {name}", file=sys.stderr)
    key = jax.random.key(0)
    first = jaxos.solve(key, case.problem, rtol=_RTOL, confidence=_CONFIDENCE)
    again = jaxos.solve(key, case.problem, rtol=_RTOL, confidence=_CONFIDENCE)
    low, high = first.interval
    return _Finding(
        problem=name,
        interval=first.interval,
        known=(case.low + case.high) / 2,
        holds=first.reliable and low <= case.high and case.low <= high,
        repeats=first.interval == again.interval,
        first=first.seconds,
        compiled=again.seconds,
    )


def _basket() -> _Case:
    """A call on a geometric basket. A matrix product of low precision would give a wrong value."""
    assets = 8
    weights = np.linspace(1, 2, assets) / (1.5 * assets)
    mixing = 0.1 * (np.eye(assets) + 0.13 * np.tri(assets, k=-1))
    problem = jaxos.Problem(
        init=np.full(assets, math.log(100)),
        step=lambda logs, z, t, p: logs + mixing @ z,
        reward=lambda logs, t, p: jnp.maximum(jnp.exp(weights @ logs) - 100, 0),
        steps=4,
        noise=jaxos.Normal(assets),
    )
    # The basket only drifts upwards, so stopping early never pays, and Black's formula holds.
    deviation = math.sqrt(4) * float(np.linalg.norm(weights @ mixing))
    value = 100 * math.exp(deviation**2 / 2) * statistics.NormalDist().cdf(deviation) - 50
    return _Case(problem, value, value)


def _offers() -> _Case:
    """Uniform offers for ever. The value solves `v = discount * E max(offer, v)`."""
    discount = 0.9
    problem = jaxos.Problem(
        init=0.0,
        step=lambda offer, u, t, p: u,
        reward=lambda offer, t, p: offer,
        steps=None,
        noise=jaxos.Uniform(),
        discount=discount,
    )
    value = (1 - math.sqrt(1 - discount**2)) / discount
    return _Case(problem, value, value)


def run(options: argparse.Namespace) -> int:
    """The exit status is 1 if an interval misses."""
    device = _describe_device()
    findings = _findings()
    if options.json:
        problems = [finding._asdict() for finding in findings]
        print(json.dumps({"device": device, "problems": problems}))
    else:
        print(f"{device}\n")
        for cells in (_HEADINGS, ("---",) * len(_HEADINGS), *map(_cells, findings)):
            print(f"| {' | '.join(cells)} |")
    return 0 if all(finding.holds for finding in findings) else 1


def _cells(finding: _Finding) -> tuple[str, ...]:
    low, high = finding.interval
    return (
        finding.problem,
        f"[{low:.5f}, {high:.5f}]",
        f"{finding.known:.5f}",
        "yes" if finding.holds else "**no**",
        "yes" if finding.repeats else "**no**",
        f"{finding.first:.1f}",
        f"{finding.compiled:.1f}",
    )
