import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from grids import for_ever, reverting
from known import KEY, compilations, near, on_a_grid, put_value, solved_put

import jaxos
from jaxos import exact, models
from jaxos.models import compose, payoffs, processes

slow = pytest.mark.slow
QUARTERS = np.arange(1, 5) / 4


def slope(function, at, step):
    return (function(at + step) - function(at - step)) / (2 * step)


def worth(paths=4096, key=KEY, **changes):
    return jaxos.value(key, models.put(dates=4, **changes), solved_put()[1].fit, paths=paths)


def over_keys(function):
    solved_put()  # It is cached, and must not be solved first under the `jit` below.
    samples = np.asarray(
        jax.jit(lambda keys: jax.lax.map(function, keys))(jax.random.split(KEY, 32)), np.float64
    )
    return jaxos.Estimate(samples.mean(axis=0), samples.std(axis=0, ddof=1) / 32**0.5)


@slow
def test_value_and_its_gradient_match_a_grid():
    def both(key):
        value, (delta, vega) = jax.value_and_grad(
            lambda s, v: worth(1024, key, spot=s, vol=v), (0, 1)
        )(36.0, 0.2)
        return jnp.stack([value, delta, vega])

    solved_put()
    truth = (
        put_value(),
        slope(lambda s: put_value(spot=s), 36, 0.05),
        slope(lambda v: put_value(vol=v), 0.2, 1e-3),
    )
    error_of_the_rule = np.abs(truth) * [1e-4, 3e-3, 3e-3]
    assert near(over_keys(both), truth, slack=error_of_the_rule)


@slow
def test_a_moved_start_does_not_upset_the_decision_at_date_0():
    # The fit saw only a spot of 36. At 35.5 the reward beats that spot's value, yet waiting is
    # still right.
    assert near(over_keys(lambda key: worth(256, key, spot=35.5)), put_value(spot=35.5), slack=5e-4)
    assert worth(256, spot=25.0) == 15


@slow
def test_vmap_over_32_strikes_compiles_once_and_agrees_with_a_loop():
    strikes = np.linspace(38, 42, 32, dtype=np.float32)
    looped = [worth(256, strike=float(strike)) for strike in strikes]
    batched = jax.jit(jax.vmap(lambda strike: worth(256, strike=strike)))
    with compilations() as compiled:
        first, _ = batched(strikes), batched(strikes + 1)
    assert len(compiled) == 1
    np.testing.assert_allclose(first, looped, rtol=1e-4)


@slow
def test_value_works_in_a_scan_under_jvp_and_over_closures():
    problem, solution = solved_put()

    def closed(factor):
        scaled = dataclasses.replace(
            problem, step=lambda s, z, t, p: problem.step(s, z, t, {**p, "vol": 0.2 * factor})
        )
        return jaxos.value(KEY, scaled, solution.fit, paths=256)

    _, (values, slopes) = jax.lax.scan(
        lambda c, factor: (c, jax.jvp(closed, (factor,), (1.0,))), None, jnp.ones(2)
    )
    value, vega = jax.value_and_grad(lambda vol: worth(256, vol=vol))(0.2)
    np.testing.assert_allclose(
        [values[1], slopes[1], jax.grad(closed)(1.0)], [value, 0.2 * vega, 0.2 * vega], rtol=1e-4
    )


@slow
@pytest.mark.parametrize(
    "twice",
    [jax.hessian, lambda f: jax.grad(jax.grad(f)), lambda f: jax.jacfwd(jax.jit(jax.grad(f)))],
)
def test_a_second_derivative_is_an_error(twice):
    solved_put()
    with pytest.raises(TypeError, match=r"no second derivative.*greeks"):
        jax.eval_shape(twice(lambda spot: worth(64, spot=spot)), 36.0)


@slow
def test_terms_equal_the_means_of_expand():
    options = {"depth": 2, "paths": 2048, "inner": 8}
    problem = models.put(dates=4)
    np.testing.assert_allclose(
        jaxos.terms(KEY, problem, **options),
        jaxos.expand(KEY, problem, **options).terms.mean,
        rtol=1e-5,
    )


@slow
def test_the_gradient_of_terms_matches_differences_of_enumeration():
    def tree(vol):
        """The volatility moves the probabilities as well as the prices."""
        return models.binomial_put(steps=3, vol=vol)

    estimate = over_keys(
        lambda key: jax.jacrev(lambda v: jaxos.terms(key, tree(v), paths=(8192, 512), inner=256))(
            0.2
        )
    )
    assert (
        near(estimate, slope(lambda v: exact.expand(tree(v), depth=2).terms, 0.2, 1e-3))
        and estimate.stderr.max() < 0.1
    )


@slow
def test_greeks_cover_every_float_leaf():
    problem, solution = solved_put()
    result = jaxos.greeks(KEY, problem, fit=solution.fit, paths=2**16)
    assert result.first.keys() == problem.params.keys() and near(
        result.value, put_value(), slack=1e-4
    )
    for name, at in {"spot": 36, "strike": 40, "rate": 0.06, "vol": 0.2}.items():
        assert near(
            result.first[name], slope(lambda x, name=name: put_value(**{name: x}), at, at / 200)
        )


@slow
@pytest.mark.parametrize("spot", [36, 35])  # The exercise region of date 0 ends near 34.6.
def test_gamma_matches_a_grid(spot):
    result = jaxos.greeks(KEY, models.put(spot, dates=4), first=[], second=["spot"], paths=4096)
    exact = slope(lambda at: slope(put_value, at, 0.1), spot, 0.1)
    assert near(result.second["spot"], exact) and result.second["spot"].stderr < 0.01 * exact


@slow
@pytest.mark.parametrize(
    ("payoff", "on_grid"),
    [
        (payoffs.digital(110), {"payoff": lambda s: 1.0 * (s > 110), "anchor": 110}),
        (
            payoffs.knock_out(payoffs.call(100), 120),
            {
                "payoff": lambda s: np.maximum(s - 100, 0),
                "alive": lambda s: s <= 120,
                "anchor": 120,
            },
        ),
    ],
)
def test_deltas_of_payoffs_that_jump_match_a_grid(payoff, on_grid):
    problem = compose(processes.geometric_brownian(dates=4), payoff)
    delta = jaxos.greeks(KEY, problem, first=["spot"], paths=2**14).first["spot"]
    truth = slope(
        lambda s: on_a_grid(spot=s, rate=0.05, vol=0.2, times=QUARTERS, **on_grid), 100, 0.1
    )
    assert near(delta, truth) and delta.stderr < 0.02 * truth


@slow
def test_a_jump_after_many_small_steps_has_its_delta_with_or_without_a_deadline():
    def step(price, z, t, params):
        return price * jnp.exp(0.03 / 4 + 0.1 * z.sum() / 12**0.5)

    def digital(price, t, params):
        return jnp.exp(-0.05 * t / 4) * (price > 110)

    problem = jaxos.Problem(lambda p: p["spot"], step, digital, 4, jaxos.Normal(12), {"spot": 1e2})
    terms = {"payoff": lambda s: 1.0 * (s > 110), "anchor": 110, "rate": 0.05, "vol": 0.2}
    truth = slope(lambda spot: on_a_grid(spot=spot, times=QUARTERS, **terms), 100, 0.1)
    delta = jaxos.greeks(KEY, problem, paths=2**13).first["spot"]
    assert near(delta, truth) and delta.stderr < 0.02 * truth
    hurried = jaxos.greeks(KEY, problem, paths=2**25, seconds=1).first["spot"]  # Else minutes.
    assert near(hurried, truth) and hurried.stderr < 0.2 * truth


@slow
def test_costs_arrays_and_second_derivatives_in_a_parameter_of_the_reward():
    # With two draws and the reward u - fee * t, the optimum is (1 + (0.5 - fee)^2) / 2 - fee.
    params = {"fees": np.array([0.1, 0.1]), "count": 3}
    problem = jaxos.Problem(
        0.0,
        lambda s, u, t, p: u,
        lambda s, t, p: p["fees"].sum() * t - s,
        2,
        jaxos.Uniform(),
        params,
        [1],
        minimize=True,
    )
    result = jaxos.greeks(KEY, problem, second=["fees"], bump={"fees": 0.05}, paths=4096)
    assert result.first["count"] is None and result.first["fees"].mean.shape == (2,)
    assert near(result.first["fees"], 1.3, slack=1e-3) and near(
        result.second["fees"], -1, slack=1e-2
    )


@slow
def test_a_bump_of_the_strike_does_not_upset_the_rule():
    """Exercise beats waiting by a month's interest, which is less than the bump."""
    put = models.put(spot=40, dates=12)
    delta = jaxos.greeks(KEY, put, first=["strike"], bump={"strike": 0.4}, paths=8192).first
    right = slope(lambda strike: put_value(spot=40, strike=strike, dates=12), 40, 0.1)
    assert near(delta["strike"], right) and delta["strike"].stderr < 0.002


@slow
@pytest.mark.longest
def test_a_large_closing_cost_with_no_last_date_has_its_derivative():
    """The usual bump of the cost exceeds what closing at once gains over waiting a step."""
    points, chances = reverting(0, 0.9, 0.1)

    def by_policy_iteration(cost):
        values = for_ever(chances, np.full(len(points), -cost), points - 2, 0.95)
        return values[len(points) // 2]

    business = jaxos.Problem(
        init=0.0,
        step=lambda profit, z, t, p: 0.9 * profit + 0.1 * z,
        reward=lambda profit, t, p: -p["cost"],
        running=lambda profit, t, p: profit - 2,
        discount=0.95,
        steps=None,
        params={"cost": 41.0},
    )
    found = jaxos.greeks(KEY, business, paths=4096).first["cost"]
    assert near(found, slope(by_policy_iteration, 41, 0.01)) and found.stderr < 0.02
