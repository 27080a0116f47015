"""The traced side of batching: one chunk of blocks, spread over devices and reduced to sums."""

import functools
from collections.abc import Callable
from typing import Protocol, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float, Int, PyTree

from jaxos.aliases import KeyData, Statistic
from jaxos.limits import Cost, ceil_div
from jaxos.sampling import streams
from jaxos.sampling.estimate import Moments

AXIS = "devices"
"""The name of the mesh's one axis."""

# A device keeps the statistics of every block until its chunk ends. These limit that table,
# which is cleared and summed whole however few of its blocks are used.
_MOST_BLOCKS_KEPT = 2**15
_MOST_NUMBERS_KEPT = 2**18
_LEAST_ROOM = 4
_MOST_ROOM = 512

# The fourth power gives a standard error its degrees of freedom.
_POWERS = (1, 2, 3, 4)

Arrays = TypeVar("Arrays")
Statistics = TypeVar("Statistics")
Statistics_co = TypeVar("Statistics_co", covariant=True)

Sampler: TypeAlias = Callable[[KeyData], Statistics]
"""Maps the keys of a batch, `[2, blocks]`, to statistics whose last axis is the blocks."""


class Kernel(Protocol[Statistics_co]):
    """What the runner averages: a pytree that turns the keys of blocks into their statistics.

    The statistics are a named tuple, or another pytree, of `Statistic` fields.
    """

    @property
    def layout(self) -> Statistics_co:
        """The statistics of one block, as zeros: `SCALAR`, or an array of a statistic's shape."""

    def sampler(self) -> Sampler[Statistics_co]:
        """The map itself. This call is outside the loop over batches, so its work is done once."""

    def cost(self) -> Cost:
        """What one block takes."""


def path_means(statistics: Statistics) -> Statistics:
    """Statistics of each path, `[..., blocks, paths]`, as those of each block."""
    return jax.tree.map(lambda statistic: statistic.mean(axis=-1), statistics)


def row_count(kernel: Kernel[object]) -> int:
    """The numbers in the statistics of one block. Each is a row of the table of a chunk."""
    return sum(zeros.size for zeros in jax.tree.leaves(kernel.layout))


def _rows(kernel: Kernel[Statistics], statistics: Statistics) -> Float[Array, "rows blocks"]:
    """The statistics of a batch as one table."""

    def flatten(zeros: np.ndarray, statistic: Array) -> Array:
        return statistic.reshape(zeros.size, statistic.shape[-1])

    return jnp.concatenate(jax.tree.leaves(jax.tree.map(flatten, kernel.layout, statistics)))


def named(kernel: Kernel[Statistics], take: Callable[[np.ndarray], Statistic]) -> Statistics:
    """The inverse of `_rows`: each statistic is what `take` makes of the indices of its rows."""
    layouts, structure = jax.tree.flatten(kernel.layout)
    statistics = []
    first = 0
    for zeros in layouts:
        rows = np.arange(first, first + zeros.size).reshape(zeros.shape)
        statistics.append(take(rows))
        first += zeros.size
    return jax.tree.unflatten(structure, statistics)


def on_every_device(
    function: Callable[..., Arrays],
    mesh: Mesh,
    inputs: PyTree[PartitionSpec] | None = None,
    outputs: PyTree[PartitionSpec] | None = None,
) -> Callable[..., Arrays]:
    """`function` run by each device. Arguments and results are replicated unless specs say not."""
    if mesh.size == 1:
        # Under a mesh, JAX would trace anew all that it has seen outside one.
        return function
    return jax.shard_map(
        function,
        mesh=mesh,
        in_specs=PartitionSpec() if inputs is None else inputs,
        out_specs=PartitionSpec() if outputs is None else outputs,
        check_vma=False,
    )


def device_index(devices: int) -> Int[Array, ""] | int:
    """Inside `on_every_device`: which of the `devices` this is."""
    return lax.axis_index(AXIS) if devices > 1 else 0


def from_all(tree: Arrays, devices: int) -> Arrays:
    """Inside `on_every_device`: each device's `tree`, joined along the first axis."""
    return lax.all_gather(tree, AXIS, tiled=True) if devices > 1 else tree


def capacity(kernel: Kernel[object], width: int) -> int:
    """The most batches of `width` blocks whose statistics one device keeps."""
    blocks = min(_MOST_BLOCKS_KEPT, _MOST_NUMBERS_KEPT // row_count(kernel))
    return min(max(blocks // width, _LEAST_ROOM), _MOST_ROOM)


@functools.partial(jax.jit, static_argnames=("mesh", "width", "room"))
def chunk(
    kernel: Kernel[object],
    key: KeyData,
    span: Int[Array, " 2"],
    *,
    mesh: Mesh,
    width: int,
    room: int,
) -> Float[Array, "devices 7 rows"]:
    """Each device's `_power_sums` over its share of the blocks from `span[0]` up to `span[1]`.

    A device takes `width` blocks at a time, and has `room` for that many batches. The span is
    traced, so a growing sample compiles nothing.
    """

    def share(kernel: Kernel[object], key: KeyData, span: Array) -> Array:
        start, end = span
        per_device = _traced_ceil_div(end - start, mesh.size)
        first = start + per_device * device_index(mesh.size)
        count = jnp.clip(end - first, 0, per_device)
        table = _sample_blocks(kernel, key, first, count, width, room)
        return from_all(_power_sums(table, count)[None], mesh.size)

    return on_every_device(share, mesh)(kernel, key, span)


def _traced_ceil_div(count: Int[Array, ""], size: int) -> Int[Array, ""]:
    return cast(Array, ceil_div(cast(int, count), size))


def _sample_blocks(
    kernel: Kernel[object],
    key: KeyData,
    first: Int[Array, ""],
    count: Int[Array, ""],
    width: int,
    room: int,
) -> Float[Array, "rows room*width"]:
    """The statistics of `count` blocks from the `first` on. Later columns are to be ignored."""
    sample = kernel.sampler()
    row_total = row_count(kernel)

    def add_batch(batch: Array, table: Array) -> Array:
        keys = streams.block_keys(key, first + batch * width + jnp.arange(width))
        rows = _rows(kernel, sample(keys))
        assert rows.shape == (row_total, width), "A smaller update would leave zeros in the sample."
        return lax.dynamic_update_slice_in_dim(table, rows, batch * width, axis=1)

    # A count that is known while tracing lets XLA drop the loop.
    batches = 1 if room == 1 else _traced_ceil_div(count, width)
    return lax.fori_loop(0, batches, add_batch, jnp.zeros((row_total, room * width)))


def _power_sums(
    table: Float[Array, "rows blocks"], count: Int[Array, ""]
) -> Float[Array, "7 rows"]:
    """For each row's first `count` numbers: the count, a centre, a scale and four sums.

    The sums are of the powers of `(number - centre) / scale`. Centred on one of the numbers and
    scaled to at most 1, they neither cancel nor overflow in float32.
    """
    centre = table[:, 0]
    is_sampled = jnp.arange(table.shape[1])[None] < count
    deviations = jnp.where(is_sampled, table - centre[:, None], 0)
    scale = jnp.abs(deviations).max(axis=1)
    scaled = deviations / jnp.where(scale > 0, scale, 1)[:, None]
    sums = [(scaled**power).sum(axis=1) for power in _POWERS]
    return jnp.stack([jnp.full_like(scale, count), centre, scale, *sums])


def moments(sums: Float[np.ndarray, "devices 7 rows"]) -> Moments:
    """The result of `chunk`, merged over the devices in float64."""
    total = Moments.empty()
    for counts, centre, scale, *scaled_sums in sums.astype(np.float64):
        count = int(counts[0])
        if count > 0:
            power_sums = scaled_sums * scale ** np.array(_POWERS)[:, None]
            total = total.merge(Moments.from_sums(count, centre, power_sums))
    return total


def mean_over_blocks(
    kernel: Kernel[Statistics], key: KeyData, blocks: int, width: int
) -> Statistics:
    """The mean statistics of the blocks that `chunk` takes, as a pure, differentiable function."""
    batches = ceil_div(blocks, width)
    indices = jnp.arange(batches * width).reshape(batches, width)
    sample = kernel.sampler()

    @jax.checkpoint  # Reverse mode then keeps one batch in memory, and not all of them.
    def batch_sum(index: Int[Array, " width"]) -> Float[Array, " rows"]:
        is_wanted = index[None] < blocks
        rows = _rows(kernel, sample(streams.block_keys(key, index)))
        return jnp.where(is_wanted, rows, 0).sum(axis=1)

    means = lax.map(batch_sum, indices).sum(axis=0) / blocks
    return named(kernel, lambda rows: means[rows])
