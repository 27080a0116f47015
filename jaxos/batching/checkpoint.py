"""A journal of finished work, kept in one file.

A run is a deterministic series of stages. To resume, it starts again from the top, and each stage takes what
the journal holds for it. Stages are named by a digest of their inputs, so an entry is never used for other work.
"""

import time
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxos.aliases import Tree
from jaxos.batching import archive, identity
from jaxos.tracing.checked import CheckedProblem

_SECONDS_BETWEEN_WRITES = 1.0
_ADVICE = "It was left as it is: give another path, or delete it to start afresh."


def _of_first_process(content: bytes) -> bytes:
    size = int(multihost_utils.broadcast_one_to_all(np.int32(len(content))))
    padded = np.frombuffer(content[:size].ljust(size // 4 * 4 + 4), np.int32)
    return np.asarray(multihost_utils.broadcast_one_to_all(padded)).tobytes()[:size]


class Checkpoint:
    """The journal at `path`. Processes that are `together` all go on from the journal of process 0."""

    def __init__(self, path: archive.FilePath, together: bool) -> None:
        self._file = archive.File("checkpoint", path)
        self._header: dict[str, Any] = {}
        self._arrays: dict[str, Any] = {}
        try:
            content = self._file.content() or b" "  # An empty file is not ours either.
        except (FileNotFoundError, NotADirectoryError):
            content = b""
        if content := _of_first_process(content) if together else content:
            self._header, self._arrays = archive.unpacked(self._file, content)
            if self._header.get("kind") != "checkpoint":
                raise ValueError(
                    f"{self._file} holds a saved {self._header.get('kind')}, not a checkpoint. {_ADVICE}"
                )

    @property
    def platform(self) -> str | None:
        """What the run was sized for. It keeps those sizes wherever it resumes."""
        return self._header.get("platform")

    def begin(
        self,
        call: str,
        key: Any,
        problem: CheckedProblem,
        settings: Tree,
        first_settings: Tree = None,
    ) -> None:
        """Refuse a journal that another run wrote. `first_settings` are the settings as format 1 had them."""
        (lasting, program), probes = (
            identity.written(problem),
            np.asarray(identity.probes(problem.on("cpu"))),
        )
        ours = {
            "call": call,
            "version of JAX": jax.__version__,
            "problem": lasting,
            "set of params": identity.digest(problem),
            "key": identity.digest(key),
            "set of options": identity.digest(settings),
        }
        if self._header:
            theirs, expected = self._header["identity"], dict(ours)
            if self._header["version"] == 1:
                expected["problem"] = identity.first_version(problem)
                expected["set of options"] = identity.digest(
                    settings if first_settings is None else first_settings
                )
            elif expected.pop("version of JAX") == theirs["version of JAX"]:
                expected["problem"] *= self._header["program"] == program
            else:
                expected["problem"] *= bool(identity.alike(self._arrays["probes"], probes))
            for what, value in expected.items():
                if theirs.get(what) != value:
                    raise ValueError(
                        f"The checkpoint {self._file} comes from another {what}. {_ADVICE}"
                    )
        stages, self._arrays["probes"] = self._header.get("stages", {}), probes
        self._header = {
            "kind": "checkpoint",
            "identity": ours,
            "program": program,
            "platform": problem.platform,
            "stages": stages,
        }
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
        self._arrays.update(
            {f"{stage}.{i}": np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(result))}
        )
        if time.monotonic() - self._written > _SECONDS_BETWEEN_WRITES:
            self.write()

    def write(self) -> None:
        self._file.replace(archive.packed(self._header, self._arrays))
        self._written = time.monotonic()
