import dataclasses

import jax.numpy as jnp
import pytest
from known import KEY, SURE, holds, put_value
from scipy import stats

import jaxos
from jaxos import models
from jaxos.sensitivity import inversion

PUT = models.put(dates=4)


@pytest.mark.parametrize(
    ("name", "value", "bounds"), [("vol", 0.45, None), ("rate", -0.01, (-0.1, 0.1))]
)
def test_the_interval_holds_the_parameter(name, value, bounds):
    found = jaxos.implied(
        KEY, PUT, name, put_value(**{name: value}), bounds=bounds, confidence=SURE
    )
    assert holds(found, value) and found.interval[1] - found.interval[0] < 0.002


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "price", "message"),
    [
        ("vol", 4.0, "Many values of vol"),
        ("vol", 3.9, "No value of vol"),
        ("vol", 41, "No value of vol"),
        ("vl", 5, "vl"),
    ],
)
def test_a_price_with_no_single_answer_is_explained(name, price, message):
    with pytest.raises(ValueError, match=message):
        jaxos.implied(KEY, PUT, name, price)


@pytest.mark.slow
def test_the_search_starts_from_the_end_of_a_range():
    found = jaxos.implied(KEY, models.put(vol=0.0, dates=4), "vol", put_value(), confidence=SURE)
    assert holds(found, 0.2)


def straddle(strike):
    """On a walk from 100, which ends with a deviation of 10."""
    return jaxos.Problem(
        init=100.0, step=_walk, reward=_distance, steps=4, stop_at=[4], params={"strike": strike}
    )


def _walk(x, z, t, params):
    return x + 5 * z


def _distance(x, t, params):
    return jnp.abs(x - params["strike"])


STRADDLE_PRICE = stats.foldnorm.mean(0.5, scale=10)  # At a strike of 95, and of 105.


@pytest.mark.slow
@pytest.mark.parametrize("strike", [100.0, 90.0, 95.0, 300.0])
def test_two_solutions_are_named(strike):
    with pytest.raises(ValueError, match=r"Several values of strike.*between.*and.*Give bounds"):
        jaxos.implied(KEY, straddle(strike), "strike", STRADDLE_PRICE)


@pytest.mark.slow
def test_bounds_choose_one_of_two_solutions():
    found = jaxos.implied(
        KEY, straddle(100.0), "strike", STRADDLE_PRICE, bounds=(100, 130), confidence=SURE
    )
    assert holds(found, 105)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "step"),
    [
        (jaxos.Choice(lambda p: jnp.stack([1 - p, p])), lambda x, up, t, p: x + up),
        (jaxos.Uniform(), lambda x, u, t, p: x + 2 * u * (1 - jnp.sqrt(1 - p) ** 2)),
    ],
    ids=["a refusal", "a fault"],
)
def test_a_solution_is_found_between_a_probe_and_the_edge_of_the_domain(noise, step):
    # The optimum is 2 p, and the first probe to the right lies past p = 1.
    problem = jaxos.Problem(0.0, step, lambda x, t, p: x, 2, noise, params=0.85)
    assert holds(jaxos.implied(KEY, problem, "params", 1.94, confidence=SURE), 0.97)


def test_an_unreliable_solve_is_no_evidence(monkeypatch):
    def doubtful(key, problem, **options):
        solution = jaxos.solve(key, problem, **options)
        if problem.params["vol"] < 0.3:
            return solution
        return dataclasses.replace(solution, reliable=False, note="It is rare.")

    monkeypatch.setattr(inversion, "solve", doubtful)
    with pytest.raises(ValueError, match=r"No value of vol.*not reliable. It is rare"):
        jaxos.implied(KEY, PUT, "vol", put_value(vol=0.35))
