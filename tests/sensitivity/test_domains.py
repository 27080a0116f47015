"""The differences of `greeks` stay where a parameter makes sense."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY, near

import jaxos
from jaxos import models
from jaxos.kinds.checking import check_problem
from jaxos.sensitivity import stencils
from jaxos.sensitivity.parameters import select_parameters

slow = pytest.mark.slow

OFFERS = jaxos.Problem(
    init=0.0,
    step=lambda offer, u, t, discount: u,
    reward=lambda offer, t, discount: offer,
    steps=None,
    noise=jaxos.Uniform(),
    discount=lambda discount: discount,
    params=0.99,
)


def offers_value(discount):
    """The root of v = discount * (1 + v^2) / 2."""
    return (1 - math.sqrt(1 - discount**2)) / discount


def total_count(noise, at, **options):
    """The sum of three draws."""
    return jaxos.Problem(
        init=0.0,
        step=lambda total, count, t, p: total + count,
        reward=lambda total, t, p: total,
        steps=3,
        noise=noise,
        params=at,
        **options,
    )


def best_placement(problem, step):
    checked = check_problem(problem)
    (parameter,) = select_parameters("first", None, checked.given)
    return stencils.placements(checked, parameter, (), step)[0]


@pytest.mark.parametrize("stencil", [stencils.CENTRAL, stencils.FORWARD, stencils.BACKWARD])
@pytest.mark.parametrize("order", [1, 2])
def test_a_stencil_knows_its_own_bias(stencil, order):
    step = 0.05
    values = np.exp(step * np.array(stencil.offsets)) / step**order  # Each derivative is 1.
    error = stencil.weights(order) @ values - 1
    assert 0 < abs(error) < step**2 * 1.1
    assert stencil.bias_weights(order) @ values == pytest.approx(error, rel=0.1)


@pytest.mark.parametrize(
    ("at", "stencil"), [(0.0, stencils.FORWARD), (0.5, stencils.CENTRAL), (1.0, stencils.BACKWARD)]
)
def test_differences_are_one_sided_at_the_ends_of_a_range(at, stencil):
    problem = total_count(jaxos.Normal(), at, ranges={"params": (0, 1)})
    placement = best_placement(problem, 0.01)
    assert (placement.stencil, placement.step) == (stencil, 0.01)


@slow
@pytest.mark.parametrize("discount", [0.98, 0.99, 0.999])
def test_steps_shrink_with_the_distance_to_a_discount_of_1(discount):
    placement = best_placement(dataclasses.replace(OFFERS, params=discount), 0.01)
    for point in placement.problems:
        assert abs(point.params - discount) < (1 - discount) / 3


@pytest.mark.parametrize(
    ("ranges", "step", "cause"),
    [({"params": (1, 1 + 1e-7)}, 0.01, "range"), (None, 1e-9, "rounding")],
)
def test_no_room_for_a_difference_is_named(ranges, step, cause):
    with pytest.raises(ValueError, match=f"no room for a difference in params.*{cause}"):
        best_placement(total_count(jaxos.Normal(), 1.0, ranges=ranges), step)


@slow
def test_the_derivative_in_a_discount_of_99_percent():
    slope = jaxos.greeks(KEY, OFFERS, paths=2048).first
    exact = (offers_value(0.99001) - offers_value(0.98999)) / 2e-5
    assert near(slope, exact)
    assert slope.stderr < 0.05 * exact


@slow
@pytest.mark.parametrize(
    ("noise", "at"),
    [
        (jaxos.Poisson(lambda rate: rate), 0.0),
        (jaxos.Poisson(lambda rate: rate), 1e-9),
        (jaxos.Choice(lambda p: jnp.stack([1 - p, p])), 0.0),
        (jaxos.Choice(lambda p: jnp.stack([1 - p, p])), 1.0),
        (jaxos.Choice(lambda total, p: jnp.stack([1 - p, p])), 0.0),
    ],
)
@pytest.mark.filterwarnings("ignore:The reward can depend on the noise")
def test_an_outcome_that_is_never_drawn_has_its_derivative(noise, at):
    slope = jaxos.greeks(KEY, total_count(noise, at), paths=4096).first
    assert slope.mean == pytest.approx(3, abs=0.1)
    assert near(slope, 3, slack=1e-3)


@slow
def test_an_edge_that_shows_only_as_a_fault_gets_a_one_sided_difference():
    problem = jaxos.Problem(
        init=0.0,
        step=lambda x, z, t, variance: x + jnp.sqrt(variance) * z,
        reward=lambda x, t, variance: x**2,
        steps=2,
        stop_at=[2],
        params=0.01,
    )
    slope = jaxos.greeks(KEY, problem, bump={"params": 0.02}, paths=4096).first
    assert near(slope, 2, slack=1e-3)
    assert slope.stderr < 0.1


@slow
def test_a_traced_value_outside_its_range_gives_nan():
    @jax.jit
    def worth(recovery):
        bond = models.convertible_bond(recovery=recovery, intensity=0.02, end=1, dates=2)
        return jaxos.optimum(KEY, bond, paths=64).value

    assert np.isnan(worth(40.0)) and np.isfinite(worth(0.4))


def total(params):
    """Its first term is 3 `drift` + `time`."""
    problem = jaxos.Problem(
        init=0.0,
        step=lambda x, z, t, p: x + p["drift"],
        reward=lambda x, t, p: x + p["time"],
        steps=3,
        params=params,
        ranges={"drift": (0, 1), "time": (0.6, 0.6)},
    )
    return jaxos.terms(KEY, problem, depth=1, paths=2)[0]


def test_terms_keep_to_ranges_and_have_no_derivative_in_a_fixed_entry():
    both = jax.jit(jax.value_and_grad(total))
    value, slopes = both({"drift": 0.5, "time": 0.6})
    assert (value, slopes["drift"]) == pytest.approx((2.1, 3)) and np.isnan(slopes["time"])
    value, slopes = both({"drift": 1.5, "time": 0.6})
    assert np.isnan(value) and np.isnan(slopes["drift"])
    with pytest.raises(ValueError, match=r"drift must lie in its range \[0, 1\]"):
        total({"drift": 1.5, "time": 0.6})


def test_a_fixed_entry_is_left_out_or_refused():
    problem = total_count(jaxos.Normal(), {"free": 1.0, "time": 0.6}, ranges={"time": (0.6, 0.6)})
    assert [each.name for each in select_parameters("first", None, problem)] == ["free"]
    with pytest.raises(ValueError, match="time is fixed: its range is one point"):
        jaxos.greeks(KEY, problem, second=["time"])
