"""Compiles programs ahead of their use, in the background, while the host does other work."""

import contextlib
import gc
import uuid
from collections.abc import Hashable, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import TypeAlias

import jax
import numpy as np
from jax.stages import Compiled, Wrapped
from jax.typing import ArrayLike

from jaxos.batching import program_keys, program_store
from jaxos.batching.devices import DeviceGroup
from jaxos.batching.threads import in_background

Compiling: TypeAlias = Future[Compiled]

# Stand-ins for a key and for a span of blocks or dates, where only their shapes matter.
ANY_KEY = np.zeros(2, np.uint32)
ANY_SPAN = np.zeros(2, np.int32)

# On a CPU these options save a third of the time to compile.
_QUICK_COMPILE = {
    "xla_backend_optimization_level": 1,
    # What is worth taking out of a loop is outside it already, and each scalar that XLA took out
    # would be one more kernel.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
    # XLA would leave half of an AVX-512 register unused. This took a sixth off the time to run.
    "xla_cpu_prefer_vector_width": 512,
}
# With this JAX they leave the kernels as fast. With 0.7 they make some far slower.
_QUICK_COMPILE_SINCE = (0, 12)

# The latest programs that were stored or loaded. JAX itself remembers all others.
_RECENT: dict[Hashable, Compiled] = {}
_MOST_RECENT = 48


class Compiler:
    """Compiles each program once for each set of shapes, for one group of devices."""

    def __init__(self, devices: DeviceGroup) -> None:
        self._devices = devices
        self._started: dict[object, Compiling] = {}

    def start(self, program: Wrapped, *arguments: object, **static: Hashable) -> Compiling:
        """Start to compile a jitted `program`, which takes `mesh` as a static argument too.

        Tracing is done here, in the caller's thread. Only XLA's part goes on in the background.
        """
        shapes = jax.tree.map(self._shape_of, arguments)
        leaves, structure = jax.tree.flatten(shapes)
        signature = (program, structure, tuple(leaves), tuple(static.items()))
        if signature not in self._started:
            with self._devices.active(), _no_garbage_collection():
                self._started[signature] = self._compile(program, shapes, static)
        return self._started[signature]

    def _compile(
        self, program: Wrapped, shapes: tuple[object, ...], static: dict[str, Hashable]
    ) -> Compiling:
        static = static | {"mesh": self._devices.mesh}
        path = self._path_on_disk(program, shapes, static)
        if path is None:
            return in_background(program.lower(*shapes, **static).compile, self._options())

        in_this_process = (path, jax.tree.structure(shapes))
        if in_this_process in _RECENT:
            return _finished(_RECENT[in_this_process])
        (device,) = self._devices.mesh.devices.flat
        if compiled := program_store.load(path, shapes, device):
            return _finished(_remember(in_this_process, compiled))

        lowered = program.lower(*shapes, **static)

        def compile_and_store() -> Compiled:
            compiled = lowered.compile(_unlike_any_before(self._options()))
            program_store.store(path, compiled)
            return _remember(in_this_process, compiled)

        return in_background(compile_and_store)

    def _path_on_disk(
        self, program: Wrapped, shapes: tuple[object, ...], static: dict[str, Hashable]
    ) -> Path | None:
        """Where the program is kept, if it is. That has been tried only on a single CPU device."""
        folder = program_store.folder()
        if folder is None or not self._devices.is_cpu or jax.device_count() > 1:
            return None
        key = program_keys.key_of(program, shapes, dict(static))
        return None if key is None else folder / key

    def _shape_of(self, leaf: ArrayLike | jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        """What `leaf` will be once it is placed on the devices."""
        if isinstance(leaf, jax.ShapeDtypeStruct):
            return leaf
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        return jax.ShapeDtypeStruct(array.shape, dtype, sharding=self._devices.replicated)

    def _options(self) -> dict[str, object]:
        if self._devices.is_cpu and jax.__version_info__ >= _QUICK_COMPILE_SINCE:
            return _QUICK_COMPILE
        return {}


@contextlib.contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Tracing makes many objects and little garbage. The search for it took a tenth of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _unlike_any_before(options: dict[str, object]) -> dict[str, object]:
    """`options`, with one that does nothing but miss JAX's cache. A hit could not be stored."""
    return options | {"xla_gpu_pgle_profile_file_or_directory_path": uuid.uuid4().hex}


def _remember(key: Hashable, compiled: Compiled) -> Compiled:
    _RECENT[key] = compiled
    for oldest in list(_RECENT)[:-_MOST_RECENT]:
        _RECENT.pop(oldest, None)
    return compiled


def _finished(compiled: Compiled) -> Compiling:
    future: Compiling = Future()
    future.set_result(compiled)
    return future
