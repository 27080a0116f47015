import sys

import numpy as np
import pytest
from known import KEY
from matplotlib import pyplot

import jaxos
from jaxos import models, plot

PROBLEM = models.iid_uniform(3)
PLANT = models.power_plant(6)


def high(draw, t):
    return draw > 0.5


def filled(ax):
    """The corners `(x, y)` of the areas for a lower mode, for no act, and for a higher mode."""
    return [path.vertices for path in ax.collections[0].get_paths()]


def test_bounds_draws_the_partial_sums_on_the_given_axes():
    tree = jaxos.exact.expand(models.hard_instance(2), depth=5)
    _, ax = pyplot.subplots()
    assert plot.bounds(tree, ax=ax) is ax
    np.testing.assert_allclose(ax.containers[0][0].get_ydata().astype(float), tree.bounds)


def test_the_region_separates_stopping_from_going_on():
    ax = plot.region(KEY, PROBLEM, high)
    _, going, stopping = filled(ax)
    assert going[:, 1].max() == pytest.approx(0.5, abs=0.01)
    assert stopping[:, 1].min() == pytest.approx(0.5, abs=0.01)
    assert set(stopping[:, 0]) == {1, 2}
    assert len(ax.collections) == 2  # The areas, and the line between them.
    ax.figure.canvas.draw()
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())


def test_the_region_of_two_coordinates():
    ax = plot.region(KEY, models.max_call(2), lambda s, t: s[0] > s[1], x=0, y=lambda s: s[1], t=3)
    _, going, stopping = filled(ax)
    assert np.median(np.diff(stopping)) < 0 < np.median(np.diff(going))


def test_the_region_with_no_last_date_pools_the_states_of_all_dates():
    ageing = jaxos.Problem(
        init=(0.0, 0.0),
        step=lambda state, z, t, p: (state[0] + 1, z),
        reward=lambda state, t, p: state[1],
        steps=None,
        discount=0.9,
    )
    _, going, stopping = filled(plot.region(KEY, ageing, lambda s, t: s[0] > 5.5, x=0, y=1))
    assert going[:, 0].max() == pytest.approx(5.5, abs=0.2)
    assert stopping[:, 0].max() > 25


def on_above_one_and_off_below_minus_one(x, t, on):
    return x > 1 - 2 * on


def test_the_region_of_every_mode_and_of_one():
    rule = on_above_one_and_off_below_minus_one
    down, _, up = filled(plot.region(KEY, PLANT, rule))
    assert (down[:, 0] > 0.49).all()
    assert down[:, 1].max() == pytest.approx(-1, abs=0.05)
    assert up[:, 1].min() == pytest.approx(1, abs=0.05)
    down, _, _ = filled(plot.region(KEY, PLANT, rule, mode=0))
    assert len(down) == 0


def test_modes_follow_the_rule():
    rule = on_above_one_and_off_below_minus_one
    drawn = np.array([line.get_ydata().round() for line in plot.modes(KEY, PLANT, rule).lines])
    states = jaxos.simulate(KEY, PLANT, paths=6).states
    assert np.array_equal(drawn[:, 1:], rule(states[:, 1:], 0, drawn[:, :-1]))


def test_paths_mark_the_first_stop():
    points = plot.paths(KEY, PROBLEM, high).collections[0].get_offsets()
    draws = np.asarray(jaxos.simulate(KEY, PROBLEM, paths=20).states)
    first_stops = [next(t for t in (1, 2, 3) if path[t] > 0.5 or t == 3) for path in draws]
    assert points[:, 0].tolist() == first_stops


def test_stopping_times_have_their_distribution():
    shares = [bar.get_height() for bar in plot.stopping_times(KEY, PROBLEM, high).patches]
    np.testing.assert_allclose(shares, [0, 0.5, 0.25, 0.25], atol=4 * 0.5 / 2000**0.5)


def test_a_missing_matplotlib_is_explained(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ImportError, match="pip install"):
        patch.setitem(sys.modules, "matplotlib", None)
        plot.paths(KEY, PROBLEM, high)
