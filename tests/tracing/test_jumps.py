"""Which functions of a parameter are taken to be continuous, and which may jump."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import jaxos
from jaxos.tracing.graphs import Flow

GRID = np.linspace(0, 1, 3, dtype=np.float32)


def through_the_host(x):
    return jax.pure_callback(np.floor, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


JUMPING = {
    "argsort": jnp.argsort,
    "indices of top_k": lambda x: lax.top_k(x, 1)[1],
    "values sorted by a key": lambda x: lax.sort_key_val(x, GRID)[1],
    "searchsorted": lambda x: jnp.searchsorted(GRID, x),
    "searchsorted by sorting": lambda x: jnp.searchsorted(GRID, x, method="sort"),
    "digitize": lambda x: jnp.digitize(x, GRID),
    "cast to int": lambda x: x.astype(int),
    "cast to bool": lambda x: x.astype(bool),
    "signbit": jnp.signbit,
    "copysign": lambda x: jnp.copysign(1.0, x),
    "arctan2": lambda x: jnp.arctan2(x, -1.0),
    "modulo": lambda x: x % 1.0,
    "while": lambda x: lax.while_loop(lambda y: y < 1, lambda y: 2 * y, x[0]),
    "argsort in a scan": lambda x: lax.scan(lambda c, _: (c[jnp.argsort(c)], None), x, length=2)[0],
    "eigenvectors": lambda x: jnp.linalg.eigh(jnp.diag(x))[1],
    "rate of a count": lambda x: jax.random.poisson(jax.random.key(0), x),
    "callback": through_the_host,
}
CONTINUOUS = {
    "sort": jnp.sort,
    "values of top_k": lambda x: lax.top_k(x, 2)[0],
    "sorted by integers": lambda x: lax.sort_key_val(np.array([2, 0, 1]), x)[1],
    "extremes": lambda x: jnp.abs(x).max() + lax.cummax(x) + jnp.clip(x, 0, 1),
    "smooth maxima": lambda x: jax.nn.softplus(x) + jax.nn.relu(x) + jax.nn.softmax(x),
    "special functions": lambda x: special.gammaln(x) + special.erf(x) + jnp.arcsinh(x),
    "linear algebra": lambda x: jnp.linalg.solve(jnp.outer(x, x) + jnp.eye(3), x) @ x,
    "indexing": lambda x: jnp.roll(x, 1).at[0].set(x[2]).at[np.array([1])].add(1.0),
    "padding and tiling": lambda x: jnp.pad(jnp.tile(x, 2), 1),
    "convolution": lambda x: jnp.convolve(x, x) + jnp.fft.irfft(jnp.fft.rfft(x), 5),
    "counted loop": lambda x: lax.fori_loop(0, 3, lambda i, y: y * x, x),
    "rematerialised": jax.checkpoint(jnp.sin),
    "cast to half": lambda x: x.astype(jnp.float16),
}


def may_jump(function):
    return bool(Flow(jax.make_jaxpr(function)(GRID).jaxpr, [frozenset({0})]).jumps)


@pytest.mark.parametrize("name", JUMPING)
def test_what_is_not_known_to_be_continuous_may_jump(name):
    assert may_jump(JUMPING[name])


@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_functions_do_not_jump(name):
    assert not may_jump(CONTINUOUS[name])


@pytest.mark.slow
@pytest.mark.parametrize(
    "winner",
    [
        pytest.param(lambda x: jnp.argsort(x)[-1], id="argsort"),
        pytest.param(lambda x: lax.top_k(x, 1)[1][0], id="top_k"),
    ],
)
def test_the_chance_of_winning_a_ranking_has_its_derivative(winner):
    # The chance that a + z1 beats 1 + z2 is Phi((a - 1) / sqrt(2)).
    race = jaxos.Problem(
        init=jnp.zeros(2),
        step=lambda x, z, t, p: jnp.stack([p["a"], 1.0]) + z,
        reward=lambda x, t, p: 1.0 - winner(x),
        steps=1,
        noise=jaxos.Normal(2),
        params={"a": 1.0},
        stop_at=[1],
    )
    slope = jaxos.greeks(jax.random.key(0), race, first=["a"], paths=2**16).first["a"]
    assert abs(slope.mean - 1 / math.sqrt(4 * math.pi)) < 4 * slope.stderr < 0.1
