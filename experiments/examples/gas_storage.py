"""A gas store over 52 weeks, with a seasonal, mean-reverting price. The numbers are illustrative.

The mode is the number of units held. Each week the store may inject one or withdraw up to two.
"""

import jax
import jax.numpy as jnp

import jaxos

WEEKS = 52
CAPACITY = 10


def step(deviation, z, t, params):
    """The state is the log price less its seasonal level."""
    return params["persistence"] * deviation + params["vol"] * z


def reward(deviation, held, kept, t, params):
    price = 30 * jnp.exp(deviation - 0.2 * jnp.sin(2 * jnp.pi * t / WEEKS))
    sold = held - kept
    return jnp.exp(-0.05 * t / WEEKS) * (sold * price - params["fee"] * jnp.abs(sold))


def main():
    units = range(CAPACITY + 1)
    store = jaxos.Switching(
        init=0.0,
        step=step,
        reward=reward,
        steps=WEEKS,
        params={"persistence": 0.9, "vol": 0.06, "fee": 0.3},
        moves=[(held, kept) for held in units for kept in units if -2 <= kept - held <= 1],
        start=0,
        end=[0],
    )
    key = jax.random.key(0)
    solution = jaxos.solve(key, store)
    print(solution)

    ax = jaxos.plot.modes(key, store, solution.policy, paths=4)
    ax.set(xlabel="week", ylabel="units held", title="The inventory along four price paths")
    ax.figure.savefig("gas_storage.png")
    return solution


if __name__ == "__main__":
    main()
