"""The traced side of batching: one chunk of blocks, spread over the devices and reduced to a few sums."""

import functools
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxos.aliases import KeyData
from jaxos.limits import Cost
from jaxos.sampling import streams
from jaxos.sampling.estimate import Moments

AXIS = "devices"
Sampler = Callable[[KeyData], Any]


class Kernel(Protocol):
    """A pytree that maps the keys of independent blocks, `[2, blocks]`, to a named tuple of their statistics."""

    @property
    def layout(self) -> Any:
        """That named tuple for one block. Each leaf is `SCALAR`, or an array of the statistic's shape."""

    def sampler(self) -> Sampler:
        """The map itself, whose leaves end in the axis of blocks. What this call computes is computed only once."""

    def cost(self) -> Cost: ...


def _rows(kernel: Kernel, statistics: Any) -> Array:
    """The statistics of a batch as one array `[rows, blocks]`."""
    parts = jax.tree.map(
        lambda like, x: x.reshape(like.size, x.shape[-1]), kernel.layout, statistics
    )
    return jnp.concatenate(jax.tree.leaves(parts))


def row_count(kernel: Kernel) -> int:
    return sum(like.size for like in jax.tree.leaves(kernel.layout))


def named(kernel: Kernel, take: Callable[[np.ndarray], Any]) -> Any:
    """The kernel's named tuple, with each leaf made by `take` from the indices of its rows."""
    likes, structure = jax.tree.flatten(kernel.layout)
    ends = np.cumsum([like.size for like in likes])
    rows = [
        np.arange(end - like.size, end).reshape(like.shape)
        for like, end in zip(likes, ends, strict=True)
    ]
    return jax.tree.unflatten(structure, map(take, rows))


def path_means(statistics: Any) -> Any:
    """Statistics of each path, `[..., blocks, paths]`, as those of each block."""
    return jax.tree.map(lambda x: x.mean(axis=-1), statistics)


def on_every_device(
    function: Callable[..., Any], mesh: Mesh, inputs: Any = None, outputs: Any = None
) -> Any:
    """`function` run by each device of `mesh`. Arguments and results are replicated unless specs say otherwise."""
    if mesh.size == 1:  # Under a mesh, JAX would trace anew all that it has seen outside one.
        return function
    whole = PartitionSpec()
    in_specs, out_specs = whole if inputs is None else inputs, whole if outputs is None else outputs
    return jax.shard_map(
        function, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False
    )


def device_index(devices: int) -> Any:
    return lax.axis_index(AXIS) if devices > 1 else 0


def from_all(tree: Any, devices: int) -> Any:
    """Each device's `tree`, joined along the first axis."""
    return lax.all_gather(tree, AXIS, tiled=True) if devices > 1 else tree


def capacity(kernel: Kernel, width: int) -> int:
    """The most batches that one device takes in one chunk."""
    return min(max(min(2**15, 2**20 // row_count(kernel)) // width, 4), 512)


@functools.partial(jax.jit, static_argnames=("mesh", "width", "room"))
def chunk(kernel: Kernel, key: KeyData, span: Array, *, mesh: Mesh, width: int, room: int) -> Array:
    """Sums over the blocks `span[0]` to `span[1]`, shaped `[devices, 7, rows]`, taking `width` blocks at a time.

    Each device has `room` for that many batches. The span is traced, so a growing sample compiles nothing.
    """

    def share(kernel: Kernel, key: KeyData, span: Array) -> Array:
        each = -((span[0] - span[1]) // mesh.size)
        first = span[0] + each * device_index(mesh.size)
        count = jnp.clip(span[1] - first, 0, each)
        sample = kernel.sampler()

        def batch(i: Array, samples: Array) -> Array:
            rows = _rows(
                kernel, sample(streams.block_keys(key, first + i * width + jnp.arange(width)))
            )
            assert rows.shape == (
                row_count(kernel),
                width,
            )  # A smaller update would leave zeros in the sample.
            return lax.dynamic_update_slice_in_dim(samples, rows, i * width, axis=1)

        batches = 1 if room == 1 else -(-count // width)
        samples = lax.fori_loop(0, batches, batch, jnp.zeros((row_count(kernel), room * width)))
        # Centred on a sample and scaled to at most 1, the powers neither cancel nor overflow in float32.
        centre = samples[:, 0]
        deviations = jnp.where(
            jnp.arange(samples.shape[1])[None] < count, samples - centre[:, None], 0
        )
        scale = jnp.abs(deviations).max(axis=1)
        unit = deviations / jnp.where(scale > 0, scale, 1)[:, None]
        sums = jnp.stack([unit**power for power in (1, 2, 3, 4)]).sum(axis=2)
        return from_all(
            jnp.concatenate([jnp.stack([jnp.full_like(scale, count), centre, scale]), sums])[None],
            mesh.size,
        )

    return on_every_device(share, mesh)(kernel, key, span)


def moments(sums: np.ndarray) -> Moments:
    """The result of `chunk`, merged in float64."""
    total = Moments.empty()
    for count, centre, scale, *powers in sums.astype(np.float64):
        if count[0]:
            total = total.merge(
                Moments.from_sums(int(count[0]), centre, powers * scale ** np.arange(1, 5)[:, None])
            )
    return total


def mean_over_blocks(kernel: Kernel, key: KeyData, blocks: int, width: int) -> Any:
    """The mean statistics of the same blocks as `chunk` takes, as a pure and differentiable function."""
    batches = -(-blocks // width)
    indices = jnp.arange(batches * width).reshape(batches, width)
    sample = kernel.sampler()

    @jax.checkpoint  # Reverse mode keeps one batch in memory, not all of them.
    def total(index: Array) -> Array:
        return jnp.where(
            index[None] < blocks, _rows(kernel, sample(streams.block_keys(key, index))), 0
        ).sum(axis=1)

    means = lax.map(total, indices).sum(axis=0) / blocks
    return named(kernel, lambda rows: means[rows])
