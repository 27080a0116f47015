"""The devices of one call, and the sizes of batch that suit them."""

import contextlib
import math
import os
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxos import checks, limits
from jaxos.batching.chunks import AXIS
from jaxos.limits import Cost
from jaxos.tracing.checked import CheckedProblem

Devices: TypeAlias = int | Sequence[jax.Device] | None
"""The public `devices` argument: a count, some of `jax.devices()`, or None for all."""

Arrays = TypeVar("Arrays")


class Sizing(NamedTuple):
    """How much work suits a kind of device at once."""

    batch_bytes: float  # What the innermost loop of one batch should touch.
    call_work: float  # The operations in one call from the host.
    dates: int  # The most dates of a path in one batch.


# A CPU wants its batch in cache. An accelerator wants to be full, and to be called seldom.
CPU = Sizing(batch_bytes=2**19, call_work=2e9, dates=1)
ACCELERATOR = Sizing(batch_bytes=2**30, call_work=2e11, dates=128)

_WIDEST_BATCH = 2**18
# Dates take no more of a batch than leaves this many blocks, for the steps that go date by date.
_FEWEST_BLOCKS = 1024
# A batch of long paths is kept to this work. A short run would else leave most of it, and all cores
# but one, idle: a pilot of the perpetual put filled a fifth of one batch.
_LONGEST_BATCH = 1e9
_NARROWEST_LONG_BATCH = 32
# With a second chunk queued, an accelerator does not wait for the host.
_CHUNKS_QUEUED_ON_AN_ACCELERATOR = 2


def sizing(platform: str) -> Sizing:
    return CPU if platform == "cpu" else ACCELERATOR


def batch_width(cost: Cost, platform: str, memory: float = limits.MEMORY, grain: float = 1) -> int:
    """How many blocks to run side by side: a power of two. `grain` is as in `Runner`."""
    in_cache = sizing(platform).batch_bytes / cost.cache_bytes
    in_memory = memory / cost.memory
    most = max(min(in_cache, in_memory, _WIDEST_BATCH), 1)
    if cost.least_work:
        longest = grain * limits.usual(_LONGEST_BATCH, platform)
        most = min(most, max(longest / cost.least_work, _NARROWEST_LONG_BATCH))
    return 2 ** int(math.log2(most))


def dates_in_batch(
    problem: CheckedProblem, dates: int, date: Cost, blocks: int = _FEWEST_BLOCKS
) -> int:
    """How many of `dates` to run side by side, in a batch that has room for `blocks` as well.

    `date` is the cost of one for a block. A callback need not work under `vmap`.
    """
    if problem.facts.calls_host:
        return 1
    sizes = sizing(problem.platform)
    most = min(sizes.batch_bytes / (date.cache_bytes * blocks), sizes.dates, dates)
    return max(int(most), 1)


def default_platform() -> str:
    return _default_devices()[0].platform


def is_out_of_memory(error: Exception) -> bool:
    """JAX raises it as one of several types, and when it compiles as well as when it runs."""
    if "RESOURCE_EXHAUSTED" in str(error):
        return True
    return isinstance(error, RuntimeError) and "out of memory" in str(error).lower()


def _default_devices() -> list[jax.Device]:
    default = jax.config.jax_default_device  # A device, the name of a platform, or None.
    return [default] if isinstance(default, jax.Device) else jax.devices(default)


def _check_devices(devices: Devices) -> list[jax.Device]:
    if devices is None:
        return _default_devices()
    if isinstance(devices, jax.Device):
        return [devices]
    if not isinstance(devices, Sequence):
        count = checks.integer("devices", devices, 1, jax.device_count())
        return jax.devices()[:count]
    all_are_devices = all(isinstance(device, jax.Device) for device in devices)
    if not devices or not all_are_devices or len(set(devices)) < len(devices):
        raise ValueError(
            "devices must be a count or distinct jax.devices(), "
            f"but got {checks.describe(devices)}."
        )
    return list(devices)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class DeviceGroup:
    """The devices that a user chose, as a mesh with one axis."""

    def __init__(self, devices: Devices) -> None:
        chosen = _check_devices(devices)
        self.mesh = Mesh(np.array(chosen), (AXIS,), (AxisType.Auto,))
        if not self.mesh.local_devices:
            raise ValueError(
                "devices must include one of every process, "
                f"and has none of process {jax.process_index()}."
            )
        self.platform: str = chosen[0].platform
        self.spans_processes = len({device.process_index for device in chosen}) > 1
        self.replicated = NamedSharding(self.mesh, PartitionSpec())

    @property
    def is_cpu(self) -> bool:
        return self.platform == "cpu"

    @property
    def chunks_at_once(self) -> int:
        """How many chunks the host may have running. On a CPU, each core takes its own."""
        if self.mesh.size > 1:
            # The devices meet at the end of each chunk, so all must take chunks in one order.
            return 1
        return _cores() if self.is_cpu else _CHUNKS_QUEUED_ON_AN_ACCELERATOR

    def default_memory(self) -> float:
        """Half of a device's bytes, if it tells how many it has."""
        statistics = self.mesh.local_devices[0].memory_stats() or {}
        return statistics.get("bytes_limit", 2 * limits.MEMORY) / 2

    def agreed(self, value: float) -> float:
        """Process 0's `value`, so that a decision by the clock is the same in every process."""
        if not self.spans_processes:
            return value
        return float(multihost_utils.broadcast_one_to_all(np.float32(value)))

    def active(self) -> contextlib.AbstractContextManager[object]:
        """A context in which a mesh that the user's script has set gives way to this one."""
        if jax.sharding.get_abstract_mesh().empty:
            return contextlib.nullcontext()
        return jax.set_mesh(self.mesh)

    def place(self, tree: Arrays) -> Arrays:
        """A copy of `tree` on every device."""

        def replicate(leaf: np.ndarray) -> jax.Array:
            return jax.make_array_from_callback(leaf.shape, self.replicated, leaf.__getitem__)

        return jax.tree.map(replicate, jax.tree.map(np.asarray, tree))
