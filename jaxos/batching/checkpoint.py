"""A journal of finished work, kept in one file.

A run is a deterministic series of stages. To resume, it starts again from the top, and each stage takes what
the journal holds for it. Stages are named by a digest of their inputs, so an entry is never used for other work.
"""

import hashlib
import time
from typing import Any

import jax
import numpy as np

from jaxos.batching import archive
from jaxos.problem.problem import Problem, Tree, allowed_dates
from jaxos.tracing.admitted import Admitted
from jaxos.tracing.path import DATE, OnePath

_SECONDS_BETWEEN_WRITES = 1.0


def digest(*trees: Tree) -> str:
    """A short hash of the leaves of `trees`."""
    hasher = hashlib.sha256()
    for leaf in map(np.asarray, jax.tree.leaves(trees)):
        hasher.update(f"{leaf.dtype}{leaf.shape}".encode() + leaf.tobytes())
    return hasher.hexdigest()[:20]


def _program(problem: Problem) -> str:
    """A hash of what the problem's functions compute, the constants that they close over included.

    How the noise is drawn stays out of it, so that a release which draws it faster still takes the checkpoint.
    """

    def one_step(problem: Problem, state: Tree, noise: Any, t: Any) -> Tree:
        path = OnePath(problem)
        chances = path.law.table(path.params)
        return path.init(), path.step(state, noise, t), path.reward(state, t), path.features(state, t), chances

    path = OnePath(problem)
    text = jax.jit(one_step, keep_unused=True).lower(problem, path.state, path.noise, DATE).as_text()
    return digest(text, type(problem.noise).__name__, allowed_dates(problem), problem.minimize)


class Checkpoint:
    """The journal at `path` for one `call`. One that another run wrote is refused, and left as it is."""

    def __init__(self, path: archive.FilePath, call: str, key: Any, problem: Admitted, settings: Tree) -> None:
        self._path = archive.as_path("checkpoint", path)
        identity = {
            "call": call,
            "version of JAX": jax.__version__,
            "problem": _program(problem.given),
            "set of params": digest(problem),
            "key": digest(key),
            "set of options": digest(settings),
        }
        self._header: dict[str, Any] = {"kind": "checkpoint", "identity": identity, "stages": {}}
        self._arrays: dict[str, Any] = {}
        if self._path.exists():
            self._header, self._arrays = archive.read(self._path)
            advice = "It was left as it is: give another path, or delete it to start afresh."
            if self._header.get("kind") != "checkpoint":
                raise ValueError(f"{self._path} holds a saved {self._header.get('kind')}, not a checkpoint. {advice}")
            for what, value in identity.items():
                if self._header["identity"].get(what) != value:
                    raise ValueError(f"The checkpoint {self._path} comes from another {what}. {advice}")
        self.write()  # A path that cannot be written fails now, not after the first minute of work.

    def recall(self, stage: str, like: Tree) -> tuple[int, Tree]:
        """How far `stage` got, and its result there. A new stage starts from 0 and `like`."""
        if stage not in self._header["stages"]:
            return 0, like
        structure: Any = jax.tree.structure(like)
        leaves = [self._arrays[f"{stage}.{i}"][()] for i in range(structure.num_leaves)]
        return self._header["stages"][stage], jax.tree.unflatten(structure, leaves)

    def record(self, stage: str, done: int, result: Tree) -> None:
        self._header["stages"][stage] = done
        self._arrays.update({f"{stage}.{i}": np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(result))})
        if time.monotonic() - self._written > _SECONDS_BETWEEN_WRITES:
            self.write()

    def write(self) -> None:
        archive.write(self._path, self._header, self._arrays)
        self._written = time.monotonic()
