import jax
import numpy as np
import pytest
from known import KEY
from scipy import stats

import jaxos
from jaxos.problem.laws import law_of


@pytest.mark.parametrize(
    ("noise", "draw", "law"),
    [
        (jaxos.Normal(), lambda z: z, stats.norm),
        (jaxos.Uniform(), lambda u: u, stats.uniform),
        (jaxos.Keys(), jax.random.exponential, stats.expon),
    ],
)
def test_noise_has_its_law_and_is_independent_across_paths_and_dates(noise, draw, law):
    problem = jaxos.Problem(0.0, lambda s, z, t, p: draw(z), lambda s, t, p: s, 2, noise)
    draws = np.asarray(jaxos.simulate(KEY, problem, paths=20_000).states)[:, 1:]
    assert stats.kstest(draws.ravel(), law.cdf).pvalue > 1e-4
    for a, b in ((draws[:, 0], draws[:, 1]), (draws[1:, 0], draws[:-1, 0])):
        assert abs(np.corrcoef(a, b)[0, 1]) < 4 / 20_000**0.5


def test_every_normal_that_can_be_drawn_is_its_quantile():
    cells = np.arange(2**23, dtype=np.uint32)
    # A cell has 512 words, and these two lie on either side of its centre.
    draw = law_of(jaxos.Normal()).draw
    drawn = sum(np.asarray(draw(cells[None] << 9 | word, None), float) for word in (255, 256)) / 2
    exact = stats.norm.ppf((cells + 0.5) / 2**23)
    assert np.abs(drawn / exact - 1).max() < 4 * np.finfo(np.float32).eps
    assert (drawn == -drawn[::-1]).all()
    assert abs(np.mean(drawn**2) / np.mean(exact**2) - 1) < np.finfo(np.float32).eps


def test_choice_has_its_probabilities():
    chances = np.array([0.2, 0.0, 0.7, 0.1, 0.0])
    problem = jaxos.Problem(0, lambda s, i, t, p: i, lambda s, t, p: s, 1, jaxos.Choice(chances))
    outcomes = jaxos.simulate(KEY, problem, paths=20_000).states[:, 1]
    shares = np.bincount(outcomes, minlength=5) / 20_000
    assert (np.abs(shares - chances) <= 4 * np.sqrt(chances * (1 - chances) / 20_000)).all()
