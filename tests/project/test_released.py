"""The two promises to users, against what release 1 wrote down on JAX 0.7.2."""

import importlib
import inspect
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from known import KEY, holds, put_value

import jaxos
from jaxos import models
from jaxos.batching import identity
from jaxos.batching.runner import Runner
from jaxos.cli import main, parser
from jaxos.kinds.checking import check_problem

DATA = Path(__file__).parents[1] / "data" / "released-1"
INTERFACE = json.loads((DATA / "interface.json").read_text())
ANSWERS = dict(np.load(DATA / "answers.npz"))
PUT = models.put(dates=4)
same_jax = pytest.mark.skipif(
    jax.__version__ != "0.7.2", reason="A checkpoint of version 1 is tied to its JAX."
)


def test_every_released_name_argument_and_member_is_still_there():
    for name, released in INTERFACE["names"].items():
        module, _, short = name.rpartition(".")
        assert short in importlib.import_module(module).__all__
        thing = getattr(importlib.import_module(module), short)
        assert set(released.get("members", ())) <= {
            *dir(thing),
            *getattr(thing, "__dataclass_fields__", ()),
        }, name
        if "arguments" not in released:
            continue
        now = {
            p.name: p
            for p in inspect.signature(thing).parameters.values()
            if not p.name.startswith("_")
        }
        for place, (argument, kind, default) in enumerate(released["arguments"]):
            assert now[argument].kind.name == kind, (name, argument)
            assert kind == "KEYWORD_ONLY" or list(now).index(argument) == place, (name, argument)
            assert default in ("required", "object") or repr(now[argument].default) == default, (
                name,
                argument,
            )
        needed = {argument for argument, p in now.items() if p.default is p.empty}
        assert needed <= {
            argument for argument, _, default in released["arguments"] if default == "required"
        }, name


def test_every_released_flag_is_still_there():
    for command, flags in INTERFACE["flags"].items():
        assert set(flags) <= set(parser.parsers()[command].flags())


def paths_of(value):
    parts = value.items() if isinstance(value, dict) else ()
    return {
        path
        for name, part in parts
        for path in (name, *(f"{name}.{rest}" for rest in paths_of(part)))
    }


@pytest.mark.slow
@pytest.mark.parametrize("line", INTERFACE["json"])
def test_every_released_json_key_is_still_there(line, capsys):
    assert main([*line.split(), "--json"]) == 0
    assert set(INTERFACE["json"][line]) <= paths_of(json.loads(capsys.readouterr().out))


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
    assert {
        call: identity.first_version(check_problem(eval(call, dict(vars(models)))))
        for call in released
    } == released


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
