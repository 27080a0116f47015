"""Puts that the writer may cancel, beside backward induction on a grid."""

import jax
import jax.numpy as jnp
import numpy as np
import report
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
    """The same on the geometric mean of independent assets, and its value in one dimension."""
    dt = 1 / dates

    def mean(prices):
        return jnp.exp(jnp.log(prices).mean())

    problem = jaxos.Problem(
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
    vol = VOL / assets**0.5
    return problem, on_a_grid(spot, penalty, dates, dt, vol, dividend=(VOL**2 - vol**2) / 2)


def cases():
    found = {}
    for spot, penalty in [(80.0, 5.0), (100.0, 5.0), (110.0, 5.0), (90.0, 2.0)]:
        right = on_a_grid(spot, penalty, 50, YEARS / 50)
        found[f"spot {spot:g}, penalty {penalty:g}"] = (game_put(spot, penalty, dates=50), right)
    found["geometric mean of 10 assets, 10 dates in a year, spot 105, penalty 3"] = on_many_assets()
    found["no last date, yearly, spot 200, penalty 25"] = (
        game_put(200.0, 25.0, dates=None, dt=1.0),
        on_a_grid(200.0, 25.0, 400, 1.0),
    )
    return found


if __name__ == "__main__":
    report.publish("benchmarks/decisions.md", report.solved(cases()))
    key = jax.random.key(0)
    problem = game_put(dates=50)
    ax = jaxos.plot.region(key, problem, jaxos.fit(key, problem).policy)
    ax.set(ylabel="price", ylim=(55, 130))
    report.keep(ax.figure, "game.png")
