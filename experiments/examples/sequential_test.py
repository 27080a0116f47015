"""A Bayesian sequential test of whether a normal mean is +0.25 or -0.25, in at most 50 draws.

Each draw has a cost, and a wrong verdict costs 1. The state is the posterior log odds of the
positive mean. The true mean is hidden, so each draw comes from the predictive distribution.
"""

import jax
import jax.numpy as jnp

import jaxos


def step(log_odds, noise, t, params):
    mean = jnp.where(noise["negative"] == 1, -params["mean"], params["mean"])
    draw = mean + noise["z"]
    return log_odds + 2 * params["mean"] * draw


def posterior(log_odds, params):
    return jax.nn.sigmoid(jnp.array([log_odds, -log_odds]))


def chance_of_error(log_odds, t, params):
    return jax.nn.sigmoid(-jnp.abs(log_odds))


def main():
    test = jaxos.Problem(
        init=0.0,
        step=step,
        reward=chance_of_error,
        running=lambda log_odds, t, params: params["cost"],
        minimize=True,
        steps=50,
        noise={"negative": jaxos.Choice(posterior), "z": jaxos.Normal()},
        params={"mean": 0.25, "cost": 0.005},
    )
    key = jax.random.key(0)
    solution = jaxos.solve(key, test, rtol=0.005)
    print(solution)

    ax = jaxos.plot.region(key, test, solution.policy)
    ax.set(xlabel="draws", ylabel="log odds", ylim=(-5, 5), title="When to stop sampling")
    ax.figure.savefig("sequential_test.png")
    return solution


if __name__ == "__main__":
    main()
