"""A journal of finished work, kept in one file.

A run is a deterministic series of stages. To resume, it starts again from the top, and each stage
takes what the journal holds for it. An entry is named by a digest of its stage's inputs, so it is
never used for other work.
"""

import dataclasses
import time
from collections.abc import Callable
from typing import NoReturn, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxos.aliases import KeyData
from jaxos.batching import archive, identity, written
from jaxos.batching.files import File, FilePath
from jaxos.batching.identity import Identity
from jaxos.tracing.checked import CheckedProblem

Result = TypeVar("Result")

_SECONDS_BETWEEN_WRITES = 1.0
_ADVICE = "It was left as it is: give another path, or delete it to start afresh."
_BYTES_PER_WORD = 4


class Checkpoint:
    """The journal at `path`. Processes that run `together` all go on from that of process 0."""

    def __init__(self, path: FilePath, together: bool) -> None:
        self._file = File("checkpoint", path)
        self._header: archive.Header = {}
        self._arrays: dict[str, np.ndarray] = {}
        self._last_write = time.monotonic()
        content = _content_if_any(self._file)
        if together:
            content = _from_first_process(content)
        if content is None:
            return
        self._header, self._arrays = archive.unpack(self._file, content)
        kind = self._header.get("kind")
        if kind != "checkpoint":
            raise ValueError(f"{self._file} holds a saved {kind}, not a checkpoint. {_ADVICE}")

    @property
    def platform(self) -> str | None:
        """What the run was sized for. It keeps those sizes wherever it resumes."""
        return self._header.get("platform")

    def begin(
        self,
        call: str,
        key: KeyData,
        problem: CheckedProblem,
        settings: object,
        format1_settings: Callable[[], object] | None = None,
    ) -> None:
        """Take up the journal for this run, or refuse it if another run wrote it.

        `settings` is a pytree of the options that decide the numbers. `format1_settings` gives
        them as format 1 had them, where that differs.
        """
        run = {
            "call": call,
            "set of params": identity.digest(problem),
            "key": identity.digest(key),
            "set of options": identity.digest(settings),
        }
        if self._header:
            in_its_format = dict(run)
            if self._header["version"] == 1:
                in_its_format = {"version of JAX": jax.__version__} | run
                if format1_settings is not None:
                    in_its_format["set of options"] = identity.digest(format1_settings())
            self._check_same_run(in_its_format, problem)
        self._arrays.pop("probes", None)
        self._header = {
            "kind": "checkpoint",
            "identity": run | {"problem": written.constants(problem)},
            "problem": dataclasses.asdict(Identity.of(problem)),
            "platform": problem.platform,
            "stages": self._header.get("stages", {}),
        }
        self.write()  # A path that cannot be written fails now, and not after the first work.

    def recall(self, stage: str, like: Result) -> tuple[int, Result]:
        """How far `stage` got, and its result there. A new stage starts from 0 and `like`."""
        if stage not in self._header["stages"]:
            return 0, like
        blanks, structure = jax.tree.flatten(like)
        # Indexing with () turns an array with no axes back into the scalar that was recorded.
        leaves = [self._arrays[f"{stage}.{i}"][()] for i in range(len(blanks))]
        return self._header["stages"][stage], jax.tree.unflatten(structure, leaves)

    def record(self, stage: str, done: int, result: object) -> None:
        """Note a stage's progress. It reaches the file with the next write that is due."""
        self._header["stages"][stage] = done
        for i, leaf in enumerate(jax.tree.leaves(result)):
            self._arrays[f"{stage}.{i}"] = np.asarray(leaf)
        if time.monotonic() - self._last_write > _SECONDS_BETWEEN_WRITES:
            self.write()

    def write(self) -> None:
        self._file.replace(archive.pack(self._header, self._arrays))
        self._last_write = time.monotonic()

    def _check_same_run(self, run: dict[str, str], problem: CheckedProblem) -> None:
        """Each digest of `run` is under the words that a refusal uses for it."""
        for what, digest in run.items():
            if self._header["identity"].get(what) != digest:
                self._refuse(what)
        if not self._is_for(problem):
            self._refuse("problem")

    def _is_for(self, problem: CheckedProblem) -> bool:
        digest = self._header["identity"]["problem"]
        if self._header["version"] == 1:
            return digest == written.digest_of_format_1(problem)
        if not written.has_constants(problem, digest):
            return False
        if "probes" in self._arrays:  # Formats 2 and 3 hold no more of the identity than these.
            return identity.alike(self._arrays["probes"], identity.probes(problem))
        return Identity(**self._header["problem"]).difference(problem) is None

    def _refuse(self, what: str) -> NoReturn:
        raise ValueError(f"The checkpoint {self._file} comes from another {what}. {_ADVICE}")


def _content_if_any(file: File) -> bytes | None:
    try:
        return file.content()
    except (FileNotFoundError, NotADirectoryError):
        return None


def _from_first_process(content: bytes | None) -> bytes | None:
    """Process 0's `content`. A broadcast takes arrays of one shape, so the size goes first."""
    own_size = -1 if content is None else len(content)
    size = int(multihost_utils.broadcast_one_to_all(np.int32(own_size)))
    if size < 0:
        return None
    padded_size = (size // _BYTES_PER_WORD + 1) * _BYTES_PER_WORD
    words = np.frombuffer((content or b"")[:size].ljust(padded_size), np.int32)
    return np.asarray(multihost_utils.broadcast_one_to_all(words)).tobytes()[:size]
