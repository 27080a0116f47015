import grids
import jax
import numpy as np
import pytest
from known import KEY, SURE, holds, near, on_a_grid, put_value, uniform_optimum
from scipy import stats

import jaxos
from jaxos import models
from jaxos.cli import catalog
from jaxos.models import compose, payoffs, processes

PATHS = 40_000
MODELS = {name: getattr(models, name.replace("-", "_")) for name in catalog.models()}
REQUIRED = {"markov-chain": ([[1.0]], [1.0], 2), "gaussian-process": ([0.0], [[1.0]])}


def mean(samples):
    samples = np.asarray(samples, np.float64)
    return jaxos.Estimate(samples.mean(axis=0), samples.std(axis=0) / len(samples) ** 0.5)


def has_covariance(samples, covariance):
    centred = np.asarray(samples, np.float64) - np.mean(np.asarray(samples), axis=0)
    return near(mean(centred[:, :, None] * centred[:, None]), covariance, slack=1e-6)


def european(problem, paths=PATHS):
    return mean(jaxos.simulate(KEY, problem, paths=paths).rewards[:, -1])


def black_scholes_put(spot, strike, rate, vol, years):
    deviation = vol * years**0.5
    d = (np.log(spot / strike) + rate * years) / deviation + deviation / 2
    received = strike * np.exp(-rate * years) * stats.norm.cdf(deviation - d)
    return received - spot * stats.norm.cdf(-d)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_reuses_its_functions_and_has_features(name):
    needed = REQUIRED.get(name, ())
    first = MODELS[name](*needed)
    second = MODELS[name](*needed)
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert first.features is not None


@pytest.mark.parametrize(
    "correlation", [-0.5, np.array([[1, 1, -0.3], [1, 1, -0.3], [-0.3, -0.3, 1]])]
)
def test_assets_have_their_drifts_and_covariance_on_uneven_dates(correlation):
    vol = np.array([0.1, 0.2, 0.4])
    dividend = np.array([0.0, 0.05, 0.1])
    problem = models.max_call(
        3, [90, 100, 110], dividend=dividend, vol=vol, correlation=correlation, dates=[0.2, 2.0]
    )
    states = np.asarray(jaxos.simulate(KEY, problem, paths=PATHS).states)
    assert near(mean(states[:, 2]), np.array([90, 100, 110]) * np.exp((0.05 - dividend) * 2))
    matrix = np.where(np.eye(3), 1, correlation)
    assert has_covariance(np.log(states[:, 2] / states[:, 1]), 1.8 * np.outer(vol, vol) * matrix)


def test_cash_dividends_leave_after_exercise_and_between_dates():
    problem = models.call(
        100, rate=0.1, vol=0, dates=2, cash_dividends=[(0.5, 10), (0.75, 5), (1.0, 50)]
    )
    states = jaxos.simulate(KEY, problem, paths=1).states[0]
    halfway = 100 * np.exp(0.05)
    np.testing.assert_allclose(
        states, [100, halfway, ((halfway - 10) * np.exp(0.025) - 5) * np.exp(0.025)], rtol=1e-6
    )


@pytest.mark.slow
def test_the_convertible_matches_a_daily_simulation():
    rng = np.random.default_rng(0)
    days = np.arange(1, 253)[:, None]
    shocks = rng.normal(size=(20_000, 252, 2)) @ np.linalg.cholesky([[1, 0.6], [0.6, 1]]).T
    prices = (
        100
        * np.exp(0.2 * shocks.cumsum(axis=1) / 252**0.5 - 0.02 * days / 252)
        * np.where(days >= 126, 0.95, 1)
    )
    theirs = mean(
        7 + np.where(prices.min(axis=(1, 2)) <= 70, np.minimum(100, prices[:, -1].min(axis=1)), 100)
    )
    ours = european(models.barrier_convertible(2), 10**5)
    assert abs(ours.mean - theirs.mean) < 4 * np.hypot(ours.stderr, theirs.stderr)


def test_the_posterior_of_a_change_matches_bayes_rule_on_every_sensor():
    rng = np.random.default_rng(0)
    sensors = 3
    shift = 0.8
    hazard = 0.2
    change = rng.geometric(hazard, PATHS)
    posterior = np.zeros(PATHS)
    for t in range(1, 5):
        readings = rng.normal(shift * (change <= t), size=(sensors, PATHS))
        prior = posterior + (1 - posterior) * hazard
        changed = prior * stats.norm.pdf(readings - shift).prod(axis=0)
        posterior = changed / (changed + (1 - prior) * stats.norm.pdf(readings).prod(axis=0))
    states = jaxos.simulate(
        KEY, models.quickest_detection(4, sensors, shift, hazard), paths=PATHS
    ).states
    assert stats.ks_2samp(states["posterior"][:, -1], posterior).pvalue > 1e-4


def test_the_european_max_call():
    assert near(european(models.max_call()), 23.052)


@pytest.mark.parametrize("hurst", [0.05, 0.8, 1.0])
def test_fractional_brownian_motion_has_its_covariance(hurst):
    dates = np.array([1, 30, 31, 100])
    levels = jaxos.simulate(KEY, models.fractional_brownian(hurst), paths=4000).rewards[:, dates]
    times = dates / 100
    variances = times ** (2 * hurst)
    of_increments = np.abs(np.subtract.outer(times, times)) ** (2 * hurst)
    assert has_covariance(levels, (np.add.outer(variances, variances) - of_increments) / 2)


def test_a_singular_gaussian_process_shows_nothing_of_its_future():
    covariance = np.array([[1, 1, 0, 1], [1, 1, 0, 1], [0, 0, 2, 2], [1, 1, 2, 3.0]])
    states, levels = jaxos.simulate(
        KEY, models.gaussian_process([1, 2, 3, 4], covariance), paths=PATHS
    )
    assert near(mean(levels[:, 1:]), [1, 2, 3, 4])
    assert has_covariance(levels[:, 1:], covariance)
    np.testing.assert_allclose(states[:, 2, 1], 3, atol=1e-6)  # At date 2, date 3 is still unknown.


def test_rough_bergomi_is_a_martingale_and_without_eta_is_black_scholes():
    states = jaxos.simulate(KEY, models.rough_bergomi_put(dates=3), paths=PATHS).states
    spots = states["spot"][:, -1]
    assert near(mean(spots), 100 * np.exp(0.05))
    assert stats.skew(np.log(spots)) < -0.5
    assert near(
        european(models.rough_bergomi_put(eta=0, dates=3)),
        black_scholes_put(100, 110, 0.05, 0.3, 1),
    )


def test_heston_keeps_its_moments_where_the_variance_reaches_zero():
    problem = models.heston_put(
        variance=0.04, reversion=0.5, long_variance=0.09, vol_of_vol=1, correlation=-0.7, maturity=1
    )
    last = jax.tree.map(lambda x: x[:, -1], jaxos.simulate(KEY, problem, paths=PATHS).states)
    assert near(mean(last["spot"]), 10 * np.exp(0.1))
    assert near(mean(last["variance"]), 0.09 - 0.05 * np.exp(-0.5))
    assert last["variance"].min() == 0


def test_payoffs_with_memory_compose():
    asset = processes.geometric_brownian(dates=5)
    states, rewards = jaxos.simulate(
        KEY, compose(asset, payoffs.knock_out(payoffs.call(95, on="average"), 115)), paths=200
    )
    prices = np.asarray(states["process"])[:, 1:]
    paid = np.maximum(prices.cumsum(axis=1) / np.arange(1, 6) - 95, 0) * (
        np.maximum.accumulate(prices, axis=1) <= 115
    )
    np.testing.assert_allclose(
        rewards[:, 1:], paid * np.exp(-0.01 * np.arange(1, 6))[None], atol=1e-4
    )


@pytest.mark.slow
def test_the_limits_of_the_basket_and_the_asian_are_plain_options():
    for special, plain in (
        (models.basket_put(1, 36, 40, 0.06, dates=4), models.put(dates=4)),
        (models.asian_call(dates=1), models.call(100, 100, 0.05, dates=1)),
    ):
        np.testing.assert_allclose(
            *(jaxos.simulate(KEY, p, paths=50).rewards for p in (special, plain)), atol=1e-4
        )


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_the_features_of_a_maximum_have_a_derivative_at_negative_and_tiny_levels(jacobian):
    walk = models.Process(lambda p: -np.ones(3), lambda x, z, t, p: x + z, 2, jaxos.Normal(3))
    problem = compose(walk, payoffs.call(0, on="max"))
    negative, tiny = (
        jacobian(problem.features)(np.float32(x), 1, problem.params)
        for x in ([-3, -1, -2], [1e-20, 0, 0])
    )
    np.testing.assert_array_equal(negative[3:], [[0, 1, 0], *[[0, 0, 0]] * 4])
    floors = 0.5 ** (1 / np.array([np.inf, 4, 8, 16, 32]))  # Each sum of powers is held at a half.
    np.testing.assert_allclose(tiny[3:], np.outer(floors, [1, 0, 0]), rtol=1e-5)


def chain():
    rng = np.random.default_rng(0)
    transition = rng.dirichlet(np.ones(5), 5)
    rewards = rng.normal(size=5)
    value = rewards
    for _ in range(6):
        value = np.maximum(rewards, 0.95 * transition @ value)
    start = int(rewards.argmin())
    return models.markov_chain(transition, rewards, 6, start, 0.95), value[start]


def geometric():
    variance = 0.04 * (1 + 9 * 0.2) / 10
    exact = on_a_grid(
        lambda s: np.maximum(100 - s, 0),
        100,
        0.05,
        variance**0.5,
        np.arange(1, 11) / 10,
        0.02 - variance / 2,
    )
    return models.geometric_put(10), exact


SOLVED = {
    "secretary": lambda: (models.secretary(10), 3 / 10 * sum(1 / i for i in range(3, 10))),
    "discounted draws": lambda: (models.iid_uniform(4, 0.9), uniform_optimum(4, 0.9)),
    "markov chain": chain,
    "geometric put": geometric,
    "basket of twins": lambda: (
        models.basket_put(3, 36, 40, 0.06, correlation=1, dates=4),
        put_value(),
    ),
    "rough Bergomi without eta": lambda: (
        models.rough_bergomi_put(eta=0, dates=4),
        put_value(100, 110, 0.05, 0.3),
    ),
    "heston": lambda: (models.heston_put(spot=9), 1.1028),
    "two assets": lambda: (models.max_call(2), 13.902),
    "a straight line": lambda: (models.fractional_brownian(1.0, 10), 0.9 / (2 * np.pi) ** 0.5),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVED)
def test_a_model_is_solved_to_its_exact_value(name):
    problem, exact = SOLVED[name]()
    solution = jaxos.solve(KEY, problem, rtol=0.004, confidence=SURE)
    assert holds(solution, exact)
    assert solution.converged


@pytest.mark.slow
def test_a_markov_chain_with_no_last_date_has_the_value_of_policy_iteration():
    transition = np.array([[0.6, 0.3, 0.1], [0.3, 0.5, 0.2], [0.5, 0.3, 0.2]])
    rewards = np.array([0.5, 1.5, 5.0])
    problem = models.markov_chain(transition, rewards, steps=None, discount=0.9)
    solution = jaxos.solve(KEY, problem, rtol=0.004, confidence=SURE)
    assert solution.converged
    assert holds(solution, grids.for_ever(transition, rewards, 0, 0.9)[0])


def test_a_chain_with_no_last_date_is_discounted_by_its_problem():
    problem = models.markov_chain([[0, 1], [1, 0]], [2, 3], steps=None, discount=0.9)
    assert problem.steps is None
    assert problem.discount(problem.params) == pytest.approx(0.9)
    assert problem.reward(1, 7, problem.params) == 3


@pytest.mark.parametrize(
    ("rewards", "discount", "message"),
    [
        ([0, 1], 1, "With no last date, discount must lie strictly between"),
        ([[0, 1], [1, 2]], 0.9, r"With no last date, rewards must have shape \(2,\)"),
    ],
)
def test_what_needs_a_last_date_is_refused_without_one(rewards, discount, message):
    with pytest.raises(ValueError, match=message):
        models.markov_chain([[0, 1], [1, 0]], rewards, steps=None, discount=discount)
