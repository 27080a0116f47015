"""A function that reads something which has changed gives the new answer, through every cache."""

import dataclasses
import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY, SURE, compilations, holds, near, put_value

import jaxos
from jaxos import calls, models
from jaxos.kinds.checking import check_problem
from jaxos.problem.functions import FUNCTIONS

MARKET = types.SimpleNamespace(strike=1.0)
FEES = np.zeros(3, np.float32)


def draw(x, u, t, params):
    return u


def put(x, t, params):
    return MARKET.strike - x - jnp.asarray(FEES)[t]


def two_offers(step=draw, reward=put):
    """The cheaper of two uniform offers, taken in turn, costs 3/8."""
    return jaxos.Problem(0.0, step, reward, 2, jaxos.Uniform(), stop_at=[1])


@pytest.fixture(autouse=True)
def _restore():
    yield
    MARKET.strike = 1.0
    FEES[:] = 0


def solve(problem, **options):
    return jaxos.solve(KEY, problem, tol=0.01, confidence=SURE, **options)


def fingerprint(problem):
    return check_problem(problem).facts.fingerprint


@pytest.mark.slow
def test_a_changed_global_gives_the_new_value_and_the_old_one_compiles_nothing_again(tmp_path):
    assert holds(solve(two_offers()), 1 - 3 / 8)
    MARKET.strike = 5.0
    assert holds(solve(two_offers(), checkpoint=tmp_path / "run"), 5 - 3 / 8)
    MARKET.strike = 1.0
    with compilations() as compiled:
        assert holds(solve(two_offers()), 1 - 3 / 8)
    assert not compiled
    with pytest.raises(ValueError, match="comes from another problem"):
        solve(two_offers(), checkpoint=tmp_path / "run")


@pytest.mark.slow
def test_a_checkpoint_holds_the_new_value_for_functions_that_are_defined_afresh(tmp_path):
    solve(two_offers())
    MARKET.strike = 5.0
    solve(two_offers(), checkpoint=tmp_path / "run")
    afresh = two_offers(reward=types.FunctionType(put.__code__, globals()))
    assert holds(solve(afresh, checkpoint=tmp_path / "run"), 5 - 3 / 8)


def test_an_earlier_fit_keeps_the_functions_that_it_was_fitted_to():
    learned = jaxos.fit(KEY, two_offers())
    MARKET.strike = 5.0
    FEES[1] = 100
    # Nothing has compiled this shape yet. Going on is worth 1/2, and stopping 1 - x.
    offers = np.array([0.1, 0.3, 0.45, 0.55, 0.9])
    np.testing.assert_allclose(learned.value(offers, 1), np.maximum(1 - offers, 0.5), atol=0.01)
    assert learned.policy(offers, 1).tolist() == [True, True, True, False, False]


@pytest.mark.slow
def test_an_earlier_policy_is_judged_on_the_new_problem():
    policy = solve(two_offers()).policy
    MARKET.strike = 5.0
    earned = jaxos.evaluate(KEY, two_offers(), policy, paths=2**14)
    assert abs(earned.mean - (5 - 3 / 8)) < 4 * earned.stderr


def test_an_array_that_is_changed_in_place_is_noticed():
    before = jaxos.simulate(KEY, two_offers(), paths=2).rewards
    FEES[2] = 0.25
    after = jaxos.simulate(KEY, two_offers(), paths=2).rewards
    np.testing.assert_allclose(before - after, [FEES] * 2, atol=1e-6)
    FEES[2] = 0
    with compilations() as compiled:
        np.testing.assert_array_equal(jaxos.simulate(KEY, two_offers(), paths=2).rewards, before)
    assert not compiled


@pytest.mark.slow
def test_a_strike_that_is_changed_in_a_float64_array_gives_the_new_price():
    strikes = np.full(4, 40.0)
    problem = jaxos.Problem(
        36.0,
        lambda s, z, t, p: s * jnp.exp(0.04 / 3 + 0.2 * z / 3**0.5),
        lambda s, t, p: jnp.exp(-0.02 * t) * jnp.maximum(jnp.asarray(strikes)[t] - s, 0),
        3,
    )
    earlier = solve(problem)
    assert holds(earlier, put_value(dates=3))
    strikes[:] = 39
    assert holds(solve(problem), put_value(strike=39, dates=3))
    assert earlier.fit.value(10.0, 3) == pytest.approx(30 * np.exp(-0.06))


def choice_of(chances):
    return {"noise": jaxos.Choice(chances), "step": lambda x, i, t, p: 1.0 * i}


# Each reads `table`, and makes the reward at date 1 worth its first entry on average.
ARRAY_READERS = {
    "init": lambda table: {"init": lambda p: jnp.asarray(table)[0], "step": lambda x, *_: x},
    "product": lambda table: {"step": lambda x, u, t, p: (2 * u * table)[0]},
    "inner jit": lambda table: {
        "step": lambda x, u, t, p: jax.jit(lambda t: jnp.asarray(table)[t - 1])(t)
    },
    "branch": lambda table: {
        "step": lambda x, u, t, p: jax.lax.cond(t > 0, lambda: (x + table)[0], lambda: x)
    },
    "no axes": lambda table: {"step": lambda x, u, t, p, first=table[0, ...]: x + first},
    "chances": lambda table: choice_of(lambda p: jnp.asarray(table)[::-1]),
    "chances of the state": lambda table: choice_of(lambda x, p: (0 * x + table)[::-1]),
    "rate": lambda table: {
        "noise": jaxos.Poisson(lambda p: jnp.asarray(table)[0]),
        "step": lambda x, count, t, p: 1.0 * count,
    },
}


@pytest.mark.parametrize("reader", ARRAY_READERS)
def test_a_float64_array_that_is_changed_in_place_is_read_again(reader):
    """JAX hands out its float32 copy of the array again, while any program holds that."""
    table = np.array([0.25, 0.75])
    fields = {"init": 0.0, "reward": lambda x, t, p: x, "steps": 1, "noise": jaxos.Uniform()}
    problem = jaxos.Problem(**fields | ARRAY_READERS[reader](table))
    for chance in (0.25, 0.75):
        table[:] = chance, 1 - chance
        rewards = np.asarray(jaxos.simulate(KEY, problem, paths=1024).rewards)[:, 1]
        assert near(jaxos.Estimate(rewards.mean(), rewards.std() / 32), chance, slack=1e-6)


CELL_READERS = {
    "init": lambda read: {"init": lambda p: read()},
    "step": lambda read: {"step": lambda x, u, t, p: u * read()},
    "loop in step": lambda read: {
        "step": lambda x, u, t, p: jax.lax.fori_loop(0, t, lambda i, y: y * read(), x)
    },
    "running": lambda read: {"running": lambda x, t, p: read()},
    "discount": lambda read: {"discount": lambda p: read()},
    "features": lambda read: {"features": lambda x, t, p: x * jnp.full(1, read())},
    "chances": lambda read: {"noise": jaxos.Choice(lambda p: [read(), 1 - read()])},
    "rate": lambda read: {"noise": jaxos.Poisson(lambda p: read())},
}


@pytest.mark.parametrize("function", CELL_READERS)
def test_a_changed_closure_cell_is_noticed_in_every_function(function):
    number = 0.5
    fields = {"init": 0.0, "step": draw, "reward": put, "steps": 2}
    problem = jaxos.Problem(**fields | CELL_READERS[function](lambda: number))
    first = fingerprint(problem)
    assert fingerprint(problem) == first
    number = 0.25
    assert fingerprint(problem) != first
    number = 0.5
    assert fingerprint(problem) == first


def test_one_function_in_two_roles_gives_two_fingerprints():
    fields = {field.name for field in dataclasses.fields(jaxos.Problem)}
    roles = [{name: put} for name in FUNCTIONS if name in fields - {"reward"}]
    found = {fingerprint(jaxos.Problem(0.0, draw, put, 2, **role)) for role in roles}
    assert len(found) == len(roles)


def test_a_state_of_another_shape_is_measured_again():
    assets = 2
    problem = jaxos.Problem(
        lambda p: jnp.zeros(assets),
        lambda x, z, t, p: x + z * jnp.ones(assets),
        lambda x, t, p: x.max(),
        2,
    )
    assert check_problem(problem).facts.state_size == 2
    assets = 3
    assert check_problem(problem).facts.state_size == 3


def test_a_closed_over_tracer_is_not_kept_for_the_next_transformation():
    def mean_reward(strike):
        MARKET.strike = strike
        return jaxos.simulate(KEY, two_offers(), paths=2).rewards[:, 0].mean()

    for strike in (2.0, 3.0):
        assert jax.value_and_grad(mean_reward)(strike) == (strike, 1)


def test_one_call_records_the_functions_once_however_often_it_checks_them():
    traces = []
    problem = two_offers(reward=lambda x, t, p: traces.append(t) or x)
    check_problem(problem)
    traces.clear()
    calls.public(lambda: [check_problem(problem) for _ in range(5)])()
    assert len(traces) == 1


def test_facts_can_be_pickled():
    facts = check_problem(models.put(dates=2)).facts
    assert pickle.loads(pickle.dumps(facts)) == facts
