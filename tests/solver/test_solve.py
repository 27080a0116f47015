import dataclasses

import numpy as np
import pytest
from known import KEY, SURE, compilations, holds, put_value, random_tree, solved_put, tree_optimum

import jaxos
from jaxos import models
from jaxos.batching import devices


def test_a_put_is_solved_to_the_default_width():
    _, solution = solved_put()
    assert holds(solution, put_value()) and solution.converged and solution.reliable
    assert solution.interval[1] - solution.interval[0] <= 1e-3 * solution.value
    assert (
        solution.policy(30.0, 2) is True
        and solution.policy(42.0, 2) is False
        and solution.policy(42.0, 4) is True
    )
    assert solution.upper.mean == solution.expansion.bounds.mean[-1]


def test_the_same_key_gives_the_same_numbers_and_new_params_compile_nothing():
    problem, first = solved_put()
    jaxos.solve(KEY, problem, tol=0.1)  # In case the caches were cleared.
    with compilations() as compiled:
        again = jaxos.solve(KEY, models.put(dates=4), confidence=SURE)
        other = jaxos.solve(KEY, models.put(spot=41, vol=0.3, dates=4), confidence=SURE)
    assert not compiled
    assert again.interval == first.interval and holds(other, put_value(spot=41, vol=0.3))


@pytest.mark.slow
def test_a_bad_fit_gives_a_wide_interval_that_holds_and_a_deeper_level_narrows_it():
    problem, good = solved_put()
    bad = jaxos.fit(KEY, models.put(spot=44, strike=60, vol=0.6, dates=4))
    shallow, deep = (
        jaxos.solve(KEY, problem, fit=bad, depth=depth, max_work=4e10, confidence=SURE)
        for depth in (1, None)
    )
    assert holds(shallow, put_value()) and holds(deep, put_value())
    assert (
        np.ptp(shallow.interval) > 20 * np.ptp(good.interval)
        and not shallow.converged
        and "gap" in shallow.note
    )
    assert len(deep.expansion.terms.mean) > 1 and deep.interval[1] < shallow.interval[1]


@pytest.mark.parametrize("seed", range(8))
def test_solve_agrees_with_enumeration_on_random_problems(seed):
    rng = np.random.default_rng(seed)
    scale = 10.0 ** rng.integers(-6, 10)
    problem = random_tree(seed, scale=scale, offset=scale * rng.choice([0, -0.5, -3, 100]))
    solution = jaxos.solve(KEY, problem, tol=0.01 * scale, confidence=SURE)
    assert holds(solution, jaxos.exact.expand(problem, depth=1).optimum) and solution.converged


def test_costs_keep_their_sign():
    problem = random_tree(1, minimize=True, stop_at=[1, 3])
    solution = jaxos.solve(KEY, problem, tol=0.005, confidence=SURE)
    assert holds(solution, tree_optimum(problem)) and solution.converged
    assert solution.lower.mean == solution.expansion.bounds.mean[-1] <= solution.upper.mean


def test_a_target_out_of_reach_is_said_to_be_missed():
    problem, solution = solved_put()
    for options, more in (({"max_work": 5e9}, "max_work"), ({"seconds": 1e-3}, "seconds")):
        short = jaxos.solve(KEY, problem, tol=2e-4, fit=solution.fit, confidence=SURE, **options)
        assert (
            holds(short, put_value())
            and not short.converged
            and f"needs about {more}=" in short.note
        )


def test_a_fit_cut_short_by_the_deadline_still_bounds_the_optimum(monkeypatch):
    one_date_for_each_call = devices.CPU._replace(call_work=1e6)
    monkeypatch.setattr(devices, "CPU", one_date_for_each_call)
    solution = jaxos.solve(KEY, models.put(dates=4), seconds=1e-3, confidence=SURE)
    assert holds(solution, put_value()) and not solution.converged


def test_with_no_randomness_the_width_is_the_floor_for_rounding():
    waiting = jaxos.solve(KEY, models.put(spot=20, strike=100, rate=-0.05, vol=0, dates=4))
    assert (
        holds(waiting, 100 * np.exp(0.05) - 20)
        and waiting.converged
        and np.ptp(waiting.interval) > 0
    )
    assert not jaxos.solve(KEY, models.put(vol=0, dates=4), tol=1e-12).converged


@pytest.mark.slow
def test_a_payoff_that_is_never_seen_supports_no_interval():
    problem = models.put(spot=100, strike=20, dates=4)
    solution = jaxos.solve(KEY, problem, max_work=2e10)
    assert solution.interval == (-np.inf, np.inf) and not (solution.reliable or solution.converged)
    assert "never seen" in str(solution)
    with pytest.warns(RuntimeWarning, match="never seen"):
        assert jaxos.expand(KEY, problem, depth=1, paths=5000).bounds.stderr[0] == np.inf


@pytest.mark.slow
def test_heavy_tails_are_reported():
    problem = jaxos.Problem(0.0, lambda s, u, t, p: u**-0.9, lambda s, t, p: s, 2, jaxos.Uniform())
    solution = jaxos.solve(KEY, problem, max_work=1e10)
    assert not solution.reliable and not solution.converged and "heavy-tailed" in solution.note


def test_a_solution_shows_as_a_table():
    solution = dataclasses.replace(solved_put()[1], converged=False, note="a < b")
    assert (
        solution._repr_html_().count("<tr>") == len(str(solution).splitlines())
        and "a &lt; b" in solution._repr_html_()
    )


@pytest.mark.slow
def test_unlimited_work_ends_where_more_would_not_narrow_the_interval():
    problem, _ = solved_put()
    bad = jaxos.fit(KEY, models.put(spot=44, strike=60, vol=0.6, dates=4))
    solution = jaxos.solve(KEY, problem, fit=bad, depth=1, max_work=np.inf, confidence=SURE)
    assert holds(solution, put_value()) and "gap" in solution.note
    assert solution.paths < 1e7
