import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY, SURE, holds, put_value

import jaxos
from jaxos import models
from jaxos.batching.runner import Runner

PUT = models.put(dates=4)
CASES = {"strike": [36, 40, 44, 48], "vol": np.array([0.3, 0.2, 0.4, 0.2])}


@pytest.mark.slow
def test_each_case_has_its_own_interval_and_policy_and_is_read_back(monkeypatch):
    book = jaxos.solve_many(KEY, PUT, CASES, confidence=SURE, checkpoint="run.npz")
    for solution, strike, vol in zip(book, *CASES.values(), strict=True):
        assert solution.converged and holds(solution, put_value(strike=strike, vol=vol))
        assert solution.policy(0.5 * strike, 3) and not solution.policy(1.1 * strike, 3)
    assert len(str(book).splitlines()) == 5 and str(book).split()[:3] == ["strike", "vol", "value"]
    monkeypatch.delattr(Runner, "place")
    assert str(jaxos.solve_many(KEY, PUT, CASES, confidence=SURE, checkpoint="run.npz")) == str(
        book
    )


@pytest.mark.slow
def test_float64_set_for_one_thread_reaches_the_workers():
    with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64():
        book = jaxos.solve_many(KEY, PUT, {"strike": [40]}, confidence=SURE)
        assert holds(book[0], put_value()) and holds(
            jaxos.solve(KEY, PUT, confidence=SURE), put_value()
        )


@pytest.mark.slow
def test_a_case_that_fails_spoils_no_other():
    problem = jaxos.Problem(
        1.0,
        lambda x, u, t, p: u,
        lambda x, t, p: jnp.sqrt(x - p["a"]),
        1,
        jaxos.Uniform(),
        {"a": 0.0},
        [],
    )
    good, broken, refused = jaxos.solve_many(KEY, problem, {"a": [0, 0.5, np.nan]}, confidence=SURE)
    assert good.converged and holds(good, 2 / 3)
    assert not broken.reliable and "reward gave NaN" in broken.note and "holds NaN" in refused.note


def test_a_case_outside_its_range_fails_by_name():
    put = dataclasses.replace(PUT, ranges={"vol": (0, 5)})
    for refused in jaxos.solve_many(KEY, put, {"vol": [-0.2, 6]}):
        assert np.isnan(refused.value) and "vol must lie in its range" in refused.note


@pytest.mark.slow
def test_each_case_of_a_game_has_its_own_value():
    game = jaxos.Problem(
        init=0.0,
        step=lambda offer, u, t, p: u,
        reward=lambda offer, t, p: offer,
        cancel=lambda offer, t, p: jnp.where(t > 0, offer + p["penalty"], jnp.inf),
        steps=2,
        noise=jaxos.Uniform(),
        params={"penalty": 0.1},
    )
    penalties = [0.1, 0.3]
    book = jaxos.solve_many(KEY, game, {"penalty": penalties}, rtol=0.01, confidence=SURE)
    for solution, penalty in zip(book, penalties, strict=True):
        # At date 1 the holder gets max(u, min(u + penalty, 1/2)).
        assert holds(solution, 0.5 + penalty / 2 - penalty**2 / 2)


def offers(discount):
    return jaxos.Problem(
        init=0.0,
        step=lambda offer, u, t, p: u,
        reward=lambda offer, t, p: offer,
        steps=None,
        noise=jaxos.Uniform(),
        params={"discount": discount},
        discount=lambda p: p["discount"],
    )


def test_each_case_is_checked_for_its_discount_and_its_work():
    cases = {"discount": [1.0, 1.5, 0.0, 0.9999999]}
    *outside, slow = jaxos.solve_many(KEY, offers(0.5), cases, max_work=1e10)
    assert all("strictly between 0 and 1" in solution.note for solution in outside)
    assert "raise max_work" in slow.note and slow.paths == 0


@pytest.mark.slow
def test_a_base_that_costs_too_much_does_not_refuse_a_cheap_case():
    cases = {"discount": [0.5]}
    (cheap,) = jaxos.solve_many(KEY, offers(0.9999999), cases, max_work=3e10, confidence=SURE)
    # Going on is worth v = 0.5 E max(U, v) = (1 + v^2) / 4.
    assert holds(cheap, 2 - 3**0.5)


@pytest.mark.parametrize("limit", [{"max_work": 1e3}, {"memory": 1e3}])
def test_the_call_is_refused_if_every_case_costs_too_much(limit):
    with pytest.raises(jaxos.TooExpensive, match=next(iter(limit))):
        jaxos.solve_many(KEY, PUT, CASES, **limit)


@pytest.mark.parametrize(
    ("cases", "message"),
    [
        ({"strik": [1]}, "names 'strik'"),
        ({"vol": [0.1], "spot": [1, 2]}, "equally long"),
        ({"vol": 0.2}, "one more axis"),
        ([1], "such as"),
    ],
)
def test_mistaken_cases_are_named(cases, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxos.solve_many(KEY, PUT, cases)
