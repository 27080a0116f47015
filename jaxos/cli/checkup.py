"""`jaxos check`: problems with known answers, solved and timed on the user's own device."""

import json
import math
import platform
import statistics
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxos

_LEVEL = 0.9999  # So that a miss means a fault.
_ASSETS = 8


def _basket() -> tuple[Any, float]:
    """A call on a geometric basket, whose weights are applied by a matrix product. It has a closed form."""
    weights = np.linspace(1, 2, _ASSETS) / (1.5 * _ASSETS)
    mixing = 0.1 * (np.eye(_ASSETS) + 0.13 * np.tri(_ASSETS, k=-1))
    problem = jaxos.Problem(
        init=np.full(_ASSETS, math.log(100)),
        step=lambda logs, z, t, p: logs + mixing @ z,
        reward=lambda logs, t, p: jnp.maximum(jnp.exp(weights @ logs) - 100, 0),
        steps=4,
        noise=jaxos.Normal(_ASSETS),
    )
    # The basket only drifts upwards, so stopping early never pays.
    spread, chance = 2 * float(np.linalg.norm(weights @ mixing)), statistics.NormalDist().cdf
    return problem, 100 * math.exp(spread**2 / 2) * chance(spread) - 50


def _cases() -> dict[str, tuple[Any, tuple[float, float]]]:
    """Each problem, and a range that holds its value. The manual gives the sources."""
    (basket, value), best = _basket(), (1 - math.sqrt(1 - 0.9**2)) / 0.9
    offers = jaxos.Problem(
        0.0, lambda x, u, t, p: u, lambda x, t, p: x, None, jaxos.Uniform(), discount=0.9
    )
    return {
        "put, 50 dates": (jaxos.models.put(), (4.477805, 4.477815)),
        "basket with a matrix product": (basket, (value, value)),
        "max call, 5 assets": (jaxos.models.max_call(), (26.138, 26.174)),
        "swing, 3 rights": (jaxos.models.swing(3), (8.691175, 8.691185)),
        "offers with no last date": (offers, (best, best)),
    }


def run(as_json: bool) -> int:
    """Print the report. The exit status is 1 if an interval misses."""
    device = jax.devices()[0]
    rows: list[dict[str, Any]] = []
    about = (
        f"jaxos {jaxos.__version__}, JAX {jax.__version__}, Python {platform.python_version()}, "
        f"{jax.device_count()} of {device.device_kind} ({device.platform}), {jnp.result_type(float)}"
    )
    for name, (problem, (low, high)) in _cases().items():
        print(f"checking: {name}", file=sys.stderr)
        first, again = (
            jaxos.solve(jax.random.key(0), problem, rtol=4e-3, confidence=_LEVEL) for _ in range(2)
        )
        holds = first.reliable and first.interval[0] <= high and low <= first.interval[1]
        timing = {"first": first.seconds, "compiled": again.seconds}
        rows.append(
            {
                "problem": name,
                "interval": first.interval,
                "known": (low + high) / 2,
                "holds": holds,
                "repeats": first.interval == again.interval,
            }
            | timing
        )
    if as_json:
        print(json.dumps({"device": about, "problems": rows}))
    else:
        print(
            f"{about}\n\n| problem | 99.99% interval | known | holds | same again | first, s | compiled, s |"
        )
        print("|" + " --- |" * 7)
        for row in rows:
            cells = [
                row["problem"],
                "[{:.5f}, {:.5f}]".format(*row["interval"]),
                f"{row['known']:.5f}",
            ]
            cells += ["yes" if row[name] else "**no**" for name in ("holds", "repeats")]
            print(f"| {' | '.join(cells)} | {row['first']:.1f} | {row['compiled']:.1f} |")
    return int(not all(row["holds"] for row in rows))
