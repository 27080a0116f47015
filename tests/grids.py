"""Right answers by backward induction on grids, in plain NumPy."""

import itertools

import numpy as np
from scipy import signal, special


def moves_between(points, means, deviation):
    """The chance of going from each state, with a normal next state, to the cell around each of
    `points`.
    """
    edges = np.concatenate([[-np.inf], (points[1:] + points[:-1]) / 2, [np.inf]])
    deviation = np.sqrt(
        deviation**2 - (points[1] - points[0]) ** 2 / 12
    )  # Rounding to a cell adds that variance.
    return np.diff(special.ndtr((edges[None] - means[:, None]) / deviation), axis=1)


def reverting(mean, persistence, vol, size=1601):
    """A grid with `mean` at its middle, and the chances of one step."""
    points = mean + np.linspace(-7, 7, size) * vol / (1 - persistence**2) ** 0.5
    return points, moves_between(points, mean + persistence * (points - mean), vol)


def switching(grid, reward, moves, steps, start=0, end=None):
    (points, chances), modes = grid, {mode for pair in moves for mode in pair}
    onward = {
        mode: np.full(len(points), 0 if end is None or mode in end else -1e9) for mode in modes
    }
    for _ in range(steps + 1):
        value = {
            a: np.max([reward(points, a, b) + onward[b] for x, b in moves if x == a], axis=0)
            for a in modes
        }
        onward = dict(zip(value, np.array(list(value.values())) @ chances.T, strict=True))
    return value[start][len(points) // 2]


def swing(grid, reward, rights, steps, wait=1):
    """From the values with one right fewer, `wait` dates later."""
    points, chances = grid
    later, fewer = np.linalg.matrix_power(chances, wait), np.zeros((steps + wait + 1, len(points)))
    for _ in range(rights):
        after, value = reward(points)[None] + fewer[wait:] @ later.T, np.zeros_like(fewer)
        for t in range(steps, -1, -1):
            value[t] = np.maximum(after[t], chances @ value[t + 1])
        fewer = value
    return fewer[0, len(points) // 2]


def for_ever(chances, rewards, running, discount):
    """The value of each state with no last date, by policy iteration."""
    value = np.asarray(rewards, float)
    for _ in range(200):
        go = running + discount * chances @ value > rewards
        value, before = (
            np.linalg.solve(
                np.eye(len(go)) - discount * go[:, None] * chances, np.where(go, running, rewards)
            ),
            value,
        )
        if np.allclose(value, before, 1e-12, 1e-12):
            return value
    raise AssertionError("Policy iteration did not settle.")


def chain_index(chances, pay, discount):
    """The Gittins index of state 0: the best ratio over every set of states in which to go on."""
    ratios = []
    for rest in itertools.product([0, 1], repeat=len(pay) - 1):
        visits = np.linalg.inv(np.eye(len(pay)) - discount * chances * np.array([1, *rest])[None])[
            0
        ]
        ratios.append(visits @ pay / visits.sum())
    return max(ratios)


def bernoulli_index(successes, failures, discount):
    """By bisection on the charge, over a tree of counts that is too deep for its end to matter."""
    low, high = 0.0, 1.0
    for _ in range(24):
        charge, depth = (low + high) / 2, int(16 / (1 - discount))
        value = np.zeros(depth + 2)
        for n in range(depth, -1, -1):
            chance = (successes + np.arange(n + 1)) / (successes + failures + n)
            pull = chance - charge + discount * (chance * value[1:] + (1 - chance) * value[:-1])
            value = np.maximum(pull, 0)
        low, high = (charge, high) if pull[0] > 0 else (low, charge)
    return low


def put_by_steps(spot, strike, laws, cell=5e-4):
    """A Bermudan put. Each step's law is its discount, and the chance that the log return is below
    given edges.
    """
    prices = spot * np.exp(np.arange(-int(5 / cell), int(5 / cell) + 1) * cell)
    edges, payoff = (
        (np.arange(-int(4 / cell), int(4 / cell) + 2) - 0.5) * cell,
        np.maximum(strike - prices, 0),
    )
    value = payoff
    for discount, below in laws[::-1]:
        padded = np.pad(value, len(edges) // 2 - 1, mode="edge")
        value = np.maximum(
            discount * signal.fftconvolve(padded, np.diff(below(edges))[::-1], mode="valid"), payoff
        )
    return float(value[len(value) // 2])


def lognormal(rate, vol, dt, dividend=0.0, intensity=0.0, jump_mean=0.0, jump_vol=0.0):
    """The law of one step, with Merton's jumps if they have an `intensity`."""
    drift, counts = (
        (rate - dividend - vol**2 / 2 - intensity * np.expm1(jump_mean + jump_vol**2 / 2)) * dt,
        np.arange(12)[:, None],
    )
    chances = np.exp(-intensity * dt) * (intensity * dt) ** counts / special.factorial(counts)
    spreads = np.sqrt(vol**2 * dt + counts * jump_vol**2)
    return np.exp(-rate * dt), lambda edges: (
        chances * special.ndtr((edges[None] - drift - counts * jump_mean) / spreads)
    ).sum(axis=0)


def swaption(strike, rate, reversion, vol, times, side=1):
    """Hull-White, for 100 of notional. Each step is under the measure of the bond that ends it."""

    def faded(speed, length):
        return length if speed == 0 else -np.expm1(-speed * length) / speed

    def variance(t):
        return vol**2 * faded(2 * reversion, t)

    def bond(t, end):
        slope = faded(reversion, end - t)
        return np.exp(-rate * (end - t) - slope * x - slope**2 * variance(t) / 2)

    x, value = np.linspace(-7, 7, 1201) * variance(times[-1]) ** 0.5, np.zeros(1201)
    for i, (t, later) in reversed(list(enumerate(itertools.pairwise([0, *times])))):
        means = np.exp(-reversion * (later - t)) * (x + faded(reversion, later - t) * variance(t))
        value = bond(t, later) * (moves_between(x, means, variance(later - t) ** 0.5) @ value)
        if i:
            annuity = sum((b - a) * bond(t, b) for a, b in itertools.pairwise(times[i - 1 :]))
            value = np.maximum(value, 100 * side * (1 - bond(t, times[-1]) - strike * annuity))
    return value[600]
