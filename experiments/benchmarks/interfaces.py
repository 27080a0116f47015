"""Each call that users make, on six more problems at two sizes: `python interfaces.py [NAME ...]`.

Every problem takes its number of steps over a fixed span of time, and is run with 12 and with 120.
Each row has a fresh process and a cold cache. It writes nothing to the manual.
"""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np
import report

import jaxos

STEPS = (12, 120)


def mortgage(steps):
    """The option to refinance a 5% loan at the short rate, which follows a square-root process."""
    dt = 10 / steps

    def step(s, z, t, p):
        rate, factor = s
        moved = rate + 0.3 * (0.045 - rate) * dt + p["x"] * jnp.sqrt(rate * dt) * z
        return jnp.abs(moved) + 1e-6, factor * jnp.exp(-rate * dt)

    def reward(s, t, p):
        return s[1] * jnp.maximum(60 * (0.05 - s[0]) * (10 - t * dt) - 2, 0)

    return jaxos.Problem((0.05, 1.0), step, reward, steps, params={"x": 0.06})


def mine(steps):
    """When to open a mine, with a price and a cost that move together."""
    dt = 5 / steps

    def step(s, z, t, p):
        shocks = jnp.array([p["x"] * z[0], 0.15 * (0.4 * z[0] + 0.84**0.5 * z[1])])
        return s * jnp.exp(-jnp.array([0.05, 0.01]) * dt + dt**0.5 * shocks)

    def reward(s, t, p):
        return jnp.exp(-0.04 * t * dt) * jnp.maximum(s[0] - s[1] - 10, 0)

    return jaxos.Problem(jnp.array([100.0, 85.0]), step, reward, steps, jaxos.Normal(2), {"x": 0.3})


def pairs_trade(steps):
    """Flat, long or short in a spread that reverts, with a fee for each trade."""
    kept = np.exp(-6 / steps)

    def step(x, z, t, p):
        return kept * x + p["x"] * (1 - kept**2) ** 0.5 * z

    def reward(x, held, wanted, t, p):
        return (held - wanted) * x - 0.2 * jnp.abs(held - wanted)

    moves = [(a, b) for a in range(3) for b in range(3)]
    return jaxos.Switching(
        0.0, step, reward, steps, params={"x": 1.0}, moves=moves, start=1, end=[1]
    )


def trial(steps):
    """A clinical trial in groups: stop to approve or to give up, as the estimate firms."""
    dt = 1 / steps

    def step(mean, z, t, p):
        before, after = (1 / (1 + 9 * dt * n) for n in (t - 1, t))
        return mean + jnp.sqrt(before - after) * z

    def reward(mean, t, p):
        return 100 * jnp.maximum(mean - 0.2, 0) - p["x"] * t * dt

    return jaxos.Problem(0.0, step, reward, steps, params={"x": 10.0})


def drawdown(steps):
    """Sell a fund for its best price so far, less a charge that grows with time."""
    dt = 2 / steps

    def step(s, z, t, p):
        price = s["price"] * jnp.exp(-(p["x"] ** 2) / 2 * dt + p["x"] * dt**0.5 * z)
        return {"price": price, "best": jnp.maximum(s["best"], price)}

    def reward(s, t, p):
        return jnp.exp(-0.08 * t * dt) * s["best"]

    return jaxos.Problem({"price": 100.0, "best": 100.0}, step, reward, steps, params={"x": 0.25})


def portfolio(steps):
    """A guarantee on the mean of eight funds with a common factor, which may be claimed early."""
    dt = 3 / steps
    vols = np.linspace(0.1, 0.3, 8)

    def step(s, z, t, p):
        shocks = 0.6 * z[0] + 0.8 * z[1:]
        return s * jnp.exp((0.03 - vols**2 / 2) * dt + vols * dt**0.5 * shocks)

    def reward(s, t, p):
        return jnp.exp(-0.03 * t * dt) * jnp.maximum(p["x"] - s.mean(), 0)

    return jaxos.Problem(jnp.full(8, 100.0), step, reward, steps, jaxos.Normal(9), {"x": 100.0})


PROBLEMS = {
    make.__name__: make for make in (mortgage, mine, pairs_trade, trial, drawdown, portfolio)
}


def cell(seconds, width):
    return f"{seconds:.1f} s, {width:.2%}"


def width_of(result):
    return np.ptp(result.interval) / abs(result.value)


def cells(make, steps):
    """For each call its seconds, and its relative width or error. Later calls reuse programs."""
    key, problem = jax.random.key(0), make(steps)
    cases = {"x": problem.params["x"] * np.array([0.9, 0.95, 1.05, 1.1])}

    def optimum():
        found = jaxos.optimum(key, problem)
        return float((found.upper.mean - found.lower.mean) / found.value)

    def greeks():
        slope = jaxos.greeks(key, problem).first["x"]
        return slope.stderr / abs(slope.mean)

    calls = [
        lambda: width_of(jaxos.solve(key, problem)),
        lambda: max(map(width_of, jaxos.solve_many(key, problem, cases))),
        lambda: width_of(jaxos.continuous(key, make, steps=steps // 4, rtol=0.01)),
        optimum,
        greeks,
    ]
    return [cell(seconds, width) for width, seconds in map(report.timed, calls)]


def main(names):
    rows = []
    for name in names or PROBLEMS:
        for steps in STEPS:
            run = report.command(f"solve {__file__}:{name} --steps {steps}")
            width = np.ptp(run.result["interval"]) / abs(run.result["value"])
            in_python = report.fresh_process(__file__, "--row", name, steps).result
            rows.append(report.shown([name, steps, *in_python, cell(run.seconds, width)]))
    calls = ["solve", "solve_many of 4", "continuous to 1%", "optimum", "greeks", "the command"]
    print(report.table(["", "steps", *calls], rows))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--row"]:
        print(json.dumps(cells(PROBLEMS[sys.argv[2]], int(sys.argv[3]))))
    else:
        main(sys.argv[1:])
