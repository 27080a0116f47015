import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxos.tracing.intervals import Interval, image

FUNCTIONS = {
    "arithmetic": lambda x: (x[0] - x[1]) * x[2] / (2 + x[0] ** 2) + x[1] ** 3 + x[2] ** -2,
    "increasing": lambda x: jnp.exp(x).sum() + jnp.sqrt(jnp.abs(x)).max() - jnp.log1p(x * x).min(),
    "choices": lambda x: jnp.where((x[0] > 0) & ~(x[1] <= x[2]) | (x[0] == 0), x, -2 * x),
    "integers": lambda x: jnp.arange(5.0)[x[0].astype(jnp.int32) + (x[1] > 0)],
    "no rule": lambda x: jnp.sin(3 * x) + jnp.sort(x)[0] + jnp.log(x + 3),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_bounds_hold_every_value(name):
    rng = np.random.default_rng(0)
    low = rng.uniform(-2, 1, (200, 3)).astype(np.float32)
    high = low + rng.choice([0, 0.1, 2], low.shape).astype(np.float32)
    points = low + rng.choice([0, 0.3, 0.6, 1], (50, 200, 3)).astype(np.float32) * (high - low)
    bounds = jax.jit(jax.vmap(lambda box: image(FUNCTIONS[name], box)))(Interval(low, high))
    values = np.asarray(jax.jit(jax.vmap(jax.vmap(FUNCTIONS[name])))(points))
    rounding = 1e-4 * (1 + np.abs(values))
    assert (values + rounding >= np.asarray(bounds.low)[None]).all()
    assert (values - rounding <= np.asarray(bounds.high)[None]).all()
    assert np.isfinite(bounds.low).any()
