"""Calibrates a small network for local volatility to a table of American put quotes.

`jaxos.optimum` is a pure function, so the prices of all quotes are one `vmap`, and the whole optax
loop is one `jit`. The picture needs the plot extra.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot

import jaxos

SPOT = 100.0
RATE = 0.05
DATES = 12  # On which each put can be exercised.
MATURITIES = np.array([0.25, 0.5, 1.0])
STRIKES = np.array([85.0, 92.5, 100.0, 107.5])
# A row for each maturity. They were made on a grid, from `true_vol`.
QUOTES = np.array(
    [
        [0.358, 1.371, 3.845, 8.377],
        [1.062, 2.519, 5.139, 9.268],
        [2.262, 4.039, 6.693, 10.459],
    ]
)
UNITS = 8


def true_vol(price):
    return 0.22 - 0.1 * np.tanh(3 * np.log(price / SPOT))


def first_weights(key):
    """Those of a flat volatility of 0.2."""
    slopes, biases = jax.random.normal(key, (2, UNITS))
    return {"slopes": slopes, "biases": biases / 2, "outputs": jnp.zeros(UNITS)}


def local_vol(weights, price):
    hidden = jnp.tanh(3 * jnp.log(price / SPOT) * weights["slopes"] + weights["biases"])
    return 0.2 * jnp.exp(weights["outputs"] @ hidden / UNITS)


def step(price, z, t, params):
    dt = params["maturity"] / DATES
    vol = local_vol(params["weights"], price)
    return price * jnp.exp((RATE - vol**2 / 2) * dt + vol * jnp.sqrt(dt) * z)


def reward(price, t, params):
    discount = jnp.exp(-RATE * params["maturity"] * t / DATES)
    return discount * jnp.maximum(params["strike"] - price, 0)


def put_price(weights, key, maturity, strike):
    params = {"weights": weights, "maturity": maturity, "strike": strike}
    put = jaxos.Problem(SPOT, step, reward, DATES, params=params)
    return jaxos.optimum(key, put, paths=256).value


def loss(weights, key):
    maturities, strikes = np.meshgrid(MATURITIES, STRIKES, indexing="ij")
    prices = jax.vmap(functools.partial(put_price, weights, key))(
        maturities.ravel(), strikes.ravel()
    )
    return jnp.mean((prices - QUOTES.ravel()) ** 2)


@functools.partial(jax.jit, static_argnames="updates")
def calibrate(key, updates=80):
    """The weights, and the root mean square error of the prices before each update."""
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, updates), b1=0.7)

    def update(carry, key):
        weights, optimizer_state = carry
        error, gradient = jax.value_and_grad(loss)(weights, key)
        change, optimizer_state = optimizer.update(gradient, optimizer_state)
        return (optax.apply_updates(weights, change), optimizer_state), jnp.sqrt(error)

    weights_key, paths_key = jax.random.split(key)
    weights = first_weights(weights_key)
    start = (weights, optimizer.init(weights))
    (weights, _), errors = jax.lax.scan(update, start, jax.random.split(paths_key, updates))
    return weights, errors


def draw(weights, errors):
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    prices = np.linspace(70, 130, 61)
    left.plot(prices, jax.vmap(functools.partial(local_vol, weights))(prices), label="calibrated")
    left.plot(prices, true_vol(prices), "k--", label="true")
    left.axvspan(STRIKES[0], STRIKES[-1], color="0.92", zorder=0, label="quoted strikes")
    left.set(xlabel="price", ylabel="local volatility")
    left.legend(frameon=False, loc="lower left")
    right.semilogy(errors)
    right.set(xlabel="update", ylabel="root mean square error of the prices")
    return figure


if __name__ == "__main__":
    weights, errors = calibrate(jax.random.key(0))
    print(f"The error of the prices fell from {errors[0]:.3f} to {errors[-1]:.4f}.")
    draw(weights, errors).savefig("local_volatility.png")
