"""`optimum` under JAX's transformations."""

import dataclasses
import functools
import subprocess
import sys

import games
import jax
import jax.numpy as jnp
import numpy as np
import pure_solve
import pytest
from known import KEY, near, put_value, solved_put

import jaxos
from jaxos import models
from jaxos.tracing.graphs import primitives_in

slow = pytest.mark.slow
# The derivatives come from 2^17 plain paths or more, on which they vary by about their own size.
# So this is four standard errors.
GRADIENT_ERROR = 0.011


def put(at):
    spot, vol = at
    return models.put(spot=spot, vol=vol, dates=4)


def price(at):
    return jaxos.optimum(KEY, put(at)).value


def exact_price(spot, vol):
    return put_value(spot=spot, vol=vol)


@functools.cache
def value_and_gradient(spot, vol):
    return jax.value_and_grad(price)(jnp.array([spot, vol]))


def walk(params=1.0, **changes):
    """A cost: the square of a random walk, and a fee for each step."""
    problem = jaxos.Problem(
        init=2.0,
        step=lambda x, z, t, params: x + params * z,
        reward=lambda x, t, params: x**2 + 0.1 * t,
        steps=2,
        params=params,
        minimize=True,
    )
    return dataclasses.replace(problem, **changes)


def offers(discount):
    return jaxos.Problem(
        init=0.0,
        step=lambda offer, u, t, discount: u,
        reward=lambda offer, t, discount: offer,
        steps=None,
        noise=jaxos.Uniform(),
        discount=lambda discount: discount,
        params=discount,
    )


@slow
def test_the_bounds_hold_the_value_and_the_fit_serves_other_calls():
    found = jaxos.optimum(KEY, models.put(dates=4))
    for bound in (found.lower, found.upper):
        assert near(bound, put_value(), slack=1e-4)
        assert bound.stderr < 2e-4
    assert found.lower.mean <= found.value <= found.upper.mean
    assert found.fit.policy(30.0, 2) and not found.fit.policy(39.0, 2)


@slow
@pytest.mark.parametrize("vol", [0.1, 0.6])
def test_delta_and_vega_match_a_grid(vol):
    value, gradient = value_and_gradient(40.0, vol)
    assert value == pytest.approx(exact_price(40, vol), rel=2e-4)
    exact = pure_solve.slopes(exact_price, [40, vol])
    np.testing.assert_allclose(gradient, exact, rtol=GRADIENT_ERROR)


def test_a_stop_at_once_has_the_derivative_of_the_reward():
    value, gradient = value_and_gradient(25.0, 0.2)
    np.testing.assert_allclose([value, *gradient], [15, -1, 0], atol=1e-5)


@slow
def test_a_rare_payoff_has_a_value_and_its_gradient_is_refused():
    at = jnp.array([90.0, 0.2])
    assert price(at) == pytest.approx(exact_price(90, 0.2), rel=0.01)
    with pytest.raises(ValueError, match="do not earn the optimum"):
        jax.grad(price)(at)


@slow
def test_vmap_gives_the_same_numbers_and_a_fault_or_a_negative_vol_spoils_only_its_own_case():
    points = jnp.array([[40.0, 0.1], [40.0, 0.6], [jnp.nan, 0.2], [40.0, -0.2]])
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(price)))(points)
    for index, vol in enumerate([0.1, 0.6]):
        value, gradient = value_and_gradient(40.0, vol)
        np.testing.assert_allclose(values[index], value, rtol=1e-5)
        np.testing.assert_allclose(gradients[index], gradient, rtol=2e-4)
    assert np.isnan(values[2:]).all() and np.isnan(gradients[2:]).all()


def monthly_put(at):
    """`models.put(dates=12)`, with the spot in `init` and the vol in a closure."""
    spot, vol = at

    def step(price, z, t, params):
        return price * jnp.exp((0.06 - vol**2 / 2) / 12 + vol * z / 12**0.5)

    def reward(price, t, params):
        return jnp.exp(-0.005 * t) * jnp.maximum(40 - price, 0)

    return jaxos.optimum(KEY, jaxos.Problem(spot, step, reward, steps=12)).value


# Reverse mode twice, around a jit, asks the most of the custom rules.
monthly_hessian = jax.jit(jax.jacrev(jax.grad(jax.jit(monthly_put))))


@slow
def test_a_hessian_just_outside_the_exercise_region_does_not_cross_into_it():
    shares = np.array([6e-4, 2.5e-3])  # Twice these steps stay outside too.

    def exact(spot, vol):
        return put_value(spot=spot, vol=vol, dates=12)

    def exact_gradient(*at):
        return np.array(pure_solve.slopes(exact, at, shares))

    right = pure_solve.slopes(exact_gradient, [34.1, 0.2], shares)
    np.testing.assert_allclose(monthly_hessian(jnp.array([34.1, 0.2])), right, rtol=0.03)


@slow
def test_a_hessian_just_inside_the_exercise_region_is_0():
    np.testing.assert_allclose(monthly_hessian(jnp.array([33.7, 0.2])), 0, atol=1e-3)


def game_on_a_grid(spot):
    return games.on_a_grid(spot, 5.0, 8, games.YEARS / 8)


@slow
def test_a_game_has_its_delta_and_its_gamma_on_both_sides_of_a_cancellation():
    def worth(spot):
        return jaxos.optimum(KEY, games.game_put(spot)).value

    derivatives = jax.jit(lambda spot: jax.jvp(jax.value_and_grad(worth), [spot], [1.0]))
    assert game_on_a_grid(109.3) == 5  # The writer cancels today.
    np.testing.assert_allclose(derivatives(109.3), [[5, 0], [0, 0]], atol=1e-5)

    (value, delta), (_, gamma) = derivatives(110.0)
    exact = np.polyfit(range(5), [game_on_a_grid(110.0 + k) for k in range(5)], 4)[::-1]
    assert value == pytest.approx(exact[0], rel=1e-3)
    assert delta == pytest.approx(exact[1], rel=2 * GRADIENT_ERROR)
    assert gamma == pytest.approx(2 * exact[2], rel=0.03)


@slow
def test_with_no_last_date_the_discount_may_be_traced_and_cannot_hang():
    def worth(discount):
        return jaxos.optimum(KEY, offers(discount), max_discount=0.8).value

    def exact(discount):
        return (1 - np.sqrt(1 - discount**2)) / discount

    both = jax.jit(jax.value_and_grad(worth))
    value, slope = both(0.8)
    assert value == pytest.approx(exact(0.8), rel=1e-3)
    assert slope == pytest.approx(pure_solve.slopes(exact, [0.8])[0], rel=0.03)
    assert np.isnan(both(1.0)).all()


@slow
def test_with_the_method_of_a_solution_it_is_as_tight_as_that():
    swing = pure_solve.swing(1.0, 0.2)
    found = jaxos.optimum(KEY, swing, method=jaxos.solve(KEY, swing).method)
    right = pure_solve.swing_on_a_grid(1.0, 0.2)
    assert found.upper.mean - found.lower.mean < 0.002 * right
    assert found.value == pytest.approx(right, rel=0.002)


@slow
def test_a_swing_option_in_a_scan_that_carries_its_fit():
    def solve_at(fit, strike):
        def worth(strike):
            found = jaxos.optimum(KEY, pure_solve.swing(strike, 0.2), start=fit)
            return found.value, found.fit

        value, slope, fit = jax.jvp(worth, (strike,), (1.0,), has_aux=True)
        return fit, (value, slope)

    first = jaxos.fit(KEY, pure_solve.swing(1.2, 0.2))
    _, (values, slopes) = jax.lax.scan(solve_at, first, jnp.array([1.1, 1.0]))
    assert values[1] == pytest.approx(pure_solve.swing_on_a_grid(1.0, 0.2), rel=1e-3)
    (exact,) = pure_solve.slopes(lambda strike: pure_solve.swing_on_a_grid(strike, 0.2), [1.0])
    assert slopes[1] == pytest.approx(exact, rel=GRADIENT_ERROR)


@slow
@pytest.mark.parametrize("make", [put, lambda at: models.max_call(3, at[0], vol=at[1], dates=2)])
def test_it_lowers_for_accelerators_with_no_callback_and_no_loop_of_traced_length(make):
    both = jax.value_and_grad(lambda at: jaxos.optimum(KEY, make(at)).value)
    traced = jax.jit(both).trace(jnp.array([40.0, 0.2]))
    assert "while" not in primitives_in(traced.jaxpr.jaxpr)
    for platform in ("cuda", "tpu"):
        assert "callback" not in traced.lower(lowering_platforms=(platform,)).as_text()


ON_TWO_DEVICES = """
import jax, jaxos, numpy as np, pytest
jax.config.update("jax_num_cpu_devices", 2)
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("cases",))
spec = jax.sharding.PartitionSpec("cases")

def price(spot):
    return jaxos.optimum(jax.random.key(0), jaxos.models.put(spot, dates=4)).value

def sharded(**options):
    each = jax.vmap(jax.value_and_grad(price))
    return jax.jit(jax.shard_map(each, mesh=mesh, in_specs=spec, out_specs=spec, **options))

spots = np.array([36, 40], np.float32)
with pytest.raises(TypeError, match="check_vma=False"):
    sharded()(spots)
print(*np.ravel(sharded(check_vma=False)(spots)))
"""


@slow
def test_it_runs_under_shard_map():
    printed = subprocess.check_output([sys.executable, "-c", ON_TWO_DEVICES], text=True)
    values, deltas = np.array(printed.split(), float).reshape(2, 2)
    np.testing.assert_allclose(values, [put_value(36), put_value(40)], rtol=2e-4)
    exact = [pure_solve.slopes(put_value, [spot])[0] for spot in (36, 40)]
    np.testing.assert_allclose(deltas, exact, rtol=GRADIENT_ERROR)


@slow
def test_a_third_derivative_is_an_error():
    def cost(params):
        return jaxos.optimum(KEY, walk(params)).value

    with pytest.raises(TypeError, match="no third"):
        jax.eval_shape(jax.grad(jax.grad(jax.grad(cost))), 1.0)


@slow
def test_a_cost_keeps_its_sign_and_a_rate_of_0_has_its_derivative():
    def cost(params):
        problem = walk(
            params,
            step=lambda x, count, t, params: x + params["size"] * (1 + count),
            reward=lambda x, t, params: x,
            noise=jaxos.Poisson(lambda params: params["rate"]),
            stop_at=[2],
        )
        return jaxos.optimum(KEY, problem, paths=256).value

    value, slopes = jax.jit(jax.value_and_grad(cost))({"size": 1.5, "rate": 0.0})
    np.testing.assert_allclose([value, slopes["size"]], [5, 2], rtol=1e-5)
    assert slopes["rate"] == pytest.approx(3, rel=0.02)


def growing(x, z, t, growth):
    return x * jnp.exp(growth + 0.1 * z)


@slow
def test_an_infinite_value_is_refused_and_under_jit_is_nan():
    def worth(growth):
        problem = jaxos.Problem(1.0, growing, lambda x, t, p: x, None, params=growth, discount=0.5)
        return jaxos.optimum(KEY, problem, paths=256).value

    with pytest.raises(ValueError, match="outgrows the discount"):
        worth(0.8)
    assert np.isnan(jax.jit(worth)(0.8))


@slow
def test_a_fault_is_named():
    with pytest.raises(ValueError, match="reward gave NaN or infinity at date 1"):
        jaxos.optimum(KEY, walk(reward=lambda x, t, params: jnp.log(x)), paths=256)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxos.optimum(KEY, walk(), paths=0), "paths must be at least 1"),
        (lambda: jaxos.optimum(KEY, walk(), paths=2**40), "raise max_work"),
        (lambda: jaxos.optimum(KEY, walk(), start=solved_put()[1].fit), "another shape"),
        (lambda: jaxos.optimum(KEY, offers(1.0)), "strictly between 0 and 1"),
        (lambda: jax.jit(lambda x: jaxos.optimum(KEY, offers(x)))(0.9), "max_discount=0.99"),
        (lambda: jax.grad(lambda x: jaxos.optimum(KEY, offers(x), max_discount=0.5))(0.9), "only"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@slow
def test_a_gradient_whose_paths_end_before_the_rewards_do_is_refused():
    def worth(growth):
        """It is 1 / (1 - exp(growth) / 2), since stopping never pays."""
        problem = jaxos.Problem(
            init=1.0,
            step=lambda x, z, t, growth: x * jnp.exp(growth + 1e-3 * z),
            reward=lambda x, t, growth: 0.0,
            running=lambda x, t, growth: x,
            steps=None,
            params=growth,
            discount=0.5,
        )
        return jaxos.optimum(KEY, problem).value

    both = jax.jit(jax.value_and_grad(worth))
    ratio = np.exp(0.2) / 2
    np.testing.assert_allclose(both(0.2), [1 / (1 - ratio), ratio / (1 - ratio) ** 2], rtol=0.005)
    assert not np.isfinite(both(0.6)[1])
