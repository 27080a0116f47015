"""Decisions that move the state, against the recursions of `control_grids`."""

import dataclasses
import functools
import itertools
from pathlib import Path

import control_grids as grids
import controls
import jax
import jax.numpy as jnp
import lowering
import numpy as np
import pytest
from known import KEY, SURE, holds, near

import jaxos
from jaxos.cli.entry import main
from jaxos.fitting.result import rule_inside
from jaxos.fitting.value_function import ValueTable
from jaxos.tracing.lattice import Axis, Lattice

slow = pytest.mark.slow
SEATS = controls.seats(stock=3, steps=6)
INVENTORY = controls.inventory(size=6, steps=4)
SAVED = Path(__file__).parents[1] / "data" / "version-4"


def solved(problem, rtol=0.02, **options):
    return jaxos.solve(KEY, problem, rtol=rtol, confidence=SURE, **options)


@functools.cache
def solved_seats():
    return solved(SEATS)


@slow
def test_the_recursions_give_the_published_values():
    assert grids.seats() == pytest.approx(1231.314, abs=2e-3)
    assert grids.forest() == pytest.approx(0.41771, abs=1e-5)
    assert grids.annuity() == pytest.approx(100.003, abs=2e-3)
    assert grids.separation() == pytest.approx(46.76565, abs=1e-5)
    assert grids.reservoir() == pytest.approx(23.4146, abs=2e-4)


@pytest.mark.parametrize("nodes", [np.linspace(1, 4, 7), np.geomspace(1, 4, 9)])
def test_a_parabola_is_read_exactly_between_the_nodes_and_the_guards(nodes):
    axis = Axis("x", 0, 0, tuple(nodes), is_label=False)
    lattice = Lattice((axis,))
    x = np.linspace(axis.nodes[0], axis.nodes[-1], 101)
    assert x[0] <= -2 and x[-1] >= 7

    @jax.jit
    def read(values, x):
        places = [axis.place(x)]
        return lattice.read(values, places), lattice.doubt(values, places)

    found, doubt = read(axis.nodes**2, x)
    np.testing.assert_allclose(found, x**2, atol=1e-3)
    assert doubt.max() < 1e-4
    # What is missed at a concave kink is in the doubt, over the cells around it.
    found, doubt = read(-np.abs(axis.nodes - 2.2), x)
    assert doubt.sum() > 0.8 * (-np.abs(x - 2.2) - found).sum() > 0


@slow
def test_seats_lie_in_a_narrow_interval_and_cost_more_when_few_are_left():
    solution = solved_seats()
    assert holds(solution, grids.seats(3, 6)) and solution.converged
    state = {"stock": np.array([1, 3]), "market": [0.0], "offer": 90.0}
    assert solution.policy(state, 3).tolist() == [120, 80]
    with pytest.raises(ValueError, match="t must be between 0 and 5"):
        solution.policy(state, 6)


@slow
def test_an_untrained_fit_gives_a_wide_interval_that_holds():
    problem, values = rule_inside(solved_seats().fit)
    blank = jaxos.Fit(problem, ValueTable.blank(values.method, problem.steps))
    solution = solved(SEATS, rtol=10, fit=blank)
    assert holds(solution, grids.seats(3, 6)) and np.ptp(solution.interval) > 20


@slow
@pytest.mark.parametrize(
    ("make", "right", "rtol"),
    [
        (lambda: controls.forest(-2, 3, 41, steps=8), lambda: grids.forest(8), 0.01),
        (lambda: controls.forest(0, 1.2, 5, steps=8), lambda: grids.forest(8), 1),
        (lambda: controls.annuity(top=120, nodes=13), grids.annuity, 0.01),
        (lambda: controls.reservoir(5, steps=5), lambda: grids.reservoir(5), 0.2),
        (controls.separation, grids.separation, 0.001),
        (lambda: controls.machine(worst=3), lambda: grids.machine(worst=3), 0.02),
    ],
    ids=["forest", "short", "two entries", "coarse", "no last date", "chances of the action"],
)
@pytest.mark.sampled
def test_the_interval_holds_on_any_grid(make, right, rtol):
    solution = solved(make(), rtol)
    assert holds(solution, right()) and solution.converged


@slow
def test_a_prize_beyond_the_grid_is_found_with_arrays_for_actions():
    problem = jaxos.Control(
        init=0.0,
        step=lambda built, action, z, t, p: built + action[0],
        reward=lambda built, action, after, t, p: -action[1],
        steps=8,
        actions=[[0, 0], [2, 1.5]],
        grid={0: np.linspace(0, 10, 11)},
        final=lambda built, p: 10 * jnp.maximum(built - 12, 0),
    )
    solution = solved(problem)
    assert holds(solution, 10 * (16 - 12) - 8 * 1.5) and solution.converged
    assert solution.policy(0.0, 0).tolist() == [2, 1.5]


@slow
def test_a_rule_of_ones_own_is_evaluated_and_may_take_only_allowed_actions():
    demand = np.arange(40)
    chances = np.exp(-4) * 4.0**demand / np.cumprod(np.maximum(demand, 1.0))
    left = np.maximum(6 - demand, 0)
    of_day = chances @ (0.3 * left + 6 * (4 - 6 + left))
    of_refill = chances @ (8 * (left < 6) + 6 - left)
    cost = jaxos.evaluate(KEY, INVENTORY, lambda s, t: 6 - s["stock"], paths=2**14)
    assert near(cost, 14 + 3 * of_refill + 4 * of_day)
    with pytest.raises(ValueError, match="an action that is not one of actions, or that allowed"):
        jaxos.evaluate(KEY, INVENTORY, lambda s, t: 6, paths=512)


@slow
def test_greeks_take_differences_where_a_sale_jumps():
    found = jaxos.greeks(KEY, SEATS, first=["worth"], fit=solved_seats().fit, paths=4096)
    assert near(found.first["worth"], (grids.seats(3, 6, 101) - grids.seats(3, 6, 99)) / 2, 0.02)


@slow
def test_optimum_differentiates_a_control_with_no_last_date():
    def bet(gain):
        problem = jaxos.Control(
            init=0,
            step=lambda held, buy, z, t, p: jnp.where(buy > 0, 1, 0),
            reward=lambda held, buy, after, t, p: p * held - jnp.maximum(buy, 0),
            steps=None,
            params=gain,
            actions=[3, -1],
            grid={0: [0, 1]},
            discount=0.5,
        )
        return jaxos.optimum(KEY, problem, paths=256).value

    value, slope = jax.value_and_grad(bet)(8.0)  # To buy for ever earns 8 - 2 * 3.
    assert value == pytest.approx(2, abs=1e-3) and slope == pytest.approx(1, abs=0.01)


@slow
def test_the_command_solves_saves_and_draws_a_control(capsys):
    Path("shop.py").write_text("import controls\nproblem = controls.inventory(size=6, steps=4)")
    flags = "--no-cache --rtol 0.02 --confidence 0.9999 --save shop.npz --plot shop.png"
    assert main(["solve", "shop.py:problem", *flags.split()]) == 0
    loaded = jaxos.load("shop.npz", INVENTORY)
    assert holds(loaded, grids.inventory(6, 4)) and Path("shop.png").exists()
    with pytest.raises(ValueError, match=r"levels|grid"):
        jaxos.load("shop.npz", dataclasses.replace(INVENTORY, grid={"stock": range(8)}))


def test_region_shows_the_action_by_level_and_date():
    ax = jaxos.plot.region(KEY, INVENTORY, lambda s, t: jnp.where(s["stock"] < t, 2, 0), paths=8)
    shown = ax.collections[0].get_array().reshape(7, 4)
    np.testing.assert_array_equal(shown, 2 * (np.arange(7)[:, None] < np.arange(4)))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("date", "stock")


@slow
def test_a_saved_control_decides_as_it_did():
    answers = np.load(SAVED / "forest-answers.npz")
    solution = jaxos.load(SAVED / "forest.npz", controls.forest(-2, 3, 21, steps=4))
    assert list(solution.interval) == answers["interval"].tolist()
    state = {"size": answers["sizes"]}
    np.testing.assert_array_equal(solution.policy(state, 1), answers["actions"])
    np.testing.assert_allclose(solution.fit.value(state, 1), answers["values"], atol=1e-5)


@slow
def test_a_control_lowers_for_a_gpu_with_nothing_that_waits_for_the_host():
    for name, program in lowering.programs(controls.reservoir(5, steps=2), "gpu").items():
        text = lowering.text(program, "gpu")
        assert "callback" not in text and "f64" not in text
        assert lowering.waits(program.jaxpr.jaxpr) == 0, name


REFUSALS = {
    "Actions move the state's stock, which grid does not name": {"grid": {}},
    "grid names 'stok'": {"grid": {"stok": range(4)}},
    "takes stock off its grid": {"grid": {"stock": range(1, 4)}},
    "allowed leaves no action in a state with stock = 0 at date 3": {
        "allowed": lambda s, price, t, p: s["stock"] > 0
    },
    "too many pairs of a node of grid and an action": {"grid": {"stock": range(10**12)}},
    "allowed reads t": {
        "steps": None,
        "discount": 0.9,
        "allowed": lambda s, price, t, p: price > t,
    },
    "actions must be a list of numbers, or of arrays of one shape": {"actions": [[1], [1, 2]]},
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_bad_control_is_refused_by_name(message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxos.solve(KEY, dataclasses.replace(SEATS, **REFUSALS[message]))


def test_the_calls_that_need_paths_without_a_rule_refuse_a_control():
    calls = {
        "simulate": lambda: jaxos.simulate(KEY, INVENTORY),
        "expand": lambda: jaxos.expand(KEY, INVENTORY),
        "value": lambda: jaxos.value(KEY, INVENTORY, None),
        "exercise_profile": lambda: jaxos.exercise_profile(KEY, INVENTORY, None),
        "continuous": lambda: jaxos.continuous(KEY, lambda n: controls.inventory(6, n), steps=4),
    }
    for name, call in calls.items():
        with pytest.raises(TypeError, match=f"{name} does not take a jaxos.Control"):
            call()


def plant(steps, **fields):
    return jaxos.Switching(
        init=0.0,
        step=lambda x, z, t, p: 0.9 * x + z,
        reward=lambda x, mode, on, t, p: on * x - 2.0 * (on > mode),
        steps=steps,
        moves=list(itertools.product([0, 1], repeat=2)),
        discount=0.8,
        **fields,
    )


@slow
@pytest.mark.parametrize("steps", [3, None])
@pytest.mark.sampled
def test_switching_takes_a_discount_and_no_last_date(steps):
    x = np.linspace(-14, 14, 1401)
    chances = grids.gaussian_steps(x, 0.9 * x, 1)
    value = np.zeros((2, len(x)))
    for _ in range(1 + (steps or 100)):
        off, on = 0.8 * value @ chances.T
        value = np.maximum(off, x + on - np.array([[2], [0]]))
    solution = solved(plant(steps), rtol=0.005)
    assert holds(solution, value[0, 700]) and solution.converged
    assert near(jaxos.evaluate(KEY, plant(steps), solution.policy, paths=4096), value[0, 700])


def test_switching_with_no_last_date_has_no_end():
    with pytest.raises(ValueError, match="end needs a last date"):
        plant(None, end=[0])
