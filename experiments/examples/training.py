"""Trains a recurrent network through the optimal value of a stopping problem on its state.

Noise drives a gated recurrent unit, a head reads a score from it, and each step has a cost. The
dynamics are trained so that the best time to stop earns as much as it can. Each step of Adam takes
a new key, and so a new `LeastSquares` rule on new paths.
"""

import jax
import jax.numpy as jnp
import optax

import jaxos

COST = 0.004  # Of one step.


def first_weights(key, size):
    of_state, of_noise, of_head = jax.random.split(key, 3)
    dynamics = {
        "U": 1.6 * jax.random.normal(of_state, (3, size, size)) / size**0.5,
        "X": jax.random.normal(of_noise, (3, size, 8)) / 8**0.5,
    }
    return dynamics, 4 * jax.random.normal(of_head, (size,)) / size**0.5


def step(h, z, t, params):
    U, x = params["U"], params["X"] @ z
    update = jax.nn.sigmoid(U[0] @ h + x[0] - 1)
    reset = jax.nn.sigmoid(U[1] @ h + x[1] + 1)
    return (1 - update) * h + update * jnp.tanh(U[2] @ (reset * h) + x[2])


def reward(h, t, params):
    return jax.nn.sigmoid(params["head"] @ h) - COST * t


def train(steps=200, size=32, dates=30, paths=4096):
    """The value before each step."""
    first_key, key = jax.random.split(jax.random.key(0))
    dynamics, head = first_weights(first_key, size)
    optimizer = optax.adam(3e-3)

    def loss(dynamics, key):
        params = dynamics | {"head": head}
        problem = jaxos.Problem(jnp.zeros(size), step, reward, dates, jaxos.Normal(8), params)
        method = jaxos.methods.LeastSquares(paths=paths)
        return -jaxos.optimum(key, problem, method=method, paths=paths).value

    def update(now, key):
        dynamics, optimizer_state = now
        lost, gradient = jax.value_and_grad(loss)(dynamics, key)
        change, optimizer_state = optimizer.update(gradient, optimizer_state)
        return (optax.apply_updates(dynamics, change), optimizer_state), -lost

    start = (dynamics, optimizer.init(dynamics))
    _, values = jax.lax.scan(update, start, jax.random.split(key, steps))
    return values


if __name__ == "__main__":
    values = train()
    for index in (0, 10, 50, 100, 199):
        print(f"step {index:3}: the rule earns {values[index]:.3f}")
