import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY, near, random_tree, solved_put, tree_optimum

import jaxos
from jaxos import exact, models


def test_evaluate_takes_functions_and_rules_with_memory():
    class SecondRecord:
        def init(self, key):
            return 0

        def decide(self, best, draw, t):
            return (t > 1) & (draw > best), jnp.maximum(best, draw)

    problem = models.iid_uniform(3)
    assert near(jaxos.evaluate(KEY, problem, lambda draw, t: draw > 0.5), 0.75 * 0.75 + 0.25 * 0.5)
    assert near(jaxos.evaluate(KEY, problem, SecondRecord()), 0.5 * 2 / 3 + 0.5 * 0.5)


def test_a_policy_that_has_changed_is_traced_again():
    class Above:
        level = 0.5

        def __call__(self, draw, t):
            return draw > self.level

    problem = models.iid_uniform(2)
    policy = Above()
    assert near(jaxos.evaluate(KEY, problem, policy, paths=2**14), 0.625)
    policy.level = 1.0
    assert near(jaxos.evaluate(KEY, problem, policy, paths=2**14), 0.5)


def test_evaluate_agrees_with_the_lower_bound_and_a_control_lowers_its_error():
    problem, solution = solved_put()
    plain = jaxos.evaluate(KEY, problem, solution.policy, paths=2**14)
    controlled = jaxos.evaluate(KEY, problem, solution.policy, paths=2**14, warm_start=solution.fit)
    assert near(plain, solution.value)
    assert near(controlled, solution.value, slack=4 * solution.lower.stderr)
    assert controlled.stderr < plain.stderr / 10


@pytest.mark.slow
def test_threshold_policy_matches_the_exact_rule_online_and_in_evaluate():
    problem = random_tree(6, steps=2)
    tree = exact.expand(problem, depth=1)
    rewards = tree.level(1)
    levels = tree.level(2)
    # The threshold lies far from every tie, so that the inner noise changes no decision.
    regrets = np.sort(-np.concatenate(levels[:2]))
    widest = np.diff(regrets[regrets <= -levels[0][0]]).argmax()
    threshold = regrets[widest : widest + 2].mean()
    rule = jaxos.threshold_policy(problem, depth=1, inner=4096, threshold=threshold)

    earned = 0
    for i, chance in enumerate(tree.probabilities):
        stop, memory = rule.decide(rule.init(KEY), 0, 0)
        assert stop is False
        stop, memory = rule.decide(memory, i + 1, 1)
        assert stop == (-levels[1][i] <= threshold)
        going_on = rewards[2][3 * i : 3 * i + 3] @ tree.probabilities
        earned += chance * (rewards[1][i] if stop else going_on)
    assert near(jaxos.evaluate(KEY, problem, rule, paths=4096), earned)
    assert earned <= tree_optimum(problem) + 1e-6
    with pytest.raises(ValueError, match="every date in turn"):
        rule.decide(rule.init(KEY), 1, 1)


@pytest.mark.slow
def test_threshold_policy_with_a_warm_start_is_nearly_optimal():
    problem, solution = solved_put()
    rule = jaxos.threshold_policy(problem, depth=1, inner=8, threshold=0.1, warm_start=solution.fit)
    earned = jaxos.evaluate(KEY, problem, rule, paths=1024, warm_start=solution.fit)
    low, high = solution.interval
    assert low - 0.1 - 4 * earned.stderr < earned.mean < high + 4 * earned.stderr


def test_thresholds_that_are_changed_in_place_are_seen():
    problem = models.iid_uniform(2)
    thresholds = np.zeros(3)

    def policy(draw, t):
        return draw > jnp.asarray(thresholds)[t]

    assert near(jaxos.evaluate(KEY, problem, policy, paths=4096), 0.5)
    thresholds[:] = 0.5
    assert near(jaxos.evaluate(KEY, problem, policy, paths=4096), 0.625)
