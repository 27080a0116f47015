import dataclasses
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY
from scipy import stats

import jaxos
from jaxos.core import sobol, streams
from jaxos.core.estimate import Moments
from jaxos.core.lanes import Lanes, StagedLanes

TABLE = np.arange(12.0).reshape(4, 3)
STEPS = {
    "elementwise": lambda s, z, t: s * jnp.exp(0.1 * z - t),
    "reductions": lambda s, z, t: s.max() + z.sum() * s - jnp.cumsum(s),
    "matrix": lambda s, z, t: TABLE[:3] @ z + jnp.outer(s, z).min(axis=1),
    "indexing": lambda s, z, t: s.at[t].set(z[jnp.argmax(s)]) + jnp.asarray(TABLE)[t],
    "sorting": lambda s, z, t: jnp.sort(s + z)[::-1] + jnp.roll(z, 1),
    "control flow": lambda s, z, t: jax.lax.cond(
        z[0] > s[0], lambda: s, lambda: jax.lax.fori_loop(0, t, lambda i, x: x * z, s)
    ),
    "stacking": lambda s, z, t: jnp.concatenate([jnp.stack([s.max(), (s * z).sum()]), z[:1]]),
    "noise only": lambda s, z, t: jax.nn.softplus(z),
    "constant": lambda s, z, t: jnp.ones(3),
}


@pytest.mark.parametrize("name", STEPS)
def test_batched_steps_equal_a_loop_over_paths(name):
    rng, t, step = np.random.default_rng(0), jnp.int32(2), STEPS[name]
    states, noise = np.float32(rng.normal(size=(3, 2, 1))), np.float32(rng.normal(size=(3, 1, 4)))
    lanes = StagedLanes(step, jnp.zeros(3), jnp.zeros(3), t)
    one = jax.jit(step)
    expected = np.moveaxis([[one(states[:, i, 0], noise[:, 0, j], t) for j in range(4)] for i in range(2)], -1, 0)
    whole, staged = jax.jit(lambda s, z: (lanes(s, z, t), lanes.resume(s, lanes.ahead(z, t), t)))(states, noise)
    apart = jax.jit(Lanes(step, jnp.zeros(3), jnp.zeros(3), t, stacks=True))(states, noise, t)
    np.testing.assert_allclose([whole, apart], [expected] * 2, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(np.broadcast_to(staged, expected.shape), expected, rtol=1e-5, atol=1e-5)


def test_the_hash_is_threefry():
    # The known answer for a zero key and counter, from the Random123 test vectors.
    words = streams._threefry(np.zeros((2, 1), np.uint32), np.uint32(0), np.uint32(0))
    assert [int(word[0]) for word in words] == [0x6B200159, 0x99BA4EFE]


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
    drawn = np.asarray(jaxos.Normal()._draw(cells[None] << 9, None), np.float64)
    exact = stats.norm.ppf((cells + 0.5) / 2**23)
    assert np.abs(drawn / exact - 1).max() < 4 * np.finfo(np.float32).eps and (drawn == -drawn[::-1]).all()
    assert abs(np.mean(drawn**2) / np.mean(exact**2) - 1) < np.finfo(np.float32).eps


def test_choice_has_its_probabilities():
    chances = np.array([0.2, 0.0, 0.7, 0.1, 0.0])
    problem = jaxos.Problem(0, lambda s, i, t, p: i, lambda s, t, p: s, 1, jaxos.Choice(chances))
    shares = np.bincount(jaxos.simulate(KEY, problem, paths=20_000).states[:, 1], minlength=5) / 20_000
    assert (np.abs(shares - chances) <= 4 * np.sqrt(chances * (1 - chances) / 20_000)).all()


def test_rounds_of_the_design_stratify_together():
    points, offsets = sobol.design(3, 32)
    cells = np.concatenate([points ^ offsets[r][:, None] for r in range(4)], axis=1) >> 25
    assert (np.sort(cells) == np.arange(128)).all()


def test_merged_moments_equal_those_of_the_whole_sample():
    sample, total = 1e6 + np.random.default_rng(0).exponential(size=(1, 1000)), Moments.empty()
    for part in np.split(sample, [3, 400], axis=1):
        sums = np.array([((part - part[:, :1]) ** power).sum(axis=1) for power in (1, 2, 3, 4)])
        total = total.merge(Moments.from_sums(part.shape[1], part[:, 0], sums))
    np.testing.assert_allclose(total.estimate().stderr, stats.sem(sample[0]))
    np.testing.assert_allclose(total.events, 1000 / stats.kurtosis(sample[0], fisher=False))


def test_few_blocks_give_students_interval():
    assert jaxos.Estimate(0.0, 1.0, 4).interval(0.9)[1] == pytest.approx(stats.t(4).ppf(0.95))


@pytest.mark.parametrize(
    ("mean", "stderr", "text"),
    [(24.66677, 0.000999, "24.6668 ± 0.0010"), (-7.6871, 0.0112, "-7.687 ± 0.011"), (1234.5, 99.7, "1234 ± 100")],
)
def test_an_estimate_prints_to_the_second_digit_of_its_error(mean, stderr, text):
    assert str(jaxos.Estimate(mean, stderr)) == text


def test_a_problem_goes_through_jit_and_vmap():
    problem = jaxos.models.put(dates=2, vol=0)

    def last(spot):
        moved = dataclasses.replace(problem, params={**problem.params, "spot": spot})
        return jax.jit(lambda p: jaxos.simulate(KEY, p, paths=1).states[0, -1])(moved)

    np.testing.assert_allclose(jax.vmap(last)(jnp.array([30.0, 50.0])), np.array([30, 50]) * np.exp(0.06), rtol=1e-6)


def test_legacy_and_typed_keys_agree_and_other_keys_differ():
    keys = jax.random.key(3), jax.random.PRNGKey(3), jax.random.key(4), jax.random.key(3, impl="rbg")
    typed, legacy, other, rbg = (
        jaxos.simulate(key, jaxos.models.iid_uniform(2), paths=4).rewards[:, 1] for key in keys
    )
    assert (typed == legacy).all() and (typed != other).all() and (typed != rbg).all()


def test_importing_starts_no_backend_and_changes_no_config():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxos
from jax._src import xla_bridge
assert not xla_bridge.backends_are_initialized() and "matplotlib" not in sys.modules
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
