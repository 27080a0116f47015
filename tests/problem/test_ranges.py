import dataclasses
import math

import jax
import numpy as np
import pytest

import jaxos
from jaxos.problem.ranges import check_ranges, range_of

RANGES = {"vol": (0, 0.1), "curve": (-1, math.inf), "gone": (0, 1)}
WALK = jaxos.Problem(
    init=0.0,
    step=lambda x, z, t, p: x + p["vol"] * z,
    reward=lambda x, t, p: x,
    steps=3,
    params={"vol": 0.1, "curve": {"rates": np.zeros(3)}, "free": -5.0},
    ranges=RANGES,
    assume_finite=True,
)


def with_params(**changes):
    return dataclasses.replace(WALK, params=WALK.params | changes)


def test_ranges_are_static_and_survive_every_way_to_make_a_problem():
    oracle = jaxos.from_paths(lambda key, path, t, p: path, WALK.reward, 3, init=0.0, ranges=RANGES)
    mapped = jax.tree.map(lambda leaf: leaf, WALK)
    for problem in (mapped, with_params(vol=0.0), jaxos.multiple(WALK, 2), oracle):
        assert problem.ranges == RANGES
    assert mapped.assume_finite
    reordered = dataclasses.replace(WALK, ranges=dict(reversed(RANGES.items())))
    assert jax.tree.structure(reordered) == jax.tree.structure(WALK)
    assert hash(reordered.ranges) == hash(WALK.ranges)
    assert len(jax.tree.leaves(WALK)) == 4


def test_an_entry_has_its_own_range_or_that_of_what_holds_it():
    assert range_of(WALK, "vol") == (0, 0.1)
    assert range_of(WALK, "curve.rates") == (-1, math.inf)
    assert range_of(WALK, "free") == (-math.inf, math.inf)


def test_a_value_outside_its_range_is_named():
    check_ranges(with_params(vol=np.float32(0.1)))
    with pytest.raises(ValueError, match=r"vol must lie in its range \[0, 0.1\], but got -0.2"):
        check_ranges(with_params(vol=-0.2))
    with pytest.raises(ValueError, match=r"curve\.rates must lie.*got -3"):
        check_ranges(with_params(curve={"rates": np.array([0, -3.0, 0])}))


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ([0, 1], "must be a dict"),
        ({0: (0, 1)}, "keys of ranges"),
        ({"vol": (0, None)}, "pair of numbers"),
        ({"vol": (1, 0)}, "low <= high"),
        ({"vol": (0, math.nan)}, "low <= high"),
    ],
)
def test_bad_ranges_are_refused(ranges, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dataclasses.replace(WALK, ranges=ranges)
