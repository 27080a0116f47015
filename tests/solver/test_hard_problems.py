"""Kinds of problem that each need their own sampling or fit."""

from unittest import mock

import factors
import grids
import jax
import jax.numpy as jnp
import kinds
import numpy as np
import pytest
from known import KEY, SURE, holds, near, on_a_grid
from scipy import integrate, stats

import jaxos
from jaxos import models
from jaxos.batching.runner import Runner
from jaxos.fitting.training import Training
from jaxos.kinds.checking import check_problem

slow = pytest.mark.slow


@slow
def test_a_rare_reward_gets_a_narrow_interval_by_importance_sampling():
    solution = jaxos.solve(KEY, kinds.option(100, 50, 0.03, steps=4), rtol=0.01, confidence=SURE)
    assert solution.converged and holds(
        solution, grids.put_by_steps(100, 50, [grids.lognormal(0.03, 0.2, 0.25)] * 4)
    )


@slow
@pytest.mark.parametrize(
    ("problem", "laws"),
    [
        (kinds.option(100, 100, 0.05, steps=300), [grids.lognormal(0.05, 0.2, 1 / 300)] * 300),
        (
            kinds.option(100, 100, 0.05, steps=20, keys=True),
            [grids.lognormal(0.05, 0.2, 1 / 20)] * 20,
        ),
        *(
            (kinds.jumps(how), [grids.lognormal(0.05, 0.15, 0.01, 0, 0.1, -0.9, 0.45)] * 25)
            for how in ("tree", "keys")
        ),
    ],
)
def test_many_dates_keys_and_jumps_are_narrow(problem, laws):
    solution = jaxos.solve(KEY, problem, rtol=0.004, confidence=SURE, max_work=3e11)
    assert solution.converged and holds(solution, grids.put_by_steps(100, 100, laws))


@slow
def test_a_heavy_tail_is_narrow():
    solution = jaxos.solve(KEY, kinds.problem("heavy tail"), rtol=0.004, confidence=SURE)
    # By the symmetry of calls and puts, with the rate and the dividend exchanged.
    laws = [grids.lognormal(0.06, 1, 0.5, 0.03)] * 20
    assert solution.converged and holds(solution, grids.put_by_steps(100, 100, laws))


@slow
def test_gamma_of_a_short_and_wild_put_is_covered():
    def value(spot):
        return on_a_grid(lambda s: np.maximum(0.5 - s, 0), spot, 0.05, 1.7, np.arange(1, 9) / 365)

    gamma = (value(0.284) - 2 * value(0.28) + value(0.276)) / 0.004**2
    found = jaxos.greeks(
        KEY, models.put(0.28, 0.5, 0.05, 0, 1.7, 8 / 365, 8), first=[], second=["spot"]
    ).second["spot"]
    assert near(found, gamma) and found.stderr < 0.01 * gamma


COUNTS = jaxos.Problem(
    init=0.0,
    step=lambda x, noise, t, rate: noise["n"] + noise["coin"][0] * noise["u"],
    reward=lambda x, t, rate: x,
    steps=2,
    noise={
        "n": jaxos.Poisson(lambda rate: rate),
        "coin": [jaxos.Choice([0.5, 0.5])],
        "u": jaxos.Uniform(),
    },
    params=2.0,
    stop_at=[1],
)


def counts_value(rate):
    counts, u = np.arange(40)[:, None], (np.arange(4000)[None] + 0.5) / 4000
    best = (
        np.maximum(counts, rate + 0.25)
        + np.maximum(counts + u, rate + 0.25).mean(axis=1, keepdims=True)
    ) / 2
    return float((stats.poisson(rate).pmf(counts) * best).sum())


@slow
def test_a_tree_of_noise_works_in_the_calls():
    solution = jaxos.solve(KEY, COUNTS, rtol=0.004, confidence=SURE, checkpoint="run.npz")
    assert solution.converged and holds(solution, counts_value(2))
    assert near(jaxos.evaluate(KEY, COUNTS, solution.policy, paths=2**14), counts_value(2))
    bound = jaxos.expand(KEY, COUNTS, paths=2**13, inner=32).bounds[-1]
    assert counts_value(2) < bound.mean + 4 * bound.stderr < 1.2 * counts_value(2)
    slope = jaxos.greeks(KEY, COUNTS, fit=solution.fit, paths=2**15).first
    assert near(slope, (counts_value(2.01) - counts_value(1.99)) / 0.02)


@pytest.mark.parametrize("rate", [0, 0.01, 3, 900])
def test_poisson_counts_have_their_law(rate):
    problem = jaxos.Problem(
        0, lambda x, n, t, p: n, lambda x, t, p: x, 1, jaxos.Poisson(lambda p: p), float(rate)
    )
    counts = np.asarray(jaxos.simulate(KEY, problem, paths=2**16).states[:, 1])
    for level in np.unique(stats.poisson(max(rate, 1e-9)).ppf([0.1, 0.5, 0.9, 0.999])):
        chance = stats.poisson.cdf(level, rate)
        assert (
            abs((counts <= level).mean() - chance)
            <= 4 * (chance * (1 - chance) / len(counts)) ** 0.5
        )


def reused(x, key, t, p):
    return (
        jax.random.normal(key)
        - jax.random.normal(key)
        + jax.random.uniform(jax.random.fold_in(key, 1))
    )


def looped(x, key, t, p):
    hidden = jax.lax.fori_loop(0, 2, lambda i, _: jax.random.normal(key), 0.0)
    return jax.random.normal(key) - hidden + jax.random.uniform(key)


@slow
@pytest.mark.parametrize(("step", "found"), [(reused, 2), (looped, 0)])
def test_draws_from_keys_are_supplied_only_where_that_keeps_their_law(step, found):
    problem = jaxos.Problem(0.0, step, lambda x, t, p: x, 2, jaxos.Keys(), stop_at=[1])
    assert len(check_problem(problem).facts.draws.words) == found
    assert holds(jaxos.solve(KEY, problem, tol=0.005, confidence=SURE), 0.625)


@slow
def test_a_missed_target_names_its_cause():
    """The state holds the next two rewards, and the features hide them."""
    blind = jaxos.Problem(
        init=np.zeros(3),
        step=lambda queue, z, t, p: jnp.append(queue[1:], z),
        reward=lambda queue, t, p: queue[0],
        steps=6,
        features=lambda queue, t, p: jnp.zeros(1),
    )
    note = jaxos.solve(KEY, blind, rtol=1e-4, depth=1, max_work=3e10).note
    assert "It comes from the fit" in note


@slow
def test_importance_sampling_keeps_within_the_work_that_is_allowed():
    problem, max_work = models.max_call(2, strike=250), 3e10
    with (
        mock.patch.object(Training, "run", autospec=True, side_effect=Training.run) as fits,
        mock.patch.object(Runner, "average", autospec=True, side_effect=Runner.average) as runs,
    ):
        jaxos.solve(KEY, problem, max_work=max_work)
    work = sum(call.args[0].work for call in fits.call_args_list)
    work += sum(call.args[2].cost().work * call.args[4] for call in runs.call_args_list)
    assert work < 1.1 * max_work


@slow
def test_a_tail_that_the_pilot_misses_still_gets_importance_sampling():
    """This key's pilot sees no tail. With plain paths, the run then takes minutes."""
    solution = jaxos.solve(jax.random.key(96), kinds.heavy_tailed_call(), tol=0.3)
    assert solution.converged and solution.paths < 1e6


@slow
def test_a_reward_that_is_rare_on_both_sides_is_narrow():
    def payoff(price):
        return np.maximum(55 - price, 0) + np.maximum(price - 190, 0)

    exact = on_a_grid(payoff, 100, 0.05, 0.2, np.arange(1, 13) / 12, dividend=0.05)
    solution = jaxos.solve(KEY, factors.strangle(), rtol=2e-3, confidence=SURE)
    assert solution.converged and holds(solution, exact)


@slow
def test_a_reward_that_is_rare_along_each_axis_is_reliable():
    """With no dividend it is held to the end, where the best price has a known law."""
    call = jaxos.models.max_call(dim=2, strike=400, dividend=0, dates=3)
    price = stats.lognorm(0.2 * 3**0.5, scale=100 * np.exp(0.03 * 3))
    mean_excess, _ = integrate.quad(lambda x: 1 - price.cdf(x) ** 2, 400, 5000)
    solution = jaxos.solve(KEY, call, rtol=0.05, confidence=SURE)
    assert solution.converged and holds(solution, np.exp(-0.15) * mean_excess)
