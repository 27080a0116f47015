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


def test_the_region_separates_stopping_from_going_on():
    going, stopping = (points.get_offsets() for points in plot.region(KEY, PROBLEM, high).collections)
    assert going[:, 1].max() <= 0.5 < stopping[:, 1].min() and set(stopping[:, 0]) == {1, 2}
    ax = plot.region(KEY, models.max_call(2), lambda s, t: s[0] > s[1], x=0, y=lambda s: s[1], t=3, paths=100)
    going, stopping = (np.diff(points.get_offsets()) for points in ax.collections)
    assert stopping.max() < 0 <= going.min()


def test_paths_mark_the_first_stop():
    points, draws = (
        plot.paths(KEY, PROBLEM, high).collections[0].get_offsets(),
        jaxos.simulate(KEY, PROBLEM, paths=20).states,
    )
    assert points[:, 0].tolist() == [next(t for t in (1, 2, 3) if row[t] > 0.5 or t == 3) for row in np.asarray(draws)]


def test_stopping_times_have_their_distribution():
    shares = [bar.get_height() for bar in plot.stopping_times(KEY, PROBLEM, high).patches]
    np.testing.assert_allclose(shares, [0, 0.5, 0.25, 0.25], atol=4 * 0.5 / 2000**0.5)


def test_a_missing_matplotlib_is_explained(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ImportError, match="pip install"):
        patch.setitem(sys.modules, "matplotlib", None)
        plot.paths(KEY, PROBLEM, high)
