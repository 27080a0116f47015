import jax.numpy as jnp
import numpy as np
import pytest

from jaxos.sampling import counts


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("size", [0, 5, 40])
def test_a_table_of_any_size_is_searched_as_numpy_does_with_ties(size, side):
    table = np.sort(np.random.default_rng(size).integers(0, 8, size))
    x = np.arange(-1, 9)
    found = counts.searchsorted(table, jnp.asarray(x), side)
    np.testing.assert_array_equal(found, np.searchsorted(table, x, side))
