import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from known import KEY, put_value, solved_put

import jaxos
from jaxos import models


def test_any_optimizer_fits_and_a_refit_goes_on_from_the_last():
    problem = models.put(dates=4)
    first = jaxos.fit(KEY, problem, hidden=(32, 32))
    options = {"optimizer": optax.sgd(0.02, momentum=0.9), "updates": 20}
    refit = jaxos.fit(KEY, models.put(vol=0.22, dates=4), start=first, **options)
    assert refit.value(36.0, 0) == pytest.approx(put_value(vol=0.22), rel=2e-3)
    frozen = jaxos.fit(KEY, problem, start=first, **(options | {"updates": 0}))
    np.testing.assert_array_equal(frozen._values.table[:, :50], first._values.table[:, :50])


def test_a_fitted_policy_can_be_traced():
    policy = solved_put()[1].policy
    spots = jnp.linspace(25.0, 45.0, 9)
    assert jax.jit(jax.vmap(policy, (0, None)))(spots, 2).tolist() == [policy(spot, 2) for spot in spots.tolist()]


def test_a_spline_has_no_spike_where_states_thin_out_beside_a_barrier():
    problem, spots = models.barrier_option(dates=5), np.linspace(95, 100, 2001)
    state = {"process": spots, "memory": (np.ones(len(spots), bool), None)}
    for seed in range(30):  # The put can never pay more than 5.
        learned = jaxos.fit(jax.random.key(seed), problem, inner=32)
        assert np.abs(learned.continuation(state, np.arange(1, 5)[:, None])).max() < 5
