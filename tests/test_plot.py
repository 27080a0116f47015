import sys

import numpy as np
import pytest
from known import KEY
from matplotlib import pyplot

import jaxos
from jaxos import models, plot

PROBLEM = models.iid_uniform(3)


def high(draw, t):
    return draw > 0.5


def test_bounds_draws_the_partial_sums_on_the_given_axes():
    tree, ax = jaxos.exact.expand(models.hard_instance(2), depth=5), pyplot.subplots()[1]
    assert plot.bounds(tree, ax=ax) is ax
    np.testing.assert_allclose(ax.containers[0][0].get_ydata().astype(float), tree.bounds)


def filled(ax):
    """The corners of the areas for a lower mode, for no act, and for a stop or a higher mode."""
    return [path.vertices for path in ax.collections[0].get_paths()]


def test_the_region_separates_stopping_from_going_on():
    ax = plot.region(KEY, PROBLEM, high)
    _, going, stopping = filled(ax)
    assert going[:, 1].max() == pytest.approx(0.5, abs=0.01) == stopping[:, 1].min() and set(
        stopping[:, 0]
    ) == {1, 2}
    ax.figure.canvas.draw()
    assert (
        not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())
        and len(ax.collections) == 2
    )
    ax = plot.region(KEY, models.max_call(2), lambda s, t: s[0] > s[1], x=0, y=lambda s: s[1], t=3)
    assert np.median(np.diff(filled(ax)[2])) < 0 < np.median(np.diff(filled(ax)[1]))


def test_pictures_of_modes():
    plant = models.power_plant(6)

    def rule(x, t, on):
        return x > 1 - 2 * on

    down, _, up = filled(plot.region(KEY, plant, rule))
    assert (down[:, 0] > 0.49).all() and down[:, 1].max() == pytest.approx(-1, abs=0.05) == -up[
        :, 1
    ].min()
    assert not len(filled(plot.region(KEY, plant, rule, mode=0))[0])
    drawn, states = (
        [line.get_ydata().round() for line in plot.modes(KEY, plant, rule).lines],
        jaxos.simulate(KEY, plant, paths=6).states,
    )
    assert np.array_equal(np.array(drawn)[:, 1:], rule(states[:, 1:], 0, np.array(drawn)[:, :-1]))


def test_paths_mark_the_first_stop():
    points, draws = (
        plot.paths(KEY, PROBLEM, high).collections[0].get_offsets(),
        jaxos.simulate(KEY, PROBLEM, paths=20).states,
    )
    assert points[:, 0].tolist() == [
        next(t for t in (1, 2, 3) if row[t] > 0.5 or t == 3) for row in np.asarray(draws)
    ]


def test_stopping_times_have_their_distribution():
    shares = [bar.get_height() for bar in plot.stopping_times(KEY, PROBLEM, high).patches]
    np.testing.assert_allclose(shares, [0, 0.5, 0.25, 0.25], atol=4 * 0.5 / 2000**0.5)


def test_a_missing_matplotlib_is_explained(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ImportError, match="pip install"):
        patch.setitem(sys.modules, "matplotlib", None)
        plot.paths(KEY, PROBLEM, high)
