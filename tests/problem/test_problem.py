import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from known import KEY

import jaxos


def test_a_problem_goes_through_jit_and_vmap():
    problem = jaxos.models.put(dates=2, vol=0)

    def last(spot):
        moved = dataclasses.replace(problem, params={**problem.params, "spot": spot})
        return jax.jit(lambda p: jaxos.simulate(KEY, p, paths=1).states[0, -1])(moved)

    np.testing.assert_allclose(
        jax.vmap(last)(jnp.array([30.0, 50.0])), np.array([30, 50]) * np.exp(0.06), rtol=1e-6
    )
