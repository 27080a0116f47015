"""A path names one file, even if it has the characters of a glob."""

import os
import uuid

import fsspec
import pytest
from known import KEY, solved_put

import jaxos
from jaxos.batching.files import File

# Each name, and another file that it would match as a pattern.
PATTERNS = {
    "put[1].npz": "put1.npz",
    "put*.npz": "put-old.npz",
    "put?.npz": "put2.npz",
    "run[1]/put.npz": "run1/put.npz",
    "run*/put[!a].npz": "runs/putb.npz",
}


@pytest.fixture(params=["memory", "file", "plain"])
def root(request, tmp_path):
    """An empty folder, as the start of a path."""
    if request.param == "memory":
        return f"memory://{uuid.uuid4().hex}"
    return f"file://{tmp_path}" if request.param == "file" else str(tmp_path)


@pytest.mark.parametrize(("name", "matched"), PATTERNS.items())
def test_a_name_like_a_pattern_is_one_file_and_leaves_its_neighbours(root, name, matched):
    system, folder = fsspec.core.url_to_fs(root)
    for file in (name, matched):
        system.makedirs(os.path.dirname(f"{folder}/{file}"), exist_ok=True)
    system.pipe_file(f"{folder}/{matched}", b"neighbour")
    file = File("path", f"{root}/{name}")
    with pytest.raises(FileNotFoundError):
        file.content()
    for content in (b"first", b"second"):
        file.replace(content)
        assert file.content() == content
    assert system.cat_file(f"{folder}/{matched}") == b"neighbour"
    assert set(system.find(folder)) == {f"{folder}/{name}", f"{folder}/{matched}"}


def test_save_load_and_checkpoints_take_such_names(monkeypatch):
    problem, solution = solved_put()
    jaxos.save("memory://a/put[1].npz", solution)
    assert jaxos.load("memory://a/put[1].npz", problem).interval == solution.interval

    options = {"depth": 1, "paths": 5000, "checkpoint": "memory://a[*]/run?.npz"}
    first = jaxos.expand(KEY, problem, **options)
    monkeypatch.delattr("jaxos.batching.runner.Runner.place")  # So it can only be read back.
    assert jaxos.expand(KEY, problem, **options).terms.mean == first.terms.mean
