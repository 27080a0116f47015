"""Public calls give their usual results under JAX's strict settings, which they leave as set."""

import contextlib
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY

import jaxos
from jaxos import guarantee, models, plot

STRICT = {
    "jax_numpy_dtype_promotion": "strict",
    "jax_numpy_rank_promotion": "raise",
    "jax_transfer_guard_host_to_device": "disallow",
    "jax_transfer_guard_device_to_device": "disallow",
    "jax_transfer_guard_device_to_host": "disallow",
}


@contextlib.contextmanager
def strict_globally():
    """As a script would set them. Worker threads see these too."""
    before = {name: jax.config.values[name] for name in STRICT}
    try:
        for name, setting in STRICT.items():
            jax.config.update(name, setting)
        yield
        assert {name: jax.config.values[name] for name in STRICT} == STRICT
    finally:
        for name, setting in before.items():
            jax.config.update(name, setting)


def put(spot=36.0):
    return models.put(spot=spot, dates=2)


def fitted():
    return jaxos.fit(KEY, put())


def sample(key, path, t, params):
    return jnp.where(jnp.arange(3) > t, jax.random.uniform(key, (3,)), path)


def decided(policy, state):
    return policy.decide(policy.init(KEY), state, 0)[0]


def reloaded():
    jaxos.save("fit.npz", fitted())
    return jaxos.load("fit.npz", put()).continuation(35.0, 1)


def with_rights():
    solution = jaxos.solve(KEY, jaxos.multiple(put(), 2), rtol=0.1)
    return [*solution.rights, solution.policy.stops(30.0, 1, used=1)]


def derivative():
    learned = fitted()
    slope = jax.jit(jax.grad(lambda spot, key: jaxos.value(key, put(spot), learned, paths=256)))
    return slope(jax.device_put(36.0), KEY)


CALLS = {
    "checkpoint": lambda: jaxos.solve(KEY, put(), rtol=0.1, checkpoint="run").interval,
    "solve_many": lambda: jaxos.solve_many(KEY, put(), {"strike": [38, 44]}, rtol=0.1)[1].value,
    "rights": with_rights,
    "from_paths": lambda: (
        jaxos.simulate(
            KEY, jaxos.from_paths(sample, lambda path, t, p: path[t], 2, init=0.0), paths=2
        ).rewards
    ),
    "policy": lambda: fitted().policy([30.0, 39.0], 1),
    "save and load": reloaded,
    "evaluate": lambda: jaxos.evaluate(KEY, put(), fitted().policy, paths=512).interval(),
    "exercise_profile": lambda: jaxos.exercise_profile(KEY, put(), fitted(), paths=512).stops.mean,
    "boundary": lambda: jaxos.boundary(KEY, put(), fitted())[1],
    "expand": lambda: jaxos.expand(KEY, put(), depth=2, paths=512, inner=4).terms.mean,
    "exact": lambda: jaxos.exact.expand(models.binomial_put(steps=2), depth=2).level(2)[-1],
    "terms": lambda: jaxos.terms(KEY, put(), paths=256, inner=4),
    "grad of value": derivative,
    "greeks": lambda: jaxos.greeks(KEY, put(), first=["spot"], paths=512).first["spot"].mean,
    "threshold_policy": lambda: decided(jaxos.threshold_policy(put(), depth=1, inner=4), 36.0),
    "guarantee.policy": lambda: len(
        guarantee.policy(models.hard_instance(1), epsilon=0.9, samples=2, repeats=1).init(KEY)
    ),
    "truncate": lambda: jaxos.simulate(KEY, guarantee.truncate(put(), 5.0), paths=2).rewards,
    "plot": lambda: len(plot.stopping_times(KEY, put(), lambda spot, t: spot < 33).patches),
}


def test_solve_gives_the_usual_result():
    with strict_globally():
        strictly = jaxos.solve(KEY, put(), rtol=0.1)
        assert strictly.policy(30.0, 1)
    assert strictly.interval == jaxos.solve(KEY, put(), rtol=0.1).interval


def test_settings_of_one_thread_hold_again_after_a_call_and_after_an_error():
    one = jnp.ones(())
    with jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"):
        jaxos.simulate(KEY, put(), paths=2)
        with pytest.raises(ValueError, match="paths must be"):
            jaxos.simulate(KEY, put(), paths=0)
        assert jax.config.jax_numpy_dtype_promotion == "strict"
        with pytest.raises(Exception, match="Disallowed host-to-device"):
            one + np.ones((), np.float32)


def test_every_ready_model_can_be_made():
    needs_arguments = {"compose", "gaussian_process", "markov_chain"}
    makers = [getattr(models, name) for name in set(models.__all__) - needs_arguments]
    with strict_globally():
        problems = [make() for make in makers if inspect.isfunction(make)]
        problems.append(models.markov_chain([[0.5, 0.5], [0.2, 0.8]], [0.0, 1.0], 2))
    assert all(isinstance(problem, jaxos.Problem | jaxos.Switching) for problem in problems)


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_every_other_call_gives_the_usual_result(name):
    with strict_globally():
        strictly = jax.device_get(CALLS[name]())
    np.testing.assert_array_equal(strictly, CALLS[name]())
