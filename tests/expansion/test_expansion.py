import jax
import numpy as np
import pytest
from known import KEY, compilations, near, random_tree, uniform_optimum, uniform_oracle

import jaxos
from jaxos import exact, models
from jaxos.kinds.checking import check_problem


@pytest.mark.slow
def test_depths_1_to_4_approach_enumeration_as_inner_sizes_grow():
    problem = models.binomial_put(steps=3, spot=40)
    tree = exact.expand(problem, depth=4)
    one = jaxos.expand(KEY, problem, depth=4, paths=2**18, inner=1).bounds
    many = jaxos.expand(KEY, problem, depth=4, paths=(2**20, 2**16, 2**13, 2**10), inner=64).bounds
    assert (one.mean > tree.optimum - 4 * one.stderr).all()
    assert (
        one.mean[3] > tree.bounds[3] + 4 * one.stderr[3]
    )  # One inner path is a valid bound, and a looser one.
    bias = np.abs(one.mean - tree.bounds) / 64**0.5  # It falls as 1 / sqrt(inner), or faster.
    assert near(many, tree.bounds, slack=bias)


@pytest.mark.slow
def test_one_inner_path_stays_an_upper_bound():
    bounds = jaxos.expand(KEY, models.iid_uniform(4), depth=3, paths=2**18, inner=1).bounds
    assert (
        near(bounds, [0.8, 0.773, 0.766], slack=0.001) and (bounds.mean > uniform_optimum(4)).all()
    )


def test_costs_on_few_dates_match_enumeration():
    problem = random_tree(4, minimize=True, stop_at=[1, 3])
    terms = jaxos.expand(KEY, problem, depth=2, paths=2**14, inner=1024).terms
    assert near(terms, exact.expand(problem, depth=2).terms)


@pytest.mark.slow
def test_a_warm_start_goes_through_the_same_recursion():
    problem = random_tree(5)
    rough = jaxos.fit(KEY, problem, updates=0, hidden=[2], paths=256)
    tree = exact.expand(problem, depth=200, warm_start=rough)
    assert tree.bounds[0] > tree.bounds[1] > tree.optimum and tree.bounds[-1] == pytest.approx(
        tree.optimum, abs=1e-4
    )
    assert near(
        jaxos.expand(KEY, problem, depth=2, paths=2**13, inner=512, warm_start=rough).terms,
        tree.terms[:2],
    )


def test_the_key_decides_the_numbers_and_the_chunks_do_not():
    def mean(key, problem=None, **options):
        return jaxos.expand(
            key, problem or models.put(dates=4), depth=1, paths=5000, **options
        ).terms.mean[0]

    first = mean(KEY)
    other_key = jax.random.key(1)
    with compilations() as compiled:
        assert mean(KEY) == first
        assert first != mean(other_key) != mean(KEY, models.put(spot=41, vol=0.3, dates=4))
    assert not compiled
    with compilations() as compiled:
        assert mean(KEY, memory=20_000) == pytest.approx(first, rel=1e-6)
    assert compiled


@pytest.mark.slow
def test_the_oracle_gives_the_expansion_with_one_call_for_each_path():
    problem, calls = uniform_oracle(4), []

    def counted(key, path, t, params):
        jax.debug.callback(lambda key: calls.append(1), jax.random.key_data(key))
        return problem.step.sample(key, path, t, params)

    bounds = jaxos.expand(KEY, problem, depth=2, paths=2**17, inner=1).bounds
    assert near(bounds, [0.8, 0.773], slack=0.001)
    watched = jaxos.from_paths(
        counted, lambda path, t, p: path[t], 4, init=0.0, stop_at=range(1, 5)
    )
    check_problem(watched)
    jax.effects_barrier()
    checking = len(calls)  # Every call first tries whether the sampler heeds the past.
    calls.clear()
    jaxos.terms(KEY, watched, depth=2, paths=2, inner=3).block_until_ready()
    jax.effects_barrier()
    assert len(calls) - checking == 2 + 2 * (1 + 4 * 3)


@pytest.mark.slow
def test_the_oracle_cannot_look_ahead():
    problem = jaxos.from_paths(
        uniform_oracle(3).step.sample,
        lambda path, t, p: path[-1] + path[t],
        3,
        init=0.0,
        stop_at=[1],
    )
    # With the future hidden, the rewards are U and 2 V.
    assert near(jaxos.expand(KEY, problem, depth=1, paths=2**16).terms, 13 / 12)
