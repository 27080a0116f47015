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
    dt = years / steps

    def step(price, z, t, params):
        z = jax.random.normal(z) if keys else z
        return price * jnp.exp((rate - dividend - vol**2 / 2) * dt + vol * dt**0.5 * z)

    def reward(price, t, params):
        return jnp.exp(-rate * dt * t) * jnp.maximum(side * (price - strike), 0)

    noise, dates = (
        jaxos.Keys() if keys else jaxos.Normal(),
        range(0, steps + 1, every) if every > 1 else None,
    )
    return jaxos.Problem(
        lambda params: params["spot"], step, reward, steps, noise, {"spot": float(spot)}, dates
    )


def jumps(written="tree"):
    """Merton's put, with its jumps from a tree of noise, from keys, or from a comparison with a uniform number."""
    dt, drift = 0.01, 0.05 - 0.15**2 / 2 - 0.1 * np.expm1(-0.9 + 0.45**2 / 2)

    def step(price, noise, t, params):
        if written == "keys":
            a, b, c = jax.random.split(noise, 3)
            noise = {
                "z": jax.random.normal(a),
                "count": jax.random.poisson(b, 0.1 * dt),
                "size": jax.random.normal(c),
            }
        if written == "uniform":
            z, size = jax.scipy.special.ndtri(noise[:2])
            noise = {"z": z, "count": (noise[2] < 0.1 * dt).astype(float), "size": size}
        jump = -0.9 * noise["count"] + 0.45 * jnp.sqrt(noise["count"]) * noise["size"]
        return price * jnp.exp(drift * dt + 0.15 * dt**0.5 * noise["z"] + jump)

    tree = {"z": jaxos.Normal(), "count": jaxos.Poisson(0.1 * dt), "size": jaxos.Normal()}
    noise = {"tree": tree, "keys": jaxos.Keys(), "uniform": jaxos.Uniform(3)}[written]
    return jaxos.Problem(
        100.0, step, lambda s, t, p: jnp.exp(-0.05 * dt * t) * jnp.maximum(100 - s, 0), 25, noise
    )


def oracle(steps=20):
    def sample(key, path, t, params):
        later, moves = (
            jnp.arange(steps + 1) > t,
            0.04 / steps + 0.2 / steps**0.5 * jax.random.normal(key, (steps + 1,)),
        )
        return jnp.where(later, path[t] * jnp.exp(jnp.cumsum(later * moves)), path)

    def reward(path, t, params):
        return jnp.exp(-0.06 * t / steps) * jnp.maximum(40 - path[t], 0)

    return jaxos.from_paths(sample, reward, steps, init=36.0)


def hidden_factors():
    """A max call on 5 assets, each with its own Heston variance, in 48 Euler steps."""
    dt = 1 / 48

    def step(state, z, t, params):
        variance = jnp.maximum(state["variance"], 0)
        root, shock = jnp.sqrt(variance * dt), -0.5 * z[0] + 0.75**0.5 * z[1]
        return {
            "price": state["price"] * jnp.exp((0.05 - 0.1 - variance / 2) * dt + root * z[0]),
            "variance": state["variance"] + 2 * (0.04 - variance) * dt + 0.3 * root * shock,
        }

    def reward(state, t, params):
        return jnp.exp(-0.05 * dt * t) * jnp.maximum(state["price"].max() - 100, 0)

    start = {"price": np.full(5, 100.0), "variance": np.full(5, 0.04)}
    return jaxos.Problem(start, step, reward, 48, jaxos.Normal((2, 5)), stop_at=range(0, 49, 4))


def large_state(count=40, tenor=0.25):
    """A Bermudan payer swaption on 40 quarterly forward rates with three factors, in basis points."""
    ages = np.arange(count) / count
    loadings = np.stack(
        [np.ones(count), 0.5 * np.cos(np.pi * ages), 0.25 * np.cos(2 * np.pi * ages)], axis=1
    )
    loadings *= 0.2 / np.linalg.norm(loadings, axis=1, keepdims=True)

    def step(state, z, t, params):
        rates, alive = state["rates"], jnp.arange(count) >= t
        shares = alive * tenor * rates / (1 + tenor * rates)
        drift = (loadings * jnp.cumsum(shares[:, None] * loadings, axis=0)).sum(axis=1) - 0.02
        moved = rates * jnp.exp(alive * (drift * tenor + tenor**0.5 * loadings @ z))
        return {"rates": moved, "account": state["account"] * (1 + tenor * rates[t - 1])}

    def reward(state, t, params):
        alive = jnp.arange(count) >= t
        bonds = jnp.cumprod(1 / (1 + alive * tenor * state["rates"]))
        return (
            1e4
            * jnp.maximum((alive * bonds * tenor * (state["rates"] - 0.05)).sum(), 0)
            / state["account"]
        )

    start = {"rates": np.full(count, 0.05), "account": 1.0}
    return jaxos.Problem(
        start, step, reward, count - 1, jaxos.Normal(3), stop_at=range(4, count, 4)
    )


# For each kind: the problem, its right value, and the relative width to reach.
KINDS = {
    "252 dates": (lambda: option(steps=252), 4.48491, 0.001),
    "1,000 dates": (lambda: option(steps=1000), 4.48623, 0.001),
    "60 years, 240 dates": (
        lambda: option(1, 1, 0.04, 0.04, 0.2, 60, 240, side=1),
        0.247920,
        0.002,
    ),
    "5 stopping dates in 360 steps": (lambda: option(steps=360, every=72), 4.39068, 0.001),
    "out of the money": (
        lambda: option(292.75, 200, 0.016, 0.018, 0.2639, 316 / 365),
        1.54094,
        0.002,
    ),
    "rare reward": (lambda: option(100, 50, 0.03, steps=12), 0.00051091, 0.03),
    "heavy tail": (lambda: option(100, 100, 0.03, 0.06, 1, 10, 20, side=1), 66.4151, 0.004),
    "jumps": (jumps, 3.23602, 0.002),
    "jumps from keys": (lambda: jumps("keys"), 3.23602, 0.002),
    "normal numbers from keys": (lambda: option(keys=True), 4.47781, 0.002),
    "the paper's oracle": (oracle, 4.46478, 0.002),
    "hidden factors": (hidden_factors, None, 0.003),
    "large state": (large_state, None, 0.003),
}


def problem(kind):
    return KINDS[kind][0]()
