"""`boundary` in one entry of a state that has several."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY
from scipy import optimize

import jaxos
from jaxos import plot

DISCOUNT = 0.8
BENEFITS = np.array([0.1, 0.5, 0.9])

# Each day brings a wage and a benefit, both uniform.
JOB_SEARCH = jaxos.Problem(
    init={"wage": 0.0, "benefit": 0.5},
    step=lambda state, u, t, p: {"wage": u[0], "benefit": u[1]},
    reward=lambda state, t, p: state["wage"] / (1 - DISCOUNT),
    running=lambda state, t, p: p * state["benefit"],
    steps=None,
    noise=jaxos.Uniform(2),
    discount=DISCOUNT,
    params=1.0,
)


def reservation_wages(benefits):
    def at(benefit, mean_value):
        return (1 - DISCOUNT) * (benefit + DISCOUNT * mean_value)

    def residual(mean_value):
        wages = at((np.arange(1000) + 0.5) / 1000, mean_value)
        return np.mean(1 + wages**2) / 2 / (1 - DISCOUNT) - mean_value

    return at(benefits, optimize.brentq(residual, 0, 5))


@functools.cache
def nearly_right_fit():
    """It is made for benefits that are too high, which costs under 0.1% of the value."""
    return jaxos.fit(KEY, dataclasses.replace(JOB_SEARCH, params=1.06))


@pytest.mark.slow
def test_reservation_wages_are_right_even_where_the_fit_is_not():
    learned = nearly_right_fit()
    right = reservation_wages(BENEFITS)
    fitted = (1 - DISCOUNT) * learned.continuation({"wage": right, "benefit": BENEFITS})
    assert (fitted - right > 0.005).all()

    found = jaxos.boundary(KEY, JOB_SEARCH, learned, along="wage", at={"benefit": BENEFITS})
    table = found.to_pandas()
    np.testing.assert_allclose(table["low"], right, atol=0.003)
    assert table["benefit"].tolist() == BENEFITS.tolist()
    assert found[0][1] == [(table["low"][1], np.inf)]

    ax = plot.boundary(found)
    (curve,) = ax.lines
    np.testing.assert_array_equal(curve.get_xydata(), table[["benefit", "low"]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("benefit", "wage")


@pytest.mark.slow
def test_an_integer_threshold_of_a_cost_while_another_entry_follows_the_date():
    def step(state, u, t, p):
        return {"die": jnp.ceil(6 * u[0]).astype(int), "fee": u[1], "n": state["n"] + 1}

    problem = jaxos.Problem(
        init={"die": 6, "fee": 0.0, "n": 0.0},
        step=step,
        reward=lambda state, t, p: state["die"],
        running=lambda state, t, p: state["fee"] * state["n"],
        steps=3,
        noise=jaxos.Uniform(2),
        minimize=True,
    )
    found = jaxos.boundary(KEY, problem, jaxos.fit(KEY, problem), along="die", at={"fee": 0.4})
    # Going on from date 2 costs 3.5 + 2 fee, so that date's mean cost is 3.1458.
    assert list(found) == [[], [(-np.inf, 3)], [(-np.inf, 4)], [(-np.inf, np.inf)]]
    assert str(found).splitlines()[:3] == [
        "date  fee  stops for die in",
        "   0  0.4  not reached",
        "   1  0.4  [-inf, 3]",
    ]


MISTAKES = {
    "needs along= .* has the entries benefit, wage": {},
    "along names 'pay', but the entries of the state are benefit, wage": {"along": "pay"},
    "but lacks benefit": {"along": "wage"},
    "wage still, since it is named twice": {"along": 1, "at": {"state.wage": 0.5}},
    "finite numbers for benefit": {"along": "wage", "at": {"benefit": np.nan}},
    "lists of one length": {"along": "wage", "at": {"benefit": [[0.5]]}},
    "too many points in at": {"along": "wage", "at": {"benefit": np.zeros(2000)}},
    "benefit = 3, but the fit knows only": {"along": "wage", "at": {"benefit": [0.5, 3]}},
    "raise max_work": {"along": "wage", "at": {"benefit": 0.5}, "max_work": 1e3},
}


@pytest.mark.slow
def test_a_slice_that_makes_no_sense_is_refused_by_name():
    for message, arguments in MISTAKES.items():
        with pytest.raises(ValueError, match=message):
            jaxos.boundary(KEY, JOB_SEARCH, nearly_right_fit(), **arguments)
