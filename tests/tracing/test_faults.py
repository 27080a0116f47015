"""A NaN is not lost on its way to the result, and is reported before the long work."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY

import jaxos
from jaxos.batching.progress import Progress
from jaxos.fitting import training
from jaxos.fitting.screening import screen
from jaxos.kinds.checking import check_problem
from jaxos.tracing.faults import Fault

slow = pytest.mark.slow
STEPS = 1000


def nan_at(date, t):
    return jnp.where(t == date, jnp.nan, 0)


def walk(x, z, t, params):
    return x + z


def best(x, t, params):
    return x.max()


LONG = jaxos.Problem(np.zeros(2), walk, best, STEPS, jaxos.Normal(2))
WITH_MODES = jaxos.Switching(
    np.zeros(2),
    walk,
    lambda x, mode, on, t, p: on * x.max() + nan_at(2, t),
    STEPS,
    jaxos.Normal(2),
    moves=[(0, 0), (0, 1), (1, 0), (1, 1)],
)


def sample(key, path, t, params):
    return jax.random.normal(key, (101,)) + nan_at(2, jnp.arange(101))


def long_but(**changes):
    return dataclasses.replace(LONG, **changes)


EARLY_FAULTS = [
    pytest.param("reward", long_but(reward=lambda x, t, p: x.max() + nan_at(2, t))),
    pytest.param("step", long_but(step=lambda x, z, t, p: z + nan_at(2, t)), marks=slow),
    pytest.param("running", long_but(running=lambda x, t, p: nan_at(2, t)), marks=slow),
    pytest.param("features", long_but(features=lambda x, t, p: x + nan_at(2, t)), marks=slow),
    pytest.param("reward", WITH_MODES, marks=slow, id="modes"),
    pytest.param(
        "sample", jaxos.from_paths(sample, lambda x, t, p: x[t], 100, init=0.0), marks=slow
    ),
]


@pytest.mark.parametrize(("function", "problem"), EARLY_FAULTS)
def test_a_fault_at_an_early_date_is_named_before_a_long_fit(function, problem, monkeypatch):
    monkeypatch.setattr(training.Training, "prepare", lambda *_: pytest.fail("The fit began."))
    with pytest.raises(Fault, match=f"{function} gave NaN or infinity at date 2,"):
        jaxos.fit(KEY, problem, paths=4096)


@slow
def test_with_no_last_date_the_first_call_of_the_fit_meets_a_fault(monkeypatch):
    endless = jaxos.Problem(0.0, walk, lambda x, t, p: jnp.sqrt(x + 1), None, discount=0.9)
    monkeypatch.setattr(Progress, "reach", lambda *_: pytest.fail("Went on."))
    with pytest.raises(Fault, match="reward gave NaN or infinity, on"):
        jaxos.fit(KEY, endless)


def test_screening_passes_what_is_never_used():
    problem = jaxos.Problem(
        init=np.array([0, -np.inf]),
        step=lambda x, z, t, p: z + nan_at(4, t),
        reward=lambda x, t, p: x.max() + nan_at(1, t),
        steps=3,
        noise=jaxos.Normal(2),
        stop_at=[2],
        features=lambda x, t, p: x + nan_at(3, t),
        running=lambda x, t, p: nan_at(3, t),
    )
    checked = check_problem(problem)
    screen(checked, jaxos.methods.Network().for_problem(checked), np.zeros(2, np.uint32), width=64)


COUNT = jaxos.Problem(
    0, lambda n, i, t, p: n + i, lambda n, t, p: n - 0.6 * t, 2, jaxos.Choice([0.5] * 2)
)


def test_nan_for_an_integer_state_is_not_cast_to_zero():
    rule = jaxos.threshold_policy(COUNT, depth=1, inner=4)
    with pytest.raises(ValueError, match="The state holds NaN or infinity where"):
        rule.decide(rule.init(KEY), np.nan, 0)


@slow
def test_a_fit_refuses_nan_for_an_integer_state():
    with pytest.raises(ValueError, match="The state holds NaN or infinity where"):
        jaxos.fit(KEY, COUNT).policy([1.0, np.nan], 1)


def digital(x, t, params):
    return (x > 0.5) * 0.9**t


def rarely_nan(x, i, t, params):
    return jnp.where((t == 1) & (i == 2), jnp.nan, i * 1.0)


# The reward compares the NaN away, and the next step forgets it.
HIDDEN = jaxos.Problem(0.0, rarely_nan, digital, 2, jaxos.Choice([0.45, 0.45, 0.1]))
CALLS = {
    "fit": lambda: jaxos.fit(KEY, HIDDEN),
    "exact": lambda: jaxos.exact.expand(HIDDEN, depth=1),
    "evaluate": lambda: jaxos.evaluate(KEY, HIDDEN, lambda x, t: x > 0.5, paths=512),
    "terms": lambda: jaxos.terms(KEY, HIDDEN, depth=1, paths=256),
}


@slow
@pytest.mark.parametrize("call", CALLS)
def test_a_nan_in_the_state_is_found_though_the_reward_hides_it(call):
    with pytest.raises(Fault, match="step gave NaN or infinity at date 1,"):
        CALLS[call]()
