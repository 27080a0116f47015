"""Compiles programs ahead of their use, in the background, while the host does other work."""

import contextlib
import gc
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.stages import Compiled, Lowered, Wrapped
from jax.typing import ArrayLike

from jaxos.aliases import Tree
from jaxos.batching import exports, program_keys
from jaxos.batching.devices import DeviceGroup
from jaxos.batching.threads import in_background

Compiling: TypeAlias = Future[Callable[..., Any]]

ONE_ARRAY = 0
"""The structure of a result that is one array, for `returns`."""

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


class Compiler:
    """Compiles each program once for each set of shapes, for one group of devices."""

    def __init__(self, devices: DeviceGroup) -> None:
        self._devices = devices
        self._started: dict[object, Compiling] = {}

    def start(
        self, program: Wrapped, arguments: Tree, static: dict[str, Hashable], returns: Tree
    ) -> Compiling:
        """Start to compile a jitted `program`, which takes `mesh` as a static argument too.

        Tracing is done here, in the caller's thread. Only XLA's part goes on in the background.
        A program that is kept on disk gives bare arrays, and `returns` is a pytree of their
        structure.
        """
        shapes = jax.tree.map(self._shape_of, arguments)
        leaves, structure = jax.tree.flatten(shapes)
        signature = (program, structure, tuple(leaves), tuple(static.items()))
        if signature not in self._started:
            static = static | {"mesh": self._devices.mesh}
            with self._devices.active(), _no_garbage_collection():
                if exported := self._exported(program, shapes, static):
                    lowered = exported.lower(*leaves)
                    compiling = in_background(self._compile_for_leaves, lowered, returns)
                else:
                    compiling = in_background(self._compile, program.lower(*shapes, **static))
            self._started[signature] = compiling
        return self._started[signature]

    def _exported(
        self, program: Wrapped, shapes: Tree, static: dict[str, Hashable]
    ) -> Wrapped | None:
        """`program` as a function of leaves, if it is kept on disk. Only one CPU has been tried."""
        folder = exports.folder()
        if folder is None or not self._devices.is_cpu or jax.device_count() > 1:
            return None
        name = program_keys.key_of(program, shapes, static)
        if name is None:
            return None
        leaves, structure = jax.tree.flatten(shapes)

        def of_leaves(*leaves: jax.Array) -> list[jax.Array]:
            return jax.tree.leaves(program(*jax.tree.unflatten(structure, leaves), **static))

        return exports.program(folder, name, of_leaves, leaves)

    def _compile_for_leaves(self, lowered: Lowered, returns: Tree) -> Callable[..., Tree]:
        compiled = self._compile(lowered)
        structure = jax.tree.structure(returns)

        def run(*arguments: Tree) -> Tree:
            return jax.tree.unflatten(structure, compiled(*jax.tree.leaves(arguments)))

        return run

    def _compile(self, lowered: Lowered) -> Compiled:
        if self._devices.is_cpu and jax.__version_info__ >= _QUICK_COMPILE_SINCE:
            # A later XLA may not know an option. Any other error comes again without them.
            with contextlib.suppress(Exception):
                return lowered.compile(_QUICK_COMPILE)
        return lowered.compile()

    def _shape_of(self, leaf: ArrayLike | jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        """What `leaf` will be once it is placed on the devices."""
        if isinstance(leaf, jax.ShapeDtypeStruct):
            return leaf
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        return jax.ShapeDtypeStruct(array.shape, dtype, sharding=self._devices.replicated)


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
