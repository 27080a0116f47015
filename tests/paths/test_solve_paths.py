import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import stored_samples
from known import KEY, SURE, holds, near, put_value, uniform_optimum

import jaxos

DATA = Path(__file__).parents[1] / "data" / "version-3"
# Most tests keep these shapes, and so share their programs.
PUT = stored_samples.put(0, 4000, dates=4)
DRAWS = np.random.default_rng(0).uniform(size=PUT.rewards.shape)


def solved(states=PUT.states, rewards=PUT.rewards, **options):
    return jaxos.solve_paths(KEY, states, rewards, confidence=SURE, **options)


@functools.cache
def hedged_put():
    return solved(martingales=PUT.martingales)


def test_with_no_martingale_the_bounds_are_the_optimum_and_perfect_foresight():
    found = solved(DRAWS, DRAWS)
    assert near(found.lower, uniform_optimum(5))
    assert near(found.upper, 5 / 6)
    assert "perfect foresight" in str(found) and "independent" in str(found)


def test_a_martingale_tightens_both_bounds():
    plain = solved()
    hedged = hedged_put()
    assert near(hedged.lower, put_value()) and holds(hedged, put_value())
    assert hedged.lower.stderr < plain.lower.stderr / 2
    assert hedged.upper.mean < 1.15 * put_value() < plain.upper.mean
    assert "perfect foresight" not in str(hedged) and hedged.reliable


def test_a_reward_that_is_the_martingale_is_hedged_away():
    found = solved(PUT.states, PUT.martingales, martingales=PUT.martingales)
    assert holds(found, 36) and np.ptp(found.interval) < 0.05


def test_costs_mirror_rewards():
    costs = solved(rewards=-PUT.rewards, martingales=PUT.martingales, minimize=True)
    low, high = hedged_put().interval
    assert costs.interval == pytest.approx((-high, -low), abs=0.05)
    assert near(costs.upper, -put_value())
    assert costs.policy(30.0, 2, -9.7) and not costs.policy(39.9, 2, -0.1)
    assert "upper      -4.3" in str(costs) and "other paths\nwork" in str(costs)


def test_stop_at_limits_the_rule_and_hindsight_and_keeps_the_last_date():
    found = solved(DRAWS, DRAWS, stop_at=[1])
    assert near(found.lower, uniform_optimum(2)) and near(found.upper, 2 / 3)
    assert set(found.policy.stopping_dates(DRAWS, DRAWS)) == {1, 4}


def test_only_the_key_and_the_set_of_paths_decide_the_numbers():
    order = np.random.default_rng(0).permutation(len(DRAWS))
    assert solved(PUT.states[order], PUT.rewards[order]).interval == solved().interval
    other = jaxos.solve_paths(jax.random.key(1), PUT.states, PUT.rewards, confidence=SURE)
    assert other.interval != solved().interval


@pytest.mark.parametrize(("scale", "offset"), [(1e-30, 0), (1e30, 0), (1, 1e9)])
def test_units_and_offsets_beyond_float32_change_nothing(scale, offset):
    states, rewards, martingales = (offset + scale * array for array in PUT)
    found = solved(states, rewards, martingales=martingales)
    assert (np.array(found.interval) - offset) / scale == pytest.approx(
        hedged_put().interval, abs=1e-3
    )
    dates = found.policy.stopping_dates(states, rewards)
    usual = hedged_put().policy.stopping_dates(PUT.states, PUT.rewards)
    assert (dates == usual).mean() > 0.999


def test_the_policy_is_pure_and_never_stops_for_nothing():
    policy = hedged_put().policy
    for t in range(4):
        states = PUT.states[:, t]
        rewards = PUT.rewards[:, t]
        stops = policy(states, t, rewards)
        traced = jax.jit(lambda policy, *arguments: policy(*arguments))(policy, states, t, rewards)
        assert (stops == np.asarray(traced)).mean() > 0.999
        assert not stops[rewards == 0].any() and not traced[rewards == 0].any()
    assert policy(50.0, 4, 0.0) is True


def test_a_fit_never_judges_its_own_paths():
    """With noise for states and few paths, a rule would earn far more on those that it has seen."""
    runs = [stored_samples.fair_game(seed, 300, dates=4, useless=20) for seed in range(12)]
    lowers = [solved(run.states, run.rewards).lower for run in runs]
    total = sum(lower.mean for lower in lowers)
    assert abs(total) < 4 * np.linalg.norm([lower.stderr for lower in lowers])


def state_dependent_drift():
    """It drifts by a sign that another column shows a date ahead, and not at all on average."""
    rng = np.random.default_rng(0)
    signs = rng.choice([-1.0, 1.0], DRAWS.shape)
    moves = 0.3 * signs[:, :-1] + rng.normal(size=signs[:, 1:].shape)
    walk = np.insert(moves.cumsum(axis=1), 0, 0, axis=1)
    return {"states": signs, "rewards": walk * np.roll(signs, 1, axis=1), "martingales": walk}


DRIFTS = {
    "spot is not a martingale.*to date 4": {"martingales": {"spot": PUT.states}},
    r"martingales\[:, :, 1\] is not": {"martingales": np.dstack([PUT.martingales, PUT.states])},
    "to date 2 it moves": {"martingales": PUT.martingales + np.array([0, 0, 2, 0, 0])},
    "buying below its first value": {"martingales": DRAWS},
    "the hedge in it gains": state_dependent_drift(),
}


@pytest.mark.parametrize("message", DRIFTS)
def test_a_martingale_that_drifts_is_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        solved(**DRIFTS[message])


def test_a_drift_of_a_few_standard_errors_makes_the_result_unreliable():
    moves = PUT.martingales - 36
    drifting = moves - moves.mean(axis=0) + 4.5 * moves.std(axis=0) / len(moves) ** 0.5
    with pytest.warns(RuntimeWarning, match="may not be a martingale"):
        found = solved(martingales=drifting)
    assert not found.reliable and "reliable   no" in str(found)


def test_a_rare_or_unseen_reward_is_not_trusted_and_a_certain_one_is():
    with pytest.warns(RuntimeWarning, match="rare or heavy-tailed"):
        assert not solved(DRAWS, DRAWS > 0.9997).reliable
    with pytest.warns(RuntimeWarning, match="same on every path"):
        assert solved(DRAWS, DRAWS > 2).interval == (-np.inf, np.inf)
    certain = np.broadcast_to([1, 3, 4, 2, 0], DRAWS.shape)
    assert solved(certain, certain).interval == (4, 4)


def windows(stride):
    history = np.random.default_rng(0).normal(size=stride * len(DRAWS) + 4).cumsum()
    paths = np.lib.stride_tricks.sliding_window_view(history, 5)[::stride]
    return paths - paths[:, :1]


DEPENDENT = {
    "joined to itself": (np.tile(DRAWS[:2000], (2, 1)), "several times"),
    "resampled": (DRAWS[np.random.default_rng(0).integers(4000, size=4000)], "several times"),
    "windows": (windows(1), "overlapping windows"),
    "windows, sparser and latest first": (windows(3)[::-1], "overlapping windows"),
}


@pytest.mark.parametrize("name", DEPENDENT)
def test_dependent_paths_get_no_interval(name):
    paths, message = DEPENDENT[name]
    with pytest.warns(RuntimeWarning, match=message):
        assert solved(paths, paths).interval == (-np.inf, np.inf)


def test_a_lattice_sorted_paths_and_windows_apart_are_independent():
    walk = np.where(DRAWS < 0.5, -1, 1).cumsum(axis=1)
    found = solved(walk, np.abs(walk))
    assert found.reliable and holds(found, 15 / 8)
    assert solved(np.zeros_like(walk), walk).reliable
    trends = np.sort(DRAWS[:, :1], axis=0) * np.arange(5)
    assert solved(trends, trends).reliable and solved(windows(4), windows(4)).reliable


@pytest.mark.parametrize("axis", [0, 1])
def test_an_antithetic_pair_counts_as_one_draw(axis):
    """Both paths of a pair pay the same here, so they tell no more than one does."""
    walk = windows(4)[:2000]
    pairs = np.stack([walk, -walk], axis).reshape(DRAWS.shape)
    found = solved(pairs, pairs**2, stop_at=[])
    judged = 0.9 * len(walk)
    assert near(found.lower, 4)
    assert found.lower.stderr == pytest.approx(np.std(walk[:, -1] ** 2) / judged**0.5, rel=0.1)


def test_the_eight_paths_of_longstaff_and_schwartz_give_a_number_and_no_interval():
    spots = np.array(
        [
            [1, 1.09, 1.08, 1.34],
            [1, 1.16, 1.26, 1.54],
            [1, 1.22, 1.07, 1.03],
            [1, 0.93, 0.97, 0.92],
            [1, 1.11, 1.56, 1.52],
            [1, 0.76, 0.77, 0.90],
            [1, 0.92, 0.84, 1.01],
            [1, 0.88, 1.22, 1.34],
        ]
    )
    rewards = np.maximum(1.1 - spots, 0) * np.exp(-0.06 * np.arange(4))
    with pytest.warns(RuntimeWarning, match="at least 100 paths, but there are 8"):
        found = solved(spots, rewards, stop_at=[1, 2, 3])
    assert not found.reliable and found.interval == (-np.inf, np.inf)
    # The paper has 0.1144. Here one path is left out, and none pays more than 0.33.
    assert found.lower.mean == pytest.approx(0.1144, abs=0.33 / 8)


def with_nan(array):
    spoiled = array.copy()
    spoiled[17, 3] = np.nan
    return spoiled


MISTAKES = {
    "rewards holds nan on path 17 at date 3": {"rewards": with_nan(PUT.rewards)},
    "states holds nan on path 17": {"states": with_nan(PUT.states)},
    "martingales holds nan on path 17": {"martingales": with_nan(PUT.martingales)},
    "has masked entries": {"rewards": np.ma.masked_invalid(with_nan(PUT.rewards))},
    "ragged: path 1 has 2 dates": {"rewards": [[1, 2, 3], [1, 2]]},
    r"states must be shaped \[paths, dates": {"states": PUT.states.T},
    r"rewards must be shaped \[paths, dates": {"rewards": PUT.rewards[:, 0]},
    "first axis.*transpose": {"states": PUT.states.T, "rewards": PUT.rewards.T},
    "at least 3, but there are 2": {"states": DRAWS[:2], "rewards": DRAWS[:2]},
    "array of numbers": {"states": PUT.states.astype(str)},
    "stop_at must be between 0 and 4": {"stop_at": [5]},
    "minimize must be True or False": {"minimize": "yes"},
    "raise max_work": {"max_work": 1e3},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        solved(**MISTAKES[message])


def test_the_policy_refuses_other_shapes_and_nan():
    policy = hedged_put().policy
    with pytest.raises(ValueError, match=r"states of shape \(\)"):
        policy([30.0, 1.0], 2, 9.7)
    with pytest.raises(ValueError, match="NaN"):
        policy(np.nan, 2, 9.7)
    with pytest.raises(ValueError, match="fitted to 5 dates"):
        policy.stopping_dates(PUT.states[:, :3], PUT.rewards[:, :3])
    with pytest.raises(TypeError, match="rewards is traced"):
        jax.grad(lambda scale: solved(rewards=scale * jnp.ones((200, 5))))(1.0)


def test_a_solution_and_its_policy_come_back_whole():
    found = hedged_put()
    jaxos.save("all.npz", found)
    jaxos.save("policy.npz", found.policy)
    assert str(jaxos.load("all.npz")) == str(found)
    dates = found.policy.stopping_dates(PUT.states, PUT.rewards)
    for policy in (jaxos.load("all.npz").policy, jaxos.load("policy.npz")):
        assert (policy.stopping_dates(PUT.states, PUT.rewards) == dates).all()
    with pytest.raises(TypeError, match="fits no problem"):
        jaxos.load("all.npz", jaxos.models.put(dates=4))


@pytest.mark.parametrize("name", ["put", "max-call"])
def test_a_file_of_version_3_makes_the_same_decisions(name):
    policy = jaxos.load(DATA / f"paths-{name}.npz").policy
    answers = np.load(DATA / f"paths-{name}-answers.npz")
    dates = policy.stopping_dates(answers["states"], answers["rewards"])
    assert dates.tolist() == answers["dates"].tolist()


@pytest.mark.slow
def test_20000_paths_of_the_put_give_tight_bounds():
    states, rewards, prices = stored_samples.put(0, 20_000)
    found = solved(states, rewards, martingales=prices)
    assert found.lower.mean == pytest.approx(4.45018, rel=0.003)
    assert 4.45018 < found.upper.mean < 1.06 * 4.45018


@pytest.mark.slow
def test_the_rule_for_the_max_call_earns_26_on_fresh_paths():
    states, rewards, _ = stored_samples.max_call(0, 20_000)
    policy = solved(states, rewards).policy
    problem = jaxos.models.max_call()

    def rule(state, t):
        return policy(state, t, problem.reward(state, t, problem.params))

    earned = jaxos.evaluate(KEY, problem, rule, warm_start=jaxos.fit(KEY, problem), paths=2**13)
    assert earned.mean - 4 * earned.stderr > 26.0
