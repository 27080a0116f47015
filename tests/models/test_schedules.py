"""Term sheets whose payments and exercises differ, or whose terms change from period to period."""

import json
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pytest
import term_sheets
from grids import moves_between
from known import KEY, SURE, holds, near

import jaxos
from jaxos import models
from jaxos.cli import main
from jaxos.models import compose, payoffs, processes

USUAL = (0.05, 0.05, 0.01)  # The rate, the reversion and the volatility.
NEGATIVE = (-0.003, 0, 0.007)
AMORTISING = [100, 90, 75, 60, 40, 20]
RISING = -0.002 + 0.0005 * np.arange(6)
STEPPING_DOWN = [106, 106, 104, 104, 102, 102, 100, 100, 100, 100]
QUARTERS = (np.arange(4, 24) / 4).tolist()
BEFORE_A_COUPON = 0.25 - 7 / 360


class Sheet(NamedTuple):
    """A contract as a ready model states it, and again as the grid does."""

    problem: jaxos.Problem
    grid: Callable[[], float]
    published: float | None = None


def yearly(first, last, notice=0):
    """The payments of a swap, and an exercise for each period."""
    payments = np.arange(first, last + 1)
    return payments, {start - notice: period for period, start in enumerate(payments[:-1])}


SHEETS = {
    "notice": Sheet(
        models.swaption(notice=0.1),
        lambda: term_sheets.swaption(USUAL, *yearly(1, 6, notice=0.1), 0.05),
        2.36746,
    ),
    "amortising": Sheet(
        models.swaption(-0.002, *NEGATIVE, end=7, notional=AMORTISING),
        lambda: term_sheets.swaption(NEGATIVE, *yearly(1, 7), -0.002, AMORTISING),
        1.33127,
    ),
    "rising strike": Sheet(
        models.swaption(RISING, *NEGATIVE, end=7, notional=AMORTISING),
        lambda: term_sheets.swaption(NEGATIVE, *yearly(1, 7), RISING, AMORTISING),
        1.15573,
    ),
    "call between coupons": Sheet(
        models.callable_bond(6, 0.04, 0.1, 0.01, end=5, per_year=4, calls=[BEFORE_A_COUPON]),
        lambda: term_sheets.bond(
            (0.04, 0.1, 0.01), np.arange(1, 21) / 4, 6, {BEFORE_A_COUPON: 100}
        ),
        100.45265,
    ),
    "call prices step down": Sheet(
        models.callable_bond(8, 0.07, 0.1, 0.01, start=1, end=6, per_year=2, price=STEPPING_DOWN),
        lambda: term_sheets.bond(
            (0.07, 0.1, 0.01),
            np.arange(1, 13) / 2,
            8,
            dict(zip(np.arange(2, 12) / 2, STEPPING_DOWN, strict=True)),
        ),
        102.35415,
    ),
    "short first period, accreting receiver": Sheet(
        models.swaption(start=0.7, end=3, payer=False, notional=[50, 100, 200], notice=0.2),
        lambda: term_sheets.swaption(
            USUAL, [0.7, 1, 2, 3], {0.5: 0, 0.8: 1, 1.8: 2}, 0.05, [50, 100, 200], side=-1
        ),
    ),
    "notice longer than a period, from today": Sheet(
        models.swaption(0.045, start=1, end=3, per_year=2, notice=1),
        lambda: term_sheets.swaption(
            USUAL, [1, 1.5, 2, 2.5, 3], {0: 0, 0.5: 1, 1: 2, 1.5: 3}, 0.045
        ),
    ),
    "few exercises": Sheet(
        models.swaption(end=4, per_year=2, notice=0.1, exercises=[0.9, 1.95]),
        lambda: term_sheets.swaption(USUAL, np.arange(2, 9) / 2, {0.9: 0, 1.95: 3}, 0.05),
    ),
    "short coupons": Sheet(
        models.swaption(exercises=QUARTERS, short_coupon=True),
        lambda: term_sheets.swaption_into_short_coupons(USUAL, np.arange(1, 7), QUARTERS, 0.05),
        2.54952,
    ),
    "short coupons after notice, on a receiver whose terms change": Sheet(
        models.swaption(
            [0.05, 0.06],
            end=3,
            payer=False,
            notional=[50, 200],
            notice=0.25,
            exercises=[0.5, 1.25, 1.75, 2.25],
            short_coupon=True,
        ),
        lambda: term_sheets.swaption_into_short_coupons(
            USUAL, [1, 2, 3], [0.5, 1.25, 1.75, 2.25], [0.05, 0.06], [50, 200], 0.25, side=-1
        ),
    ),
    "coupons step up, and calls below par": Sheet(
        models.callable_bond(
            [3, 4, 5, 8], end=4, calls=[0.5, 2, 3.3, 4], price=[99, 101, 99.5, 99]
        ),
        lambda: term_sheets.bond(
            USUAL, [1, 2, 3, 4], [3, 4, 5, 8], {0.5: 99, 2: 101, 3.3: 99.5, 4: 99}
        ),
    ),
}
# The command solves these.
FLAGS = {
    "amortising": "--strike -0.002 --rate -0.003 --reversion 0 --vol 0.007 --end 7 "
    "--notional 100,90,75,60,40,20",
    "short coupons": f"--short-coupon True --exercises {','.join(map(str, QUARTERS))}",
}


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize(
    "name",
    [name for name, sheet in SHEETS.items() if sheet.published and name not in FLAGS],
)
def test_a_term_sheet_is_solved_to_the_value_of_a_grid(name):
    sheet = SHEETS[name]
    right = sheet.grid()
    solution = jaxos.solve(KEY, sheet.problem, confidence=SURE)
    low, high = solution.interval
    assert holds(solution, right)
    assert high - low <= 0.001 * right


def optimum_of(problem):
    """By induction over the problem's own step and reward, which is cheaper than to solve it."""
    p = problem.params
    x = np.linspace(-0.15, 0.15, 1201)
    step = jax.jit(problem.step)
    reward = jax.jit(jax.vmap(problem.reward, (0, None, None)))
    best = np.minimum if problem.minimize else np.maximum
    value = np.asarray(reward(x, problem.steps, p))
    for t in reversed(range(problem.steps)):
        persistence = float(step(1.0, 0.0, t + 1, p))
        deviation = float(step(0.0, 1.0, t + 1, p))
        value = moves_between(x, persistence * x, deviation) @ value
        if t in problem.stop_at:
            value = best(value, np.asarray(reward(x, t, p)))
    return value[len(x) // 2]


@pytest.mark.slow
@pytest.mark.parametrize("name", SHEETS)
def test_a_model_states_the_same_contract_as_its_cash_flows(name):
    sheet = SHEETS[name]
    right = sheet.grid()
    assert optimum_of(sheet.problem) == pytest.approx(right, abs=2e-4)
    assert sheet.published is None or right == pytest.approx(sheet.published, abs=5e-5)


def rewards_with_no_volatility(problem):
    return np.asarray(jaxos.simulate(KEY, problem, paths=1).rewards[0])


def test_a_call_between_coupons_pays_its_own_clean_price_and_the_accrued_interest():
    problem = models.callable_bond(
        [4, 6], vol=0, end=2, calls=[0.25, 1, 1.5], price=[103, 102, 101]
    )
    first_coupon = 4 * np.exp(-0.05)
    right = [
        (103 + 1) * np.exp(-0.05 * 0.25),
        first_coupon + 102 * np.exp(-0.05),
        first_coupon + (101 + 3) * np.exp(-0.05 * 1.5),
        first_coupon + 106 * np.exp(-0.05 * 2),
    ]
    assert problem.stop_at == (1, 2, 3, 4)
    np.testing.assert_allclose(rewards_with_no_volatility(problem)[1:], right, rtol=1e-6)


def test_a_libor_swaption_has_a_strike_and_a_notional_for_each_period():
    problem = models.libor_swaption(
        [0.05, 0.03], vol=0, start=2, end=4, per_year=1, notional=[100, 40]
    )
    flows = np.array([100 * 0.01 / 1.06**3, 40 * 0.03 / 1.06**4])
    right = [flows.sum(), flows[1], 0]
    np.testing.assert_allclose(rewards_with_no_volatility(problem)[2:], right, atol=3e-5)


def test_more_dates_in_the_process_do_not_change_the_contract():
    rates = processes.hull_white(vol=0, dates=[0.3, 0.9, 1, 1.4, 1.9, 2, 3, 3.5])
    problem = compose(rates, payoffs.swaption(0.04, payments=[1, 2, 3], notice=0.1))
    flows = 100 * (np.expm1(0.05) - 0.04) * np.exp(-0.05 * np.array([2, 3]))
    assert problem.stop_at == (2, 5, 8)
    rewards = rewards_with_no_volatility(problem)[list(problem.stop_at)]
    np.testing.assert_allclose(rewards, [flows.sum(), flows[1], 0], atol=3e-5)


def test_terms_may_be_traced():
    def first_reward(notional):
        problem = models.swaption(0.04, vol=0.0, end=3, notional=notional)
        return problem.reward(0.0, 1, problem.params)

    right = (np.expm1(0.05) - 0.04) * np.exp(-0.05 * np.array([2, 3]))
    slopes = jax.jit(jax.grad(first_reward))(np.array([100.0, 50.0]))
    np.testing.assert_allclose(slopes, right, atol=3e-7)


@pytest.mark.slow
def test_the_exposure_of_a_bond_leaves_out_the_coupons_that_it_has_paid():
    never_called = models.callable_bond(price=1000.0)
    profile = jaxos.exercise_profile(KEY, never_called, jaxos.fit(KEY, never_called), paths=2**14)
    flows = np.array([*[5] * 9, 105]) * np.exp(-0.05 * np.arange(1, 11))
    remaining = [flows[date:].sum() for date in range(11)]
    assert near(profile.exposure, remaining, slack=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "flags"), FLAGS.items(), ids=FLAGS)
def test_the_command_takes_a_schedule(name, flags, capsys):
    assert main(f"solve swaption {flags} --confidence {SURE} --json".split()) == 0
    low, high = json.loads(capsys.readouterr().out)["interval"]
    assert low <= SHEETS[name].published <= high
    assert high - low <= 0.001 * low


def on_years(payoff):
    return compose(processes.hull_white(dates=[1, 2, 3]), payoff)


MISTAKES = {
    "notional must be one number, or one for each of the 5 periods": lambda: models.swaption(
        notional=AMORTISING
    ),
    "strike must be one number, or one for each of the 6 periods": lambda: models.libor_swaption(
        [0.06] * 8
    ),
    "notional must be at least 0": lambda: models.swaption(notional=-100),
    "notice is 1.5 years, which is longer than the 1 until": lambda: models.swaption(notice=1.5),
    "notice must not be negative": lambda: models.swaption(notice=-0.1),
    "end must come after start": lambda: models.swaption(start=6),
    "exercises must come by 4.9 years": lambda: models.swaption(notice=0.1, exercises=[1, 5]),
    "To enter a part of it, give short_coupon": lambda: models.swaption(exercises=[5.5]),
    "exercises must come before 6 years": lambda: models.swaption(exercises=[6], short_coupon=True),
    "no date at 1.5 years, which is one of the short coupons' starts": lambda: on_years(
        payoffs.swaption(0.05, payments=[1, 3], notice=0.5, exercises=[1], short_coupon=True)
    ),
    "exercises must have at least one": lambda: models.swaption(exercises=[]),
    "calls must be times in rising order, but 3 follows 4": lambda: models.callable_bond(
        calls=[2, 4, 3]
    ),
    "calls must not come after the last payment": lambda: models.callable_bond(calls=[11]),
    "calls fix the grid": lambda: jax.jit(lambda t: models.callable_bond(calls=[t]))(1.0),
    "price must be one number, or one for each of the 7 calls": lambda: models.callable_bond(
        price=[101, 100]
    ),
    "coupon must be one number, or one for each of the 10 periods": lambda: models.callable_bond(
        [5, 6]
    ),
    "first must be between 0 and 3": lambda: on_years(payoffs.callable_bond(5, first=4)),
    "either start or calls": lambda: models.callable_bond(start=2, calls=[4]),
    "either first or payments": lambda: payoffs.swaption(0.05, first=2, payments=[1, 2]),
    "notice and exercises need payments": lambda: payoffs.swaption(0.05, notice=0.1),
    "no date at 0.9 years, which is one of the exercises": lambda: on_years(
        payoffs.swaption(0.05, payments=[1, 2, 3], notice=0.1)
    ),
    "no date at 2.5 years, which is one of the payments": lambda: on_years(
        payoffs.swaption(0.05, payments=[1, 2.5])
    ),
    "no date at 1.5 years, which is one of the calls": lambda: on_years(
        payoffs.callable_bond(5, calls=[1.5])
    ),
    "must end with the bond's last payment": lambda: on_years(
        payoffs.callable_bond(5, payments=[1, 2])
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_schedules_that_do_not_fit_together_are_refused_by_name(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()
