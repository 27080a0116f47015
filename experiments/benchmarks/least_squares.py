"""A careful Longstaff-Schwartz for the 5-asset max call, in NumPy alone: the peer to beat.

It uses float32, antithetic paths, batches that fit the cache, and a thread for each core. The basis
is a cubic in the two largest prices, with the third largest and the mean. With `--upper` it also
gives the dual bound of Andersen and Broadie (Management Science 50, 2004).
"""

import argparse
import functools
import json
import math
import os
from concurrent.futures import ThreadPoolExecutor

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # The threads here take the cores already.

import numpy as np

ASSETS = 5
DATES = 9
STEP = 3 / DATES
RATE = 0.05
DIVIDEND = 0.1
VOL = 0.2
STRIKE = 100  # It is the spot too. Prices are in units of it.

DRIFT = math.exp((RATE - DIVIDEND - VOL**2 / 2) * STEP)
DEVIATION = VOL * math.sqrt(STEP)
DISCOUNTS = [math.exp(-RATE * STEP * t) for t in range(DATES + 1)]

TRAINING_PATHS = 400_000
BATCH = 2**15
NORMAL_QUANTILE = 1.96
OUTER_PATHS = 1024
INNER_PATHS = 2048


def generator(*stream):
    return np.random.Generator(np.random.SFC64(stream))


def advance(prices, rng):
    """One step, in place. The second half of the paths is antithetic to the first."""
    half = prices.shape[1] // 2
    growth = rng.standard_normal((ASSETS, half), dtype=np.float32)
    growth *= DEVIATION
    np.exp(growth, out=growth)
    prices[:, :half] *= growth
    prices[:, half:] /= growth
    prices *= DRIFT


def summary(prices):
    """The three largest prices and the mean, each less the strike."""
    first = np.maximum(prices[0], prices[1])
    second = np.minimum(prices[0], prices[1])
    third = np.zeros_like(first)
    for price in prices[2:]:
        np.maximum(third, np.minimum(second, price), out=third)
        np.maximum(second, np.minimum(first, price), out=second)
        np.maximum(first, price, out=first)
    return first - 1, second - 1, third - 1, prices.mean(axis=0) - 1


def basis(a, b, third, mean):
    cubic = [np.ones_like(a), b, b * b, b**3, a, a * b, a * b * b, a * a, a * a * b, a**3]
    return np.stack([*cubic, third, mean])


def continuation(c, a, b, third, mean):
    """`c @ basis(...)` by Horner's rule, which needs no array of the basis."""
    constant = c[0] + b * (c[1] + b * (c[2] + b * c[3])) + c[10] * third + c[11] * mean
    linear = c[4] + b * (c[5] + b * c[6])
    return constant + a * (linear + a * (c[7] + b * c[8] + a * c[9]))


def decide(coefficients, t, numbers):
    """The discounted payoff at date `t`, and whether the rule takes it."""
    payoff = np.maximum(numbers[0], 0) * DISCOUNTS[t]
    if t == DATES:
        return payoff, np.ones(len(payoff), bool)
    return payoff, (payoff > 0) & (payoff >= continuation(coefficients[t], *numbers))


def training_batch(index):
    rng = generator(0, index)
    prices = np.ones((ASSETS, BATCH), np.float32)
    summaries = {}
    for t in range(1, DATES + 1):
        advance(prices, rng)
        summaries[t] = summary(prices)
    return summaries


def normal_equations(t, summaries, cash):
    in_the_money = np.flatnonzero(summaries[t][0] > 0)
    rows = basis(*(number[in_the_money] for number in summaries[t])).astype(np.float64)
    return np.column_stack([rows @ rows.T, rows @ cash[in_the_money]])


def train(pool):
    """The coefficients of the continuation value, by date."""
    batches = list(pool.map(training_batch, range(TRAINING_PATHS // BATCH)))
    coefficients = {}
    cash = [decide(coefficients, DATES, batch[DATES])[0] for batch in batches]
    for t in range(DATES - 1, 0, -1):
        system = sum(pool.map(functools.partial(normal_equations, t), batches, cash))
        coefficients[t] = np.linalg.solve(system[:, :-1], system[:, -1]).astype(np.float32)
        for batch, earned in zip(batches, cash, strict=True):
            payoff, stop = decide(coefficients, t, batch[t])
            np.copyto(earned, payoff, where=stop)
    return coefficients


def follow(coefficients, prices, start, rng):
    """What the rule earns on each path after date `start`. It changes `prices`."""
    earned = np.zeros(prices.shape[1], np.float32)
    alive = np.ones(prices.shape[1], bool)
    for t in range(start + 1, DATES + 1):
        advance(prices, rng)
        payoff, stop = decide(coefficients, t, summary(prices))
        stop &= alive
        earned += payoff * stop
        alive ^= stop
    return earned


def pair_moments(coefficients, index):
    """The mean and the mean square of what a fresh batch's antithetic pairs earn."""
    prices = np.ones((ASSETS, BATCH), np.float32)
    pairs = follow(coefficients, prices, 0, generator(1, index)).reshape(2, -1).mean(axis=0)
    return pairs.mean(dtype=float), np.square(pairs).mean(dtype=float)


def lower_bound(pool, coefficients, width):
    """The rule's value and its standard error, from just enough paths to reach `width`."""
    run = functools.partial(pair_moments, coefficients)
    moments = list(pool.map(run, range(16)))
    mean, square = np.mean(moments, axis=0)
    pairs = (square - mean**2) * (2 * NORMAL_QUANTILE * STRIKE / width) ** 2
    moments += pool.map(run, range(len(moments), math.ceil(2 * pairs / BATCH)))
    mean, square = np.mean(moments, axis=0)
    paths = len(moments) * BATCH
    return STRIKE * mean, STRIKE * math.sqrt(2 * (square - mean**2) / paths), paths


def duality_gap(coefficients, index):
    """On one path, the most that hindsight gains over the martingale of the rule's own value."""
    rng = generator(2, index)
    prices = np.ones((ASSETS, 2), np.float32)  # Only the first of the pair is followed.
    gap = 0.0
    given_up = 0.0  # At the dates where the rule stopped, its payoff less the value of going on.
    for t in range(1, DATES + 1):
        advance(prices, rng)
        (payoff, _), (stop, _) = decide(coefficients, t, summary(prices))
        if t == DATES:
            return max(gap, -given_up)
        if payoff == 0:  # No plan stops here, so no inner paths are needed.
            continue
        onward = follow(coefficients, np.repeat(prices[:, :1], INNER_PATHS, axis=1), t, rng).mean()
        gap = max(gap, (0 if stop else payoff - onward) - given_up)
        if stop:
            given_up += payoff - onward


def price(width, upper=False):
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        coefficients = train(pool)
        mean, error, paths = lower_bound(pool, coefficients, width)
        high = mean + NORMAL_QUANTILE * error
        if upper:
            gaps = STRIKE * np.array([duality_gap(coefficients, i) for i in range(OUTER_PATHS)])
            error_of_sum = math.hypot(error, gaps.std() / math.sqrt(OUTER_PATHS))
            high = mean + float(gaps.mean()) + NORMAL_QUANTILE * error_of_sum
    return {"interval": [mean - NORMAL_QUANTILE * error, high], "value": mean, "paths": paths}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--width", type=float, default=0.02)
    parser.add_argument("--upper", action="store_true")
    print(json.dumps(price(**vars(parser.parse_args()))))
