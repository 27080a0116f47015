import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxos.tracing.batched import Batched, StagedBatched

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
    lanes = StagedBatched(step, jnp.zeros(3), jnp.zeros(3), t)
    one = jax.jit(step)
    expected = np.moveaxis(
        [[one(states[:, i, 0], noise[:, 0, j], t) for j in range(4)] for i in range(2)], -1, 0
    )
    whole, staged = jax.jit(lambda s, z: (lanes(s, z, t), lanes.resume(s, lanes.ahead(z, t), t)))(
        states, noise
    )
    apart = jax.jit(Batched(step, jnp.zeros(3), jnp.zeros(3), t, stacks=True))(states, noise, t)
    np.testing.assert_allclose([whole, apart], [expected] * 2, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(
        np.broadcast_to(staged, expected.shape), expected, rtol=1e-5, atol=1e-5
    )


def test_a_short_maximum_shares_its_derivative_among_ties_and_keeps_a_nan():
    best, prices = Batched(jnp.max, jnp.zeros(4)), np.float32([[1, 1], [1, 3], [1, 2], [1, 3]])
    assert jax.grad(lambda x: best(x).sum())(prices).T.tolist() == [[0.25] * 4, [0, 0.5, 0, 0.5]]
    prices[2, 1] = np.nan
    np.testing.assert_array_equal(best(prices), [1, np.nan])
