"""The greeks of a put beside their exact values, and the cost of all 100 deltas of the 100-asset max call."""

import jax
import numpy as np
import report

import jaxos
from jaxos import models

KEY, PATHS, BUMP = jax.random.key(0), 4096, 1.0


def put_greeks():
    result = jaxos.greeks(KEY, models.put(spot=40), second=["spot"])
    first, gamma = result.first, result.second["spot"]
    rows = [
        ["delta", first["spot"], -0.40407],
        ["gamma", gamma, 0.0597],
        ["vega", first["vol"], 14.747],
    ]
    return report.table(
        ["put at spot 40, 50 dates", "`greeks`", "exact"], [*rows, ["rho", first["rate"], -11.323]]
    )


def many_deltas():
    spots = np.full(100, 100.0, np.float32)
    learned = jaxos.fit(KEY, models.max_call(100, spots))

    def price(spots, key):
        return jaxos.value(key, models.max_call(100, spots), learned, paths=PATHS)

    value, deltas = jax.jit(price), jax.jit(jax.grad(price))
    (_, once, compiling), (_, gradient, compiling_more) = (
        report.warmed(lambda f=f: f(spots, KEY).block_until_ready()) for f in (value, deltas)
    )
    keys = jax.random.split(KEY, 6)
    sums = [
        [deltas(spots, k).sum(), (value(spots + BUMP, k) - value(spots - BUMP, k)) / (2 * BUMP)]
        for k in keys
    ]
    total, bumped = (
        jaxos.Estimate(x.mean(), x.std(ddof=1) / len(keys) ** 0.5) for x in np.array(sums, float).T
    )
    return (
        f"On the 100-asset max call with {PATHS:,} paths, `value` takes {once:.2f} s and its gradient in all 100 "
        f"spots {gradient:.2f} s: **{gradient / once:.1f} times** as long. They compile in {compiling:.0f} s and "
        f"{compiling_more:.0f} s. Over {len(keys)} keys the deltas sum to {total}, and a bumped price gives {bumped}."
    )


if __name__ == "__main__":
    report.publish("derivatives.md", f"{put_greeks()}\n\n{many_deltas()}")
