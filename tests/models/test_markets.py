"""Curves, rates, jumps and barriers."""

import dataclasses
import inspect

import grids
import jax
import numpy as np
import pytest
from known import KEY, SURE, holds, near, on_a_grid

import jaxos
from jaxos import models
from jaxos.models import Curve, compose, payoffs, processes

slow = pytest.mark.slow


def solved(problem):
    solution = jaxos.solve(KEY, problem, confidence=SURE, rtol=2e-3)
    assert solution.converged
    return solution


@pytest.mark.parametrize(
    "model",
    [
        models.put,
        models.binomial_put,
        models.heston_put,
        models.swaption,
        pytest.param(models.max_call, marks=slow),
        pytest.param(models.merton_put, marks=slow),
        pytest.param(models.rough_bergomi_put, marks=slow),
        pytest.param(models.libor_swaption, marks=slow),
        pytest.param(models.barrier_convertible, marks=slow),
    ],
)
def test_a_flat_curve_is_the_plain_number(model):
    numbers = {"rate": 0.03, "dividend": 0.03, "vol": 0.01 if model is models.swaption else 0.2}
    plain = {name: x for name, x in numbers.items() if name in inspect.signature(model).parameters}
    flat = {name: Curve([0.13, 0.7, 2], [x] * 3) for name, x in plain.items()}
    with_numbers = jaxos.simulate(KEY, model(**plain), paths=16).rewards
    with_curves = jaxos.simulate(KEY, model(**flat), paths=16).rewards
    np.testing.assert_allclose(with_numbers, with_curves, atol=1e-4 * np.abs(with_numbers).max())


def curved_put(rates, vols):
    # The pieces end inside the second of three steps.
    mixed = [
        (rates[0], vols[0]),
        (np.mean(rates), np.mean(np.square(vols)) ** 0.5),
        (rates[1], vols[1]),
    ]
    return grids.put_by_steps(100, 100, [grids.lognormal(rate, vol, 1) for rate, vol in mixed])


@slow
def test_curves_are_integrated_within_a_step_and_each_piece_has_a_derivative():
    rates = np.array([-0.01, 0.1])
    vols = np.array([0.3, 0.1])
    problem = models.put(100, 100, Curve([1.5, 2], rates), 0, Curve([1.5, 2], vols), 3, 3)
    solution = solved(problem)
    assert holds(solution, curved_put(rates, vols))
    slopes = [
        (curved_put(rates, vols + h) - curved_put(rates, vols - h)) / 0.004
        for h in 0.002 * np.eye(2)
    ]
    assert near(
        jaxos.greeks(KEY, problem, first=["vol"], fit=solution.fit, paths=2**16).first["vol"],
        slopes,
    )


@slow
@pytest.mark.sampled
@pytest.mark.parametrize(
    ("terms", "times"),
    [
        ((0.05, 0.05, 0.05, 0.01), range(1, 7)),
        ((-0.002, -0.005, 0, 0.008), range(1, 7)),
        ((0.05, 0.02, 0.1, 0.01), np.arange(8, 29) / 2),
    ],
)
def test_swaptions(terms, times):
    problem = models.swaption(*terms, times[0], times[-1], round(1 / (times[1] - times[0])))
    assert holds(solved(problem), grids.swaption(*terms, list(times)))


@slow
def test_a_callable_bond_is_a_bond_less_a_receiver_swaption():
    bond = 5 * np.exp(-0.05 * np.arange(1, 11)).sum() + 100 * np.exp(-0.5)
    assert holds(
        solved(models.callable_bond()),
        bond - grids.swaption(0.05, 0.05, 0.05, 0.01, list(range(3, 11)), -1),
    )


@pytest.mark.parametrize(
    "process",
    [
        processes.hull_white(
            Curve([1.5, 4], [-0.01, 0.04]), 0.1, Curve([1, 2], [0.02, 0.01]), [1, 2, 3, 4]
        ),
        processes.libor(Curve([1.5, 4], [-0.01, 0.04]), 0.1, 4, 1, factors=3, shift=0.03),
    ],
)
def test_bonds_are_martingales_that_start_on_the_curve(process):
    third = compose(process, models.Payoff(lambda process, bonds, memory, t, p: bonds[3]))
    rewards = np.asarray(jaxos.simulate(KEY, third, paths=2**15).rewards[:, :4], float)
    forwards = np.array([-0.01, 0.015, 0.04])
    today = np.exp(-forwards.sum()) if "reversion" in process.params else 1 / (1 + forwards).prod()
    assert (np.abs(rewards.mean(axis=0) - today) < 4 * rewards.std(axis=0) / 2**7.5 + 1e-6).all()


@slow
def test_a_libor_swaption_lies_above_andersens_lower_bound():
    assert 1.571 - 0.017 < solved(models.libor_swaption()).value < 1.571 + 0.017


@slow
def test_jumps_and_a_barrier():
    laws = [grids.lognormal(0.05, 0.15, 0.1, 0, 2, -0.1, 0.2)] * 5
    assert holds(
        solved(models.merton_put(intensity=2, jump_mean=-0.1, jump_vol=0.2, maturity=0.5, dates=5)),
        grids.put_by_steps(100, 100, laws),
    )
    alive = {"alive": lambda s: s >= 95, "anchor": 95}
    value = on_a_grid(
        lambda s: np.maximum(100 - s, 0), 100, 0.08, 0.25, np.arange(1, 6) / 10, 0.04, **alive
    )
    assert holds(solved(models.barrier_option(dates=5)), value)


@pytest.mark.parametrize("up", [True, pytest.param(False, marks=slow)])
def test_knock_in_and_knock_out_sum_to_the_plain_option_and_the_rebate(up):
    asset = processes.geometric_brownian(dates=4, monitoring=3)
    plain = payoffs.put(105)

    def european(payoff):
        problem = dataclasses.replace(compose(asset, payoff), stop_at=[])
        return jaxos.evaluate(KEY, problem, lambda state, t: t < 0, paths=2**12).mean

    both = [
        european(knock(plain, 112 if up else 90, up, rebate=2))
        for knock in (payoffs.knock_in, payoffs.knock_out)
    ]
    assert min(both) > 1
    assert sum(both) == pytest.approx(european(plain) + 2 * np.exp(-0.05), rel=1e-5)


MISTAKES = {
    "rising order": lambda: Curve([2, 1], [0.1, 0.2]),
    "same length": lambda: Curve([1, 2], [0.1]),
    "vol must be at least 0": lambda: models.put(vol=Curve([1, 2], [0.1, -0.1])),
    "whole number of periods": lambda: models.libor_swaption(end=4.3),
    "Give a shift": lambda: models.libor_swaption(rate=-0.01),
    "needs a process of interest rates": lambda: jaxos.simulate(
        KEY, compose(processes.geometric_brownian(), payoffs.swaption(0.0))
    ),
    "With random rates": lambda: jaxos.simulate(
        KEY, compose(processes.hull_white(), payoffs.call(1, on="mean"))
    ),
    "cannot be traced": lambda: jax.jit(lambda t: Curve([t], [0.1]))(1.0),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_in_markets_are_named(message):
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message]()
