"""The host side of batching: devices, chunk sizes, the clock, progress and the journal."""

import collections
import contextlib
import functools
import math
import os
import time
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxos import checks, limits
from jaxos.aliases import KeyData, Tree
from jaxos.batching import chunks
from jaxos.batching.archive import FilePath
from jaxos.batching.checkpoint import Checkpoint
from jaxos.batching.identity import digest
from jaxos.batching.progress import Progress
from jaxos.limits import Cost
from jaxos.sampling.estimate import Moments
from jaxos.tracing import faults

Devices = int | Sequence[Any] | None
# For each kind of device: the bytes that one batch should touch, and the operations in one call from the host.
# A CPU wants its batch in cache. An accelerator wants to be full, and to be called seldom.
_CPU, _ACCELERATOR = (2**19, 2e9), (2**28, 2e11)
# On a CPU these compile in a third less time. With JAX 0.12 the kernels are as fast, but with 0.7 some are far slower.
# What is worth taking out of a loop is outside it already, and each scalar that XLA took out would be a kernel.
_QUICK_COMPILE = {
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
}
_MAX_BLOCKS = 2**31 - 2**24
ANY_KEY, ANY_SPAN = np.zeros(2, np.uint32), np.zeros(2, np.int32)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, carrying the result so far, or None."""

    def __init__(self, partial: Any) -> None:
        super().__init__()
        self.partial = partial


def batch_width(cost: Cost, platform: str, memory: float = limits.MEMORY) -> int:
    """How many blocks to run side by side: a power of two."""
    touched = (_CPU if platform == "cpu" else _ACCELERATOR)[0]
    return 2 ** int(math.log2(max(min(touched / cost.cache_bytes, memory / cost.memory, 2**18), 1)))


def in_background(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    """Start a call in another thread. It must not trace or place floats, as JAX's settings are for one thread."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(function, *arguments)
    pool.shutdown(wait=False)
    return future


def default_platform() -> str:
    return _chosen(None)[0].platform


def _out_of_memory(error: Exception) -> bool:
    """JAX raises it as one of several types, and when it compiles as well as when it runs."""
    return "RESOURCE_EXHAUSTED" in str(error) or (
        isinstance(error, RuntimeError) and "out of memory" in str(error).lower()
    )


def _chosen(devices: Devices) -> list[Any]:
    if devices is None:
        default = jax.config.jax_default_device
        return [default] if isinstance(default, jax.Device) else jax.devices(default)
    if isinstance(devices, jax.Device):
        return [devices]
    if not isinstance(devices, Sequence):
        return jax.devices()[: checks.integer("devices", devices, 1, jax.device_count())]
    if (
        not devices
        or not all(isinstance(d, jax.Device) for d in devices)
        or len(set(devices)) < len(devices)
    ):
        raise ValueError(
            f"devices must be a count or distinct jax.devices(), but got {checks.describe(devices)}."
        )
    return list(devices)


class Runner:
    """Runs the stages of one call on `devices`, within `memory` bytes on each and within `seconds`."""

    def __init__(
        self,
        devices: Devices = None,
        memory: float | None = None,
        progress: bool = False,
        seconds: float | None = None,
        checkpoint: FilePath | None = None,
    ) -> None:
        self.started = time.monotonic()
        self._seconds = math.inf if seconds is None else checks.limit("seconds", seconds)
        self.timed = self._seconds < math.inf
        self._progress = checks.flag("progress", progress) and jax.process_index() == 0
        chosen = _chosen(devices)
        self.mesh = Mesh(np.array(chosen), (chunks.AXIS,), (AxisType.Auto,))
        if not self.mesh.local_devices:
            raise ValueError(
                f"devices must include one of every process, and has none of process {jax.process_index()}."
            )
        self._platform = chosen[0].platform
        self._shared = len({device.process_index for device in chosen}) > 1
        self.checkpoint = None if checkpoint is None else Checkpoint(checkpoint, self._shared)
        # What the sizes are chosen for. They decide the numbers, so a run that resumes elsewhere keeps them.
        self.platform = (self.checkpoint and self.checkpoint.platform) or self._platform
        if memory is None:
            statistics = self.mesh.local_devices[0].memory_stats() or {}
            memory = statistics.get("bytes_limit", 2 * limits.MEMORY) / 2
        self.memory = checks.limit("memory", memory)
        self.call_work = (_CPU if self._platform == "cpu" else _ACCELERATOR)[1]
        cores = (
            len(os.sched_getaffinity(0))
            if hasattr(os, "sched_getaffinity")
            else os.cpu_count() or 1
        )
        # One device takes several chunks at once, which fills a CPU's cores and hides an accelerator's latency.
        # Several devices meet at the end of each chunk, so they must all take chunks in the same order.
        self._workers = 1 if len(chosen) > 1 else cores if self._platform == "cpu" else 2
        self._halvings = 0
        self._compiling: dict[Any, Future[Any]] = {}

    def agreed(self, value: float) -> float:
        """Process 0's `value`, so that a decision by the clock is the same in every process."""
        return (
            float(multihost_utils.broadcast_one_to_all(np.float32(value)))
            if self._shared
            else value
        )

    def seconds_left(self) -> float:
        if self._seconds == math.inf:
            return math.inf
        return self.agreed(self._seconds - (time.monotonic() - self.started))

    def width(self, cost: Cost, blocks: float = math.inf) -> int:
        """The blocks side by side on each device. An accelerator's batch could be far wider than all the `blocks`."""
        limits.check_memory(
            "One block of paths", cost.memory, self.memory, "Use smaller inner sizes"
        )
        width = batch_width(cost, self._platform, self.memory / self._workers)
        while self._platform != "cpu" and width * self.mesh.size >= 2 * blocks:
            width //= 2
        return max(width >> self._halvings, 1)

    def active(self) -> Any:
        """A context in which a mesh that the user's script has set gives way to ours."""
        return (
            contextlib.nullcontext()
            if jax.sharding.get_abstract_mesh().empty
            else jax.set_mesh(self.mesh)
        )

    def call(self, compiling: Future[Any], *arguments: Tree) -> Any:
        with self.active():
            return compiling.result()(*arguments)

    def pipeline(
        self, run: Callable[[Any], Any], jobs: Iterable[Any], most: float = math.inf
    ) -> Generator[tuple[Any, Any], None, None]:
        """Each of `jobs` with its result, in order, while the next few already run, as if `aside`."""
        workers, jobs = int(max(min(self._workers, most), 1)), iter(jobs)
        with ThreadPoolExecutor(workers) as pool:
            pending: collections.deque[tuple[Any, Future[Any]]] = collections.deque()
            while True:
                while len(pending) < workers and (job := next(jobs, None)) is not None:
                    pending.append((job, pool.submit(run, job)))
                if not pending:
                    return
                job, future = pending.popleft()
                yield job, future.result()

    def place(self, tree: Tree) -> Tree:
        """A copy of `tree` on every device."""
        sharding = NamedSharding(self.mesh, PartitionSpec())
        arrays = jax.tree.map(np.asarray, tree)
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(x.shape, sharding, lambda index: x[index]),
            arrays,
        )

    def stage(
        self,
        name: str,
        inputs: Tree,
        advance: Callable[[int, Tree, int], Generator[tuple[int, Tree], None, None]],
        result: Tree,
        total: int,
        cost: Cost,
        least: int = 0,
        spare: float = 0,
        blocks: float = math.inf,
    ) -> tuple[int, Tree]:
        """Take a stage to `total` units, or once it has `least`, until only `spare` seconds are left.

        Returns the units done and the result, which is the pair that `advance(done, result, width)` yields after
        each chunk. `inputs` are all that the stage depends on.
        """
        entry, done = "", 0
        if self.checkpoint:
            entry = digest(name, inputs)
            done, result = self.checkpoint.recall(entry, result)
        bar = Progress(name, done, total, self._progress)
        try:
            while done < total and (done < least or self.seconds_left() > spare):
                width = self.width(cost, blocks)
                try:
                    with contextlib.closing(advance(done, result, width)) as pieces:
                        for done, result in pieces:
                            bar.reach(done)
                            if self.checkpoint:
                                self.checkpoint.record(entry, done, result)
                            if done >= least and self.seconds_left() <= spare:
                                break
                except (RuntimeError, ValueError) as error:
                    if not _out_of_memory(error):
                        raise
                    if width == 1 or self._shared:
                        raise MemoryError(
                            f"The device ran out of memory in '{name}'. Set a lower memory."
                        ) from error
                    self._halvings += 1
        except KeyboardInterrupt:
            raise Interrupted(result) from None
        finally:
            bar.close()
            if self.checkpoint:
                self.checkpoint.write()
        return done, result

    def compile(self, program: Any, *arguments: Tree, **static: Any) -> Future[Any]:
        """Start to compile a jitted `program` for the shapes of `arguments`, while the caller does other work."""
        everywhere = NamedSharding(self.mesh, PartitionSpec())

        def described(x: Any) -> jax.ShapeDtypeStruct:
            if isinstance(x, jax.ShapeDtypeStruct):
                return x
            dtype = jax.dtypes.canonicalize_dtype(
                x.dtype if isinstance(x, jax.Array) else np.asarray(x).dtype
            )
            return jax.ShapeDtypeStruct(np.shape(x), dtype, sharding=everywhere)

        shapes = jax.tree.map(described, arguments)
        signature = (
            program,
            jax.tree.structure(shapes),
            tuple(jax.tree.leaves(shapes)),
            tuple(static.items()),
        )
        if signature not in self._compiling:
            options = (
                _QUICK_COMPILE
                if self._platform == "cpu" and jax.__version_info__ >= (0, 12)
                else None
            )
            with self.active():
                self._compiling[signature] = in_background(
                    program.lower(*shapes, mesh=self.mesh, **static).compile, options
                )
        return self._compiling[signature]

    def prepare(
        self, kernel: chunks.Kernel, blocks: float = math.inf, width: int | None = None
    ) -> Future[Any]:
        """`compile` for the program that `average` runs on any kernel of this shape."""
        width = width or self.width(kernel.cost(), blocks)
        return self.compile(
            chunks.chunk, kernel, ANY_KEY, ANY_SPAN, width=width, room=self._room(kernel, width)
        )

    def _room(self, kernel: chunks.Kernel, width: int) -> int:
        """The most batches in one chunk. A loop over them would make a GPU wait for the host, and its batch is wide."""
        return chunks.capacity(kernel, width) if self._platform == "cpu" else 1

    def average(
        self, name: str, kernel: chunks.Kernel, key: KeyData, blocks: int, least: int = 2
    ) -> Any:
        """`kernel`'s named tuple, with `Moments` over blocks 0 to `blocks`, or over as many as the deadline allows.

        After Ctrl-C, `partial` is the same tuple, or None if there are too few blocks for a standard error.
        """
        if blocks > _MAX_BLOCKS:
            raise limits.TooExpensive(
                f"{blocks:,} blocks of paths are more than the {_MAX_BLOCKS:,} that have keys."
            )
        advance = functools.partial(self._chunks, kernel, key, blocks)
        try:
            _, total = self.stage(
                name,
                (kernel, key, blocks),
                advance,
                Moments.empty(),
                blocks,
                kernel.cost(),
                least,
                blocks=blocks,
            )
        except Interrupted as interrupt:
            so_far = interrupt.partial
            raise Interrupted(
                chunks.named(kernel, so_far.of) if so_far.blocks > 1 else None
            ) from None
        return chunks.named(kernel, total.of)

    def _chunks(
        self,
        kernel: chunks.Kernel,
        key: KeyData,
        blocks: int,
        done: int,
        total: Moments,
        width: int,
    ) -> Generator[tuple[int, Moments], None, None]:
        cost, row = kernel.cost(), width * self.mesh.size
        workers, room = (
            int(max(min(self._workers, self.memory / (cost.memory * width)), 1)),
            self._room(kernel, width),
        )
        size = row * max(
            min(int(self.call_work / (cost.work * width)), room, -(-blocks // (row * workers))), 1
        )
        program, placed = self.prepare(kernel, width=width).result(), self.place((kernel, key))
        spans = (
            np.array([first, min(first + size, blocks)], np.int32)
            for first in range(done, blocks, size)
        )

        def run(span: np.ndarray) -> np.ndarray:
            return np.asarray(program(*placed, self.place(span)))

        with contextlib.closing(self.pipeline(run, spans, workers)) as results:
            for span, sums in results:
                if not faults.all_finite(sums):
                    static = {"mesh": self.mesh, "width": width, "room": room}
                    with self.active():
                        faults.explain(
                            kernel, functools.partial(chunks.chunk, key=key, span=span, **static)
                        )
                total = total.merge(chunks.moments(sums))
                yield int(span[1]), total
