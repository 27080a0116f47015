"""Compiles programs ahead of their use, in the background, while the host does other work."""

from collections.abc import Hashable
from concurrent.futures import Future
from typing import TypeAlias

import jax
import numpy as np
from jax.stages import Compiled, Wrapped
from jax.typing import ArrayLike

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
            with self._devices.active():
                lowered = program.lower(*shapes, mesh=self._devices.mesh, **static)
                self._started[signature] = in_background(lowered.compile, self._options())
        return self._started[signature]

    def _shape_of(self, leaf: ArrayLike | jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        """What `leaf` will be once it is placed on the devices."""
        if isinstance(leaf, jax.ShapeDtypeStruct):
            return leaf
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        return jax.ShapeDtypeStruct(array.shape, dtype, sharding=self._devices.replicated)

    def _options(self) -> dict[str, object] | None:
        if self._devices.is_cpu and jax.__version_info__ >= _QUICK_COMPILE_SINCE:
            return _QUICK_COMPILE
        return None
