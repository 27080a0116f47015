"""`from_paths` refuses a sampler that ignores a past which matters, and no other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxos
from jaxos.kinds.checking import check_problem

STEPS = 12
DATES = np.arange(STEPS + 1)
MOVES = np.random.default_rng(0).normal(size=(20_000, STEPS + 1))
STORED = 36 * np.exp(np.cumsum((DATES > 0)[None] * (0.04 / 12 + 0.2 * MOVES / 12**0.5), axis=1))


def normals(key):
    return jax.random.normal(key, DATES.shape)


def stored_path(key, path, t, params):
    return jnp.asarray(STORED)[jax.random.randint(key, (), 0, len(STORED))]


def stored_future(key, path, t, params):
    """It keeps the past rows, and joins another path's future to them."""
    return jnp.where(t < DATES, stored_path(key, path, t, params), path)


def hidden_volatility(key, path, t, params):
    """The rows are uncorrelated, but their sizes are not."""
    size_key, row_key = jax.random.split(key)
    return jnp.exp(jax.random.normal(size_key)) * normals(row_key)


def walk_with_junk_past(key, path, t, params):
    return jnp.where(t < DATES, path[t] + jnp.cumsum((t < DATES) * normals(key)), -99)


def independent_rows(key, path, t, params):
    return DATES + jax.random.cauchy(key, DATES.shape)


def late_echo(key, path, t, params):
    """The past matters only for the last row, which repeats the one before."""
    rows = jnp.where(t < DATES, normals(key), path)
    return rows.at[-1].set(rows[-2])


def slow(sample):
    return pytest.param(sample, marks=pytest.mark.slow)


def check(sample, init=36.0):
    check_problem(jaxos.from_paths(sample, lambda path, t, p: 1.0 * t, STEPS, init=init))


@pytest.mark.parametrize("sample", [stored_path, slow(stored_future), slow(hidden_volatility)])
def test_a_sampler_that_ignores_the_path_so_far_is_named(sample):
    with pytest.raises(ValueError, match="sample ignores the path so far"):
        check(sample)


@pytest.mark.parametrize("sample", [walk_with_junk_past, independent_rows, slow(late_echo)])
def test_a_sampler_with_the_right_conditional_law_passes(sample):
    check(sample)


def test_a_sampler_is_checked_under_jit_too():
    with pytest.raises(ValueError, match="sample ignores the path so far"):
        problem = jaxos.from_paths(stored_path, lambda path, t, p: path[t], STEPS, init=36.0)
        jax.eval_shape(lambda key: jaxos.simulate(key, problem), jax.random.key(0))


@pytest.mark.slow
def test_the_part_of_the_state_that_ignores_its_past_is_named():
    def sample(key, path, t, params):
        good = walk_with_junk_past(key, path["good"], t, params)
        return {"good": good, "stored": stored_path(key, path, t, params)}

    with pytest.raises(ValueError, match=r"path\['stored'\]"):
        check(sample, init={"good": 0, "stored": 36.0})
