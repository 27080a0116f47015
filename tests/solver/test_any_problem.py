"""Problems as strangers write them, solved with the defaults."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY, SURE, holds, put_value, uniform_optimum, uniform_oracle
from scipy import stats

import jaxos
from jaxos import models

slow = pytest.mark.slow
BEST = uniform_optimum(4)


def solved(problem, **options):
    return jaxos.solve(KEY, problem, confidence=SURE, **options)


def draw(state, u, t, p):
    return u


def affine(u, t, p):
    return p["shift"] + p["scale"] * u + p["jump"] * (u > 0.9)


def draws(shift=0.0, scale=1.0, jump=0.0):
    return jaxos.Problem(
        0, draw, affine, 4, jaxos.Uniform(), {"shift": shift, "scale": scale, "jump": jump}
    )


@slow
@pytest.mark.parametrize(
    ("shift", "scale"), [(-5.0, 1.0), (-0.5, 1.0), (0.0, 1e-6), (0.0, 1e9), (0.0, 1e30), (1e4, 1.0)]
)
def test_rewards_of_any_sign_and_size(shift, scale):
    solution = solved(draws(shift, scale), tol=0.02 * scale if shift > 1 else 0.003 * scale)
    assert holds(solution, shift + scale * BEST) and solution.converged


@slow
def test_a_reward_that_jumps():
    solution = solved(draws(scale=0.0, jump=1.0), rtol=0.01)
    assert holds(solution, 1 - 0.9**4) and solution.converged


def test_an_optimum_of_exactly_zero():
    solution = solved(draws(shift=-BEST), max_work=3e10)
    assert holds(solution, 0) and np.ptp(solution.interval) < 1e-3 and "give tol" in solution.note


@slow
def test_a_constant_too_large_for_float32_is_named():
    solution = solved(draws(shift=1e6), tol=1e-3)
    assert holds(solution, 1e6 + BEST) and not solution.converged and "Rounding" in solution.note


def test_an_optimum_at_date_0():
    solution = solved(models.put(spot=20, dates=4))
    assert holds(solution, 20) and solution.converged and solution.policy(20.0, 0)


def search_with_fee():
    value = 0.5
    for _ in range(3):
        value = (1 + (value - 0.05) ** 2) / 2
    return value - 0.05


def nested_step(s, u, t, p):
    seen = {"count": s["seen"]["count"] + 1, "high": u > 0.5, "fixed": s["seen"]["fixed"]}
    return {"offer": u, "paid": s["paid"] + p[0], "seen": seen}


def poisson_optimum():
    counts, value = np.arange(60), 2.0
    for _ in range(2):
        value = stats.poisson(2).pmf(counts) @ np.maximum(counts, value)
    return value


NESTED = {"offer": 0.0, "paid": 0, "seen": {"count": 0, "high": False, "fixed": np.ones((2, 2))}}
CASES = {
    "nested state with a running cost": (
        jaxos.Problem(
            NESTED,
            nested_step,
            lambda s, t, p: s["offer"] - s["paid"],
            4,
            jaxos.Uniform(),
            np.array([0.05]),
        ),
        search_with_fee(),
    ),
    "the whole history": (
        jaxos.Problem(
            np.zeros(5), lambda s, u, t, p: s.at[t].set(u), lambda s, t, p: s[t], 4, jaxos.Uniform()
        ),
        BEST,
    ),
    "a constant reward": (jaxos.Problem(0.0, lambda s, z, t, p: s + z, lambda s, t, p: 3, 3), 3),
    "a zero reward with no state": (
        jaxos.Problem(None, lambda s, z, t, p: None, lambda s, t, p: 0.0, 3),
        0,
    ),
    "one step": (
        jaxos.Problem(0.0, lambda s, z, t, p: z, lambda s, t, p: jnp.abs(s), 1),
        (2 / np.pi) ** 0.5,
    ),
    "few dates, as a cost": (
        jaxos.Problem(
            0.0,
            draw,
            lambda s, t, p: s,
            9,
            jaxos.Uniform(),
            stop_at=np.array([2, 5, 6]),
            minimize=True,
        ),
        1 - BEST,
    ),
    "a running maximum from minus infinity": (
        jaxos.Problem(
            -np.inf,
            lambda s, u, t, p: jnp.maximum(s, u),
            lambda s, t, p: s,
            3,
            jaxos.Uniform(),
            stop_at=[1, 2],
        ),
        0.75,
    ),
    "keys": (
        jaxos.Problem(
            0, lambda s, key, t, p: jax.random.poisson(key, 2.0), lambda s, t, p: s, 3, jaxos.Keys()
        ),
        poisson_optimum(),
    ),
    "an oracle": (uniform_oracle(4), BEST),
}


@slow
@pytest.mark.parametrize("name", CASES)
def test_unusual_problems(name):
    problem, exact = CASES[name]
    solution = solved(problem, rtol=0.005)
    assert holds(solution, exact) and solution.converged


@slow
def test_x64():
    code = """
import jax; jax.config.update("jax_enable_x64", True)
import jaxos
key, put = jax.random.key(0), jaxos.models.put
solution = jaxos.solve(key, put(dates=4), confidence=0.9999)
assert jaxos.simulate(key, put(dates=4), paths=2).rewards.dtype == "float64"
assert jax.grad(lambda s: jaxos.value(key, put(spot=s, dates=4), solution.fit, paths=64))(36.0) < 0
assert jaxos.expand(key, jaxos.models.binomial_put(3), paths=1024).terms.mean[1] < 0
print(*solution.interval, *jaxos.solve(key, put(spot=20, vol=0, rate=-0.05, dates=4)).interval)
"""
    output = subprocess.run(
        [sys.executable, "-W", "error", "-c", code], stdout=subprocess.PIPE, check=True
    ).stdout
    low, high, sure_low, sure_high = map(float, output.split())
    assert (
        low <= put_value() <= high
        and sure_low <= 40 * np.exp(0.05) - 20 <= sure_high < sure_low + 1e-12
    )


HARD = {
    "no randomness": (lambda: models.put(90, 100, 0.05, vol=0), 10, 1e-3),
    "no randomness, waiting pays": (
        lambda: models.call(110, 100, 0.05, vol=0),
        110 - 100 * np.exp(-0.05),
        1e-3,
    ),
    "stop at once, negative rate": (
        lambda: models.call(100, 80, -0.05, vol=0.03, maturity=3),
        20,
        1e-3,
    ),
    "early exercise is worth nothing": (lambda: models.call(50, 50, 0, vol=0.25), 4.97382, 3e-3),
    "almost never in the money": (lambda: models.put(100, 55, 0.03, dates=12), 0.003391, 0.2),
    "uneven dates": (lambda: models.put(dates=[0.1, 0.15, 0.6, 1.0]), 4.35471, 1e-3),
    "a dividend just before expiry": (
        lambda: models.call(
            2900, 2800, 0, maturity=28 / 365, dates=28, cash_dividends=[(27 / 365, 40)]
        ),
        124.303,
        3e-3,
    ),
    "singular correlation": (lambda: models.max_call(5, correlation=1), 7.96379, 2e-3),
    "a singular matrix": (lambda: models.max_call(5, correlation=np.ones((5, 5))), 7.96379, 2e-3),
}


@slow
@pytest.mark.parametrize("name", HARD)
def test_cases_that_other_pricers_got_wrong(name):
    build, exact, rtol = HARD[name]
    solution = solved(build(), rtol=rtol)
    assert holds(solution, exact) and solution.converged
    if name == "no randomness, waiting pays":
        assert np.ptp(solution.interval) >= 1e-5 * exact
