"""Decisions that move the state: how wide `solve` is on them, beside values from grids in NumPy.

Give names to run only those rows, as in `controls.py seats forest`.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import report
from scipy import stats

import jaxos

PRICES = [80.0, 100.0, 120.0, 150.0, 190.0]


def seats(stock=10, steps=50, factors=1):
    """Post a price, and a customer buys if their offer reaches it. Their market is persistent."""

    def step(s, price, z, t, p):
        market = 0.9 * s["market"] + 0.05 * z[1:]
        offer = p["worth"] * jnp.exp(market.sum() / factors**0.5 + 0.3 * z[0])
        sold = (offer >= price) & (s["stock"] > 0)
        return {"stock": s["stock"] - sold, "market": market, "offer": offer}

    def revenue(s, price, after, t, p):
        return price * (s["stock"] - after["stock"])

    return jaxos.Control(
        {"stock": stock, "market": jnp.zeros(factors), "offer": 100.0},
        step,
        revenue,
        steps,
        jaxos.Normal(1 + factors),
        {"worth": 100.0},
        actions=PRICES,
        grid={"stock": range(stock + 1)},
    )


def forest(low=-4.0, high=4.0, nodes=161, steps=100):
    """The example of impulse control in Ludkovski's mlOSP. A harvest pays the size less 1."""

    def step(s, cut, z, t, p):
        return {"size": jnp.where(cut, 0, s["size"]) + 0.05**0.5 * z}

    return jaxos.Control(
        {"size": 1.0},
        step,
        lambda s, cut, after, t, p: cut * (s["size"] - 1),
        steps,
        actions=[0, 1],
        grid={"size": np.linspace(low, high, nodes)},
        final=lambda s, p: jnp.maximum(s["size"] - 1, 0),
        discount=np.exp(-0.025),
    )


def annuity(fee=0.01291, top=300.0, nodes=121, heston=False):
    """The guaranteed withdrawals of Chen and Forsyth (2008). Date 0 is the purchase."""

    def paid(amount):
        return amount - 0.1 * jnp.maximum(amount - 10, 0)

    def step(s, amount, z, t, p):
        variance, shock = 0.04, z
        after = {"guarantee": s["guarantee"] - amount}
        if heston:  # One Euler step a year, so this is a model of its own.
            variance, shock = s["variance"], -0.7 * z[1] + 0.51**0.5 * z[0]
            drifted = variance + 0.7 * (0.04 - variance) + 0.1 * jnp.sqrt(variance) * z[1]
            after["variance"] = jnp.maximum(drifted, 1e-4)
        growth = jnp.exp(0.05 - p["fee"] - variance / 2 + jnp.sqrt(variance) * shock)
        return after | {"account": jnp.maximum(s["account"] - amount, 0) * growth}

    return jaxos.Control(
        {"account": 100.0, "guarantee": 100} | ({"variance": 0.04} if heston else {}),
        step,
        lambda s, amount, after, t, p: paid(amount),
        10,
        jaxos.Normal(2) if heston else jaxos.Normal(),
        {"fee": fee},
        actions=range(0, 101, 10),
        grid={"account": np.linspace(0, top, nodes), "guarantee": range(0, 101, 10)},
        allowed=lambda s, amount, t, p: amount <= jnp.where(t > 0, s["guarantee"], 0),
        final=lambda s, p: jnp.maximum(s["account"], paid(s["guarantee"])),
        discount=np.exp(-0.05),
        ranges={"fee": (0, 0.1)},
    )


WAGES = np.linspace(10, 20, 60)
OFFERS = stats.betabinom(59, 600, 400).pmf(np.arange(60))


def separation():
    """QuantEcon's job search, in which a job can be lost. A wage of -1 is no offer."""

    def works(s, accept):
        return s["employed"] | ((accept == 1) & (s["wage"] >= 0))

    def step(s, accept, noise, t, p):
        keeps = works(s, accept) & (noise["lost"] == 0)
        return {"wage": jnp.where(keeps, s["wage"], noise["offer"]), "employed": keeps}

    def utility(s, accept, after, t, p):
        return 1 - 1 / jnp.where(works(s, accept), jnp.asarray(WAGES)[s["wage"]], p["benefit"])

    return jaxos.Control(
        {"wage": -1, "employed": False},
        step,
        utility,
        None,
        {"offer": jaxos.Choice(OFFERS), "lost": jaxos.Choice([0.8, 0.2])},
        {"benefit": 6.0},
        actions=[0, 1],
        grid={"wage": range(-1, 60), "employed": [False, True]},
        discount=0.98,
    )


def reservoir(nodes=41, steps=24):
    """Water is sold at a random price, and more flows in. What does not fit spills."""

    def released(s, wanted):
        return jnp.minimum(wanted, s["level"])

    def step(s, wanted, z, t, p):
        inflow = p["inflow"] * jnp.exp(0.6 * z[1] - 0.18)
        level = jnp.minimum(s["level"] - released(s, wanted) + inflow, 10)
        return {"level": level, "x": 0.8 * s["x"] + 0.25 * z[0]}

    def revenue(s, wanted, after, t, p):
        return jnp.exp(s["x"]) * released(s, wanted) * (0.8 + 0.02 * s["level"])

    return jaxos.Control(
        {"level": 5.0, "x": 0.0},
        step,
        revenue,
        steps,
        jaxos.Normal(2),
        {"inflow": 0.7},
        actions=[0.0, 0.5, 1.0, 1.5, 2.0],
        grid={"level": np.linspace(0, 10, nodes)},
    )


def inventory(size=20, steps=30, rate=4.0):
    """Order now, at a fixed and a unit cost. Poisson demand that finds no stock is lost."""

    def step(s, order, demand, t, p):
        return {"stock": jnp.maximum(s["stock"] + order - demand, 0)}

    def cost(s, order, after, t, p):
        sold = s["stock"] + order - after["stock"]
        return 8.0 * (order > 0) + order + 0.3 * after["stock"] + 6 * (rate - sold)

    return jaxos.Control(
        {"stock": 0},
        step,
        cost,
        steps,
        jaxos.Poisson(rate),
        minimize=True,
        actions=range(size + 1),
        grid={"stock": range(size + 1)},
        allowed=lambda s, order, t, p: s["stock"] + order <= size,
    )


def machine(steps=None, worst=8):
    """A machine wears at random, faster the more worn it is. A new one has a random price."""

    def chances(s, replace, p):
        wears = jnp.where(replace, 0, 0.2 + 0.05 * s["wear"])
        return jnp.array([1 - wears, wears])

    def step(s, replace, noise, t, p):
        wear = jnp.where(replace, 0, jnp.minimum(s["wear"] + noise["wears"], worst))
        return {"wear": wear, "price": 0.7 * s["price"] + 0.2 * noise["z"]}

    def cost(s, replace, after, t, p):
        return jnp.where(replace, p["new"] * jnp.exp(s["price"]), 1 + 0.5 * s["wear"])

    return jaxos.Control(
        {"wear": 0, "price": 0.0},
        step,
        cost,
        steps,
        {"wears": jaxos.Choice(chances), "z": jaxos.Normal()},
        {"new": 8.0},
        minimize=True,
        actions=[False, True],
        grid={"wear": range(worst + 1)},
        discount=0.9,
    )


# The values are from `tests/control_grids.py`. The annuity with Heston's variance has none.
ROWS = {
    "seats": (seats, 1231.315),
    "seats-10-factors": (lambda: seats(factors=10), 1231.315),
    "forest": (forest, 0.41771),
    "annuity": (annuity, 100.003),
    "annuity-heston": (lambda: annuity(heston=True), None),
    "separation": (separation, 46.76565),
    "reservoir": (reservoir, 23.4147),
    "inventory": (inventory, 266.433),
    "machine": (machine, 15.9638),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=f"of {', '.join(ROWS)}")
    rows = []
    for name in parser.parse_args().names or ROWS:
        make, right = ROWS[name]
        solution = jaxos.solve(jax.random.key(0), make())
        low, high = solution.interval
        cells = [f"[{low:.6g}, {high:.6g}]", f"{(high - low) / abs(solution.value):.2%}"]
        rows.append([name, str(right or ""), *cells, f"{solution.seconds:.0f}"])
    print(report.table(["problem", "by a grid", "interval", "width", "seconds"], rows))


if __name__ == "__main__":
    main()
