"""The values of the problems in `experiments/benchmarks/controls.py`, by recursions in NumPy."""

import itertools

import numpy as np
from controls import OFFERS, PRICES, WAGES
from scipy import special, stats


def gaussian_steps(points, mean, deviation):
    """The chance to go from each mean to each of the evenly spaced `points`."""
    density = np.exp(-(((points - mean[:, None]) / deviation) ** 2) / 2)
    return density / density.sum(axis=1, keepdims=True)


def lognormal_steps(points, shift, mean, deviation):
    """The weights of `points` in the mean of a broken line at `shift` plus a lognormal number."""
    mean = np.maximum(np.reshape(mean, (-1, 1)), 1e-9)
    strikes = points - np.reshape(shift, (-1, 1))
    d = np.log(mean / np.maximum(strikes, 1e-99)) / deviation + deviation / 2
    calls = mean * special.ndtr(d) - strikes * special.ndtr(d - deviation)
    passed = -np.diff(calls) / np.diff(points)  # The mean share of each cell.
    return -np.diff(passed, prepend=1, append=0)


def seats(stock=10, steps=50, worth=100.0, prices=PRICES):
    market = np.linspace(-0.8, 0.8, 161)
    chances = gaussian_steps(market, 0.9 * market, 0.05)
    prices = np.array(prices)[:, None, None]
    sells = special.ndtr((market - np.log(prices / worth)) / 0.3)
    value = np.zeros((stock + 1, len(market)))
    for _ in range(steps):
        value[1:] = ((value[1:] + sells * (prices + value[:-1] - value[1:])) @ chances.T).max(
            axis=0
        )
    return value[stock, 80]


def forest(steps=100):
    size = np.linspace(-8, 8, 1601)
    chances = gaussian_steps(size, size, 0.05**0.5)
    value = np.maximum(size - 1, 0)
    for _ in range(steps):
        onward = np.exp(-0.025) * chances @ value
        value = np.maximum(onward, size - 1 + onward[800])
    return value[900]


def annuity(fee=0.01291):
    """The account has the step 0.5 up to 400, and wider ones from there."""
    account = np.concatenate([np.arange(0, 400, 0.5), np.geomspace(400, 5000, 60)])
    amounts = np.arange(0, 101, 10)
    paid = amounts - 0.1 * np.maximum(amounts - 10, 0)
    growth = lognormal_steps(account, 0, account * np.exp(0.05 - fee), 0.2)
    value = np.maximum(account, paid[:, None])
    for _ in range(9):
        onward = np.exp(-0.05) * value @ growth.T
        value = np.full_like(value, -np.inf)
        for left, taken in itertools.combinations_with_replacement(range(10, -1, -1), 2):
            after = np.interp(account - amounts[taken], account, onward[left - taken])
            value[left] = np.maximum(value[left], paid[taken] + after)
    return np.exp(-0.05) * growth[200] @ value[10]


def separation(benefit=6.0):
    employed, searching = np.zeros(60), 0.0  # The second is before an offer is seen.
    for _ in range(1500):
        employed = 1 - 1 / WAGES + 0.98 * (0.8 * employed + 0.2 * searching)
        waiting = 1 - 1 / benefit + 0.98 * searching
        searching = OFFERS @ np.maximum(employed, waiting)
    return waiting


def reservoir(steps=24, inflow=0.7):
    level = np.linspace(0, 10, 401)
    x = np.linspace(-3, 3, 121)
    chances = gaussian_steps(x, 0.8 * x, 0.25)
    fills = lognormal_steps(level, level, inflow, 0.6)
    value = np.zeros((len(level), len(x)))
    for _ in range(steps):
        onward = fills @ value @ chances.T
        options = []
        for nodes in range(0, 81, 20):
            left = np.maximum(np.arange(len(level)) - nodes, 0)
            sold = (level - level[left]) * (0.8 + 0.02 * level)
            options.append(sold[:, None] * np.exp(x) + onward[left])
        value = np.max(options, axis=0)
    return value[200, 60]


def inventory(size=20, steps=30, rate=4.0):
    stock = np.arange(size + 1)
    demand = np.arange(60)
    chances = stats.poisson.pmf(demand, rate)
    left = np.maximum(stock[:, None] - demand, 0)
    order = stock - stock[:, None]
    ordering = np.where(order < 0, np.inf, 8.0 * (order > 0) + order)
    cost = np.zeros(size + 1)
    for _ in range(steps):
        stocked = (0.3 * left + 6 * (rate - (stock[:, None] - left)) + cost[left]) @ chances
        cost = (ordering + stocked).min(axis=1)
    return cost[0]


def machine(steps=None, worst=8):
    price = np.linspace(-2, 2, 401)
    chances = gaussian_steps(price, 0.7 * price, 0.2)
    wear = np.arange(worst + 1)
    wears = (0.2 + 0.05 * wear)[:, None]
    cost = np.zeros((worst + 1, len(price)))
    for _ in range(steps or 200):
        onward = 0.9 * cost @ chances.T
        worn = wears * onward[np.minimum(wear + 1, worst)] + (1 - wears) * onward
        cost = np.minimum(1 + 0.5 * wear[:, None] + worn, 8 * np.exp(price) + onward[0])
    return cost[0, 200]
