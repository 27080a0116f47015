"""A yield and cash dividends, on every process of a price."""

import inspect
import itertools

import grids
import jax
import numpy as np
import pytest
from known import KEY, SURE, holds, near
from scipy import signal

import jaxos
from jaxos import models
from jaxos.cli import catalog
from jaxos.models import Curve, compose, payoffs, processes

RATE = 0.05
YIELD = 0.03
VOL = 0.2
# Of two steps, the first has two dividends within one substep and the second begins with one. The
# last comes too late to count.
CASH = [(0.1, 12.0), (0.2, 9.0), (0.5, 6.0), (1.0, 50.0)]
MARKET = {"spot": 100, "rate": RATE, "maturity": 1, "dates": 2}
JUMPS = {"intensity": 6, "jump_mean": -0.05, "jump_vol": 0.05}

STEADY_VARIANCE = {
    # The correlation decides how much of the price's noise comes through the Brownian bridges.
    "heston": lambda **dividends: processes.heston(
        **MARKET,
        variance=VOL**2,
        long_variance=VOL**2,
        reversion=0.01,
        vol_of_vol=0.001,
        correlation=-0.9,
        substeps=2,
        **dividends,
    ),
    "rough": lambda **dividends: processes.rough_bergomi(
        **MARKET, variance=VOL**2, eta=0, correlation=-0.9, substeps=2, **dividends
    ),
    "jumps": lambda **dividends: processes.jump_diffusion(**MARKET, vol=VOL, **JUMPS, **dividends),
}


def prices(process, paths=2**17):
    states = jaxos.simulate(KEY, compose(process, payoffs.put(100)), paths=paths).states
    return np.asarray(process.level(states), float)


def mean(samples):
    return jaxos.Estimate(samples.mean(), samples.std() / len(samples) ** 0.5)


def growth_moment(power, years, intensity=0, jump_mean=0, jump_vol=0):
    """The mean of a power of the factor by which the price grows."""

    def of_a_jump(k):
        return np.expm1(k * jump_mean + (k * jump_vol) ** 2 / 2)

    diffusion = power * (RATE - YIELD) + power * (power - 1) * VOL**2 / 2
    return np.exp(years * (diffusion + intensity * (of_a_jump(power) - power * of_a_jump(1))))


def last_moments(**jumps):
    """The mean and variance of the last price. A dividend all but never exceeds the price."""
    first = 100.0
    second = first**2
    for (start, amount), (end, _) in itertools.pairwise([(0, 0), *CASH]):
        second = (second - 2 * amount * first + amount**2) * growth_moment(2, end - start, **jumps)
        first = (first - amount) * growth_moment(1, end - start, **jumps)
    return first, second - first**2


@pytest.mark.parametrize("name", STEADY_VARIANCE)
def test_a_price_has_its_moments_after_dividends_between_the_dates(name):
    last = prices(STEADY_VARIANCE[name](dividend=YIELD, cash_dividends=CASH))[:, -1]
    right_mean, right_variance = last_moments(**(JUMPS if name == "jumps" else {}))
    assert near(mean(last), right_mean)
    assert near(mean((last - right_mean) ** 2), right_variance)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["heston", "rough"])
def test_a_yield_may_be_a_curve_and_grows_the_price_as_a_lower_rate_would(name):
    plain = prices(STEADY_VARIANCE[name](), paths=8)
    paying = prices(STEADY_VARIANCE[name](dividend=Curve([0.6, 1], [0.02, 0.1])), paths=8)
    paid = np.array([0, 0.5 * 0.02, 0.6 * 0.02 + 0.4 * 0.1])
    np.testing.assert_allclose(paying, plain * np.exp(-paid), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("process", "terms"),
    [
        (processes.heston, {"variance": 0.09, "reversion": 1, "correlation": -0.7}),
        (processes.rough_bergomi, {"eta": 1}),
    ],
)
def test_with_random_variance_a_dividend_within_a_step_is_like_one_on_a_date(process, terms):
    terms = terms | {"spot": 100, "maturity": 1, "cash_dividends": [(0.25, 40)]}
    within = prices(process(dates=1, substeps=4, **terms))[:, -1]
    on_a_date = prices(process(dates=4, substeps=1, **terms))[:, -1]
    for strike in (30, 60, 90):
        ours = mean(np.maximum(strike - within, 0))
        theirs = mean(np.maximum(strike - on_a_date, 0))
        assert abs(ours.mean - theirs.mean) < 4 * np.hypot(ours.stderr, theirs.stderr)


def merton_put_on_a_grid(dates, cash, cell=1e-3):
    spots = 100 * np.exp(np.arange(-5000, 5001) * cell)
    edges = (np.arange(-2000, 2002) - 0.5) * cell
    value = payoff = np.maximum(100 - spots, 0)
    for start, end in reversed(list(itertools.pairwise(sorted({0, *dates, *cash})))):
        discount, below = grids.lognormal(RATE, VOL, end - start, 0, *JUMPS.values())
        padded = np.pad(value, 2000, mode="edge")
        value = discount * signal.fftconvolve(padded, np.diff(below(edges))[::-1], mode="valid")
        value = np.interp(spots - cash.get(start, 0), spots, value)
        if start in dates:
            value = np.maximum(value, payoff)
    return value[5000]


@pytest.mark.slow
def test_a_put_with_jumps_and_cash_dividends_has_the_value_of_a_grid():
    cash = {0.1: 8.0, 0.5: 3.0, 0.6: 5.0}
    terms = MARKET | JUMPS | {"dates": 4}
    problem = models.merton_put(vol=VOL, cash_dividends=list(cash.items()), **terms)
    solution = jaxos.solve(KEY, problem, confidence=SURE, rtol=2e-3)
    assert solution.converged
    assert holds(solution, merton_put_on_a_grid([0, 0.25, 0.5, 0.75, 1], cash))


def test_a_tree_pays_cash_dividends():
    problem = models.binomial_put(steps=2, cash_dividends=[(0.5, 3), (0.75, 2)])
    up = np.exp(0.2 * 0.5**0.5)
    for move, factor in enumerate([1 / up, up]):
        right = ((30 - 3) * factor**0.5 - 2) * factor**0.5
        found = jax.jit(problem.step)(30.0, move, 2, problem.params)
        assert found == pytest.approx(right, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", STEADY_VARIANCE)
def test_a_step_with_pieces_of_no_length_has_finite_derivatives(name):
    process = STEADY_VARIANCE[name](dividend=YIELD, cash_dividends=CASH)
    noise = jax.tree.map(lambda law: np.full(getattr(law, "shape", ()), 0.5), process.noise)

    def price(p):
        return process.level(process.step(process.init(p), noise, 2, p))

    slopes = jax.jit(jax.grad(price))(process.params)
    assert all(np.isfinite(slope).all() for slope in slopes.values())
    assert slopes["cash_dividends"][2] < 0


def test_every_model_of_a_price_with_a_last_date_takes_both_kinds_of_dividend():
    makers = [getattr(models, name.replace("-", "_")) for name in catalog.models()]
    of_prices = [make for make in makers if "spot" in inspect.signature(make).parameters]
    of_prices.remove(models.perpetual_put)
    assert len(of_prices) >= 12
    for make in of_prices:
        params = make(dividend=0.01, cash_dividends=[(0.1, 2)]).params
        assert params["dividend"] == 0.01
        assert params["cash_dividends"].tolist() == [2]
