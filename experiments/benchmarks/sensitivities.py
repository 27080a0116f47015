"""The greeks of a put beside their exact values, and the cost of 100 deltas of a max call."""

import jax
import numpy as np
import report

import jaxos
from jaxos import models

KEY = jax.random.key(0)
ASSETS = 100
PATHS = 4096
BUMP = 1.0


def put_greeks():
    greeks = jaxos.greeks(KEY, models.put(spot=40), second=["spot"])
    rows = [
        ["delta", greeks.first["spot"], -0.40407],
        ["gamma", greeks.second["spot"], 0.0597],
        ["vega", greeks.first["vol"], 14.747],
        ["rho", greeks.first["rate"], -11.323],
    ]
    return report.table(["put at spot 40, 50 dates", "`greeks`", "exact"], rows)


def estimate_of(samples):
    samples = np.array(samples, float)
    return jaxos.Estimate(samples.mean(), samples.std(ddof=1) / len(samples) ** 0.5)


def many_deltas():
    spots = np.full(ASSETS, 100.0, np.float32)
    fit = jaxos.fit(KEY, models.max_call(ASSETS, spots))

    def price(spots, key):
        return jaxos.value(key, models.max_call(ASSETS, spots), fit, paths=PATHS)

    value = jax.jit(price)
    deltas = jax.jit(jax.grad(price))
    forward = report.warmed(lambda: value(spots, KEY).block_until_ready())
    gradient = report.warmed(lambda: deltas(spots, KEY).block_until_ready())

    keys = jax.random.split(KEY, 6)
    total = estimate_of([deltas(spots, key).sum() for key in keys])
    bumped = estimate_of(
        [(value(spots + BUMP, key) - value(spots - BUMP, key)) / (2 * BUMP) for key in keys]
    )
    return (
        f"On the 100-asset max call with {PATHS:,} paths, `value` takes {forward.seconds:.2f} s "
        f"and its gradient in all 100 spots {gradient.seconds:.2f} s: "
        f"**{gradient.seconds / forward.seconds:.1f} times** as long. They compile in "
        f"{forward.compile_seconds:.0f} s and {gradient.compile_seconds:.0f} s. "
        f"Over {len(keys)} keys the deltas sum to {total}, and a bumped price gives {bumped}."
    )


if __name__ == "__main__":
    report.publish("benchmarks/derivatives.md", f"{put_greeks()}\n\n{many_deltas()}")
