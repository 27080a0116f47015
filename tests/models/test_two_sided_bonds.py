"""Bonds that both sides may end: convertibles, and callable bonds with puts."""

import json

import jax
import numpy as np
import pytest
import term_sheets
from known import KEY, SURE, holds
from scipy import integrate

import jaxos
from jaxos import models
from jaxos.cli import main

MONTHS = np.arange(61) / 12


def solved_narrowly(problem, right):
    solution = jaxos.solve(KEY, problem, confidence=SURE)
    low, high = solution.interval
    return holds(solution, right) and high - low <= 0.001 * right


def monthly_convertible(**terms):
    """Going on pays 0.3 at once, which is worth a slightly larger coupon a month later."""
    coupon = 12 * 0.3 * np.exp(0.05 / 12)
    return models.convertible_bond(coupon=coupon, per_year=12, puts=[3], put_price=105, **terms)


@pytest.mark.slow
@pytest.mark.sampled
@pytest.mark.parametrize(("call_start", "published"), [(2, 113.6157), (None, 117.3402)])
def test_a_convertible_has_the_value_of_a_grid(call_start, published):
    calls = {} if call_start is None else dict.fromkeys(range(24, 60), 110)
    right = term_sheets.convertible(MONTHS, 0.05, 0.02, 0.2, [0.3] * 60, calls, puts={36: 105})
    assert right == pytest.approx(published, abs=2e-4)
    assert solved_narrowly(monthly_convertible(call_start=call_start), right)


@pytest.mark.slow
def test_calls_with_a_trigger_have_the_value_of_a_grid(capsys):
    coupons = np.where(np.arange(1, 61) % 12 == 0, 5 * np.exp(-0.06 / 12), 0)
    rights = {"calls": {24: 101.5, 48: 100.85}, "puts": {36: 105}}
    right = term_sheets.convertible(MONTHS, 0.06, 0.02, 0.2, coupons, **rights, trigger=120)
    assert right == pytest.approx(118.133, abs=5e-4)
    line = (
        f"solve convertible-bond --spot 36 --ratio {100 / 36} --coupon 5 --rate 0.06 --per-year 1 "
        "--puts 3 --put-price 105 --calls 2,4 --call-price 101.5,100.85 --call-trigger 43.2 "
        f"--confidence {SURE} --json"
    )
    assert main(line.split()) == 0
    low, high = json.loads(capsys.readouterr().out)["interval"]
    assert low <= right <= high <= low + 0.001 * right


@pytest.mark.slow
def test_a_convertible_that_may_default_and_is_called_between_coupons():
    problem = models.convertible_bond(
        ratio=0.9,
        coupon=[6, 8],
        end=2,
        per_year=1,
        dates=4,
        calls=[0.75, 1.5],
        call_price=[104, 102],
        puts=[0.5],
        put_price=99,
        intensity=0.06,
        recovery=0.3,
    )
    times = [0, 0.5, 0.75, 1, 1.5, 2]
    survives = np.exp(-0.11 * np.diff(times))
    going_on = survives * [0, 0, 6, 0, 8] + 30 * 0.06 / 0.11 * (1 - survives)
    calls = {2: 104 + 4.5, 4: 102 + 4}
    right = term_sheets.convertible(times, 0.05, 0.02, 0.2, going_on, calls, {1: 99 + 3}, 0.06, 0.9)
    assert solved_narrowly(problem, right)


@pytest.mark.slow
def test_a_bond_with_calls_and_puts_has_the_value_of_a_grid():
    calls = {2: 102, 3.5: 101, 4: 100}
    puts = {1.5: 97, 4: 99}
    problem = models.callable_bond(
        end=6,
        calls=list(calls),
        price=list(calls.values()),
        puts=list(puts),
        put_price=list(puts.values()),
    )
    right = term_sheets.bond((0.05, 0.05, 0.01), np.arange(1, 7), 5, calls, puts)
    assert solved_narrowly(problem, right)


def on_each_date(function, problem, state):
    dates = np.arange(problem.steps + 1)
    return np.asarray(jax.jit(jax.vmap(lambda t: function(state, t, problem.params)))(dates))


def test_a_put_pays_its_clean_price_and_the_accrued_interest():
    problem = models.callable_bond(4, vol=0, end=2, calls=[], puts=[0.5, 2], put_price=[98, 101])
    redeemed = 4 * np.exp(-0.05) + (4 + 101) * np.exp(-0.1)
    right = [-np.inf, (98 + 2) * np.exp(-0.025), -np.inf]
    assert problem.stop_at == (3,)
    np.testing.assert_allclose(on_each_date(problem.cancel, problem, 0.0)[:-1], right, rtol=1e-6)
    assert on_each_date(problem.reward, problem, 0.0)[-1] == pytest.approx(redeemed, rel=1e-6)


def test_a_called_holder_takes_the_better_of_the_cash_and_the_shares():
    problem = models.convertible_bond(rate=0, end=1, per_year=1, dates=4, call_start=0.5)
    low = on_each_date(problem.cancel, problem, 50.0)[:-1]
    high = on_each_date(problem.cancel, problem, 112.5)[:-1]
    np.testing.assert_allclose(low, [np.inf, np.inf, 112, 113], rtol=1e-6)
    np.testing.assert_allclose(high, [np.inf, np.inf, 112.5, 113], rtol=1e-6)


def test_each_call_has_its_own_trigger_even_on_the_last_date():
    terms = {"calls": [0.25, 0.5, 1], "call_price": 95, "call_trigger": [90, 70, 60]}
    problem = models.convertible_bond(coupon=0, rate=0, end=1, dates=4, **terms)
    assert on_each_date(problem.cancel, problem, 70.0)[:-1].tolist() == [np.inf, np.inf, 95, np.inf]
    assert [on_each_date(problem.reward, problem, spot)[-1] for spot in (59.0, 60.0)] == [100, 95]


def test_recovery_is_discounted_along_a_curve_from_the_time_of_default():
    rate = models.Curve([0.3, 1], [0.01, 0.2])
    problem = models.convertible_bond(coupon=0, rate=rate, end=1, dates=2, intensity=0.5)

    def recovered(time):
        interest = 0.01 * min(time, 0.3) + 0.2 * max(time - 0.3, 0)
        return 40 * 0.5 * np.exp(-0.5 * time - interest)

    right = [integrate.quad(recovered, start, start + 0.5)[0] for start in (0, 0.5)]
    np.testing.assert_allclose(on_each_date(problem.running, problem, 1.0)[:-1], right, rtol=1e-5)


MISTAKES = {
    "At 4 years put_price is 101, which is above": lambda: models.callable_bond(
        puts=[2, 4], put_price=101
    ),
    "put_price must be one number, or one for each of the 2 puts": lambda: models.callable_bond(
        puts=[2, 4], put_price=[99, 98, 97]
    ),
    "puts must be times in rising order": lambda: models.callable_bond(puts=[4, 2]),
    "puts must not come after the last payment": lambda: models.convertible_bond(puts=[6]),
    "either call_start or calls": lambda: models.convertible_bond(calls=[3], call_start=2),
    "call_start must be at least 0 and before": lambda: models.convertible_bond(call_start=5),
    "call_trigger is a condition on calls": lambda: models.convertible_bond(call_trigger=130),
    "call_trigger must be one number, or one for each of the 2 calls": lambda: (
        models.convertible_bond(calls=[2, 4], call_trigger=[130, 120, 110])
    ),
    "recovery must be at least 0 and at most 1": lambda: models.convertible_bond(recovery=40),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_terms_that_do_not_fit_together_are_refused_by_name(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()
