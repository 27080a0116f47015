import dataclasses
import math

import jax
import numpy as np
import pytest
from known import KEY, holds, random_tree, tree_optimum, uniform_optimum, uniform_oracle

import jaxos
from jaxos import exact, guarantee, models
from jaxos.guarantee.certificate import bernstein


def test_call_counts():
    assert guarantee.level_calls(1, 0.1, 0.1, 2) == 0
    assert guarantee.level_calls(2, 0.1, 0.1, 2) == 66_552
    assert guarantee.level_calls(3, 0.9, 0.1, 2) == 57_156_144
    assert guarantee.plan(0.99, 0.1, 2).oracle_calls == 50_767_716_954_997_548
    assert round(math.log10(guarantee.plan(0.5, 0.1, 2).oracle_calls), 1) == 28.7
    assert guarantee.plan(0.1, 0.1, 10).depth == 20


@pytest.mark.parametrize(("k", "epsilon"), [(2, 0.1), pytest.param(3, 0.9, marks=pytest.mark.slow)])
def test_level_meets_its_accuracy_with_the_papers_constants(k, epsilon):
    problem = models.hard_instance(2)
    result = guarantee.level(KEY, problem, k=k, epsilon=epsilon, delta=0.1)
    assert result.guaranteed and result.oracle_calls == guarantee.level_calls(k, epsilon, 0.1, 2)
    # The standard error of a median of 24 means, each of N(epsilon / 4, 1 / 16) numbers in [0, 1].
    error = 1.25 * 0.5 / math.sqrt(24 * 8 * math.log(32) / epsilon**2)
    assert abs(result.value - exact.expand(problem, depth=1).level(k)[0][0]) < 4 * error < epsilon


@pytest.mark.slow
def test_level_is_conditioned_on_the_history():
    tree = guarantee.level(
        KEY, random_tree(0, steps=2), k=2, epsilon=0.1, delta=0.1, history=[0, 2]
    )
    assert abs(tree.value - exact.expand(random_tree(0, steps=2), depth=1).level(2)[1][1]) < 0.01
    oracle = guarantee.level(
        KEY, uniform_oracle(2), k=2, epsilon=0.1, delta=0.1, history=[[0, 0, 0], [0, 0.6, 0]]
    )
    assert abs(oracle.value - (0.6 - (1 + 0.6**2) / 2)) < 0.01


@pytest.mark.slow
def test_value_with_smaller_sizes_says_that_it_carries_no_guarantee():
    problem = models.hard_instance(2)
    result = guarantee.value(KEY, problem, epsilon=0.9, delta=0.1, samples=100, repeats=1)
    assert not result.guaranteed and "no guarantee" in str(result)
    error = 0.25 * (3 / 100) ** 0.5
    assert abs(result.value - exact.expand(problem, depth=3).bounds[-1]) < 4 * error


@pytest.mark.slow
def test_policy_with_smaller_sizes_decides_online():
    for first, stops in ((0.0, False), (0.95, True)):
        params = {"rewards": np.array([first, 1.0, 0.9, 0.8]), "chances": np.ones(3) / 3}
        rule = guarantee.policy(
            dataclasses.replace(random_tree(0, steps=1), params=params),
            epsilon=0.9,
            samples=2,
            repeats=1,
        )
        stop, memory = rule.decide(rule.init(KEY), 0, 0)
        assert stop is stops and rule.decide(memory, 1, 1)[0] and not rule.guaranteed


def test_rewards_outside_the_unit_interval_are_refused():
    with pytest.raises(ValueError, match=r"outside the range \[0, 1\].*date 0"):
        guarantee.level(KEY, models.binomial_put(2), k=1, epsilon=0.5, delta=0.1)


@pytest.mark.slow
def test_certify_holds_the_optimum_and_what_its_policy_earns():
    problem = models.iid_uniform(4)
    certificate = jaxos.certify(KEY, problem, epsilon=0.01, delta=1e-9, reward_range=(0, 1))
    assert certificate.converged
    assert holds(certificate, uniform_optimum(4))
    assert np.ptp(certificate.interval) <= 0.02
    earned = jaxos.evaluate(jax.random.key(1), problem, certificate.policy)
    assert earned.mean + 4 * earned.stderr >= certificate.interval[0]
    # No sample can certify more than the range term of the inequality allows.
    assert np.ptp(certificate.interval) >= 2 * 7 * 6 * math.log(2 / 1e-9) / (3 * certificate.paths)
    short = jaxos.certify(
        KEY, problem, epsilon=1e-5, delta=1e-9, reward_range=(0, 1), max_work=1e10
    )
    assert not short.converged and holds(short, uniform_optimum(4))


@pytest.mark.slow
def test_certify_takes_costs_and_refuses_a_reward_outside_the_range():
    options = {"epsilon": 0.05, "delta": 1e-6, "reward_range": (2, 5)}
    problem = random_tree(7, scale=3.0, offset=2.0, minimize=True)
    certificate = jaxos.certify(KEY, problem, **options)
    assert certificate.converged and holds(certificate, tree_optimum(problem))
    with pytest.raises(ValueError, match=r"outside the range \[2, 5\]"):
        jaxos.certify(KEY, random_tree(7, scale=3.5, offset=2.0, minimize=True), **options)


def test_the_margin_covers_a_rare_event_where_the_normal_one_fails():
    samples = np.random.default_rng(0).random((2000, 300)) < 0.003
    means = samples.mean(axis=1)
    deviations = samples.std(axis=1, ddof=1)
    normal = 1.645 * deviations / 300**0.5
    ours = np.array([bernstein(deviation, 1, 300, 0.05) for deviation in deviations])
    assert (means + normal < 0.003).mean() > 0.3
    assert (means + ours < 0.003).mean() <= 0.05
