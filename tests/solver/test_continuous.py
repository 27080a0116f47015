"""`continuous`, against closed forms and published values."""

import dataclasses
import functools
import json
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.image
import numpy as np
import pytest
from known import KEY, SURE, holds, put_value
from scipy import special

import jaxos
from jaxos import models
from jaxos.batching.runner import Runner
from jaxos.cli import main
from jaxos.solver import refinement
from jaxos.solver.refinement import _spoiled_by_last_solve
from jaxos.solver.resolution import Resolution

slow = pytest.mark.slow
SAVED = Path(__file__).parents[1] / "data" / "version-3" / "limit.npz"
AMERICAN = 4.48667  # The default put, by QuantLib's QdFpAmericanEngine.
ROUGH = {"rtol": 0.03, "steps": 2}


def put(steps):
    return models.put(dates=steps)


@functools.cache
def rough_limit():
    return jaxos.continuous(KEY, put, confidence=SURE, **ROUGH)


def american_put(spot, strike, rate, dividend, vol, maturity, steps=8000):
    """By a binomial tree, as the mean of two neighbouring sizes."""

    def tree(steps):
        up = np.exp(vol * (maturity / steps) ** 0.5)
        chance = (np.exp((rate - dividend) * maturity / steps) - 1 / up) / (up - 1 / up)
        discount = np.exp(-rate * maturity / steps)
        rewards = np.maximum(strike - spot * up ** np.arange(-steps, steps + 1.0), 0)
        value = rewards[::2]
        for back in range(1, steps + 1):
            onward = discount * (chance * value[1:] + (1 - chance) * value[:-1])
            value = np.maximum(onward, rewards[back:-back:2])
        return value[0]

    return (tree(steps) + tree(steps + 1)) / 2


@slow
def test_the_limit_holds_the_american_value_and_each_solution_its_own():
    limit = rough_limit()
    assert holds(limit, AMERICAN) and limit.converged and limit.order == 1
    assert not holds(limit.solutions[-1], AMERICAN)
    for steps, solution in zip(limit.steps, limit.solutions, strict=True):
        assert holds(solution, put_value(dates=steps))


@slow
def test_the_report_tells_the_two_errors_apart():
    limit = rough_limit()
    below, above = limit.extrapolation_error
    reach = limit.sampling_error + np.array([below, above])
    np.testing.assert_allclose(limit.interval, limit.value + reach * [-1, 1])
    rows = {line[:10].strip(): line for line in str(limit).splitlines()}
    assert f"{limit.sampling_error:.2g}" in rows["sampling"]
    assert f"{below:.2g}" in rows["step bias"] and "not a bound" in rows["step bias"]


@slow
def test_a_limit_is_saved_with_its_solutions():
    limit = rough_limit()
    jaxos.save("limit.npz", limit)
    loaded = jaxos.load("limit.npz", put)
    assert str(loaded) == str(limit) and loaded.interval == limit.interval
    for ours, theirs in zip(limit.solutions, loaded.solutions, strict=True):
        np.testing.assert_array_equal(ours.fit._values.table, theirs.fit._values.table)
    with pytest.raises(TypeError, match="make must be a function"):
        jaxos.load("limit.npz", put(4))
    with pytest.raises(ValueError, match=r"needs make\(2\), which failed"):
        jaxos.load("limit.npz", lambda steps: put(3))


def test_a_file_of_version_3_opens():
    limit = jaxos.load(SAVED, put)
    assert limit.steps == (2, 4, 8) and holds(limit, AMERICAN)
    policy = limit.solutions[1].policy
    assert policy(30.0, 2) and not policy(42.0, 2)


@slow
def test_the_picture_has_each_value_at_its_step():
    limit = rough_limit()
    solved = jaxos.plot.extrapolation(limit).lines[0]
    np.testing.assert_allclose(np.float64(solved.get_xdata()), 1 / np.array(limit.steps))
    assert list(solved.get_ydata()) == [solution.value for solution in limit.solutions]
    with pytest.raises(TypeError, match="from continuous"):
        jaxos.plot.extrapolation(limit.solutions[0])


@slow
def test_a_checkpoint_is_read_back(monkeypatch):
    first = jaxos.continuous(KEY, put, checkpoint="run.npz", **ROUGH)
    monkeypatch.delattr(Runner, "place")
    assert jaxos.continuous(KEY, put, checkpoint="run.npz", **ROUGH).interval == first.interval


@slow
def test_ctrl_c_gives_the_limit_so_far(monkeypatch):
    def interrupt(resolution, max_work):
        if resolution.steps > 8:
            raise KeyboardInterrupt

    monkeypatch.setattr(Resolution, "check", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        jaxos.continuous(KEY, put, rtol=0.01, steps=2, confidence=SURE)
    partial = caught.value.partial
    assert holds(partial, AMERICAN) and not partial.converged and "interrupted" in partial.note


@slow
def test_work_that_runs_out_leaves_a_wide_interval_and_a_note():
    limit = jaxos.continuous(KEY, put, steps=2, max_work=1e9, confidence=SURE)
    assert holds(limit, AMERICAN) and not limit.converged and "max_work" in limit.note


@slow
def test_the_command_prints_saves_and_plots_a_limit(capsys):
    line = "solve put --continuous --dates 2 --rtol 0.03 --json --save a.npz --plot a.png"
    assert main([*line.split(), "--no-cache"]) == 0
    result = json.loads(capsys.readouterr().out)
    low, high = result["interval"]
    assert low <= AMERICAN <= high and result["steps"] == [2, 4, 8]
    assert jaxos.load("a.npz", put).value == result["value"]
    assert matplotlib.image.imread("a.png").std() > 0.05


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("perpetual-put", "takes dates or steps"),
        ("put --depth 2", "--depth is for one number of steps"),
        ("put --rights 2 --wait 2", "--wait is for one number of steps"),
        ("put --dates [0.5,1]", "count to start from"),
        ("put --vary strike=40", "cannot go together"),
    ],
)
def test_the_command_names_mistakes(words, message, capsys):
    assert main(["solve", *words.split(), "--continuous", "--no-cache"]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (models.put(), {}, "make must be a function"),
        (lambda: None, {}, "make must take 1 argument"),
        (lambda steps: 3, {}, r"make\(16\) must give a jaxos.Problem"),
        (lambda steps: put(16), {}, r"make\(32\) must give a problem with 32 steps"),
        (lambda steps: models.perpetual_put(), {}, "needs a last date"),
        (put, {"steps": 0}, "steps must be at least 1"),
        (put, {"rtol": -1}, "rtol must be positive"),
        (put, {"max_work": 1e3}, "raise max_work"),
    ],
)
def test_mistakes_are_named(make, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxos.continuous(KEY, make, **options)


def test_it_cannot_be_traced():
    with pytest.raises(TypeError, match="loops on the host"):
        jax.jit(lambda key: jaxos.continuous(key, put))(KEY)


@slow
@pytest.mark.parametrize(
    ("market", "quantlib"),
    [
        ((36, 40, 0.06, 0, 0.2, 1), AMERICAN),
        ((100, 100, 0.05, 0.05, 0.25, 1), 9.56945),
        ((100, 120, 0.08, 0.01, 0.5, 5), 39.88242),
        ((100, 90, 0.02, 0.06, 0.3, 30 / 365), 0.468466),
    ],
)
def test_american_puts_are_narrow_with_the_defaults(market, quantlib):
    assert american_put(*market) == pytest.approx(quantlib, rel=2e-4)
    limit = jaxos.continuous(KEY, lambda steps: models.put(*market, dates=steps))
    assert holds(limit, quantlib) and limit.converged
    assert np.ptp(limit.interval) <= 1e-3 * quantlib


@slow
@pytest.mark.longest
def test_an_american_heston_put_out_of_the_money_is_narrow_on_grids():
    """The value is the published one."""
    limit = jaxos.continuous(KEY, lambda steps: models.heston_put(spot=12, dates=steps), rtol=0.005)
    assert limit.converged and holds(limit, 0.082044)
    assert all("grid" in repr(solution.fit) for solution in limit.solutions)


@slow
def test_equal_values_from_stopping_at_once_are_not_taken_for_the_limit():
    right = american_put(34, 40, 0.06, 0, 0.2, 1)
    limit = jaxos.continuous(
        KEY, lambda steps: models.put(34, dates=steps), steps=1, rtol=0.1, confidence=SURE
    )
    assert holds(limit.solutions[0], 6) and holds(limit.solutions[1], 6)
    assert right > 6.05 and holds(limit, right) and "waiting" in limit.note


@slow
@pytest.mark.longest
def test_rights_that_may_follow_ever_closer_are_each_worth_the_american_value():
    limit = jaxos.continuous(
        KEY, lambda steps: jaxos.multiple(put(steps), 2), steps=4, rtol=0.05, confidence=SURE
    )
    assert holds(limit, 2 * AMERICAN) and limit.converged


@slow
@pytest.mark.longest
def test_the_bias_of_an_euler_step_is_removed_from_a_cost():
    def make(steps):
        return jaxos.Problem(
            init=1.0,
            step=lambda x, z, t, p: x - x / steps + z / steps**0.5,
            reward=lambda x, t, p: 0.0,
            running=lambda x, t, p: x**2 / steps,
            steps=steps,
            stop_at=[],
            minimize=True,
        )

    # E x(t)^2 = (1 + exp(-2 t)) / 2, integrated from 0 to 1.
    right = 0.5 + (1 - np.exp(-2)) / 4
    limit = jaxos.continuous(KEY, make, steps=4, rtol=0.01, confidence=SURE)
    assert holds(limit, right) and limit.converged and not holds(limit.solutions[-1], right)


@slow
def test_a_step_that_is_not_scaled_has_no_reliable_limit(monkeypatch):
    def make(steps):
        return jaxos.Problem(0.0, lambda x, z, t, p: x + z, lambda x, t, p: jnp.abs(x), steps)

    monkeypatch.setattr(refinement, "_MOST_RESOLUTIONS", 4)  # Each one more only compiles.
    limit = jaxos.continuous(KEY, make, steps=1, rtol=0.05)
    assert not limit.reliable and limit.interval[1] == np.inf and "do not settle" in limit.note


@slow
@pytest.mark.longest
def test_a_game_that_the_writer_cancels_at_once_is_worth_the_penalty():
    def cancel(price, t, p):
        return (1 + jnp.maximum(40 - price, 0)) * jnp.exp(-0.06 * t / p["steps"])

    def make(steps):
        plain = models.put(spot=40, dates=steps)
        return dataclasses.replace(plain, cancel=cancel, params=plain.params | {"steps": steps})

    # At the strike the writer can pay 1, and the holder is sure of that by waiting.
    limit = jaxos.continuous(KEY, make, steps=2, tol=0.9, confidence=SURE)
    assert holds(limit, 1) and limit.interval[1] < 1.001 and "waiting" in limit.note


def down_and_out_call(spot, strike, barrier, rate, vol, maturity):
    """With no dividend and the barrier below the strike, by the reflection principle."""

    def call(spot):
        deviation = vol * maturity**0.5
        d = (np.log(spot / strike) + rate * maturity) / deviation + deviation / 2
        return spot * special.ndtr(d) - strike * np.exp(-rate * maturity) * special.ndtr(
            d - deviation
        )

    return call(spot) - (barrier / spot) ** (2 * rate / vol**2 - 1) * call(barrier**2 / spot)


@slow
@pytest.mark.longest
def test_a_knock_out_that_is_always_watched_has_order_one_half():
    def make(steps):
        return models.barrier_option(barrier=90, dividend=0, dates=steps, kind="down-and-out call")

    limit = jaxos.continuous(KEY, make, rtol=0.01)
    assert holds(limit, down_and_out_call(100, 100, 90, 0.08, 0.25, 0.5))
    assert limit.converged and limit.order == 0.5


@pytest.mark.parametrize(
    ("interval", "last_converged", "dropped"),
    [
        ((0, 9), False, True),
        ((4.2, 9), False, True),
        ((0, 9), True, False),
        ((4.6, 9), False, False),
        ((4.4, 4.6), False, False),
    ],
)
def test_a_last_solve_is_dropped_only_if_it_ran_out_of_work_and_contradicts_nothing(
    interval, last_converged, dropped
):
    earlier = types.SimpleNamespace(steps=(2, 4, 8), value=4.5, interval=(4, 5), reliable=True)
    last = types.SimpleNamespace(converged=last_converged)
    later = types.SimpleNamespace(
        steps=(2, 4, 8, 16), interval=interval, reliable=True, solutions=[last]
    )
    assert _spoiled_by_last_solve(later, earlier) == dropped


@slow
def test_a_rare_payoff_is_extrapolated_on_shifted_paths():
    far = (100, 55, 0.03, 0, 0.2, 1)
    limit = jaxos.continuous(
        KEY, lambda steps: models.put(*far, dates=steps), steps=2, rtol=0.05, confidence=SURE
    )
    assert holds(limit, american_put(*far))
