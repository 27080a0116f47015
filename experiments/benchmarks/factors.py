"""Everyday problems, written as a user would write them. Most have two or three factors.

To solve one: `jaxos solve factors.py:heston`.
"""

import jax.numpy as jnp
import numpy as np

import jaxos

RATE = 0.05


def correlated(z, correlation):
    return correlation * z[0] + (1 - correlation**2) ** 0.5 * z[1]


def lognormal_step(vols, yields, dt, correlation=0.0):
    vols = np.array(vols)
    drift = (RATE - np.array(yields) - vols**2 / 2) * dt

    def step(prices, z, t, params):
        shocks = jnp.stack([z[0], correlated(z, correlation)])
        return prices * jnp.exp(drift + vols * dt**0.5 * shocks)

    return step


def spread(prices, t, params):
    return jnp.maximum(prices[0] - prices[1], 0)


def put_on_first(state, t, params):
    return jnp.maximum(100 - state[0], 0)


def exchange(dates=100):
    dt = 2 / dates
    step = lognormal_step([0.3, 0.2], [0.08, 0.02], dt, correlation=0.4)
    return jaxos.Problem(
        np.array([100.0, 95.0]), step, spread, dates, jaxos.Normal(2), discount=np.exp(-RATE * dt)
    )


def heston_step(price, variance, rate, z, dt):
    deviation = jnp.sqrt(variance * dt)
    price *= jnp.exp((rate - variance / 2) * dt + deviation * z[0])
    variance += 2 * (0.05 - variance) * dt + 0.4 * deviation * correlated(z, -0.6)
    return price, jnp.maximum(variance, 0)


def heston(dates=252):
    return jaxos.Problem(
        init=(100.0, 0.05),
        step=lambda state, z, t, params: heston_step(*state, 0.04, z, 1 / dates),
        reward=put_on_first,
        steps=dates,
        noise=jaxos.Normal(2),
        discount=np.exp(-0.04 / dates),
    )


def garch():
    def step(state, z, t, params):
        price, variance = state
        price *= jnp.exp(RATE / 365 - variance / 2 + jnp.sqrt(variance) * z)
        return price, 1e-5 + variance * (0.8 + 0.1 * (z - 0.5) ** 2)

    return jaxos.Problem((100.0, 1.3e-4), step, put_on_first, 90, discount=np.exp(-RATE / 365))


def regimes(dates=50):
    dt = 1 / dates
    vols = jnp.array([0.15, 0.25, 0.5])
    chances = jnp.asarray(1 / 3 + (np.eye(3) - 1 / 3) * np.exp(-3 * dt))

    def step(state, noise, t, params):
        price, regime = state
        z, next_regime = noise
        vol = vols[regime]
        return price * jnp.exp((RATE - vol**2 / 2) * dt + vol * dt**0.5 * z), next_regime

    noise = (jaxos.Normal(), jaxos.Choice(lambda state, params: chances[state[1]]))
    return jaxos.Problem((100.0, 0), step, put_on_first, dates, noise, discount=np.exp(-RATE * dt))


def investment(dt=0.25):
    step = lognormal_step([0.25, 0.15], [0.06, 0.04], dt)
    return jaxos.Problem(
        np.ones(2), step, spread, None, jaxos.Normal(2), discount=np.exp(-RATE * dt)
    )


def asian(dates=50):
    dt = 1 / dates

    def step(state, z, t, params):
        price, average = state
        price *= jnp.exp((RATE - 0.3**2 / 2) * dt + 0.3 * dt**0.5 * z)
        return price, average + (price - average) / (t + 1)

    def reward(state, t, params):
        return jnp.maximum(state[1] - 100, 0)

    return jaxos.Problem((100.0, 100.0), step, reward, dates, discount=np.exp(-RATE * dt))


def convenience_yield(dates=36):
    dt = 1 / 12

    def step(state, z, t, params):
        price, carry = state
        price *= jnp.exp((RATE - carry - 0.35**2 / 2) * dt + 0.35 * dt**0.5 * z[0])
        return price, carry + 1.5 * (0.06 - carry) * dt + 0.4 * dt**0.5 * correlated(z, 0.75)

    def reward(state, t, params):
        return jnp.maximum(state[0] - 60, 0)

    return jaxos.Problem(
        (60.0, 0.05), step, reward, dates, jaxos.Normal(2), discount=np.exp(-RATE * dt)
    )


def store():
    def trade(factors, held, kept, t, params):
        return (held - kept) * 20 * jnp.exp(factors.sum()) - 0.2 * jnp.abs(held - kept)

    return jaxos.Switching(
        init=np.zeros(2),
        step=lambda factors, z, t, p: np.array([0.7, 0.99]) * factors + np.array([0.1, 0.03]) * z,
        reward=trade,
        steps=30,
        noise=jaxos.Normal(2),
        moves=[(a, b) for a in range(5) for b in range(5) if abs(a - b) <= 1],
        end=[0],
    )


def scrap_or_operate():
    def step(state, z, t, params):
        revenue, cost = state
        return 0.9 * revenue + 0.3 * z[0], 0.97 * cost + 0.1 * z[1]

    return jaxos.Problem(
        init=(0.0, 0.0),
        step=step,
        reward=lambda state, t, params: 3.0,
        running=lambda state, t, params: 0.2 + state[0] - state[1],
        steps=None,
        noise=jaxos.Normal(2),
        discount=0.95,
    )


def heston_with_a_random_rate(dates=24):
    """The rate is its value at the start of a step, and the put is written on the forward."""
    dt = 1 / dates

    def step(state, z, t, params):
        price, variance, rate = state
        price, variance = heston_step(price, variance, rate, z, dt)
        return price, variance, rate + 0.5 * (0.04 - rate) * dt + 0.02 * dt**0.5 * z[2]

    return jaxos.Problem(
        (100.0, 0.05, 0.04), step, put_on_first, dates, jaxos.Normal(3), discount=np.exp(-0.04 * dt)
    )


def basket(dates=20):
    dt = 1 / dates
    vols = np.array([0.2, 0.3, 0.4])
    return jaxos.Problem(
        init=np.full(3, 100.0),
        step=lambda prices, z, t, p: (
            prices * jnp.exp((RATE - vols**2 / 2) * dt + vols * dt**0.5 * z)
        ),
        reward=lambda prices, t, p: jnp.maximum(100 - prices.mean(), 0),
        steps=dates,
        noise=jaxos.Normal(3),
        discount=np.exp(-RATE * dt),
    )


def alarm():
    """Shiryaev's problem, on the posterior chance that a change has come."""
    shift = 0.75

    def step(posterior, noise, t, params):
        u, z = noise
        prior = posterior + (1 - posterior) * 0.02
        reading = z + jnp.where(u < prior, shift, 0)
        changed = prior * jnp.exp(shift * reading - shift**2 / 2)
        return changed / (changed + (1 - prior))

    return jaxos.Problem(
        init=0.0,
        step=step,
        reward=lambda posterior, t, params: 1 - posterior,
        running=lambda posterior, t, params: 0.03 * posterior,
        steps=150,
        noise=(jaxos.Uniform(), jaxos.Normal()),
        minimize=True,
    )


def strangle(dates=12):
    dt = 1 / dates
    return jaxos.Problem(
        init=100.0,
        step=lambda price, z, t, p: price * jnp.exp(-(0.2**2) / 2 * dt + 0.2 * dt**0.5 * z),
        reward=lambda price, t, p: jnp.maximum(55 - price, 0) + jnp.maximum(price - 190, 0),
        steps=dates,
        discount=np.exp(-RATE * dt),
    )


def far_max_call():
    return jaxos.models.max_call(dim=2, strike=250)


def geometric_mean(assets=7, dates=50):
    dt = 1 / dates
    vols = np.linspace(0.15, 0.45, assets)
    root = np.linalg.cholesky(0.3 + 0.7 * np.eye(assets))

    def step(prices, z, t, params):
        return prices * jnp.exp((RATE - vols**2 / 2) * dt + vols * dt**0.5 * (root @ z))

    def reward(prices, t, params):
        return jnp.maximum(100 - jnp.exp(jnp.log(prices).mean()), 0)

    start = np.full(assets, 100.0)
    return jaxos.Problem(
        start, step, reward, dates, jaxos.Normal(assets), discount=np.exp(-RATE * dt)
    )


# Each name has its problem, and its value where that is known from a problem in one dimension.
CASES = {
    "exchange option, 100 dates": (exchange, 13.30258),
    "Heston put, 252 dates": (heston, None),
    "GARCH put, 90 dates": (garch, None),
    "put with three regimes, 50 dates": (regimes, 8.58174),
    "investment in two factors, no last date": (investment, 0.257196),
    "Asian call, 50 dates": (asian, None),
    "call with a random convenience yield, 36 dates": (convenience_yield, None),
    "store with two factors, 5 levels, 30 dates": (store, None),
    "scrap or operate, no last date": (scrap_or_operate, None),
    "Heston put with a random drift, 24 dates": (heston_with_a_random_rate, None),
    "put on the mean of 3 assets, 20 dates": (basket, None),
    "Shiryaev's alarm, 150 steps": (alarm, 0.403927),
    "strangle at 55 and 190, 12 dates": (strangle, 0.0102578),
    "max call on 2 assets at strike 250": (far_max_call, None),
    "put on the geometric mean of 7 assets, 50 dates": (geometric_mean, 6.72355),
}
