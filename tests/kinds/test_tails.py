"""Rewards whose weight lies far out in the noise, or in a few blocks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY, SURE, holds
from scipy import special

import jaxos
from jaxos.kinds.checking import check_problem
from jaxos.kinds.tails import truncation_error
from jaxos.sampling import quantiles, strata


def offers(draw, steps, noise=None):
    return jaxos.Problem(
        0.0, lambda x, z, t, p: draw(z), lambda x, t, p: x, steps, noise or jaxos.Normal()
    )


def test_normal_numbers_use_every_bit_of_a_word():
    low = np.unique(np.geomspace(1, 2**28, 1000).astype(np.uint32) - 1)
    rtol = 4 * np.finfo(np.float32).eps
    right = special.ndtri((low + 0.5) / 2**32)
    np.testing.assert_allclose(quantiles.normal(low), right, rtol=rtol)
    np.testing.assert_allclose(quantiles.normal(~low), -right, rtol=rtol)


def test_a_word_can_be_rewritten_to_a_far_number():
    far = np.float32([-5.8, -5.4, 5.4, 5.8])
    words = quantiles.rewritten(np.full(4, 12345, np.uint32), far)
    np.testing.assert_allclose(quantiles.normal(words), far, atol=0.01)


def lost_of_lognormal(deviation):
    """The mean of exp(deviation * z) over the last 1,000 words, less what they draw."""
    drawn = np.exp(-deviation * special.ndtri((np.arange(1000) + 0.5) / 2**32)).sum() / 2**32
    start = -special.ndtri(1000 / 2**32)
    return np.exp(deviation**2 / 2) * special.ndtr(deviation - start) - drawn


def lost_of_pareto(power):
    """The same for u ** -power, over the last 1,000 cells of 23 bits."""
    drawn = (((np.arange(1000) + 0.5) / 2**23) ** -power).sum() / 2**23
    return (1000 / 2**23) ** (1 - power) / (1 - power) - drawn


@pytest.mark.parametrize(
    ("draw", "noise", "lost"),
    [
        (lambda z: jnp.exp(3 * z), jaxos.Normal(), lost_of_lognormal(3)),
        (lambda u: (1 - u) ** -0.6, jaxos.Uniform(), lost_of_pareto(0.6)),
    ],
    ids=["lognormal", "Pareto"],
)
def test_the_probe_bounds_what_the_end_of_the_noise_cuts_off(draw, noise, lost):
    assert 2 * lost < truncation_error(check_problem(offers(draw, 2, noise))) < 10 * lost


@pytest.mark.slow
@pytest.mark.longest
def test_the_best_of_ten_lognormal_offers():
    mean = value = np.exp(2.5**2 / 2)
    for _ in range(9):
        least = np.log(value) / 2.5
        value = value * special.ndtr(least) + mean * special.ndtr(2.5 - least)
    assert value == pytest.approx(153.635, abs=1e-3)
    solution = jaxos.solve(KEY, offers(lambda z: jnp.exp(2.5 * z), 10))
    assert holds(solution, value)


@pytest.mark.slow
def test_a_skewed_sample_gets_more_than_students_margin_and_covers():
    prize = offers(lambda u: jnp.where(u > 0.8, 1.0, 0.0), 2, jaxos.Uniform())
    solutions = [jaxos.solve(jax.random.key(seed), prize, tol=0.003) for seed in range(40)]
    assert sum(holds(solution, 1 - 0.8**2) for solution in solutions) >= 35
    for solution in solutions:
        student = np.ptp(solution.lower.interval())
        assert 1.05 * student < np.ptp(solution.interval) < 1.2 * student


@pytest.mark.slow
def test_a_jackpot_beside_ordinary_offers_is_seen():
    """It adds 0.01 to the mean of each offer, and no path is likely to meet it."""
    chance = 2.0**-22
    lottery = offers(lambda u: u + jnp.where(u > 1 - chance, 0.01 / chance, 0), 2, jaxos.Uniform())
    for seed in range(4):
        solution = jaxos.solve(jax.random.key(seed), lottery, tol=0.005, confidence=SURE)
        assert holds(solution, (1 + 0.51**2) / 2 + 0.01)


def test_far_strata_give_unbiased_means_and_reach_the_ends():
    design = strata.FarStrata(*strata.graded(8, 2))
    shift = jax.random.bits(KEY, (2, 2**15, 1))
    rounds = [jax.jit(design.round)(r, 2, shift) for r in range(2)]
    words, shares = (np.concatenate(parts, axis=-1) for parts in zip(*rounds, strict=True))
    u = (words[0] + 0.5) / 2**32
    np.testing.assert_allclose(shares.sum(axis=1), 1, atol=1e-6)
    assert shares.min() >= 0
    for function, mean in ((u**2, 1 / 3), (u < 1e-7, 1e-7), (u > 1 - 1e-7, 1e-7)):
        means = (function * shares).sum(axis=1)
        stderr = means.std() / 2**7.5
        assert abs(means.mean() - mean) < 4 * stderr < mean / 4
