"""Traced programs on disk, from `jax.export`, so that a later process need not trace them.

JAX's persistent cache saves only the compiling, and tracing is over half of the rest of a short
run. These files hold StableHLO, which JAX compiles and caches as it does any program. They lie in a
subfolder of its cache, where that is switched on. One that cannot be read or written costs only the
time to trace.
"""

import contextlib
import functools
import zlib
from collections.abc import Callable
from pathlib import Path

import jax
from jax import ShapeDtypeStruct, export
from jax.stages import Wrapped

SHARE = 1 / 3
"""The subfolder's limit, relative to that of JAX's cache. The files used longest ago go first."""

_MOST_BYTES = 2**24  # Where JAX's cache has no limit.
_SUFFIX = ".stablehlo"


def folder() -> Path | None:
    """Where programs are kept, or None if they are not to be."""
    settings = jax.config.values
    cache = settings["jax_compilation_cache_dir"]
    if not cache or "://" in str(cache) or not settings["jax_enable_compilation_cache"]:
        return None
    return Path(cache, "jaxos-exports")


def program(
    folder: Path, name: str, function: Callable[..., object], shapes: list[ShapeDtypeStruct]
) -> Wrapped | None:
    """`function` of arrays with these `shapes`, or what was kept under its `name` in its place.

    It is None if JAX cannot export the function, as when that calls back into Python.
    """
    path = folder / f"{name}{_SUFFIX}"
    with contextlib.suppress(OSError, zlib.error):
        content = path.read_bytes()
        path.touch()
        return _callable(content)
    try:
        exported = export.export(jax.jit(function))(*shapes)
    except (NotImplementedError, ValueError):
        return None
    # The checksum of zlib tells a file that is cut short, or still being written.
    content = zlib.compress(exported.serialize(), level=1)
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        _trim(folder)
    return _callable(content)


@functools.lru_cache(maxsize=48)
def _callable(content: bytes) -> Wrapped:
    """JAX keeps its compiled code in memory for as long as the same function is at hand."""
    return jax.jit(export.deserialize(bytearray(zlib.decompress(content))).call)


def _trim(folder: Path) -> None:
    limit = jax.config.values["jax_compilation_cache_max_size"]
    room = _MOST_BYTES if limit < 0 else SHARE * limit
    files = {path: path.stat() for path in folder.glob(f"*{_SUFFIX}")}
    for path in sorted(files, key=lambda path: files[path].st_mtime, reverse=True):
        room -= files[path].st_size
        if room < 0:
            path.unlink(missing_ok=True)
