"""The rounding margin, where the terms of a payment or of a sum nearly cancel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY, holds

import jaxos
from jaxos.tracing.roundoff import with_error

_RANDOM = np.random.default_rng(0)
FUEL = 3 + 0.1 * _RANDOM.random(168)
POWER = 10 * FUEL + 0.3 * _RANDOM.normal(size=168)


def unchanged(state, z, t, params):
    return state


def spark_spread(state, was_on, is_on, t, p):
    return is_on * 40 * (p["power"][t] - p["heat_rate"] * p["fuel"][t])


def plant(power, fuel, heat_rate):
    params = {"power": power, "fuel": fuel, "heat_rate": heat_rate}
    moves = [(0, 0), (0, 1), (1, 0), (1, 1)]
    return jaxos.Switching(0.0, unchanged, spark_spread, 167, params=params, moves=moves)


@pytest.mark.slow
@pytest.mark.parametrize("heat_rate", [9.9, 10, 10.1, 10.13, 10.15, 10.17, 10.2])
def test_a_plant_on_known_prices_holds_its_value_in_float64(heat_rate):
    solution = jaxos.solve(KEY, plant(POWER, FUEL, heat_rate))
    assert solution.converged
    assert holds(solution, np.maximum(40 * (POWER - heat_rate * FUEL), 0).sum())


@pytest.mark.slow
def test_equal_payments_that_all_round_one_way_are_covered():
    solution = jaxos.solve(KEY, plant(np.full(168, 0.1 / 40), np.zeros(168), 0.0))
    assert holds(solution, 16.8)


A, B = 100.2, 100.1
CANCELLING = {
    "a difference": (lambda a, b: a - b, A - B),
    "inside a floor": (lambda a, b: jax.nn.relu(a - b), A - B),
    "a log of a ratio": (lambda a, b: jnp.log(a / b), np.log(A / B)),
    "a weighted sum": (lambda a, b: jnp.array([1.0, -1.0]) @ jnp.stack([a, b]), A - B),
    "in a branch": (lambda a, b: jax.lax.cond(a > 0, lambda: a - b, lambda: b), A - B),
}


@pytest.mark.parametrize("name", CANCELLING)
def test_the_error_of_an_expression_is_bounded_closely(name):
    function, right = CANCELLING[name]
    value, epsilons = jax.jit(lambda *given: with_error(function, given, [1, 1]))(A, B)
    error = abs(float(value) - right)
    assert error < epsilons * np.finfo(np.float32).eps < 100 * error


@jax.custom_jvp
def with_bad_rule(x):
    return x - 100


@with_bad_rule.defjvp
def _(primals, tangents):
    raise AssertionError("A solve must not ask for a user's derivative.")


@jax.custom_vjp
def with_reverse_rule(x):
    return x - 100


with_reverse_rule.defvjp(lambda x: (x - 100, None), lambda _, slope: (slope,))

WITH_NO_DERIVATIVE = {
    "a rule that raises": (with_bad_rule, 100),
    "a reverse rule": (with_reverse_rule, 100),
    "a callback": (
        lambda x: jax.pure_callback(np.negative, jax.ShapeDtypeStruct((), x.dtype), x),
        0,
    ),
    "a loop": (lambda x: jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, x), 0),
    "a shape of the beta law": (lambda x: jax.scipy.special.betainc(x, 100.0, 0.5), 0),
}


@pytest.mark.parametrize("name", WITH_NO_DERIVATIVE)
def test_no_derivative_of_a_users_function_is_needed(name):
    function, carried = WITH_NO_DERIVATIVE[name]
    value, epsilons = jax.jit(lambda x: with_error(function, (x,), [1]))(100.0)
    assert epsilons == pytest.approx(abs(value) + carried)
