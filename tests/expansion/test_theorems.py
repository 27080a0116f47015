"""The paper's theorems, by enumeration on random trees with path-dependent rewards in [0, 1]."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from known import random_tree, tree_optimum

import jaxos
from jaxos import exact, guarantee, models

ROUNDING = 1e-6  # Probabilities pass through float32.
trees = pytest.mark.parametrize("seed", range(12))


def along_paths(nodes):
    """`[dates, paths]` from one array of nodes for each date."""
    return np.array([np.repeat(today, len(nodes[-1]) // len(today)) for today in nodes])


def chances(tree):
    return np.array([math.prod(path) for path in itertools.product(tree.probabilities, repeat=4)])


@trees
def test_terms_sum_to_the_optimum(seed):
    tree = exact.expand(random_tree(seed), depth=2000)
    assert tree.optimum == pytest.approx(tree_optimum(random_tree(seed)), abs=ROUNDING)
    assert tree.terms.sum() == pytest.approx(tree.optimum, abs=ROUNDING)


@trees
def test_partial_sums_are_within_one_over_k(seed):
    tree = exact.expand(random_tree(seed), depth=100)
    excess = tree.bounds - tree.optimum
    assert (excess >= -1e-12).all() and (excess <= 1 / np.arange(1, 101)).all() and excess[0] > 1e-3


@trees
def test_levels_are_not_positive_and_rise(seed):
    tree = exact.expand(random_tree(seed), depth=1)
    levels = np.array([along_paths(tree.level(k)) for k in range(2, 12)])
    assert levels.max() <= 1e-12 and np.diff(levels, axis=0).min() >= -1e-12 and levels.min() < 0


@trees
def test_pathwise_bound(seed):
    tree = exact.expand(random_tree(seed), depth=1)
    for k in range(2, 30):
        assert -along_paths(tree.level(k)).max(axis=0).min() <= 1 / (k - 1)


@trees
def test_threshold_rule_is_within_one_over_k(seed):
    tree, every = exact.expand(random_tree(seed), depth=30), np.arange(81)
    for k in (1, 2, 5, 30):
        level = along_paths(tree.level(k + 1))
        assert (-level <= 1 / k).any(axis=0).all()
        stops = (-level <= 1 / k).argmax(axis=0)
        earned = chances(tree) @ along_paths(tree.level(1))[stops, every]
        assert tree.optimum - 1 / k <= earned <= tree.optimum + 1e-12
        assert earned == pytest.approx(
            chances(tree) @ level[stops, every] + tree.bounds[k - 1], abs=1e-12
        )


@pytest.mark.parametrize("k", [1, 2, 5, 20, 100])
def test_hard_instance(k):
    tree = exact.expand(models.hard_instance(k), depth=k)
    assert tree.bounds[-1] - tree.optimum == pytest.approx(
        (k / (k + 1)) ** k / (k + 1), abs=ROUNDING
    )


def test_binomial_put_has_its_known_terms():
    tree = exact.expand(models.binomial_put(), depth=5)
    assert tree.optimum == pytest.approx(4.470402, rel=1e-5)
    np.testing.assert_allclose(
        tree.terms, [7.430141, -1.813787, -0.628597, -0.239747, -0.123282], rtol=1e-5
    )


@pytest.mark.slow
def test_a_million_paths_to_depth_100():
    tree, up = exact.expand(models.binomial_put(steps=20), depth=100), np.exp(0.2 / 20**0.5)
    chance, value = (np.exp(0.06 / 20) - 1 / up) / (up - 1 / up), np.zeros(22)
    for t in range(20, -1, -1):
        onward = np.exp(-0.06 / 20) * (chance * value[1:] + (1 - chance) * value[:-1])
        value = np.maximum(onward, 40 - 36 * up ** (2 * np.arange(t + 1) - t))
    assert tree.optimum == pytest.approx(value[0], rel=1e-5)
    assert 0 <= tree.bounds[-1] - tree.optimum <= 40 / 100


def test_costs_on_few_dates_are_bounded_from_below():
    problem = random_tree(0, minimize=True, stop_at=[1, 3])
    tree = exact.expand(problem, depth=500)
    assert tree.optimum == pytest.approx(tree_optimum(problem), abs=ROUNDING)
    assert (np.diff(tree.bounds) >= -1e-12).all() and tree.bounds[-1] == pytest.approx(
        tree.optimum, abs=ROUNDING
    )


def test_truncation_loses_no_more_than_its_bound():
    problem = random_tree(1, scale=10.0)
    tree = exact.expand(problem, depth=1)
    largest = along_paths(tree.level(1)).max(axis=0)
    mean, second = chances(tree) @ largest, chances(tree) @ largest**2
    assert tree.optimum >= 4 / 27 * mean**3 / second
    for level in (2.0, 8.0):
        loss = (
            tree.optimum - level * exact.expand(guarantee.truncate(problem, level), depth=1).optimum
        )
        assert 0 < loss <= (second * mean / level) ** 0.5
    # Each form cuts where that bound is half of the allowed error. The algorithm gets the rest.
    absolute = guarantee.absolute_truncation(0.2, mean=mean, second_moment=second)
    assert [
        (second * mean / absolute.level) ** 0.5,
        absolute.level * absolute.epsilon,
    ] == pytest.approx([0.1, 0.1])
    relative, least = (
        guarantee.relative_truncation(0.2, mean=mean, gamma0=second / mean**2),
        4 / 27 * mean**3 / second,
    )
    assert [
        (second * mean / relative.level) ** 0.5,
        relative.level * relative.epsilon,
    ] == pytest.approx([0.1 * least] * 2)


def test_max_call_corollary():
    assert guarantee.max_call_gamma0(0.2, 0.1) == pytest.approx(1e4 * math.exp(0.72) * 21)
    with pytest.raises(ValueError, match=r"dividend > 1.5 vol\^2"):
        guarantee.max_call_gamma0(0.3, 0.1)


@pytest.mark.slow
def test_the_transformation_to_nonnegative_rewards():
    problem = random_tree(2, steps=3, offset=-0.7, stop_at=[1, 2])
    lowest = exact.expand(
        random_tree(2, steps=3, offset=-0.7, stop_at=[1, 2], minimize=True), depth=1
    ).terms[0]
    tree = exact.expand(
        guarantee.nonnegative(jnp.array([0, 1], jnp.uint32), problem, inner=2**14), depth=1
    )
    assert all(today.min() >= 0 for today in tree.level(1)[1:])
    assert abs(tree.optimum + lowest - tree_optimum(problem)) < 4 * 0.5 / 2**7


def test_enumeration_refuses_what_it_cannot_do():
    with pytest.raises(jaxos.TooExpensive, match=r"2\^40 paths"):
        exact.expand(models.binomial_put(steps=40), depth=1)
    with pytest.raises(TypeError, match="Choice"):
        exact.expand(models.put(), depth=1)
