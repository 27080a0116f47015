"""The loop on the host. It runs the stages of one call, chunk by chunk, within its limits.

block   Paths that share their inner samples. Its number decides its random numbers.
batch   The blocks that one device runs side by side. Their count is the `width`.
chunk   The batches of one call from the host. A device has `room` for that many of them.
span    The number of a chunk's first block, and that of the block after its last.
stage   One loop over chunks, with its own progress bar and its own entry in a checkpoint.
"""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Generator, Hashable, Iterable
from concurrent import futures
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jax.stages import Wrapped

from jaxos import checks, limits
from jaxos.aliases import KeyData, Tree
from jaxos.batching import chunks, threads
from jaxos.batching.checkpoint import Checkpoint
from jaxos.batching.chunks import Kernel
from jaxos.batching.compiling import ANY_KEY, ANY_SPAN, ONE_ARRAY, Compiler, Compiling
from jaxos.batching.devices import (
    DeviceGroup,
    Devices,
    batch_width,
    is_out_of_memory,
    sizing,
)
from jaxos.batching.files import FilePath
from jaxos.batching.stage import Stage
from jaxos.limits import Cost, ceil_div
from jaxos.sampling.estimate import Moments
from jaxos.tracing import faults
from jaxos.tracing.checked import CheckedProblem

Job = TypeVar("Job")
Result = TypeVar("Result")
Statistics = TypeVar("Statistics")

Advance: TypeAlias = Callable[[int, Result, int], Generator[tuple[int, Result], None, None]]
"""`advance(done, result, width)` resumes a stage. It yields `(done, result)` after each chunk."""

# Blocks are numbered in int32, and the last batch of a chunk counts on past the last block.
_MAX_BLOCKS = 2**31 - 2**24

# A callback has a large fixed cost. On a Heston put in SciPy, that was most of the time with
# batches that fit in the cache.
_WIDER_FOR_CALLBACKS = 8

_SHORT_LIMIT = 2  # In seconds. A usual chunk can take a tenth of that, and cannot be interrupted.


class Interrupted(KeyboardInterrupt):
    """Ctrl-C. `partial` is what the interrupted function would return so far, or None."""

    def __init__(self, partial: Any) -> None:
        super().__init__()
        self.partial = partial


class Runner:
    """Runs the stages of one call on `devices`, within `memory` bytes on each and `seconds`.

    Attributes:
        platform: What the call's sizes are chosen for. Sizes decide the numbers, so a run that
            resumes on other devices keeps the platform of its checkpoint.
        grain: The size of a piece of work, as a share of the usual. A short limit makes it smaller.
        call_work: The operations that one call from the host should do.
        started: When the call began, by `time.monotonic`.
        timed: Whether there is a limit on the seconds.
        seconds_compiling: Those spent in `compile` and `wait` so far.
        shows_progress: Whether this process prints its progress.
    """

    def __init__(
        self,
        devices: Devices = None,
        memory: float | None = None,
        progress: bool = False,
        seconds: float | None = None,
        checkpoint: FilePath | None = None,
    ) -> None:
        if checks.is_under_jit():
            raise TypeError(
                "This call loops on the host, so it cannot run under jit, even on constants. "
                "Make it outside, or use jaxos.optimum, jaxos.value or jaxos.terms there."
            )
        self.started = time.monotonic()
        self._seconds = math.inf if seconds is None else checks.limit("seconds", seconds)
        self.timed = self._seconds < math.inf
        self.seconds_compiling = 0.0
        self._kept_back = 0.0
        self.shows_progress = checks.flag("progress", progress) and jax.process_index() == 0

        self._devices = DeviceGroup(devices)
        self._compiler = Compiler(self._devices)
        self.mesh = self._devices.mesh
        self.grain = min(self._seconds / _SHORT_LIMIT, 1)
        self.call_work = self.grain * sizing(self._devices.platform).call_work
        self.platform = self._devices.platform

        self.checkpoint = None
        if checkpoint is not None:
            self.checkpoint = Checkpoint(checkpoint, together=self._devices.spans_processes)
            self.platform = self.checkpoint.platform or self.platform

        if memory is None:
            memory = self._devices.default_memory()
        self.memory = checks.limit("memory", memory)
        self._times_out_of_memory = 0

    def average(
        self, name: str, kernel: Kernel[Statistics], key: KeyData, blocks: int, least: int = 2
    ) -> Statistics:
        """`kernel`'s statistics over blocks 0 to `blocks`, each as `Moments`.

        If time runs out they are over fewer blocks, but no fewer than `least`. After Ctrl-C,
        `partial` is the same, or None if there are too few blocks for a standard error.
        """
        if blocks > _MAX_BLOCKS:
            raise limits.TooExpensive(
                f"{blocks:,} blocks of paths are more than the {_MAX_BLOCKS:,} that have keys."
            )
        try:
            _, moments = self.stage(
                name,
                inputs=(kernel, key, blocks),
                advance=functools.partial(self._chunks, kernel, key, blocks),
                result=Moments.empty(),
                total=blocks,
                cost=self._batch_cost(kernel),
                least=least,
                blocks=blocks,
            )
        except Interrupted as interrupt:
            so_far: Moments = interrupt.partial
            partial = chunks.named(kernel, so_far.of) if so_far.blocks > 1 else None
            raise Interrupted(partial) from None
        return chunks.named(kernel, moments.of)

    def stage(
        self,
        name: str,
        inputs: object,
        advance: Advance[Result],
        result: Result,
        total: int,
        cost: Cost,
        least: int = 0,
        blocks: float = math.inf,
    ) -> tuple[int, Result]:
        """Do `total` units of work, and return the number done with their result.

        Args:
            name: What the progress bar shows.
            inputs: A pytree of all that the result depends on. It names the checkpoint's entry.
            advance: Does the work. If memory runs out, it is called again with half the width.
            result: The result of no work.
            least: The units that are done even if time runs out.
            cost, blocks: The arguments of `width`.
        """
        stage = Stage(
            name,
            inputs,
            result,
            total,
            checkpoint=self.checkpoint,
            show_progress=self.shows_progress,
        )

        def out_of_time() -> bool:
            return stage.done >= least and self.seconds_left() <= 0

        try:
            # One turn does all the work, unless memory runs out. The next then has half the width.
            while stage.done < total and not out_of_time():
                width = self.width(cost, blocks)
                with (
                    self._narrowing_if_out_of_memory(name, width),
                    contextlib.closing(advance(stage.done, stage.result, width)) as steps,
                ):
                    for done, so_far in steps:
                        stage.reach(done, so_far)
                        if out_of_time():
                            break
        except KeyboardInterrupt:
            raise Interrupted(stage.result) from None
        finally:
            stage.close()
        return stage.done, stage.result

    def width(self, cost: Cost, blocks: float = math.inf) -> int:
        """How many blocks a device runs side by side. `cost` is that of one, of `blocks` in all."""
        limits.check_memory(
            "One block of paths", cost.memory, self.memory, "Use smaller inner sizes"
        )
        memory_per_chunk = self.memory / self._devices.chunks_at_once
        width = batch_width(cost, self._devices.platform, memory_per_chunk, self.grain)
        if not (self._devices.is_cpu or cost.least_work):
            # An accelerator's batch could be far wider than all the blocks together. So it is
            # halved for as long as the half still holds them all, unless its program is to serve
            # runs of many sizes.
            while width * self.mesh.size >= 2 * blocks:
                width //= 2
        return max(width // 2**self._times_out_of_memory, 1)

    def seconds_left(self) -> float:
        """Compiling may take half of the limit. What it takes beyond that is not counted."""
        if not self.timed:
            return math.inf
        uncounted = max(self.seconds_compiling - self._seconds / 2, 0)
        left = self._seconds + uncounted - (time.monotonic() - self.started)
        return self.agreed(left - self._kept_back)

    @contextlib.contextmanager
    def sharing(self, parts: float) -> Generator[None, None, None]:
        """Within it, only one of that many `parts` of the time is left. The rest is kept back."""
        before = self._kept_back
        if self.timed:
            self._kept_back += max(self.seconds_left(), 0) * (1 - 1 / parts)
        try:
            yield
        finally:
            self._kept_back = before

    def agreed(self, value: float) -> float:
        """Process 0's `value`, so that a decision by the clock is the same in every process."""
        return self._devices.agreed(value)

    def active(self) -> contextlib.AbstractContextManager[object]:
        """A context in which a mesh that the user's script has set gives way to ours."""
        return self._devices.active()

    def place(self, tree: Result) -> Result:
        """A copy of `tree` on every device."""
        return self._devices.place(tree)

    def compile(
        self, program: Wrapped, *arguments: object, returns: Tree = ONE_ARRAY, **static: Hashable
    ) -> Compiling:
        """Start to compile a jitted `program` for the shapes of `arguments`, in the background.

        If the first of them is `reusable`, `returns` must have the structure of the result.
        """
        started = time.monotonic()
        compiling = self._compiler.start(program, arguments, static, returns)
        self.seconds_compiling += time.monotonic() - started
        return compiling

    def wait(self, programs: Iterable[Compiling]) -> None:
        """An error is left for the run itself, which tries a smaller batch if memory ran out."""
        programs = list(programs)
        started = time.monotonic()
        futures.wait(programs)
        self.seconds_compiling += time.monotonic() - started

    def prepare(
        self, kernel: Kernel[object], blocks: float = math.inf, width: int | None = None
    ) -> Compiling:
        """`compile` for the program that `average` runs on any kernel of this shape."""
        if width is None:
            width = self.width(self._batch_cost(kernel), blocks)
        room = self._room(kernel, width)
        return self.compile(chunks.chunk, kernel, ANY_KEY, ANY_SPAN, width=width, room=room)

    def call(self, compiling: Compiling, *arguments: object) -> Any:
        """Wait for a program from `compile`, and run it on placed `arguments`."""
        with self.active():
            return compiling.result()(*arguments)

    def pipeline(
        self, run: Callable[[Job], Result], jobs: Iterable[Job], most: float = math.inf
    ) -> Generator[tuple[Job, Result], None, None]:
        """Each of `jobs` with its result, in order. Up to `most` run at once, in threads."""
        return threads.pipeline(run, jobs, self.workers(most))

    def workers(self, most: float) -> int:
        """How many threads run chunks at once."""
        return int(max(min(self._devices.chunks_at_once, most), 1))

    def _batch_cost(self, kernel: Kernel[object]) -> Cost:
        """The cost that decides how many of `kernel`'s blocks run side by side."""
        cost = kernel.cost()
        parts = jax.tree.leaves(kernel, is_leaf=lambda part: isinstance(part, CheckedProblem))
        if not any(isinstance(part, CheckedProblem) and part.facts.calls_host for part in parts):
            return cost
        if not self._devices.is_cpu:  # The host would have to work through every idle lane.
            return cost._replace(least_work=0)
        return cost._replace(cache_bytes=cost.cache_bytes / _WIDER_FOR_CALLBACKS)

    def _room(self, kernel: Kernel[object], width: int) -> int:
        """The most batches that a device takes in one chunk."""
        # A loop over batches would make a GPU wait for the host, and its one batch is wide.
        return chunks.capacity(kernel, width) if self._devices.is_cpu else 1

    @contextlib.contextmanager
    def _narrowing_if_out_of_memory(self, name: str, width: int) -> Generator[None, None, None]:
        """Swallow a lack of memory, and halve every later width, so that the caller tries again."""
        try:
            yield
        except (RuntimeError, ValueError) as error:
            if not is_out_of_memory(error):
                raise
            # One process cannot change its program alone.
            if width == 1 or self._devices.spans_processes:
                raise MemoryError(
                    f"The device ran out of memory in '{name}'. Set a lower memory."
                ) from error
            self._times_out_of_memory += 1

    def _chunk_size(self, kernel: Kernel[object], blocks: int, width: int, workers: int) -> int:
        """The blocks in one chunk, over all devices."""
        blocks_per_batch = width * self.mesh.size
        batches_worth_a_call = int(self.call_work / (kernel.cost().work * width))
        batches_per_worker = ceil_div(blocks, blocks_per_batch * workers)
        batches = min(batches_worth_a_call, self._room(kernel, width), batches_per_worker)
        return blocks_per_batch * max(batches, 1)

    def _chunks(
        self,
        kernel: Kernel[object],
        key: KeyData,
        blocks: int,
        done: int,
        moments: Moments,
        width: int,
    ) -> Generator[tuple[int, Moments], None, None]:
        """The `advance` of `average`: it merges blocks `done` to `blocks` into `moments`."""
        batches_in_memory = self.memory / (kernel.cost().memory * width)
        workers = self.workers(most=batches_in_memory)
        size = self._chunk_size(kernel, blocks, width, workers)
        program = self.prepare(kernel, width=width).result()
        placed = self.place((kernel, key))
        spans = ((first, min(first + size, blocks)) for first in range(done, blocks, size))

        def run(span: tuple[int, int]) -> np.ndarray:
            return np.asarray(program(*placed, self.place(np.array(span, np.int32))))

        with contextlib.closing(self.pipeline(run, spans, workers)) as results:
            for (first, end), sums in results:
                if not faults.all_finite(sums):
                    self._explain_fault(kernel, key, np.array([first, end], np.int32), width)
                moments = moments.merge(chunks.moments(sums))
                yield end, moments

    def _explain_fault(
        self, kernel: Kernel[object], key: KeyData, span: np.ndarray, width: int
    ) -> None:
        """Raise the error that names why the chunk over `span` was not finite."""
        room = self._room(kernel, width)
        rerun = functools.partial(
            chunks.chunk, key=key, span=span, mesh=self.mesh, width=width, room=room
        )
        with self.active():
            faults.explain(kernel, rerun)
