"""A model prices the contract that was written, or refuses it by name."""

import dataclasses
import json

import jax
import numpy as np
import pytest
from known import KEY, SURE, holds, near
from scipy import integrate, signal, special

import jaxos
from jaxos import models
from jaxos.cli import main
from jaxos.models import compose, payoffs, processes

ON_LISTED_DATES = [
    models.put,
    models.call,
    models.asian_call,
    models.basket_put,
    models.geometric_put,
    models.max_call,
    models.heston_put,
    models.barrier_option,
]
WITH_A_MATURITY = [
    *ON_LISTED_DATES,
    models.merton_put,
    models.rough_bergomi_put,
    models.binomial_put,
]


def put_on_a_grid(spot, strike, rate, vol, times, cell=5e-4):
    """It may be exercised at `times`, and not today."""
    prices = spot * np.exp(np.arange(-8000, 8001) * cell)
    edges = (np.arange(-4000, 4002) - 0.5) * cell
    value = np.zeros(len(prices))
    for dt in np.diff(times, prepend=0)[::-1]:
        chances = np.diff(special.ndtr((edges - (rate - vol**2 / 2) * dt) / (vol * dt**0.5)))
        value = np.maximum(value, strike - prices)
        value = np.exp(-rate * dt) * signal.fftconvolve(value, chances[::-1], mode="same")
    return value[8000]


@pytest.mark.slow
def test_a_put_cannot_be_exercised_before_its_window_opens(capsys):
    times = np.arange(273, 366) / 365
    right = put_on_a_grid(80, 100, 0.05, 0.25, times)
    assert right == pytest.approx(18.9982, abs=3e-4)
    line = f"solve put --spot 80 --strike 100 --rate 0.05 --vol 0.25 --confidence {SURE} --json"
    assert main([*line.split(), "--dates", str(times.tolist())]) == 0
    low, high = json.loads(capsys.readouterr().out)["interval"]
    assert low <= right <= high < low + 0.1


@pytest.mark.parametrize("model", ON_LISTED_DATES)
def test_a_list_of_dates_has_today_only_if_it_has_0(model):
    assert model(dates=[0.3, 0.7]).stop_at == (1, 2)
    with_today = model(dates=[0, 0.3, 0.7])
    assert (with_today.steps, with_today.stop_at) == (2, None)


@pytest.mark.parametrize("model", ON_LISTED_DATES)
def test_a_maturity_that_is_given_must_be_the_last_date_even_if_it_is_the_usual_one(model):
    with pytest.raises(ValueError, match=r"last of the dates, 0\.2, is the maturity"):
        model(dates=[0.1, 0.2], maturity=model().params["maturity"])


def test_a_payoff_on_rates_has_today_only_if_it_asks_for_it():
    rates = processes.hull_white(dates=[1, 2])
    own = models.Payoff(lambda process, bonds, memory, t, p: bonds[t])
    assert compose(rates, own).stop_at == (1, 2)
    assert compose(rates, payoffs.swaption(0.05, first=0)).stop_at == (0, 1, 2)


@pytest.mark.parametrize(
    ("problem", "is_clear"),
    [
        (models.barrier_option(spot=90, dates=2), False),
        (models.barrier_option(spot=90, dates=[0, 0.5]), False),
        (models.barrier_option(spot=90, dates=[0.5]), True),
        (compose(processes.iid(2), payoffs.knock_out(payoffs.level(), 0.1, up=False)), True),
    ],
)
def test_a_barrier_sees_today_only_if_that_is_a_date(problem, is_clear):
    clear, _ = jax.jit(problem.init)(problem.params)["memory"]
    assert clear == is_clear


def failed_case(problem, **case):
    (solution,) = jaxos.solve_many(KEY, problem, {name: [x] for name, x in case.items()})
    assert np.isnan(solution.value)
    return solution.note


@pytest.mark.parametrize("model", WITH_A_MATURITY)
def test_a_dividend_does_not_move_with_the_maturity(model):
    problem = model(cash_dividends=[(0.2, 2)])
    longer = dataclasses.replace(problem, params=problem.params | {"maturity": 2.0})
    with pytest.raises(ValueError, match="the times of cash_dividends were laid out for"):
        longer.check(longer.params)
    assert problem.ranges["maturity"] == (problem.params["maturity"],) * 2
    model().check(model().params | {"maturity": 0.1})


PAYING = models.put(spot=40, dates=12, cash_dividends=[(0.6, 2)])


@pytest.mark.parametrize("call", [jaxos.solve, jaxos.simulate, jaxos.greeks])
def test_no_call_takes_a_replaced_maturity_under_a_dividend(call):
    with pytest.raises(ValueError, match="Make the model again for each maturity"):
        call(KEY, dataclasses.replace(PAYING, params=PAYING.params | {"maturity": 2.0}))


def test_the_command_does_not_vary_the_maturity_under_a_dividend(capsys):
    main(["solve", "put", "--cash-dividends", "[(0.6, 2)]", "--vary", "maturity=0.5,2"])
    assert capsys.readouterr().out.count("Make the model again for each maturity") == 2


TWO_SIDED = {"end": 2, "per_year": 1, "calls": [1], "puts": [1]}
PAIR = models.basket_put(2, correlation=np.eye(2), dates=2)
CHAIN = models.markov_chain(np.eye(2), [0, 1], steps=2)
REFUSED_CASES = {
    "the times of cash_dividends": (PAYING, {"maturity": 0.5}),
    "the times of dates": (models.put(dates=[0.5, 1]), {"maturity": 2}),
    "maturity is 2 in params": (jaxos.multiple(PAYING, 2), {"maturity": 2}),
    "above the call_price": (models.convertible_bond(dates=2, **TWO_SIDED), {"put_price": 120}),
    "put_price is 100, which is above the price": (
        models.callable_bond(**TWO_SIDED),
        {"price": 99},
    ),
    "needs 10 substeps": (models.heston_put(), {"maturity": 5}),
    "Give a shift": (models.libor_swaption(end=2), {"rate": -0.01}),
    "a list of probabilities": (models.binomial_put(2), {"vol": 0.001}),
    "ones on its diagonal": (PAIR, {"correlation": np.eye(2) / 2}),
    "must be symmetric": (PAIR, {"correlation": [[1, 0.5], [0, 1]]}),
    "start must be the index": (CHAIN, {"start": 0.5}),
    "must sum to 1": (CHAIN, {"transition": np.eye(2) / 2}),
}


@pytest.mark.parametrize("message", REFUSED_CASES)
def test_a_case_that_the_model_would_refuse_fails_by_name(message):
    problem, case = REFUSED_CASES[message]
    assert message in failed_case(problem, **case)


@pytest.mark.parametrize(
    ("problem", "entry", "value"),
    [
        (models.put(dates=2), "vol", -0.2),
        (models.convertible_bond(dates=2), "recovery", 40.0),
        (models.storage(1, 2), "persistence", 2.0),
        (models.normal_arm(), "noise", -1.0),
        (CHAIN, "start", 5),
    ],
)
def test_a_replaced_entry_is_held_to_its_range(problem, entry, value):
    with pytest.raises(ValueError, match=f"{entry} must lie in its range"):
        jaxos.solve(KEY, dataclasses.replace(problem, params=problem.params | {entry: value}))


def test_traced_paths_outside_a_range_are_nan():
    def paths(vol):
        return jaxos.simulate(KEY, models.put(vol=vol, dates=1), paths=1)

    for inside, outside in jax.vmap(paths)(np.array([0.2, -0.2])):
        assert np.isfinite(inside).all()
        assert np.isnan(outside).all()


def test_other_params_may_not_change_a_payoffs_own_dates():
    locked = models.Payoff(
        lambda process, level, memory, t, p: level,
        params={"lockout": 1},
        stop_at=lambda process, p: range(p["lockout"], 4),
    )
    assert "other dates of exercise" in failed_case(compose(processes.iid(3), locked), lockout=2)


def test_a_chain_may_start_from_an_index_that_is_written_as_a_float():
    from_1 = dataclasses.replace(CHAIN, params=CHAIN.params | {"start": 1.0})
    assert jaxos.simulate(KEY, from_1, paths=1).rewards.tolist() == [[1, 1, 1]]


def test_a_table_that_is_too_short_does_not_repeat_its_last_reward():
    problem = compose(processes.iid(1, jaxos.Choice([0, 0, 1])), payoffs.table([1, 2]))
    with pytest.raises(ValueError, match="reward gave NaN or infinity at date 1"):
        jaxos.simulate(KEY, problem, paths=1)


@pytest.mark.slow
def test_a_problems_own_check_fails_one_case_and_spares_the_others():
    def check(p):
        if p["floor"] > 1:
            raise ValueError("The floor lies above every offer.")

    offer = jaxos.Problem(
        init=0.0,
        step=lambda x, u, t, p: u,
        reward=lambda x, t, p: jax.numpy.maximum(x, p["floor"]),
        steps=1,
        noise=jaxos.Uniform(),
        params={"floor": 0.0},
        check=check,
    )
    bad, good = jaxos.solve_many(KEY, offer, {"floor": [2, 0.5]}, rtol=0.01, confidence=SURE)
    assert "above every offer" in bad.note
    assert holds(good, 0.625)


def heston_european_put(spot, strike, rate, variance, reversion, long_variance, vol, correlation):
    """For a year, by Lewis's integral of the characteristic function."""

    def integrand(u):
        z = u - 0.5j
        b = reversion - correlation * vol * 1j * z
        d = np.sqrt(b**2 + vol**2 * (z**2 + 1j * z))
        decay = np.exp(-d)
        ratio = (b - d) / (b + d)
        of_mean = (
            reversion * long_variance * (b - d - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
        )
        of_start = variance * (b - d) * (1 - decay) / (1 - ratio * decay)
        phase = 1j * u * (np.log(spot / strike) + rate)
        return np.exp(phase + (of_mean + of_start) / vol**2).real / (u**2 + 0.25)

    discounted = strike * np.exp(-rate)
    return discounted - np.sqrt(spot * discounted) / np.pi * integrate.quad(integrand, 0, 200)[0]


def test_few_dates_do_not_make_hestons_scheme_coarse():
    problem = models.heston_put(maturity=1, dates=1)
    european = jaxos.evaluate(KEY, problem, lambda state, t: t < 0, paths=2**17)
    assert european.stderr < 0.005  # Two substeps would be 0.06 too low.
    assert near(european, heston_european_put(10, 10, 0.1, 0.0625, 5, 0.16, 0.9, 0.1))


UNEVEN = processes.hull_white(dates=[0.9, 1, 1.9, 2, 3])


@pytest.mark.parametrize("payoff", [payoffs.swaption(0.05), payoffs.callable_bond(5, calls=[0.9])])
def test_uneven_dates_are_not_taken_for_payments(payoff):
    with pytest.raises(ValueError, match=r"cannot tell which are payments.*Give payments="):
        compose(UNEVEN, payoff)


def test_a_barrier_is_not_put_on_the_prices_of_bonds():
    knocked = compose(processes.hull_white(), payoffs.knock_out(payoffs.swaption(0.05), 0.07))
    with pytest.raises(TypeError, match="A barrier needs a process with a level"):
        jaxos.solve(KEY, knocked)


def test_a_start_that_is_given_does_not_go_with_calls_even_if_it_is_the_usual_one():
    with pytest.raises(ValueError, match="either start or calls"):
        models.callable_bond(start=3, calls=[1])
