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
