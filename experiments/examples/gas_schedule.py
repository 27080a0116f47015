"""What the rule of a gas store does: monthly volumes, inventory, profit and the deltas to hedge.

A year of days on a monthly forward curve, with spot, long-term and seasonal factors. Each day the
store may inject one unit or withdraw one, or two while it is over a third full. The numbers are
illustrative. It needs the `pandas` and `plot` extras.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxos

CURVE = [28, 27.5, 27.3, 27.6, 28, 29, 31, 33, 34.5, 35, 34.5, 32]  # From April.


def gas_store(units=60, days=365):
    dates = np.arange(days)
    month = jnp.asarray(dates * 12 // days)
    season = -0.5 * np.cos(2 * np.pi * (dates / days - 105 / 365))
    persistence = np.exp(-12 / days)
    shocks = np.array([0.9, 0.2, 0.15]) / days**0.5
    variance = shocks[0] ** 2 * (1 - persistence ** (2 * dates)) / (1 - persistence**2)
    variance += dates * (shocks[1] ** 2 + season**2 * shocks[2] ** 2)

    def step(factors, z, t, params):
        return jnp.array([persistence, 1, 1]) * factors + shocks * z

    def reward(factors, held, kept, t, params):
        spot, long_term, seasonal = factors
        shock = spot + long_term + jnp.asarray(season)[t] * seasonal
        price = params["curve"][month[t]] * jnp.exp(shock - jnp.asarray(variance)[t] / 2)
        sold = held - kept
        return jnp.exp(-0.03 * t / days) * (sold * price - 0.15 * jnp.abs(sold))

    levels = range(units + 1)
    moves = [(a, b) for a in levels for b in levels if -(2 if a > units // 3 else 1) <= b - a <= 1]
    params = {"curve": jnp.array(CURVE)}
    return jaxos.Switching(
        jnp.zeros(3), step, reward, days - 1, jaxos.Normal(3), params, moves=moves, end=[0]
    )


def main(units=60, days=365, paths=4000):
    key, store = jax.random.key(0), gas_store(units, days)
    solution = jaxos.solve(key, store, rtol=0.005)
    table = jaxos.simulate(key, store, policy=solution.policy, paths=paths).to_pandas()
    slopes = jaxos.greeks(key, store, first=["curve"], fit=solution.fit).to_pandas()

    # The decision is the inventory after that day's trade.
    table["month"] = table.date * 12 // days
    change = table.decision - table.groupby("path").decision.shift(fill_value=0)
    table["injected"], table["withdrawn"] = change.clip(lower=0), (-change).clip(lower=0)
    monthly = table.groupby("month")[["injected", "withdrawn", "cash"]].sum().astype(float) / paths
    monthly[["delta", "delta_stderr"]] = slopes.query("order == 1")[["mean", "stderr"]].to_numpy()
    fan = table.groupby("date").decision.quantile([0.05, 0.25, 0.5, 0.75, 0.95]).unstack()
    profit = table.groupby("path").cash.sum()

    print(solution, monthly.round(2), fan.iloc[:: days // 12], sep="\n\n")
    print(
        f"\nProfit with no hedge: mean {profit.mean():.0f}, 5% quantile {profit.quantile(0.05):.0f}"
    )
    draw(monthly, fan, profit).savefig("gas_schedule.png")
    return solution, monthly, fan, profit


def draw(monthly, fan, profit):
    figure, axes = plt.subplots(2, 2, figsize=(10, 6.5), layout="constrained")
    volumes, inventory, profits, deltas = axes.flat

    monthly[["injected", "withdrawn"]].plot.bar(ax=volumes, rot=0, title="Mean volumes")
    volumes.set(ylabel="units")

    inventory.fill_between(fan.index, fan[0.05], fan[0.95], alpha=0.2, label="5% to 95%")
    inventory.fill_between(
        fan.index, fan[0.25], fan[0.75], alpha=0.4, color="C0", label="quartiles"
    )
    inventory.plot(fan[0.5], label="median")
    inventory.set(title="Inventory", xlabel="day", ylabel="units")
    inventory.legend(loc="lower center")

    profits.hist(profit, bins=60)
    profits.axvline(profit.quantile(0.05), color="C3", label="5% quantile")
    profits.set(title="Profit with no hedge", xlabel="discounted profit", ylabel="paths")
    profits.legend()

    monthly.delta.plot.bar(ax=deltas, rot=0, yerr=2 * monthly.delta_stderr, title="Deltas")
    deltas.set(ylabel="d value / d forward price")
    return figure


if __name__ == "__main__":
    main()
