"""`continuous`, where a time that matters falls between the steps."""

import functools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY, holds
from scipy import integrate, special, stats

import jaxos
from jaxos import models
from jaxos.models import payoffs, processes
from jaxos.solver.events import Events, events_between_steps
from jaxos.solver.extrapolation import Readings, extrapolate
from jaxos.solver.refinement import problem_with

RATE = 0.05


def call_with_dividend(strike, vol, time, amount):
    """It is exercised just before the dividend or at the end, so one integral gives its value."""

    def at_dividend(z):
        price = 100 * np.exp((RATE - vol**2 / 2) * time + vol * time**0.5 * z)
        left = max(price - amount, 1e-9)
        deviation = vol * (1 - time) ** 0.5
        owed = strike * np.exp(-RATE * (1 - time))
        d = np.log(left / owed) / deviation + deviation / 2
        held = left * special.ndtr(d) - owed * special.ndtr(d - deviation)
        return max(price - strike, held) * stats.norm.pdf(z)

    return np.exp(-RATE * time) * integrate.quad(at_dividend, -9, 9, limit=200)[0]


def ready_call(steps):
    asset = processes.geometric_brownian(
        1, 100, RATE, 0, 0.25, maturity=1, dates=steps, cash_dividends=[(279 / 365, 4)]
    )
    return models.compose(asset, payoffs.call(100))


def own_call(steps):
    paid_on = math.ceil(347 / 365 * steps)

    def step(price, z, t, p):
        grown = price * jnp.exp((RATE - 0.2**2 / 2) / steps + 0.2 * z / steps**0.5)
        return jnp.maximum(grown - 3 * (t == paid_on), 0)

    def reward(price, t, p):
        return jnp.exp(-RATE * t / steps) * jnp.maximum(price - 90, 0)

    return jaxos.Problem(100.0, step, reward, steps)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "terms", "rtol"),
    [(ready_call, (100, 0.25, 279 / 365, 4), 3e-3), (own_call, (90, 0.2, 347 / 365, 3), None)],
)
@pytest.mark.sampled
def test_a_last_date_that_all_the_steps_share_is_not_taken_for_the_limit(make, terms, rtol):
    limit = jaxos.continuous(KEY, make, rtol=rtol)
    assert limit.reliable and holds(limit, call_with_dividend(*terms))
    assert np.ptp(limit.interval) < (rtol or 1.5e-3) * limit.value


def walk(steps, reward=lambda x, t, p: x, **options):
    return jaxos.Problem(0.0, lambda x, z, t, p: x + z / steps**0.5, reward, steps, **options)


def with_clock(steps):
    return jaxos.Problem(
        {"x": 0.0, "time": 0.0},
        lambda s, z, t, p: {"x": s["x"] + z / steps**0.5, "time": s["time"] + 1 / steps},
        lambda s, t, p: s["x"] - (s["time"] > 0.3),
        steps,
    )


TIMES = {
    "a fee that starts": (lambda n: walk(n, lambda x, t, p: x - (t / n > 0.3)), [0.3]),
    "a lock-out": (lambda n: walk(n, stop_at=range(math.ceil(0.3 * n), n)), [0.3]),
    "a clock in the state": (with_clock, [0.3]),
    "a fee that starts on a step": (lambda n: walk(n, lambda x, t, p: x - (t / n > 0.25)), []),
    "a season": (lambda n: walk(n, lambda x, t, p: x * jnp.sin(20 * t / n)), []),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TIMES)
def test_only_abrupt_changes_between_the_steps_are_events(name):
    make, times = TIMES[name]
    found = events_between_steps(problem_with(make, 16), functools.partial(problem_with, make))
    np.testing.assert_allclose(found.times if found else [], times, atol=1 / 8192)


@pytest.mark.parametrize("to_date", [np.floor, np.ceil, np.round])
@pytest.mark.parametrize("count", [1, 2, 4])
def test_the_room_for_offsets_covers_random_events(to_date, count):
    """The values have a limit of 10, an error of order 1, and a slope in each event's date."""
    rng = np.random.default_rng(count)
    held = 0
    for _ in range(100):
        events = Events(rng.uniform(0.05, 0.95, count), precision=1 / 8192)
        slopes = 4 * rng.dirichlet(np.ones(count))

        def readings(counts, events=events, slopes=slopes):
            steps = np.array(counts)[:, None]
            offsets = to_date(steps * events.times) / steps - events.times
            noises = np.full(len(counts), 1e-3)
            return Readings(10 - 1 / steps[:, 0] + offsets @ slopes, 0 * noises, noises, noises)

        first = events.first_count(16)
        counts = (first, 2 * first, 4 * first)
        trials = [(*counts, steps) for steps in events.trial_counts(first)]
        slope = max(events.slope(each, readings(each)) for each in trials)
        low, high = events.widened(extrapolate(readings(counts), 1e-3), counts, slope).interval
        held += low <= 10 <= high
    assert held >= 95
