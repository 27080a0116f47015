"""Derivatives in single elements of an array."""

import numpy as np
import pytest
from known import KEY, near

import jaxos
from jaxos.sensitivity.parameters import select_parameters

# The rule waits for the last date, so the value is the sum of the cubes of the weights.
CUBES = jaxos.Problem(
    init=0.0,
    step=lambda x, z, t, p: z,
    reward=lambda x, t, p: t * ((p["weights"] ** 3).sum() + x / 100),
    steps=1,
    params={"weights": np.array([[1.0, 2.0], [3.0, 4.0]]), "unused": 1.0},
)


@pytest.mark.slow
def test_only_the_elements_that_are_named_get_derivatives():
    found = jaxos.greeks(
        KEY,
        CUBES,
        first=["weights.1.1", "weights.0.1"],
        second=["weights.1"],
        bump={"weights.1.1": 0.5},
        paths=256,
    )
    slopes = found.first["weights"]
    assert np.isnan(slopes.mean[:, 0]).all()
    assert slopes.mean[0, 1] == pytest.approx(12)
    # A central difference of a cube is off by the square of the step, which only this one has.
    assert slopes.mean[1, 1] == pytest.approx(48 + 0.5**2, abs=1e-3)
    assert near(found.second["weights.1"], [18, 24], slack=0.01)
    assert "d/d weights.0.1 " in str(found) and "nan" not in str(found)
    assert found.to_pandas()[["name", "order"]].to_numpy().tolist() == [
        ["value", 0],
        ["weights.0.1", 1],
        ["weights.1.1", 1],
        ["weights.1.0", 2],
        ["weights.1.1", 2],
    ]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("weights.2", r"weights.2, but weights has shape \(2, 2\)"),
        ("unused.0", r"unused has shape \(\)"),
        ("weights.-1", "the float leaves of params are"),
        ("weight.0", "the float leaves of params are"),
    ],
)
def test_an_element_that_does_not_exist_is_refused(name, message):
    with pytest.raises(ValueError, match=message):
        select_parameters("first", [name], CUBES)


def test_implied_refuses_an_element():
    with pytest.raises(ValueError, match="part of an array"):
        jaxos.implied(KEY, CUBES, "weights.0.0", 100)
