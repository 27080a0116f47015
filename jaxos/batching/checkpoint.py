"""A journal of finished work, kept in one file.

A run is a deterministic series of stages. To resume, it starts again from the top, and each stage
takes what the journal holds for it. An entry is named by a digest of its stage's inputs, so it is
never used for other work.
"""

import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxos.aliases import KeyData
from jaxos.batching import archive, identity
from jaxos.batching.files import File, FilePath
from jaxos.tracing.checked import CheckedProblem

Result = TypeVar("Result")

_SECONDS_BETWEEN_WRITES = 1.0
_ADVICE = "It was left as it is: give another path, or delete it to start afresh."
_BYTES_PER_WORD = 4
# Raise it when a ready model's operations change their order. A checkpoint of another revision, or
# of none, is then known by its probes, as one from another version of JAX is.
_REVISION = 1


class _Fingerprint(NamedTuple):
    """What tells one run from another."""

    digests: dict[str, str]  # Each is under the words that a refusal uses for it.
    program: str  # Of the problem's traced functions. It changes with the version of JAX.
    probes: np.ndarray  # What those functions give, for when the version has changed.
    calls_host: bool  # Whether they run Python in a callback, which the program does not show.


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
        ours = _fingerprint(call, key, problem, settings)
        if self._header and self._header["version"] == 1:
            old_settings = settings if format1_settings is None else format1_settings()
            self._check_digests(
                ours.digests
                | {
                    "problem": identity.first_version(problem),
                    "set of options": identity.digest(old_settings),
                }
            )
        elif self._header:
            self._check_same_run(ours)
        self._arrays["probes"] = ours.probes
        self._header = {
            "kind": "checkpoint",
            "identity": ours.digests,
            "program": ours.program,
            "revision": _REVISION,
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

    def _check_same_run(self, ours: _Fingerprint) -> None:
        expected = dict(ours.digests)
        same_jax = expected.pop("version of JAX") == self._header["identity"]["version of JAX"]
        if same_jax and self._header.get("revision") == _REVISION:
            same_functions = self._header["program"] == ours.program
            if ours.calls_host:
                same_functions &= identity.alike(self._arrays["probes"], ours.probes)
        else:
            same_functions = identity.alike(self._arrays["probes"], ours.probes)
        if not same_functions:
            expected["problem"] = ""  # No digest is empty, so this one is refused in its turn.
        self._check_digests(expected)

    def _check_digests(self, expected: dict[str, str]) -> None:
        for what, digest in expected.items():
            if self._header["identity"].get(what) != digest:
                raise ValueError(
                    f"The checkpoint {self._file} comes from another {what}. {_ADVICE}"
                )


def _fingerprint(
    call: str, key: KeyData, problem: CheckedProblem, settings: object
) -> _Fingerprint:
    written = identity.written(problem)
    digests = {
        "call": call,
        "version of JAX": jax.__version__,
        "problem": written.constants,
        "set of params": identity.digest(problem),
        "key": identity.digest(key),
        "set of options": identity.digest(settings),
    }
    probes = np.asarray(identity.probes(problem.on("cpu")))
    return _Fingerprint(
        digests=digests,
        program=written.program,
        probes=probes,
        calls_host=problem.facts.calls_host,
    )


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
