"""Right values of term sheets, by backward induction on grids in plain NumPy."""

import itertools

import numpy as np
from grids import lognormal, moves_between
from scipy import signal

SIZE = 1201


class HullWhite:
    """The short rate less today's forward rate, on a grid. Today's curve is flat."""

    def __init__(self, rate, reversion, vol, end):
        self.rate = rate
        self.reversion = reversion
        self.vol = vol
        self.x = np.linspace(-7, 7, SIZE) * self.variance(end) ** 0.5

    def decayed(self, length, multiple=1):
        speed = multiple * self.reversion
        return length if speed == 0 else -np.expm1(-speed * length) / speed

    def variance(self, t):
        return self.vol**2 * self.decayed(t, 2)

    def bond(self, t, end):
        slope = self.decayed(end - t)
        return np.exp(-self.rate * (end - t) - slope * self.x - slope**2 * self.variance(t) / 2)

    def today(self, times, decide):
        """`decide(t, going_on)` is the value at each of `times`, given that of going on."""
        value = np.zeros(SIZE)
        for t, later in reversed(list(itertools.pairwise(sorted({0, *times})))):
            # Each step is under the measure of the bond that ends it.
            drifted = self.x + self.decayed(later - t) * self.variance(t)
            means = np.exp(-self.reversion * (later - t)) * drifted
            chances = moves_between(self.x, means, self.variance(later - t) ** 0.5)
            value = self.bond(t, later) * (chances @ decide(later, value))
        return decide(0, value)[SIZE // 2]


def swaption(market, payments, first_periods, strike, notional=100, side=1):
    """`first_periods` maps the time of each exercise to the first period that it enters."""
    rates = HullWhite(*market, end=payments[-1])
    periods = list(np.broadcast(payments[:-1], payments[1:], strike, notional))

    def decide(t, going_on):
        if t not in first_periods:
            return going_on
        swap = sum(
            size * (rates.bond(t, start) - (1 + fixed * (end - start)) * rates.bond(t, end))
            for start, end, fixed, size in periods[first_periods[t] :]
        )
        return np.maximum(going_on, side * swap)

    return rates.today(first_periods, decide)


def swaption_into_short_coupons(
    market, payments, exercises, strike, notional=100, notice=0, side=1
):
    """An exercise enters all of the swap that lies more than `notice` years ahead."""
    rates = HullWhite(*market, end=payments[-1])
    periods = list(np.broadcast(payments[:-1], payments[1:], strike, notional))

    def decide(t, going_on):
        swap = 0
        for whole_start, end, fixed, size in periods:
            start = max(whole_start, t + notice)
            if start < end:
                owed = 1 + fixed * (end - start)
                swap += size * (rates.bond(t, start) - owed * rates.bond(t, end))
        return np.maximum(going_on, side * swap) if t in exercises else going_on

    return rates.today(exercises, decide)


def bond(market, payments, coupon, calls, puts=()):
    """`calls` and `puts` map times to clean prices."""
    rates = HullWhite(*market, end=payments[-1])
    periods = list(np.broadcast([0, *payments[:-1]], payments, coupon))

    def decide(t, going_on):
        value = np.full(SIZE, 100.0) if t == payments[-1] else going_on
        accrued = sum(yearly * (t - start) for start, end, yearly in periods if start < t < end)
        if t in puts:
            value = np.maximum(value, puts[t] + accrued)
        if t in calls:
            value = np.minimum(value, calls[t] + accrued)
        return value + sum(yearly * (end - start) for start, end, yearly in periods if end == t)

    return rates.today([*payments, *calls, *puts], decide)


def convertible(
    times, rate, dividend, vol, going_on, calls, puts, intensity=0, ratio=1, cell=2e-4, trigger=0
):
    """On a share at 100. `going_on[t]` is paid at once for not stopping at date `t`.

    `calls` and `puts` map dates to the cash that they pay. A call needs the shares of one bond to
    be worth `trigger`.
    """
    middle = int(4 / cell)
    shares = ratio * 100 * np.exp(np.arange(-middle, middle + 1) * cell)
    edges = (np.arange(-middle // 2, middle // 2 + 2) - 0.5) * cell
    value = np.maximum(shares, 100)
    triggered = np.clip(0.5 + (shares - trigger) / (cell * shares), 0, 1)  # The share of each cell.
    for t, length in reversed(list(enumerate(np.diff(times)))):
        discount, below = lognormal(rate + intensity, vol, length, dividend)
        padded = np.pad(value, middle // 2, mode="edge")
        later = signal.fftconvolve(padded, np.diff(below(edges))[::-1], mode="valid")
        uncalled = going_on[t] + discount * later
        held = np.array([uncalled, np.minimum(uncalled, calls.get(t, np.inf))])
        below_trigger, above = np.maximum(np.maximum(shares, puts.get(t, 0)), held)
        value = below_trigger + triggered * (above - below_trigger)
    return value[middle]
