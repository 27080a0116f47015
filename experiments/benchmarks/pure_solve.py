"""How close `optimum` and its derivatives come at the default sizes, and what a gradient costs.

The right values are from the grids of the tests. `python pure_solve.py cost` runs only that part.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import report

import jaxos
from jaxos import models

sys.path.insert(0, str(report.ROOT / "tests"))

import grids
import known

KEY = jax.random.key(0)
VOLS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6)
UNITS = 250  # Of the network for a local volatility, which has 4 weights for each.


def slopes(function, at, share=0.005):
    """Central differences in each entry of `at`."""
    at = np.array(at, float)
    steps = np.diag(share * at)
    return [(function(*(at + step)) - function(*(at - step))) / (2 * step.sum()) for step in steps]


def price_of(make, **options):
    return lambda at: jaxos.optimum(KEY, make(*at), **options).value


def row(name, found, right):
    return report.shown(
        [name, f"{found:.5g}", f"{right:.5g}", f"{100 * (found / right - 1):+.2f}%"]
    )


def put(spot, vol):
    return models.put(spot=spot, vol=vol)


def put_on_a_grid(spot, vol):
    return known.put_value(spot=spot, vol=vol, dates=50)


def put_rows():
    points = jnp.array([[40.0, vol] for vol in VOLS])
    found = np.array(jax.jit(jax.vmap(jax.grad(price_of(put))))(points))
    right = np.array([slopes(put_on_a_grid, [40, vol]) for vol in VOLS])
    rows = []
    for column, name in enumerate(("delta", "vega")):
        worst = np.abs(found / right - 1)[:, column].argmax()
        label = f"put, 50 dates: {name}, the worst of vols 0.1 to 0.6"
        rows.append(row(label, found[worst, column], right[worst, column]))
    hessian = jax.jit(jax.hessian(price_of(put)))(points[1])
    rows.append(row("the same at vol 0.2: gamma", hessian[0, 0], 0.0597))
    rows.append(row("its second derivative in vol", hessian[1, 1], 5.46))
    return rows


def rows_for(name, make, exact, at, **options):
    """The value, and the derivative in each entry of the dict `at`."""
    point = list(at.values())
    value, gradient = jax.jit(jax.value_and_grad(price_of(make, **options)))(jnp.array(point))
    rows = [row(name, value, exact(*point))]
    for entry, found, right in zip(at, gradient, slopes(exact, point), strict=True):
        rows.append(row(f"its derivative in {entry}", found, right))
    return rows


def max_call_rows():
    """The value is the middle of the published interval, and the slope a difference of values."""
    both = jax.jit(jax.value_and_grad(price_of(lambda spot: models.max_call(5, spot))))
    (down, _), (value, slope), (up, _) = (both(jnp.array([spot])) for spot in (99.0, 100.0, 101.0))
    return [
        row("max call, 5 assets", value, 26.156),
        row("its derivative in the spot", slope[0], (up - down) / 2),
    ]


def exchange(spot, vol):
    """The first asset for the second, in 2 years and 12 dates. The two are independent."""

    def step(prices, z, t, params):
        vols = jnp.stack([params, 0.2])
        drift = 0.05 - jnp.array([0.08, 0.02]) - vols**2 / 2
        return prices * jnp.exp(drift / 6 + vols * z / 6**0.5)

    def reward(prices, t, params):
        return jnp.exp(-0.05 * t / 6) * jnp.maximum(prices[0] - prices[1], 0)

    return jaxos.Problem(jnp.stack([spot, 95.0]), step, reward, 12, jaxos.Normal(2), params=vol)


def exchange_on_a_grid(spot, vol):
    """In units of the second asset it is a call."""
    times = np.arange(1, 13) / 6
    return 95 * known.on_a_grid(
        lambda ratio: np.maximum(ratio - 1, 0), spot / 95, 0.02, np.hypot(vol, 0.2), times, 0.08
    )


def reverting_step(x, z, t, params):
    return 0.8 * x + params["vol"] * z


def call_reward(x, t, params):
    return jnp.maximum(jnp.exp(x) - params["strike"], 0)


def swing(strike, vol):
    """Three rights in 20 dates, on a log price that reverts to 0."""
    one = jaxos.Problem(0.0, reverting_step, call_reward, 20, params={"strike": strike, "vol": vol})
    return jaxos.multiple(one, 3)


def swing_on_a_grid(strike, vol):
    grid = grids.reverting(0, 0.8, vol)
    return grids.swing(grid, lambda x: np.maximum(np.exp(x) - strike, 0), 3, 20)


def perpetual(spot, vol, rate):
    return models.perpetual_put(spot=spot, vol=vol, rate=rate, per_year=4)


def perpetual_on_a_grid(spot, vol, rate):
    """With a last date 200 years away."""
    times = np.arange(1, 801) / 4
    return known.on_a_grid(lambda s: np.maximum(100 - s, 0), spot, rate, vol, times, cell=1e-3)


def accuracy():
    rows = put_rows() + max_call_rows()
    at = {"a spot": 100.0, "a vol": 0.3}
    rows += rows_for("exchange of two assets, 12 dates", exchange, exchange_on_a_grid, at)
    at = {"the strike": 1.0, "the vol": 0.2}
    rows += rows_for("swing, 3 rights in 20 dates", swing, swing_on_a_grid, at)
    at = {"the spot": 100.0, "the vol": 0.3, "the rate": 0.05}
    name = "perpetual put, quarterly"
    rows += rows_for(name, perpetual, perpetual_on_a_grid, at, max_discount=0.988)
    return report.table(["", "`optimum`", "right", "error"], rows)


def local_vol_step(price, z, t, weights):
    by_price, by_date, biases, outputs = weights
    hidden = jnp.tanh(by_price * jnp.log(price / 40) + by_date * t / 50 + biases)
    vol = 0.2 * jnp.exp(outputs @ hidden / UNITS)
    return price * jnp.exp((0.06 - vol**2 / 2) / 50 + vol * z / 50**0.5)


def local_vol_reward(price, t, weights):
    return jnp.exp(-0.06 * t / 50) * jnp.maximum(40 - price, 0)


def local_vol_put(weights):
    return jaxos.Problem(40.0, local_vol_step, local_vol_reward, 50, params=weights)


def measured(function, argument):
    """The seconds for one call, and the megabytes that XLA sets aside for it."""
    program = jax.jit(function).lower(argument).compile()
    seconds = report.warmed(lambda: jax.block_until_ready(program(argument)), repeats=2).seconds
    return seconds, program.memory_analysis().temp_size_in_bytes / 1e6


def cost():
    weights = jax.random.normal(KEY, (4, UNITS))
    cases = {
        "put, 50 dates, in spot and vol": (price_of(put), jnp.array([40.0, 0.2])),
        "the same with a local volatility, in 1,000 weights": (
            lambda weights: jaxos.optimum(KEY, local_vol_put(weights)).value,
            weights,
        ),
        "that with `paths=8192`": (
            lambda weights: jaxos.optimum(KEY, local_vol_put(weights), paths=8192).value,
            weights,
        ),
    }
    rows = []
    for name, (price, at) in cases.items():
        alone, alone_megabytes = measured(price, at)
        both, both_megabytes = measured(jax.value_and_grad(price), at)
        cells = [
            f"{alone:.2f} s, {alone_megabytes:.1f} MB",
            f"{both:.2f} s, {both_megabytes:.1f} MB",
        ]
        rows.append(report.shown([name, *cells, f"{both / alone:.1f}"]))
    return report.table(["", "value", "value and gradient", "ratio of times"], rows)


if __name__ == "__main__":
    parts = {"accuracy": accuracy, "cost": cost}
    for name in [name for name in parts if name in sys.argv] or parts:
        report.publish("benchmarks/derivatives.md", parts[name](), part=f" {name}")
