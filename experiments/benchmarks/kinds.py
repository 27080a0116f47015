"""Ordinary problems, each written as a new user would write it: no features and no options."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxos


def option(
    spot=36.0,
    strike=40,
    rate=0.06,
    dividend=0,
    vol=0.2,
    years=1,
    steps=50,
    side=-1,
    every=1,
    keys=False,
):
    """A put, or with `side=1` a call, that can be exercised on `every`-th date.

    With `keys`, the step draws its own normal number.
    """
    dt = years / steps

    def step(price, z, t, params):
        z = jax.random.normal(z) if keys else z
        return price * jnp.exp((rate - dividend - vol**2 / 2) * dt + vol * dt**0.5 * z)

    def reward(price, t, params):
        return jnp.exp(-rate * dt * t) * jnp.maximum(side * (price - strike), 0)

    return jaxos.Problem(
        init=lambda params: params["spot"],
        step=step,
        reward=reward,
        steps=steps,
        noise=jaxos.Keys() if keys else jaxos.Normal(),
        params={"spot": float(spot)},
        stop_at=range(0, steps + 1, every) if every > 1 else None,
    )


def jumps(written="tree"):
    """Merton's put, with its noise `written` as a `"tree"`, as `"keys"` or as `"uniform"`."""
    dt = 0.01
    rate = 0.05
    vol = 0.15
    jumps_per_year = 0.1
    jump_mean = -0.9
    jump_vol = 0.45
    mean_count = jumps_per_year * dt
    drift = rate - vol**2 / 2 - jumps_per_year * np.expm1(jump_mean + jump_vol**2 / 2)

    def from_key(key):
        z_key, count_key, size_key = jax.random.split(key, 3)
        return {
            "z": jax.random.normal(z_key),
            "count": jax.random.poisson(count_key, mean_count),
            "size": jax.random.normal(size_key),
        }

    def from_uniform(u):
        z, size = jax.scipy.special.ndtri(u[:2])
        return {"z": z, "count": (u[2] < mean_count).astype(float), "size": size}

    tree = {"z": jaxos.Normal(), "count": jaxos.Poisson(mean_count), "size": jaxos.Normal()}
    noise, as_tree = {
        "tree": (tree, dict),
        "keys": (jaxos.Keys(), from_key),
        "uniform": (jaxos.Uniform(3), from_uniform),
    }[written]

    def step(price, noise, t, params):
        draws = as_tree(noise)
        jump = jump_mean * draws["count"] + jump_vol * jnp.sqrt(draws["count"]) * draws["size"]
        return price * jnp.exp(drift * dt + vol * dt**0.5 * draws["z"] + jump)

    def reward(price, t, params):
        return jnp.exp(-rate * dt * t) * jnp.maximum(100 - price, 0)

    return jaxos.Problem(init=100.0, step=step, reward=reward, steps=25, noise=noise)


def oracle(steps=20):
    """The default put, from a sampler of whole paths."""

    def sample(key, path, t, params):
        later = jnp.arange(steps + 1) > t
        moves = 0.04 / steps + 0.2 / steps**0.5 * jax.random.normal(key, (steps + 1,))
        return jnp.where(later, path[t] * jnp.exp(jnp.cumsum(later * moves)), path)

    def reward(path, t, params):
        return jnp.exp(-0.06 * t / steps) * jnp.maximum(40 - path[t], 0)

    return jaxos.from_paths(sample, reward, steps, init=36.0)


def hidden_factors():
    """A max call on 5 assets, each with its own Heston variance, in 48 Euler steps."""
    dt = 1 / 48

    def step(state, z, t, params):
        variance = jnp.maximum(state["variance"], 0)
        root = jnp.sqrt(variance * dt)
        shock = -0.5 * z[0] + 0.75**0.5 * z[1]
        return {
            "price": state["price"] * jnp.exp((0.05 - 0.1 - variance / 2) * dt + root * z[0]),
            "variance": state["variance"] + 2 * (0.04 - variance) * dt + 0.3 * root * shock,
        }

    def reward(state, t, params):
        return jnp.exp(-0.05 * dt * t) * jnp.maximum(state["price"].max() - 100, 0)

    start = {"price": np.full(5, 100.0), "variance": np.full(5, 0.04)}
    return jaxos.Problem(start, step, reward, 48, jaxos.Normal((2, 5)), stop_at=range(0, 49, 4))


def large_state(count=40, tenor=0.25):
    """A Bermudan payer swaption on 40 quarterly forwards with three factors, in basis points."""
    ages = np.arange(count) / count
    loadings = np.stack(
        [np.ones(count), 0.5 * np.cos(np.pi * ages), 0.25 * np.cos(2 * np.pi * ages)], axis=1
    )
    loadings *= 0.2 / np.linalg.norm(loadings, axis=1, keepdims=True)

    def step(state, z, t, params):
        rates = state["rates"]
        alive = jnp.arange(count) >= t
        shares = alive * tenor * rates / (1 + tenor * rates)
        drift = (loadings * jnp.cumsum(shares[:, None] * loadings, axis=0)).sum(axis=1) - 0.02
        moved = rates * jnp.exp(alive * (drift * tenor + tenor**0.5 * loadings @ z))
        return {"rates": moved, "account": state["account"] * (1 + tenor * rates[t - 1])}

    def reward(state, t, params):
        alive = jnp.arange(count) >= t
        bonds = jnp.cumprod(1 / (1 + alive * tenor * state["rates"]))
        swap = (alive * bonds * tenor * (state["rates"] - 0.05)).sum()
        return 1e4 * jnp.maximum(swap, 0) / state["account"]

    start = {"rates": np.full(count, 0.05), "account": 1.0}
    return jaxos.Problem(
        start, step, reward, count - 1, jaxos.Normal(3), stop_at=range(4, count, 4)
    )


def long_call():
    return option(spot=1, strike=1, rate=0.04, dividend=0.04, years=60, steps=240, side=1)


def put_out_of_the_money():
    return option(spot=292.75, strike=200, rate=0.016, dividend=0.018, vol=0.2639, years=316 / 365)


def rarely_paying_put(steps=12):
    return option(spot=100, strike=50, rate=0.03, steps=steps)


def heavy_tailed_call():
    return option(spot=100, strike=100, rate=0.03, dividend=0.06, vol=1, years=10, steps=20, side=1)


# Each name has its problem, and its value from a grid where that is known.
CASES = {
    "252 dates": (lambda: option(steps=252), 4.48491),
    "1,000 dates": (lambda: option(steps=1000), 4.48623),
    "60 years, 240 dates": (long_call, 0.247920),
    "5 stopping dates in 360 steps": (lambda: option(steps=360, every=72), 4.39068),
    "out of the money": (put_out_of_the_money, 1.54094),
    "rare reward": (rarely_paying_put, 0.00051091),
    "heavy tail": (heavy_tailed_call, 66.4151),
    "jumps": (jumps, 3.23602),
    "jumps from keys": (lambda: jumps("keys"), 3.23602),
    "normal numbers from keys": (lambda: option(keys=True), 4.47781),
    "the paper's oracle": (oracle, 4.46478),
    "hidden factors": (hidden_factors, None),
    "large state": (large_state, None),
}


def problem(kind):
    """For the command: `jaxos solve kinds.py:problem --kind jumps`."""
    make, _ = CASES[kind]
    return make()
