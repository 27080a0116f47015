import errno
import os
from pathlib import Path

import jax
import pytest
from known import KEY, solved_put

import jaxos
from jaxos import models


def expanded(key=KEY, problem=None, checkpoint="run.npz", paths=5000):
    return jaxos.expand(
        key, problem or models.put(dates=4), depth=1, paths=paths, checkpoint=checkpoint
    ).terms.mean[0]


def test_a_checkpoint_of_another_run_is_refused_and_left_alone():
    first = expanded()
    kept = Path("run.npz").read_bytes()
    for what, options in {
        "key": {"key": jax.random.key(1)},
        "set of params": {"problem": models.put(spot=37, dates=4)},
        "problem": {"problem": models.call(dates=4)},
        "set of options": {"paths": 6000},
    }.items():
        with pytest.raises(ValueError, match=f"another {what}"):
            expanded(**options)
    with pytest.raises(ValueError, match="is a checkpoint"):
        jaxos.load("run.npz", models.put(dates=4))
    assert Path("run.npz").read_bytes() == kept
    assert expanded() == first


@pytest.mark.parametrize(
    "noises",
    [(jaxos.Normal(), jaxos.Uniform()), (jaxos.Choice([0.5, 0.5]), jaxos.Choice([0.4, 0.6]))],
)
def test_a_checkpoint_tells_problems_apart_by_their_noise(noises):
    first, second = (
        jaxos.Problem(0.0, lambda s, z, t, p: s + z, lambda s, t, p: s, 2, noise)
        for noise in noises
    )
    assert expanded(problem=first) == expanded(problem=first)
    with pytest.raises(ValueError, match="another problem"):
        expanded(problem=second)


def test_a_full_disk_or_an_unwritable_path_keeps_the_last_good_checkpoint(monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    first = expanded()
    kept = Path("run.npz").read_bytes()
    with (
        monkeypatch.context() as patch,
        pytest.raises(OSError, match=r"run.npz: No space left.*intact"),
    ):
        patch.setattr(os, "fsync", full)
        expanded()
    assert Path("run.npz").read_bytes() == kept
    assert os.listdir() == ["run.npz"]
    assert expanded() == first
    with pytest.raises(OSError, match="Could not write"):
        expanded(checkpoint="run.npz/inside.npz")


def test_a_finished_solve_is_read_back_without_running(monkeypatch):
    problem, solution = solved_put()
    options = {"confidence": solution.confidence, "checkpoint": "run.npz"}
    assert jaxos.solve(KEY, problem, **options).interval == solution.interval
    # Nothing reaches a device without this method.
    monkeypatch.delattr("jaxos.batching.runner.Runner.place")
    assert jaxos.solve(KEY, problem, **options).interval == solution.interval
