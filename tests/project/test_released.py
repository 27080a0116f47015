"""What users saved with a release opens, decides as it did, and resumes."""

import dataclasses
import json
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import KEY, holds, put_value

import jaxos
from jaxos import models
from jaxos.batching import written
from jaxos.batching.runner import Runner
from jaxos.kinds.checking import check_problem

DATA = Path(__file__).parents[1] / "data" / "released-1"
ANSWERS = dict(np.load(DATA / "answers.npz"))
PUT = models.put(dates=4)
same_jax = pytest.mark.skipif(
    jax.__version__ != "0.7.2", reason="A checkpoint of version 1 is tied to its JAX."
)


@pytest.mark.parametrize(
    ("name", "problem"), [("solution", PUT), ("fit", models.max_call(3, dates=3))]
)
def test_a_released_file_makes_the_same_decisions(name, problem):
    learned = jaxos.load(DATA / f"{name}.npz", problem)
    if name == "solution":
        assert list(learned.interval) == ANSWERS["interval"].tolist()
        learned = learned.fit
    states = ANSWERS[f"{name}_states"]
    assert [learned.policy(state, 2) for state in states] == ANSWERS[f"{name}_stops"].tolist()
    np.testing.assert_allclose(
        [learned.value(state, 2) for state in states], ANSWERS[f"{name}_values"], atol=1e-4
    )


@same_jax
def test_a_released_checkpoint_of_expand_resumes_where_it_stopped(monkeypatch):
    real, starts = Runner._chunks, []
    monkeypatch.setattr(
        Runner, "_chunks", lambda *arguments: starts.append(arguments[4]) or real(*arguments)
    )
    shutil.copy(DATA / "expand-checkpoint.npz", "run.npz")
    bounds = jaxos.expand(KEY, PUT, paths=(50000, 20000), inner=16, checkpoint="run.npz").bounds
    assert starts == [
        448
    ]  # The first term was finished, and the second had this many of its 625 blocks.
    np.testing.assert_allclose(bounds.mean, ANSWERS["expand_unbroken"], rtol=1e-6)


@same_jax
def test_a_released_checkpoint_of_solve_is_accepted():
    shutil.copy(DATA / "solve-checkpoint.npz", "run.npz")
    with pytest.raises(ValueError, match="another problem"):
        jaxos.solve(KEY, models.call(dates=4), checkpoint="run.npz")
    solution = jaxos.solve(KEY, PUT, checkpoint="run.npz", confidence=0.9999)
    assert solution.converged and holds(solution, put_value())


@same_jax
def test_a_released_checkpoint_knows_every_released_model():
    released = json.loads((DATA / "programs.json").read_text())
    for call, digest in released.items():
        # Release 1 allowed exercise today with any list of dates. That contract now lists 0.
        model = eval(call.replace("dates=[", "dates=[0, "), dict(vars(models)))
        assert written.digest_of_format_1(check_problem(model)) == digest, call


SECOND = DATA.with_name("version-2")
SECOND_PROBLEMS = {
    "spline": models.barrier_option(dates=3),
    "modes": jaxos.multiple(models.max_call(2, dates=3), 2),
    "endless": models.perpetual_put(per_year=1),
    "channels": jaxos.Problem(
        np.ones((3, 2)),
        lambda x, z, t, p: x + z,
        lambda x, t, p: x.prod(1).max(),
        3,
        jaxos.Normal((3, 2)),
    ),
}


def second_answers(name, learned, states):
    arguments = (
        jax.tree.unflatten(jax.tree.structure(learned._problem.facts.state), states),
        2,
        *[1] * (name == "modes"),
    )
    return np.array([learned.policy(*arguments), learned.value(*arguments)], float)


@pytest.mark.parametrize("name", SECOND_PROBLEMS)
def test_a_file_of_version_2_makes_the_same_decisions(name):
    *states, answers = np.load(SECOND / f"{name}-answers.npz").values()
    found = second_answers(name, jaxos.load(SECOND / f"{name}.npz", SECOND_PROBLEMS[name]), states)
    np.testing.assert_allclose(found, answers, atol=2e-4)


def test_levels_of_version_2_give_the_same_terms():
    saved = jaxos.load(SECOND / "expansion.npz", PUT)
    np.testing.assert_allclose(
        jaxos.terms(KEY, PUT, levels=saved.levels, paths=64), saved.terms.mean, atol=2e-4
    )


CHECKPOINTED = {
    "swaption": models.swaption,
    "callable-bond": models.callable_bond,
    "libor-swaption": lambda: models.libor_swaption(end=2),
    "put-on-a-curve": lambda: models.put(rate=models.Curve([0.5, 1], [0.03, 0.05]), dates=4),
}


@pytest.mark.parametrize("name", CHECKPOINTED)
def test_a_checkpoint_of_version_2_gives_its_finished_work(name, monkeypatch):
    shutil.copy(DATA.with_name("version-2") / f"{name}-checkpoint.npz", "run.npz")
    monkeypatch.setattr(Runner, "_chunks", lambda *_: pytest.fail("It sampled again."))
    found = jaxos.expand(KEY, CHECKPOINTED[name](), depth=1, paths=1024, checkpoint="run.npz")
    assert found.bounds.mean[0] > 0


def own_put(strike=40, **fields):
    return jaxos.Problem(
        36.0,
        lambda s, z, t, p: s * jnp.exp(0.01 + 0.1 * z),
        lambda s, t, p: jnp.maximum(strike - s, 0),
        4,
        **{"discount": 0.985, "stop_at": [1, 3]} | fields,
    )


def resumed(version, problem):
    shutil.copy(DATA.with_name(f"version-{version}") / "own-put-checkpoint.npz", "run.npz")
    return jaxos.expand(KEY, problem, depth=1, paths=1024, checkpoint="run.npz")


@pytest.mark.parametrize("version", [3, 4])
def test_a_checkpoint_of_a_users_own_problem_resumes_for_that_problem_alone(version, monkeypatch):
    monkeypatch.setattr(Runner, "_chunks", lambda *_: pytest.fail("It sampled again."))
    assert resumed(version, own_put()).bounds.mean[0] > 4
    others = [{"strike": 41}, {"stop_at": [2]}, {"minimize": True}]
    for fields in others:
        with pytest.raises(ValueError, match="another problem"):
            resumed(version, own_put(**fields))


def test_a_checkpoint_of_version_2_is_refused_for_another_model():
    shutil.copy(SECOND / "swaption-checkpoint.npz", "run.npz")
    payer = models.swaption()
    doubled = dataclasses.replace(payer, reward=lambda *given: 2 * payer.reward(*given))
    with pytest.raises(ValueError, match="another problem"):
        jaxos.expand(KEY, doubled, depth=1, paths=1024, checkpoint="run.npz")


def test_a_solution_of_version_4_decides_as_it_did_and_knows_its_problem():
    folder = DATA.with_name("version-4")
    answers = np.load(folder / "own-put-answers.npz")
    solution = jaxos.load(folder / "own-put.npz", own_put())
    assert list(solution.interval) == answers["interval"].tolist()
    np.testing.assert_array_equal(solution.policy(answers["spots"], 3), answers["stops"])
    np.testing.assert_allclose(
        solution.fit.value(answers["spots"], 3), answers["values"], atol=2e-4
    )
    for fields in ({"strike": 41}, {"stop_at": [2]}, {"discount": 0.99}):
        with pytest.raises(ValueError, match="another problem"):
            jaxos.load(folder / "own-put.npz", own_put(**fields))
