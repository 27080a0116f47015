"""Your own network as the method: an Equinox module values a max call, and is saved and loaded.

It needs `pip install equinox`.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxos


class Ranked(eqx.Module):
    """The assets are alike, so it sorts their prices before its layers see them."""

    layers: eqx.nn.MLP

    def __init__(self, assets, key):
        self.layers = eqx.nn.MLP(assets, "scalar", 16, 2, jax.nn.silu, key=key)

    def __call__(self, prices):
        return self.layers((jnp.sort(prices) - 100) / 30)


def main(assets=2, dates=9, rtol=2e-3):
    dt = 3 / dates

    def step(prices, z, t, params):
        return prices * jnp.exp(-0.07 * dt + 0.2 * dt**0.5 * z)

    def reward(prices, t, params):
        return jnp.exp(-0.05 * dt * t) * jnp.maximum(prices.max() - 100, 0)

    problem = jaxos.Problem(jnp.full(assets, 100.0), step, reward, dates, jaxos.Normal(assets))
    method = jaxos.methods.Custom(
        init=lambda key: Ranked(assets, key),
        apply=lambda module, prices, t: module(prices),
        optimizer=optax.adam(0.01),
    )
    solution = jaxos.solve(jax.random.key(0), problem, method=method, rtol=rtol)
    print(solution, solution.history, sep="\n\n")

    jaxos.save("own_model.npz", solution)
    loaded = jaxos.load("own_model.npz", problem, method=method)
    prices = jnp.full(assets, 90.0).at[0].set(160)
    print("\nStop at date 4 with prices", prices, "?", loaded.policy(prices, 4))
    return loaded


if __name__ == "__main__":
    main()
