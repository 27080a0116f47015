"""Puts that the writer may cancel, and their values by backward induction on a grid."""

import jax.numpy as jnp
import numpy as np
from scipy import signal, stats

import jaxos

RATE = 0.06
VOL = 0.4
YEARS = 0.5


def on_a_grid(spot, penalty, dates, dt, vol=VOL, rate=RATE, dividend=0.0, strike=100.0):
    """The put that the writer may cancel for its exercise value plus `penalty`."""
    cell = np.log(strike / spot) / 200 if spot != strike else 5e-4  # The kink lies on a node.
    half = int(12 / abs(cell))
    prices = spot * np.exp(abs(cell) * np.arange(-half, half + 1))
    deviation = vol * dt**0.5
    moves = abs(cell) * np.arange(-int(8 * deviation / abs(cell)), 1)
    moves = np.concatenate([moves, -moves[-2::-1]])
    chances = stats.norm.pdf(moves, (rate - dividend - vol**2 / 2) * dt, deviation)
    chances /= chances.sum()
    value = reward = np.maximum(strike - prices, 0)
    for _ in range(dates):
        padded = np.pad(value, len(moves) // 2, mode="edge")
        onward = np.exp(-rate * dt) * signal.fftconvolve(padded, chances[::-1], mode="valid")
        value = np.maximum(reward, np.minimum(reward + penalty, onward))
    return value[half]


def step(price, z, t, p):
    return price * jnp.exp((RATE - p["vol"] ** 2 / 2) * p["dt"] + p["vol"] * p["dt"] ** 0.5 * z)


def exercise(price, t, p):
    return jnp.maximum(100 - price, 0)


def cancel(price, t, p):
    return exercise(price, t, p) + p["penalty"]


def spot_of(p):
    return p["spot"]


def discount_of(p):
    return jnp.exp(-RATE * p["dt"])


def game_put(spot=110.0, penalty=5.0, dates=8, dt=None):
    params = {"spot": spot, "penalty": penalty, "vol": VOL, "dt": dt or YEARS / dates}
    return jaxos.Problem(
        spot_of, step, exercise, dates, params=params, discount=discount_of, cancel=cancel
    )


def on_many_assets(assets=10, spot=105.0, penalty=3.0, dates=10):
    """The same on the geometric mean of independent assets."""
    dt = 1 / dates

    def mean(prices):
        return jnp.exp(jnp.log(prices).mean())

    return jaxos.Problem(
        init=np.full(assets, spot),
        step=step,
        reward=lambda prices, t, p: exercise(mean(prices), t, p),
        cancel=lambda prices, t, p: cancel(mean(prices), t, p),
        features=lambda prices, t, p: mean(prices)[None],
        steps=dates,
        noise=jaxos.Normal(assets),
        params={"penalty": penalty, "vol": VOL, "dt": dt},
        discount=discount_of,
    )
