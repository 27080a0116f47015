"""A careful Longstaff-Schwartz in JAX, for a max call or a put: the peer on an accelerator.

One program trains the rule, finds how many paths the width needs, and prices on those. It has
antithetic paths, the paths on the last axis, and three hedges as control variates. The basis is a
polynomial in the three largest prices and the mean. It gives only a lower bound.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

NORMAL_QUANTILE = 1.96
RIDGE = 1e-6
UNROLLED = 10  # Dates, which XLA then fuses.


class Option(NamedTuple):
    """On independent assets. The defaults are those of `models.max_call`."""

    assets: int = 5
    dates: int = 9
    years: float = 3
    rate: float = 0.05
    dividend: float = 0.1
    vol: float = 0.2
    side: int = 1

    @property
    def times(self):
        return jnp.arange(1, self.dates + 1) * (self.years / self.dates)

    def advance(self, prices, key):
        """The next prices, and their changes less the mean change."""
        dt = self.years / self.dates
        z = jax.random.normal(key, (self.assets, prices.shape[1] // 2))
        shocks = jnp.exp(self.vol * dt**0.5 * jnp.hstack([z, -z]) - self.vol**2 * dt / 2)
        forward = prices * math.exp((self.rate - self.dividend) * dt)
        return forward * shocks, forward * (shocks - 1)

    def payoff(self, best, time):
        """Prices are in units of the strike."""
        return jnp.exp(-self.rate * time) * jnp.maximum(self.side * (best - 1), 0)


PUT = Option(assets=1, dates=50, years=1, rate=0.06, dividend=0, side=-1)


def summary(prices):
    if len(prices) == 1:
        return prices
    first = prices.max(axis=0)
    second = jnp.where(prices < first, prices, 0).max(axis=0)
    third = jnp.where(prices < second, prices, 0).max(axis=0)
    return jnp.stack([first, second, third, prices.mean(axis=0)])


def basis(numbers, centre, deviation):
    """A list, so that a prediction makes no array of it."""
    a, *others = (numbers - centre[:, None]) / deviation[:, None]
    terms = [a**power for power in range(5)]
    if others:
        b, third, mean = others
        terms += [b, b * b, b**3, a * b, a * b * b, a * a * b, third, third * b, mean]
    return terms


def regress(rows, targets):
    gram = jnp.matmul(rows, rows.T, precision="highest")
    moments = jnp.matmul(rows, targets, precision="highest")
    return jnp.linalg.solve(gram + jnp.diag(RIDGE * jnp.diag(gram) + 1e-12), moments)


def stops(rule, numbers, payoff):
    weights, *units = rule
    onward = sum(
        weight * term for weight, term in zip(weights, basis(numbers, *units), strict=True)
    )
    return (payoff > 0) & (payoff >= onward)


def train(option, spot, key, paths):
    """The rule of each date. At the last, it stops wherever the payoff is positive."""

    def forwards(prices, key):
        prices, _ = option.advance(prices, key)
        return prices, summary(prices)

    def backwards(cash, date):
        numbers, time = date
        payoff = option.payoff(numbers[0], time)
        paying = payoff > 0
        count = paying.sum() + 1
        centre = (numbers * paying).sum(axis=1) / count
        deviation = jnp.sqrt(((numbers - centre[:, None]) ** 2 * paying).sum(axis=1) / count + 1e-9)
        rows = jnp.stack(basis(numbers, centre, deviation)) * paying
        rule = (regress(rows, cash), centre, deviation)
        return jnp.where(stops(rule, numbers, payoff), payoff, cash), rule

    start = jnp.full((option.assets, paths), spot)
    _, numbers = lax.scan(forwards, start, jax.random.split(key, option.dates))
    return lax.scan(backwards, jnp.zeros(paths), (numbers, option.times), reverse=True)[1]


def follow(option, spot, rules, paths, key):
    """For each antithetic pair, what the rule earns, and then the gains of three hedges."""

    def one_date(carry, date):
        before, alive, earned, hedges = carry
        rule, time, key = date
        prices, surprises = option.advance(before, key)
        best = before.max(axis=0)
        of_best = jnp.where(before == best, surprises, 0).sum(axis=0)
        slope = jnp.clip(option.side * (best - 1), -0.2, 0.2)
        gains = jnp.stack(
            [of_best, of_best * slope, (surprises * (before / best) ** 8).sum(axis=0)]
        )
        hedges += alive * jnp.exp(-option.rate * time) * gains
        numbers = summary(prices)
        payoff = option.payoff(numbers[0], time)
        stop = alive & stops(rule, numbers, payoff)
        return (prices, alive & ~stop, earned + stop * payoff, hedges), None

    zeros = jnp.zeros(paths)
    start = (jnp.full((option.assets, paths), spot), zeros == 0, zeros, jnp.zeros((3, paths)))
    dates = (rules, option.times, jax.random.split(key, option.dates))
    (_, _, earned, hedges), _ = lax.scan(one_date, start, dates, unroll=UNROLLED)
    return earned.reshape(2, -1).mean(axis=0), hedges.reshape(3, 2, -1).mean(axis=1)


@functools.partial(jax.jit, static_argnames=("option", "training", "batch"))
def price(key, option, spot, strike, *, tol=0.0, rtol=0.0, training=2**18, batch=2**22):
    """The ends of a 95% interval for the rule's value, no further apart than `tol` or `rtol`."""
    to_train, to_pilot, to_price = jax.random.split(key, 3)
    rules = train(option, spot / strike, to_train, training)
    earned, hedges = follow(option, spot / strike, rules, training, to_pilot)
    guess = earned.mean()
    ratios = regress(hedges, earned - guess)[:, None]
    deviation = (earned - (ratios * hedges).sum(axis=0)).std()
    width = jnp.maximum(tol / strike, rtol * guess)
    batches = jnp.ceil(2 * (2 * NORMAL_QUANTILE * deviation / width) ** 2 / batch).astype(int)

    def add_batch(index, sums):
        key = jax.random.fold_in(to_price, index)
        earned, hedges = follow(option, spot / strike, rules, batch, key)
        excess = earned - guess - (ratios * hedges).sum(axis=0)
        return sums + jnp.stack([excess.mean(), (excess**2).mean()])

    mean, square = lax.fori_loop(0, batches, add_batch, jnp.zeros(2)) / batches
    margin = NORMAL_QUANTILE * jnp.sqrt(2 * (square - mean**2) / batches / batch)
    return strike * (guess + mean + jnp.array([-margin, margin]))


@functools.partial(jax.jit, static_argnames=("training", "batch"))
def book(key, strikes, *, rtol, training=2**14, batch=2**16):
    """`price` for puts at a spot of 36. They share their random numbers, 128 at a time."""

    def one(strike):
        return price(key, PUT, 36.0, strike, rtol=rtol, training=training, batch=batch)

    return lax.map(one, strikes, batch_size=min(len(strikes), 128))
