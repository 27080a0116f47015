"""The accelerated series, exact and fitted."""

import dataclasses
import functools
import itertools
import json
import math
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
from known import KEY, near, put_value, random_tree, solved_put, tree_optimum

import jaxos
from jaxos import exact, models
from jaxos.cli import main
from jaxos.expansion.learning import Learning

slow = pytest.mark.slow
PUT = models.put(dates=4)
DEPTH = 7
ROUNDING = 1e-6  # Probabilities pass through float32.
SAVED = Path(__file__).parents[1] / "data" / "version-3" / "accelerated.npz"
TREES = [{}, {"minimize": True}, {"stop_at": [1, 3]}, {"minimize": True, "stop_at": [2, 4]}]


def accelerated(problem, depth, **options):
    return jaxos.expand(KEY, problem, depth=depth, method="fitted", accelerate=True, **options)


@functools.cache
def put_expansion():
    return accelerated(PUT, DEPTH)


def bounds_by_definition(tree, depth):
    """E max_t (Z_t - M^k_t) for each k, on a table of whole paths that is built without jaxos."""
    sign = -1 if tree.minimize else 1
    paths = list(itertools.product(range(3), repeat=tree.steps))
    chances = np.array([math.prod(tree.params["chances"][i] for i in path) for path in paths])
    nodes = np.zeros((len(paths), tree.steps + 1), int)
    for t, outcomes in enumerate(np.transpose(paths)):
        nodes[:, t + 1] = 3 * nodes[:, t] + outcomes + 1
    rewards = sign * tree.params["rewards"][nodes]
    dates = list(tree.stop_at or range(tree.steps + 1))

    def martingale_of(final):
        """E[final | F_t] - E[final], by summing over the paths through each node."""
        weights = np.repeat(chances, tree.steps + 1)
        totals = np.bincount(nodes.ravel(), weights * np.repeat(final, tree.steps + 1))
        return (totals / np.bincount(nodes.ravel(), weights))[nodes] - chances @ final

    subtracted = np.zeros_like(rewards)
    previous = np.zeros_like(rewards)
    bounds = []
    for k in range(1, depth + 1):
        best = (rewards - subtracted)[:, dates].max(axis=1)
        bounds.append(sign * chances @ best)
        latest = martingale_of(best + subtracted[:, -1])
        subtracted = latest + (k - 1) / (k + 2) * (latest - previous)
        previous = latest
    return bounds


@pytest.mark.parametrize("options", TREES[:2] + TREES[3:])
@pytest.mark.parametrize("seed", range(3))
def test_exact_sums_agree_with_their_definition(seed, options):
    tree = random_tree(seed, **options)
    found = exact.expand(tree, depth=25, accelerate=True)
    np.testing.assert_allclose(found.bounds, bounds_by_definition(tree, 25), atol=ROUNDING)


@pytest.mark.parametrize("options", TREES)
def test_no_exact_sum_crosses_the_optimum(options):
    for seed in range(40):
        tree = random_tree(seed, offset=-0.5, **options)
        found = exact.expand(tree, depth=100, accelerate=True)
        excess = (found.bounds - tree_optimum(tree)) * (-1 if tree.minimize else 1)
        assert excess.min() > -ROUNDING
        assert excess[-1] < 1e-3


def test_the_worst_error_on_the_hard_family_falls_far_faster():
    family = [models.hard_instance(k) for k in np.geomspace(1, 4000, 40)]

    def worst(accelerate):
        trees = [exact.expand(problem, depth=80, accelerate=accelerate) for problem in family]
        return max(tree.bounds[-1] - tree.optimum for tree in trees)

    assert worst(True) < 3 / 80**2 < 0.35 / 80 < worst(False)


def test_each_exact_term_is_the_mean_maximum_of_its_level():
    tree = exact.expand(random_tree(0), depth=6, accelerate=True)
    chances = [math.prod(path) for path in itertools.product(tree.probabilities, repeat=4)]
    along_paths = [np.repeat(today, 81 // len(today)) for today in tree.level(6)]
    assert chances @ np.max(along_paths, axis=0) == pytest.approx(tree.terms[-1], abs=1e-12)


@slow
def test_fitted_bounds_and_rules_close_in_from_both_sides():
    found = put_expansion()
    optimum = put_value()
    assert (found.bounds.mean + 4 * found.bounds.stderr > optimum).all()
    assert (found.rules.mean - 4 * found.rules.stderr < optimum).all()
    assert found.bounds.mean[-1] < 1.005 * optimum
    assert found.rules.mean[-1] > 0.995 * optimum
    assert "accelerated" in str(found)
    assert "accelerated=True" in repr(found.levels)


@slow
@pytest.mark.parametrize("seed", range(2))
def test_spoiled_levels_still_give_bounds(seed, monkeypatch):
    levels = put_expansion().levels
    noise = np.random.default_rng(seed).normal(size=levels.weights.shape).astype(np.float32)
    spoiled = dataclasses.replace(levels, weights=0.1 * (seed + 1) * noise)
    monkeypatch.setattr(Learning, "run", lambda *_: spoiled)
    found = accelerated(PUT, DEPTH)
    assert (found.bounds.mean + 4 * found.bounds.stderr > put_value()).all()
    assert (found.rules.mean - 4 * found.rules.stderr < put_value()).all()
    assert found.bounds.mean[-1] > put_expansion().bounds.mean[-1]


@slow
def test_the_rule_earns_what_the_expansion_reports():
    found = put_expansion()
    rule = jaxos.threshold_policy(PUT, depth=DEPTH, levels=found.levels)
    earned = jaxos.evaluate(KEY, PUT, rule, paths=4096, warm_start=solved_put()[1].fit)
    assert near(earned, found.rules.mean[-1], 4 * found.rules.stderr[-1])
    stop, memory = rule.decide(rule.init(KEY), 36.0, 0)
    assert not stop
    assert [rule.decide(memory, spot, 1)[0] for spot in (28.0, 41.0)] == [True, False]
    with pytest.raises(ValueError, match="The state holds NaN"):
        rule.decide(memory, math.nan, 1)


def test_the_command_accelerates_and_saves(capsys):
    found = put_expansion()
    line = f"expand put --dates 4 --accelerate --depth {DEPTH} --save all.npz --json --quiet"
    assert main(line.split()) == 0
    np.testing.assert_allclose(
        json.loads(capsys.readouterr().out)["bounds"]["mean"], found.bounds.mean, rtol=1e-6
    )
    assert str(jaxos.load("all.npz", PUT)) == str(found)
    jaxos.save("levels.npz", found.levels)
    chex.assert_trees_all_equal(jaxos.load("levels.npz", PUT), found.levels)


def test_levels_of_version_3_give_the_same_terms():
    saved = jaxos.load(SAVED, PUT)
    terms = jaxos.terms(KEY, PUT, depth=4, levels=saved.levels, paths=64)
    np.testing.assert_allclose(terms, saved.terms.mean, atol=2e-4)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match='accelerate needs method="fitted"'):
        jaxos.expand(KEY, PUT, accelerate=True)
    with pytest.raises(TypeError, match="accelerate must be True or False"):
        jaxos.expand(KEY, PUT, method="fitted", accelerate="no")
    with pytest.raises(TypeError, match="accelerate must be True or False"):
        exact.expand(random_tree(0), depth=2, accelerate=1)


@slow
@pytest.mark.parametrize(
    "problem", [random_tree(2, offset=-3.0), random_tree(3, minimize=True, stop_at=[2, 3])]
)
def test_fitted_bounds_follow_the_exact_ones(problem):
    found = accelerated(problem, 10)
    tree = exact.expand(problem, depth=10, accelerate=True)
    np.testing.assert_allclose(found.bounds.mean, tree.bounds, rtol=0.005)
    assert found.rules.mean[-1] == pytest.approx(tree.optimum, rel=0.005)


@slow
def test_depth_12_is_close_to_the_optimum_of_the_max_call():
    found = accelerated(models.max_call(), 12)
    optimum = 26.155
    assert near(found.bounds[-1], optimum, slack=0.001 * optimum)
    assert near(found.rules[-1], optimum, slack=0.001 * optimum)


@slow
def test_terms_are_differentiable():
    def bound(spot):
        problem = models.put(spot, dates=4)
        return jaxos.terms(KEY, problem, depth=DEPTH, levels=levels, paths=1024).sum()

    levels = put_expansion().levels
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(bound)))(np.array([35.95, 36.0, 36.05]))
    difference = float(values[2] - values[0]) / 0.1  # All three share their noise.
    assert float(slopes[1]) == pytest.approx(difference, rel=0.01)


@slow
def test_a_checkpoint_resumes_its_own_series_only(monkeypatch):
    unbroken = put_expansion()
    learn = Learning._learn

    def interrupted(*arguments):
        yield from itertools.islice(learn(*arguments), 4)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Learning, "_learn", interrupted)
        accelerated(PUT, DEPTH, checkpoint="run.npz")
    with pytest.raises(ValueError, match="another call"):
        jaxos.expand(KEY, PUT, depth=DEPTH, method="fitted", checkpoint="run.npz")
    assert str(accelerated(PUT, DEPTH, checkpoint="run.npz")) == str(unbroken)
