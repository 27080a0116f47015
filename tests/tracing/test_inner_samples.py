"""The inner samples of a smooth fit, against means that are known in closed form."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY
from scipy import stats

import jaxos
from jaxos.kinds.checking import check_problem
from jaxos.sampling import streams
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.inner_samples import InnerSampler, InnerSamples

BLOCKS = 4096
STEPS = 64
STRIKE = 0.5
VOLS = np.array([0.5, 1.0, 4.0, np.nan])  # The last regime cannot happen.
CHANCES = np.array([0.97, 0.02, 0.01, 0.0])


def call_on_a_normal(deviation):
    """The mean of max(deviation * z - STRIKE, 0)."""
    d = STRIKE / deviation
    return deviation * stats.norm.pdf(d) - STRIKE * stats.norm.sf(d)


def call(x, t, params):
    return jnp.maximum(x - STRIKE, 0)


def inner_means(problem, t, smooth=True):
    """Of the reward at date `t`, from the first state: one for each block."""
    checked = check_problem(problem).on("cpu")
    batch = (BLOCKS, 1)

    @jax.jit
    def means(checked, samples, t):
        dynamics = Dynamics(checked)
        keys = streams.block_keys(streams.key_data(KEY), jnp.arange(BLOCKS))
        return InnerSampler(dynamics, samples).mean(
            lambda states, batch: dynamics.reward(states, t, batch),
            keys,
            dynamics.start(batch),
            t,
            batch,
        )

    samples = InnerSamples.of(checked, rounds=2, smooth=smooth)
    return np.asarray(means(checked, samples, np.int32(t)), float).ravel()


def is_unbiased(means, exact):
    return abs(means.mean() - exact) < 4 * stats.sem(means)


@pytest.mark.parametrize(
    "chances", [CHANCES, lambda x, params: CHANCES + 0 * x], ids=["fixed", "reads the state"]
)
@pytest.mark.parametrize("names", ["ab", "ba"], ids=["number first", "choice first"])
def test_a_rare_regime_beside_a_number_is_enumerated(chances, names):
    number, regime = names

    def step(x, noise, t, params):
        return x + jnp.asarray(VOLS)[noise[regime]] * noise[number]

    noise = {number: jaxos.Normal(), regime: jaxos.Choice(chances)}
    problem = jaxos.Problem(0.0, step, call, STEPS, noise)
    means = inner_means(problem, t=1)
    assert is_unbiased(means, CHANCES[:3] @ call_on_a_normal(VOLS[:3]))
    assert means.std() < inner_means(problem, t=1, smooth=False).std() / 5


TWO_NUMBERS = jaxos.Problem(0.0, lambda x, z, t, p: x + z.sum(), call, STEPS, jaxos.Normal(2))


def test_the_last_date_gets_more_samples_and_stays_unbiased():
    earlier, last = (inner_means(TWO_NUMBERS, t) for t in (STEPS - 1, STEPS))
    assert is_unbiased(earlier, call_on_a_normal(2**0.5))
    assert is_unbiased(last, call_on_a_normal(2**0.5))
    assert last.std() < earlier.std() / 4  # Sixteen times as many independent ones would give that.


def test_the_last_dates_samples_add_at_most_a_quarter_to_the_work():
    for steps in (1, 7, 8, 31, 64, 1000):
        checked = check_problem(dataclasses.replace(TWO_NUMBERS, steps=steps)).on("cpu")
        samples = InnerSamples.of(checked, rounds=1, smooth=True)
        rounds = sum(int(samples.rounds_at(t, steps)) for t in range(1, steps + 1))
        assert rounds == pytest.approx(steps * samples.mean_factor(steps))
        assert rounds <= 1.25 * steps
