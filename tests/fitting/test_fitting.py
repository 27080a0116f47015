import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from known import KEY, SURE, holds, on_a_grid, put_value, solved_put

import jaxos
from jaxos import models
from jaxos.methods.descent import Descent

# The geometric mean of four independent assets is one asset with half their volatility.
MEAN_OF_FOUR = models.geometric_put(4, correlation=0, dates=4)
ITS_VALUE = on_a_grid(lambda s: np.maximum(100 - s, 0), 100, 0.05, 0.1, np.arange(1, 5) / 4, 0.015)


@pytest.mark.slow
def test_any_optimizer_fits_and_a_refit_goes_on_from_the_last():
    problem = models.put(dates=4)
    first = jaxos.fit(KEY, problem, hidden=(32, 32))
    options = {"optimizer": optax.sgd(0.02, momentum=0.9), "updates": 20}
    refit = jaxos.fit(KEY, models.put(vol=0.22, dates=4), start=first, **options)
    assert refit.value(36.0, 0) == pytest.approx(put_value(vol=0.22), rel=2e-3)
    frozen = jaxos.fit(KEY, problem, start=first, **(options | {"updates": 0}))
    np.testing.assert_array_equal(frozen._values.table[:, :50], first._values.table[:, :50])


@pytest.mark.slow
def test_features_that_sum_up_many_assets_need_no_optimizer(monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(Descent, "run")
        solution = jaxos.solve(KEY, MEAN_OF_FOUR, rtol=3e-3, confidence=SURE)
    assert solution.converged and holds(solution, ITS_VALUE)
    deeper = jaxos.fit(KEY, MEAN_OF_FOUR, start=solution.fit, hidden=(32, 32), updates=0, inner=32)
    assert deeper._values.method.hidden == (32, 32)
    assert deeper.value(np.full(4, 100.0), 0) == pytest.approx(ITS_VALUE, rel=0.01)


@pytest.mark.slow
def test_features_that_sum_up_nothing_still_reach_the_target():
    solution = jaxos.solve(
        KEY, dataclasses.replace(MEAN_OF_FOUR, features=lambda x, t, p: x), confidence=SURE
    )
    assert solution.converged and holds(solution, ITS_VALUE)
    assert isinstance(solution.method, jaxos.methods.Shallow)


def test_a_fitted_policy_can_be_traced():
    policy = solved_put()[1].policy
    spots = jnp.linspace(25.0, 45.0, 9)
    assert jax.jit(jax.vmap(policy, (0, None)))(spots, 2).tolist() == [
        policy(spot, 2) for spot in spots.tolist()
    ]


@pytest.mark.slow
@pytest.mark.longest
def test_a_spline_has_no_spike_where_states_thin_out_beside_a_barrier():
    problem, spots = models.barrier_option(dates=5), np.linspace(95, 100, 2001)
    state = {"process": spots, "memory": (np.ones(len(spots), bool), None)}
    for seed in range(30):  # The put can never pay more than 5.
        learned = jaxos.fit(jax.random.key(seed), problem, inner=32)
        assert np.abs(learned.continuation(state, np.arange(1, 5)[:, None])).max() < 5
