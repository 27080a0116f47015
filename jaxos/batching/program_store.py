"""Compiled programs on disk, so that a later process neither traces nor compiles them.

They are kept inside JAX's persistent cache, where the user has switched that on. Like JAX's own
entries they are code, and are trusted as far as that folder is. A file that cannot be read or
written only costs the time to compile.
"""

import contextlib
import hashlib
import pickle
import re
from pathlib import Path

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled

from jaxos.batching.files import File

_DIGEST_BYTES = hashlib.sha256().digest_size
_FOREIGN_CALL = re.compile(r'custom_call_target="([^"]*)"')


def folder() -> Path | None:
    """Where programs are kept, or None if they are not to be."""
    settings = jax.config.values
    cache = settings["jax_compilation_cache_dir"]
    if not cache or "://" in str(cache) or not settings["jax_enable_compilation_cache"]:
        return None
    if settings["jax_compilation_cache_max_size"] != -1:  # JAX would not count these files.
        return None
    return Path(cache, "jaxos-programs")


def store(path: Path, compiled: Compiled) -> None:
    """Keep `compiled`, which XLA must have made in this process: a loaded one lacks its code."""
    calls = _FOREIGN_CALL.findall(compiled.as_text() or "")
    if not all(name.startswith("lapack_") for name in calls):  # As a callback to Python is not.
        return
    with contextlib.suppress(Exception):
        executable, _, results = serialize_executable.serialize(compiled)
        content = pickle.dumps((executable, results, bool(calls)))
        path.parent.mkdir(parents=True, exist_ok=True)
        File("The cache", path).replace(hashlib.sha256(content).digest() + content)


def load(path: Path, arguments: tuple[object, ...], device: jax.Device) -> Compiled | None:
    """The program at `path`, for `arguments` of the structure that it was compiled for."""
    with contextlib.suppress(Exception):
        whole = path.read_bytes()
        content = whole[_DIGEST_BYTES:]
        if hashlib.sha256(content).digest() != whole[:_DIGEST_BYTES]:
            return None
        executable, results, calls_lapack = pickle.loads(content)
        if calls_lapack:  # JAX links LAPACK only when it first lowers a call of it.
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
        structure = jax.tree.structure((arguments, {}))
        return serialize_executable.deserialize_and_load(
            executable, structure, results, device.client, [device]
        )
    return None
