import dataclasses
import json
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from jax import export
from known import KEY, holds, put_value, solved_put

import jaxos
from jaxos import models

DATA = Path(__file__).parents[1] / "data"
SPOTS = np.linspace(20, 50, 61, dtype=np.float32)


def decisions(policy):
    return [jax.vmap(policy, (0, None))(SPOTS, t).tolist() for t in (1, 2, 3)]


def test_a_solution_and_a_fit_come_back_whole():
    problem, solution = solved_put()
    jaxos.save("solution", solution)
    jaxos.save(Path("fit.npz"), solution.fit)
    loaded = jaxos.load("solution", problem)
    assert str(loaded) == str(solution) and loaded.interval == solution.interval
    assert loaded.expansion.bounds.interval() == solution.expansion.bounds.interval()
    assert (
        decisions(loaded.policy)
        == decisions(jaxos.load("fit.npz", problem).policy)
        == decisions(solution.policy)
    )
    assert sorted(os.listdir()) == ["fit.npz", "solution"]


def test_files_of_version_1_still_open_and_mean_the_same():
    solution = jaxos.load(DATA / "put-version-1.npz", models.put(dates=4))
    assert holds(solution, put_value()) and solution.converged
    for spot in (33, 36, 40):  # At date 2 of 4, half of the year and its discount have gone.
        truth = np.exp(-0.03) * put_value(spot, rate=0.03, vol=0.2 * 0.5**0.5, dates=2)
        assert solution.fit.value(float(spot), 2) == pytest.approx(truth, abs=0.01)
    # This one has pools and no features. At date 2 of 3 it is worth the best draw, or else 3/4.
    problem = jaxos.Problem(
        np.zeros(3), lambda s, u, t, p: u, lambda s, t, p: s.max(), 3, jaxos.Uniform(3)
    )
    learned = jaxos.load(DATA / "pooled-version-1.npz", problem)
    assert [learned.value([0.1, top, 0.3], 2) for top in (0.5, 0.9)] == pytest.approx(
        [0.75, 0.9], abs=0.01
    )


def rewritten(change):
    arrays = dict(np.load(DATA / "put-version-1.npz"))
    header = json.loads(str(arrays["header"]))
    change(header, arrays)
    np.savez("file.npz", **{**arrays, "header": json.dumps(header)})


DAMAGE = {
    "truncated": lambda: Path("file.npz").write_bytes(
        (DATA / "put-version-1.npz").read_bytes()[:5000]
    ),
    "not a jaxos file": lambda: Path("file.npz").write_text("spot,strike"),
    "no jaxos header": lambda: np.savez("file.npz", x=np.ones(3)),
    "pickle": lambda: np.savez("file.npz", header=np.array([{}], object)),
    "version 5, newer": lambda: rewritten(lambda header, arrays: header.update(version=5)),
    "damaged": lambda: rewritten(lambda header, arrays: arrays.pop("table")),
    "damaged.*novel": lambda: rewritten(lambda header, arrays: header.update(kind="novel")),
    "holds NaN": lambda: rewritten(lambda header, arrays: arrays["table"].fill(np.nan)),
    "another shape": lambda: rewritten(lambda header, arrays: header.update(state=[[2]])),
    "minimize": lambda: rewritten(lambda header, arrays: header.update(minimize=True)),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_bad_file_gets_a_clear_error(message):
    DAMAGE[message]()
    with pytest.raises(ValueError, match=message):
        jaxos.load("file.npz", models.put(dates=4))


def test_a_fitted_policy_can_be_exported():
    policy = solved_put()[1].policy
    shapes = jax.ShapeDtypeStruct((), np.float32), jax.ShapeDtypeStruct((), np.int32)
    blob = export.export(jax.jit(policy), platforms=["cpu", "cuda", "tpu"])(*shapes).serialize()
    restored = export.deserialize(blob)
    stops = [bool(restored.call(spot, np.int32(2))) for spot in SPOTS[::10]]
    assert stops == decisions(policy)[1][::10]


def nudged(problem, factor):
    return dataclasses.replace(problem, reward=lambda *given: factor * problem.reward(*given))


OTHER_PROBLEMS = {
    r"params\['strike'\]": lambda put: models.put(dates=4, strike=50),
    "dates": lambda put: dataclasses.replace(put, stop_at=[2]),
    "discount": lambda put: dataclasses.replace(put, discount=0.9999),
    "functions": lambda put: nudged(put, 1.0001),
}


@pytest.mark.parametrize("difference", OTHER_PROBLEMS)
def test_a_solution_is_refused_for_another_problem_and_its_fit_is_not(difference):
    problem, solution = solved_put()
    other = OTHER_PROBLEMS[difference](problem)
    jaxos.save("solution", solution)
    with pytest.raises(ValueError, match=f"another problem: this one differs in its {difference}"):
        jaxos.load("solution", other)

    jaxos.save("again", jaxos.load("solution", other, verify=False))
    assert jaxos.load("again", problem).interval == solution.interval
    jaxos.save("fit", solution.fit)
    assert isinstance(jaxos.load("fit", other), jaxos.Fit)


def test_after_an_upgrade_a_solution_knows_its_problem_by_what_it_computes(monkeypatch):
    problem, solution = solved_put()
    jaxos.save("solution", solution)
    monkeypatch.setattr(jax, "__version__", "99.0.0")
    assert jaxos.load("solution", nudged(problem, 1 + 1e-6)).interval == solution.interval
    with pytest.raises(ValueError, match="differs in its functions"):
        jaxos.load("solution", nudged(problem, 1.01))


def test_an_expansion_is_refused_for_another_problem():
    jaxos.save("terms", jaxos.expand(KEY, models.put(dates=4), depth=1, paths=5000))
    assert jaxos.load("terms", models.put(dates=4)).bounds.mean[0] > 4
    with pytest.raises(ValueError, match="differs in its params"):
        jaxos.load("terms", models.put(dates=4, vol=0.3))


def test_an_integer_stands_for_the_float_that_was_solved_for():
    problem, solution = solved_put()
    jaxos.save("solution", solution)
    with_integer = dataclasses.replace(problem, params=problem.params | {"strike": 40})
    assert jaxos.load("solution", with_integer).interval == solution.interval
