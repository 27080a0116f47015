"""Every kind of problem, with every public call: each pair is right, or refused by name.

To add a call, write a function that checks it on a `Kind`, under `@checks`. It gets a kind that the
call refuses as well, and must then reach the call before anything else can fail.
"""

import dataclasses
import inspect
import re
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pytest
from crossing import HIGH, LOW, STEPS, THREE_OUTCOMES, UNIFORM, Kind, by_simple_rule, kinds_of
from known import KEY, SURE, holds, near
from scipy import optimize

import jaxos
from jaxos import exact, guarantee, models, plot

KINDS = kinds_of(UNIFORM)

# Sets of kinds that calls refuse.
GAMES = {"game", "game with no last date"}
WITH_NO_LAST_DATE = {"no last date", "game with no last date"}
BEYOND_THE_EXPANSION = {"modes"} | GAMES | WITH_NO_LAST_DATE
BEYOND_THE_PAPER = BEYOND_THE_EXPANSION | {"running and discount"}

# A fitted rule misplaces its threshold a little. That moves the chance of a stop in the first
# order, and what the rule earns only in the second.
THRESHOLD_ERROR = 0.02
REGRET = 0.002
SPREAD = 0.5  # No reward here has a larger standard deviation.


def all_but(*kinds):
    return set(KINDS) - set(kinds)


class Check(NamedTuple):
    call: Callable
    run: Callable[[Kind], None]
    refuses: set[str]


CHECKS = {}


def checks(call, refuses=()):
    def register(run):
        CHECKS[run.__name__] = Check(call, run, set(refuses))
        return run

    return register


@checks(jaxos.solve)
def solve(kind):
    assert kind.solution.converged
    assert holds(kind.solution, kind.right_value())


@checks(jaxos.solve_many)
def solve_many(kind):
    scales = [0.8, 1.5]
    solutions = jaxos.solve_many(KEY, kind.problem, {"scale": scales}, rtol=0.01, confidence=SURE)
    for solution, scale in zip(solutions, scales, strict=True):
        assert solution.converged
        assert holds(solution, kind.right_value(scale))


@checks(jaxos.continuous, refuses=WITH_NO_LAST_DATE)
def continuous(kind):
    def make(steps):
        problem = type(kind)(kind.draws, idle_steps=steps - STEPS).problem
        return dataclasses.replace(problem, params={"scale": 1 + 1 / steps})

    limit = jaxos.continuous(KEY, make, steps=STEPS, rtol=0.05, confidence=SURE)
    assert limit.converged
    assert holds(limit, kind.right_value())


@checks(jaxos.optimum)
def optimum(kind):
    found = jaxos.optimum(KEY, kind.problem, paths=1024)
    assert near(found.lower, kind.right_value(), slack=REGRET)
    assert near(found.upper, kind.right_value(), slack=REGRET)


@checks(jaxos.fit)
def fit(kind):
    learned = jaxos.fit(KEY, kind.problem, paths=1024, inner=32)
    assert learned.value(*kind.question()) == pytest.approx(kind.right_value(), abs=THRESHOLD_ERROR)


@checks(jaxos.load)
def load(kind):
    jaxos.save("solution.npz", kind.solution)
    loaded = jaxos.load("solution.npz", kind.problem)
    assert holds(loaded, kind.right_value())
    assert loaded.policy(*kind.question(0.9))
    assert not loaded.policy(*kind.question(0.1))


@checks(jaxos.simulate)
def simulate(kind):
    paths = 4096
    rewards = jaxos.simulate(KEY, kind.problem, paths=paths, steps=2).rewards
    right = kind.sign * kind.pays(kind.draws.states).mean()
    assert rewards[:, 2].mean() == pytest.approx(right, abs=4 * SPREAD / paths**0.5)


@checks(jaxos.simulate)
def simulate_a_function(kind):
    paths = 2**14
    rules = {"policy": kind.simple_rule, **kind.other_rules}
    found = jaxos.simulate(KEY, kind.problem, **rules, paths=paths)
    right = kind.right_value(choose=by_simple_rule)
    assert found.total.mean() == pytest.approx(right, abs=4 * SPREAD / paths**0.5)

    draws = kind.sign * np.asarray(found.rewards)
    if kind.has_modes:
        decisions = np.minimum(np.cumsum(draws > HIGH, axis=1), 2)
    else:
        wishes = np.where(draws > HIGH, 1, -1 * ends_or_moves(kind, draws))
        if kind.has_last_date:
            wishes[:, -1] = 1
        is_over = np.cumsum(wishes != 0, axis=1) > (wishes != 0)
        decisions = np.where(is_over, 0, wishes)
        assert not np.asarray(found.cash)[is_over].any()
    np.testing.assert_array_equal(found.decisions, decisions)


@checks(jaxos.simulate)
def replay_a_fit(kind):
    paths = 2**14
    found = jaxos.simulate(KEY, kind.problem, policy=kind.fit.policy, paths=paths)
    error = 4 * SPREAD / paths**0.5 + REGRET
    assert found.total.mean() == pytest.approx(kind.right_value(), abs=error)

    history = np.asarray(found.states)[::-1]
    replayed = jaxos.simulate(KEY, kind.problem, policy=kind.fit.policy, states=history)
    np.testing.assert_array_equal(replayed.decisions, found.decisions[::-1])
    np.testing.assert_allclose(replayed.cash, found.cash[::-1], rtol=1e-6)


@checks(jaxos.evaluate)
def evaluate_a_function(kind):
    earned = jaxos.evaluate(KEY, kind.problem, kind.simple_rule, **kind.other_rules, paths=2**16)
    assert near(earned, kind.right_value(choose=by_simple_rule))


@checks(jaxos.evaluate)
def evaluate_a_fit(kind):
    earned = jaxos.evaluate(KEY, kind.problem, kind.fit.policy, paths=4096, warm_start=kind.fit)
    assert near(earned, kind.right_value(), slack=REGRET)


def right_slope(kind):
    return (kind.right_value(1.001) - kind.right_value(0.999)) / 0.002


@checks(jaxos.greeks)
def greeks(kind):
    found = jaxos.greeks(KEY, kind.problem, fit=kind.fit, paths=2**14)
    assert near(found.value, kind.right_value(), slack=REGRET)
    assert near(found.first["scale"], right_slope(kind), slack=REGRET)


@checks(jaxos.value, refuses=WITH_NO_LAST_DATE)
def value(kind):
    paths = 4096
    learned = kind.fit  # It is solved on first use, which must not be under the `jit`.

    def earn(scale):
        problem = dataclasses.replace(kind.problem, params={"scale": scale})
        return jaxos.value(KEY, problem, learned, paths=paths)

    earned, slope = jax.jit(lambda scale: jax.jvp(earn, [scale], [1.0]))(1.0)
    error = 4 * SPREAD / paths**0.5
    assert earned == pytest.approx(kind.right_value(), abs=error)
    assert slope == pytest.approx(right_slope(kind), abs=error)


@checks(jaxos.implied)
def implied(kind):
    price = kind.right_value(scale=1.3)
    found = jaxos.implied(
        KEY, kind.problem, "scale", price, bounds=(1, 1.5), rtol=0.02, confidence=SURE
    )
    assert holds(found, 1.3)
    assert np.ptp(found.interval) < 0.2


@checks(jaxos.gittins, refuses=all_but("no last date"))
def gittins(kind):
    index = jaxos.gittins(KEY, kind.problem, tol=0.01, confidence=SURE)

    def worth_of_a_pull(charge):
        later = 0.0
        for _ in range(40):
            pulls = kind.going_on(kind.draws.states, later) - charge
            later = np.maximum(pulls, 0).mean()
        return kind.going_on(kind.draws.start, later) - charge

    assert index.converged
    assert holds(index, optimize.brentq(worth_of_a_pull, 0, 1))


@checks(jaxos.multiple, refuses=BEYOND_THE_PAPER)
def multiple(kind):
    solution = jaxos.solve(KEY, jaxos.multiple(kind.problem, 2), rtol=0.01, confidence=SURE)
    assert solution.converged
    assert holds(solution, kind.right_value_with_rights(2))


@checks(jaxos.exercise_profile, refuses=GAMES | WITH_NO_LAST_DATE)
def exercise_profile(kind):
    profile = jaxos.exercise_profile(KEY, kind.problem, kind.fit, paths=2**16)
    if kind.has_modes:  # Its rule takes nothing at date 0.
        assert near(profile.exposure[0], kind.right_value(), slack=REGRET)
        return
    still_going = 1.0
    for t in range(STEPS + 1):
        states = kind.draws.states if t > 0 else np.float64(kind.draws.start)
        stops = kind.stops(states, t)
        at_stake = 0.0
        if t < STEPS:
            at_stake = np.where(stops, 0, kind.going_on(states, kind.mean_value(t + 1))).mean()
        exposure = kind.sign * still_going * kind.discount**t * at_stake
        assert near(profile.stops[t], still_going * stops.mean(), slack=THRESHOLD_ERROR)
        assert near(profile.exposure[t], exposure, slack=THRESHOLD_ERROR)
        still_going *= 1 - stops.mean()


@checks(jaxos.boundary, refuses={"modes", "oracle"} | GAMES)
def boundary(kind):
    found = jaxos.boundary(KEY, kind.problem, kind.fit)
    t = 0 if kind.problem.steps is None else 1
    ((low, high),) = found[t]
    states = kind.draws.states
    stops = kind.stops(states, t)
    assert states[~stops].max() - THRESHOLD_ERROR < low < states[stops].min() + THRESHOLD_ERROR
    assert high == np.inf


INNER = 1024
INNER_BIAS = SPREAD / INNER**0.5  # A maximum gains less than the standard error of an inner mean.


@checks(jaxos.expand, refuses=BEYOND_THE_EXPANSION)
def expand(kind):
    expansion = jaxos.expand(KEY, kind.problem, depth=2, paths=2**14, inner=INNER)
    first, second = kind.right_terms(2)
    assert near(expansion.terms[0], first)
    assert near(expansion.terms[1], second, slack=INNER_BIAS)


@checks(jaxos.terms, refuses=BEYOND_THE_EXPANSION)
def terms(kind):
    paths = 2**14
    found = jaxos.terms(KEY, kind.problem, depth=2, paths=paths, inner=INNER)
    np.testing.assert_allclose(found, kind.right_terms(2), atol=4 * SPREAD / paths**0.5)


@checks(jaxos.threshold_policy, refuses=BEYOND_THE_EXPANSION)
def threshold_policy(kind):
    """With a good martingale, the rule loses little more than its threshold."""
    rule = jaxos.threshold_policy(
        kind.problem, depth=1, inner=16, threshold=0.02, warm_start=kind.fit
    )
    earned = jaxos.evaluate(KEY, kind.problem, rule, paths=1024, warm_start=kind.fit)
    assert near(earned, kind.right_value(), slack=0.02)


@checks(exact.expand, refuses=BEYOND_THE_EXPANSION | {"oracle"})
def exact_expand(kind):
    kind = type(kind)(THREE_OUTCOMES)
    tree = exact.expand(kind.problem, depth=3)
    assert tree.optimum == pytest.approx(kind.right_value(), abs=1e-6)
    np.testing.assert_allclose(tree.terms, kind.right_terms(3), atol=1e-6)


@checks(jaxos.certify, refuses=BEYOND_THE_PAPER)
def certify(kind):
    certificate = jaxos.certify(
        KEY, kind.problem, epsilon=0.02, delta=1 - SURE, reward_range=(0, 1), fit=kind.fit
    )
    assert certificate.converged
    assert holds(certificate, kind.right_value())


@checks(guarantee.level, refuses=BEYOND_THE_PAPER)
def guarantee_level(kind):
    z = guarantee.level(KEY, kind.problem, k=2, epsilon=0.05, delta=1 - SURE)
    (expected_maximum,) = kind.right_terms(1)
    assert z.value == pytest.approx(kind.draws.start - expected_maximum, abs=0.05)


@checks(guarantee.value, refuses=BEYOND_THE_PAPER)
def guarantee_value(kind):
    samples = 64
    found = guarantee.value(KEY, kind.problem, epsilon=0.9, delta=0.1, samples=samples, repeats=1)
    error = 0.25 * (3 / samples) ** 0.5  # No term's maximum has a deviation above 0.25.
    assert found.value == pytest.approx(kind.right_terms(3).sum(), abs=4 * error)


@checks(guarantee.policy, refuses=BEYOND_THE_PAPER)
def guarantee_policy(kind):
    """A decision is a run of B^6, which is slow to compile. `guarantee_level` checks that code."""
    rule = guarantee.policy(kind.problem, epsilon=0.9, samples=1, repeats=1)
    calls = 0
    for _ in range(5):  # The level below, one new path, and the level below at each of its dates.
        calls = calls + 1 + (STEPS + 1) * calls
    assert rule.oracle_calls == calls
    _, (_, history) = rule.init(KEY)
    np.testing.assert_allclose(history[0], kind.state_after())


@checks(guarantee.truncate, refuses=BEYOND_THE_PAPER)
def truncate(kind):
    unit = guarantee.truncate(kind.problem, 0.6)
    rewards = jaxos.simulate(KEY, kind.problem, paths=20).rewards
    truncated = jaxos.simulate(KEY, unit, paths=20).rewards
    np.testing.assert_allclose(truncated, np.minimum(rewards, 0.6) / 0.6, rtol=1e-6)


@checks(guarantee.nonnegative, refuses=BEYOND_THE_PAPER)
def nonnegative(kind):
    inner = 2**14
    lifted = guarantee.nonnegative(KEY, kind.problem, inner=inner)
    rewards = jaxos.simulate(KEY, lifted, paths=20).rewards
    right = kind.draws.start - kind.rewards_on_every_path().min(axis=0).mean()
    assert rewards[0, 0] == pytest.approx(right, abs=4 * SPREAD / inner**0.5)
    assert rewards.min() >= 0


@checks(plot.region)
def plot_region(kind):
    x = kind.latest_draw if np.ndim(kind.state_after()) else 0
    ax = plot.region(KEY, kind.problem, kind.simple_rule, **kind.other_rules, x=x)
    _, _, acting = ax.collections[0].get_paths()
    assert acting.vertices[:, 1].min() == pytest.approx(HIGH, abs=0.01)


def ends_or_moves(kind, draws):
    """Whether a simple rule of either side acts."""
    return (draws > HIGH) | (draws < LOW) if kind.cancel else draws > HIGH


@checks(plot.paths)
def plot_paths(kind):
    ax = plot.paths(KEY, kind.problem, kind.simple_rule, **kind.other_rules)
    dates, rewards = np.transpose(ax.collections[0].get_offsets())
    chosen = rewards[dates != kind.problem.steps]  # The last date forces a stop.
    assert len(chosen) > 0
    assert ends_or_moves(kind, kind.sign * chosen).all()


@checks(plot.stopping_times)
def plot_stopping_times(kind):
    paths = 2000
    ax = plot.stopping_times(KEY, kind.problem, kind.simple_rule, **kind.other_rules, paths=paths)
    acts = ends_or_moves(kind, kind.draws.states).mean()
    right = [0, acts, acts if kind.has_modes else (1 - acts) * acts]
    shares = [bar.get_height() for bar in ax.patches[:3]]
    np.testing.assert_allclose(shares, right, atol=4 * 0.5 / paths**0.5)


@checks(plot.modes, refuses=all_but("modes"))
def plot_modes(kind):
    lines = plot.modes(KEY, kind.problem, kind.simple_rule, paths=20).lines
    states = jaxos.simulate(KEY, kind.problem, paths=20).states
    right = np.minimum(np.cumsum(states > HIGH, axis=1), 2)
    np.testing.assert_array_equal([line.get_ydata().round() for line in lines], right)


def pairs(refused):
    every = [(kind, name) for kind in KINDS for name in CHECKS]
    return [(kind, name) for kind, name in every if (kind in CHECKS[name].refuses) == refused]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_solved(kind):
    solve(KINDS[kind])


@pytest.mark.slow
@pytest.mark.sampled(by="name")
@pytest.mark.parametrize(("kind", "name"), pairs(refused=False))
def test_a_call_is_right(kind, name):
    CHECKS[name].run(KINDS[kind])


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "name"), pairs(refused=True))
def test_a_call_refuses_by_name(kind, name):
    check = CHECKS[name]
    with pytest.raises((TypeError, ValueError), match=rf"^(\w+\.)?{check.call.__name__} "):
        check.run(KINDS[kind])


def takes_a_problem(function):
    parameters = inspect.signature(function).parameters.values()
    return any(
        parameter.name == "problem" or re.search("Problem|Switching", str(parameter.annotation))
        for parameter in parameters
    )


def test_every_public_call_that_takes_a_problem_is_checked():
    modules = (jaxos, exact, guarantee, plot, models)
    public = [getattr(module, name) for module in modules for name in module.__all__]
    calls = {call for call in filter(inspect.isfunction, public) if takes_a_problem(call)}
    assert calls == {check.call for check in CHECKS.values()}


def test_every_refusal_names_a_kind():
    assert {kind for check in CHECKS.values() for kind in check.refuses} <= set(KINDS)
