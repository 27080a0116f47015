import dataclasses
import functools
import itertools

import chex
import jax
import numpy as np
import pytest
from known import (
    KEY,
    SURE,
    compilations,
    holds,
    near,
    put_value,
    random_tree,
    solved_put,
    spoiled,
    tree_optimum,
    uniform_optimum,
    uniform_oracle,
)

import jaxos
from jaxos import exact, models
from jaxos.expansion import learning

slow = pytest.mark.slow
PUT = models.put(dates=4)


def fitted(problem, depth, **options):
    return jaxos.expand(KEY, problem, depth=depth, method="fitted", **options)


@functools.cache
def put_expansion():
    return fitted(PUT, 5)


@slow
@pytest.mark.parametrize(
    "problem",
    [
        models.binomial_put(10),
        random_tree(1),
        random_tree(2, offset=-3.0),
        random_tree(3, minimize=True, stop_at=[2, 3]),
    ],
)
def test_fitted_bounds_follow_the_exact_ones_to_depth_12(problem):
    np.testing.assert_allclose(
        fitted(problem, 12).bounds.mean, exact.expand(problem, depth=12).bounds, rtol=0.005
    )


@slow
@pytest.mark.longest
def test_depth_20_is_close_to_the_optimum_of_the_max_call():
    found = fitted(models.max_call(), 20)
    assert 26.155 < found.bounds.mean[-1] < 1.004 * 26.155 and found.rules.mean[-1] > 0.997 * 26.155


@slow
def test_bounds_and_rules_close_in_from_both_sides():
    found, optimum = put_expansion(), put_value()
    assert (np.diff(found.bounds.mean) < 0).all()
    assert optimum < found.bounds.mean[-1] < 1.03 * optimum
    assert 0.99 * optimum < found.rules.mean[-1] < optimum + 4 * found.rules.stderr[-1]
    assert near(
        found.bounds[0], (first := jaxos.expand(KEY, PUT, depth=1).bounds[0]).mean, 4 * first.stderr
    )
    assert "the rule" in str(found) and len(jaxos.plot.bounds(found).containers) == 2


@slow
@pytest.mark.parametrize("seed", range(3))
def test_spoiled_levels_still_give_bounds(seed, monkeypatch):
    levels = put_expansion().levels
    noise = np.random.default_rng(seed).normal(size=levels.weights.shape).astype(np.float32)
    random = dataclasses.replace(levels, weights=0.1 * (seed + 1) * noise)
    monkeypatch.setattr(learning.Learning, "run", lambda *_: random)
    found = fitted(PUT, 5)
    assert (found.bounds.mean + 4 * found.bounds.stderr > put_value()).all()
    assert (found.rules.mean - 4 * found.rules.stderr < put_value()).all()
    assert found.bounds.mean[-1] > put_expansion().bounds.mean[-1]


@slow
def test_the_online_rule_earns_what_the_expansion_reports():
    found, learned = put_expansion(), solved_put()[1].fit
    rule = jaxos.threshold_policy(PUT, depth=5, levels=found.levels)
    earned = jaxos.evaluate(KEY, PUT, rule, paths=4096, warm_start=learned)
    assert near(earned, found.rules.mean[-1], 4 * found.rules.stderr[-1])
    memory = rule.decide(rule.init(KEY), 36.0, 0)[1]
    assert [rule.decide(memory, spot, 1)[0] for spot in (28.0, 41.0)] == [True, False]


def test_levels_are_saved_and_give_the_same_terms():
    found = put_expansion()
    jaxos.save("all.npz", found)
    jaxos.save("levels.npz", found.levels)
    assert str(jaxos.load("all.npz", PUT)) == str(found)
    chex.assert_trees_all_equal(jaxos.load("levels.npz", PUT), found.levels)
    terms = jaxos.terms(KEY, PUT, depth=5, levels=jaxos.load("levels.npz", PUT))
    np.testing.assert_allclose(terms, found.terms.mean, atol=1e-4)
    for message, call in {
        "has only 5": lambda: jaxos.terms(KEY, PUT, depth=6, levels=found.levels),
        "another shape": lambda: jaxos.threshold_policy(
            models.put(dates=5), depth=2, levels=found.levels
        ),
        "levels must be": lambda: jaxos.terms(KEY, PUT, levels=found),
        "method must be": lambda: jaxos.expand(KEY, PUT, method="fit"),
        'method="fitted"': lambda: jaxos.expand(KEY, PUT, depth=20),
        "max_work": lambda: fitted(PUT, 5, max_work=1e9),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            call()


@slow
def test_fitted_terms_are_differentiable_under_jit_and_vmap():
    def bound(spot):
        return jaxos.terms(
            KEY,
            models.put(spot, dates=4),
            depth=5,
            levels=put_expansion().levels,
            paths=1024,
            inner=32,
        ).sum()

    put_expansion()
    values, slopes = jax.device_get(
        jax.jit(jax.vmap(jax.value_and_grad(bound)))(np.array([35.95, 36.0, 36.05]))
    )
    assert slopes[1] == pytest.approx(
        (values[2] - values[0]) / 0.1, rel=0.01
    )  # All three share their noise.


@slow
def test_a_deeper_expansion_needs_only_its_own_kernel_and_resumes(monkeypatch):
    put_expansion()
    with compilations() as compiled:
        unbroken = fitted(PUT, 3)
    assert len(compiled) == 1
    learn = learning.Learning._learn

    def interrupted(*arguments):
        yield from itertools.islice(learn(*arguments), 2)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(learning.Learning, "_learn", interrupted)
        fitted(PUT, 3, checkpoint="run.npz")
    assert (
        fitted(PUT, 3, checkpoint="run.npz").bounds.mean.tolist() == unbroken.bounds.mean.tolist()
    )


@slow
@pytest.mark.longest
def test_levels_work_on_an_oracle_and_on_a_warm_start():
    found = fitted(uniform_oracle(4), 4)
    assert 0 < found.bounds.mean[-1] + 4 * found.bounds.stderr[-1] - uniform_optimum(4) < 0.02
    tree = random_tree(4)
    rough = jaxos.fit(KEY, tree, updates=0, hidden=[2], paths=512)
    np.testing.assert_allclose(
        fitted(tree, 4, warm_start=rough).bounds.mean,
        exact.expand(tree, depth=4, warm_start=rough).bounds,
        rtol=0.005,
    )


@slow
def test_solve_adds_levels_where_a_poor_fit_is_the_limit():
    tree = random_tree(4)
    rough = spoiled(jaxos.fit(KEY, tree, method=jaxos.methods.Spline()))
    shallow = jaxos.solve(KEY, tree, fit=rough, depth=1, rtol=1e-5, max_work=2e10, confidence=SURE)
    deep = jaxos.solve(KEY, tree, fit=rough, rtol=1e-5, max_work=3e11, confidence=SURE)
    assert len(deep.expansion.terms.mean) > 1
    assert holds(deep, tree_optimum(tree))
    assert deep.upper.mean < shallow.upper.mean
