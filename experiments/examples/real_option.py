"""When to invest, if a project's value and its cost are both random. The numbers are illustrative.

Both follow geometric Brownian motion, and the firm decides each quarter for five years.
"""

import jax
import jax.numpy as jnp

import jaxos

YEARS_PER_STEP = 0.25


def grown(level, z, drift, vol):
    return level * jnp.exp((drift - vol**2 / 2) * YEARS_PER_STEP + vol * YEARS_PER_STEP**0.5 * z)


def step(state, z, t, params):
    value, cost = state
    correlation = params["correlation"]
    cost_noise = correlation * z[0] + jnp.sqrt(1 - correlation**2) * z[1]
    return grown(value, z[0], drift=0.0, vol=0.25), grown(cost, cost_noise, drift=0.02, vol=0.15)


def reward(state, t, params):
    value, cost = state
    return jnp.maximum(value - cost, 0)


def main():
    project = jaxos.Problem(
        init=(100.0, 100.0),
        step=step,
        reward=reward,
        steps=20,
        noise=jaxos.Normal(2),
        params={"correlation": 0.3},
        discount=0.985,
    )
    key = jax.random.key(0)
    solution = jaxos.solve(key, project, rtol=0.005)
    print(solution)

    ax = jaxos.plot.region(key, project, solution.policy, x=0, y=1, t=10)
    ax.set(xlabel="value", ylabel="cost", title="Where to invest after ten quarters")
    ax.figure.savefig("real_option.png")
    return solution


if __name__ == "__main__":
    main()
