"""`plot.region` for a state of several numbers."""

import numpy as np
import pytest
from known import KEY

import jaxos
from jaxos import plot

# Two arms, each with its wins, and the count of trials.
TRIALS = jaxos.Problem(
    init={"a": 0, "b": 0, "n": 0},
    step=lambda s, z, t, p: {"a": s["a"] + (z[0] > 0), "b": s["b"] + (z[1] > 0), "n": s["n"] + 1},
    reward=lambda s, t, p: 0.0,
    steps=8,
    noise=jaxos.Normal(2),
)
THREE_DRAWS = jaxos.Problem(
    np.zeros(3), lambda s, u, t, p: u, lambda s, t, p: s.sum(), steps=2, noise=jaxos.Uniform(3)
)


def a_leads(state, t):
    return (state["a"] > state["b"]) & (state["n"] == t)


def stopping_cells(ax):
    _, _, stopping = ax.collections[0].get_paths()
    return {cell for cell in np.ndindex(9, 9) if stopping.contains_point(cell)}


def caption(ax):
    return ax.get_legend().get_title().get_text()


def test_a_state_with_two_random_entries_shows_both_at_one_date():
    ax = plot.region(KEY, TRIALS, a_leads)
    assert stopping_cells(ax) == {(a, b) for a in range(5) for b in range(a)}
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_title()) == ("a", "b", "date 4")
    assert caption(ax) == "with n = 4"


def test_a_slice_against_the_date_leaves_out_what_cannot_happen():
    ax = plot.region(KEY, TRIALS, a_leads, at={"b": 2})
    assert stopping_cells(ax) == {(t, a) for t in range(1, 8) for a in range(3, t + 1)}
    assert caption(ax) == "with b = 2, n following the date"


def high_sum(draws, t):
    return draws.sum() > 1.5


def test_other_entries_are_held_at_their_given_values_or_their_medians():
    ax = plot.region(KEY, THREE_DRAWS, high_sum, x="1", at={"state.0": 0.25})
    given, median = caption(ax).split(", state.2 = ")
    assert given == "with state.0 = 0.25"
    assert float(median) == pytest.approx(0.5, abs=4 * 0.5 / 2000**0.5)
    _, going, stopping = (path.vertices for path in ax.collections[0].get_paths())
    assert (
        going[:, 1].max() == stopping[:, 1].min() == pytest.approx(1.25 - float(median), abs=0.004)
    )


MISTAKES = {
    "x names 'c', but the entries of the state are a, b, n": {"x": "c"},
    "must be different entries": {"x": "a", "y": 0},
    "b is of type int.., but at gives it 1.5": {"at": {"b": 1.5}},
    "one number for b": {"at": {"b": [1, 2]}},
    "b = 20, but on the dates shown, paths reach only 0 to 7": {"at": {"b": 20}},
    "at needs x and y to be entries": {"x": lambda state: state["a"], "at": {"b": 2}},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_slice_that_makes_no_sense_is_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        plot.region(KEY, TRIALS, a_leads, **MISTAKES[message])
