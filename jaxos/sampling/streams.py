"""Keys and random bits, addressed by block, stream and date, so that no number depends on how work is cut up.

Inside the library a key is its two `uint32` words, shaped `[2, *batch]`. The hash is Threefry-2x32, as in
`jax.random`. It is spelled out because JAX runs its rounds as a loop on CPUs, where the unrolled form fuses with
its consumer and is several times faster.
"""

import functools
import zlib
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos import checks
from jaxos.aliases import KeyData

STREAMS = 64
PATHS, SHIFTS, DECISIONS, BANKS = range(
    4
)  # The streams of one block. Level k of the expansion has BANKS + k.
LOTS, CHAIN, CHECK = range(
    STREAMS - 3, STREAMS
)  # A path's lifetime or steering; the samples of fitted levels.
MAX_DATES = 2**32 // STREAMS - 1

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _threefry(key: KeyData, high: Any, low: Any) -> tuple[Any, Any]:
    schedule = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    x, y = high + schedule[0], low + schedule[1]
    for group in range(1, 6):
        for turn in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            x = x + y
            y = ((y << np.uint32(turn)) | (y >> np.uint32(32 - turn))) ^ x
        x, y = x + schedule[group % 3], y + schedule[(group + 1) % 3] + np.uint32(group)
    return x, y


_traced_threefry = jax.jit(_threefry)


def block_keys(key: KeyData, index: Array) -> KeyData:
    """The keys `[2, blocks]` of the blocks with the given global indices.

    Threefry gives independent streams for consecutive keys, and `key` is itself a hash, so adding is enough.
    """
    return key[:, None] + np.array([[0], [1]], np.uint32) * index.astype(jnp.uint32)[None]


def children(key: KeyData, count: int) -> Array:
    """`count` unrelated keys `[2, count]`, which may be split again."""
    return jnp.stack(
        _traced_threefry(key[:, None], np.uint32(1), jnp.arange(count, dtype=jnp.uint32))
    )


def derive(key: KeyData, purpose: str) -> KeyData:
    """The child of `key` kept for `purpose`: a fit and a bound that are given one key still share no path."""
    index = np.uint32(zlib.crc32(purpose.encode()))
    if isinstance(key, np.ndarray):
        return np.concatenate(_threefry(key[:, None], np.uint32(0), index))
    return jnp.stack(_traced_threefry(key, np.uint32(0), index))


def bits(keys: KeyData, stream: int, t: Any, count: int, lanes: int) -> Array:
    """Independent words `[count, blocks, lanes]` for date `t` of one stream, from `keys` shaped `[2, blocks]`."""
    high = jnp.asarray(t).astype(jnp.uint32) * STREAMS + stream
    low = jnp.arange(count * lanes, dtype=jnp.uint32).reshape(count, 1, lanes)
    x, y = _traced_threefry(keys[:, None, :, None], high, low)
    return x ^ y


def key_data(key: Any) -> KeyData:
    """The words of a user's key, typed or legacy."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    if dtype == np.uint32 and shape in ((1,), (2,), (4,)):
        data = key
    elif dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        data = jax.random.key_data(key)
    else:
        raise TypeError(
            f"The first argument must be one random key, such as jax.random.key(0), but got {checks.describe(key)}."
        )
    if not checks.is_traced(data):
        data = np.asarray(data)
    if data.shape == (2,):
        return data
    # Other generators have other numbers of words, and some are not safe under vmap: hash them to a Threefry key.
    xp = np if isinstance(data, np.ndarray) else jnp
    data = xp.pad(data.reshape(-1).astype(np.uint32), (0, max(4 - data.size, data.size % 2)))
    folded = data[:2]
    for i in range(2, len(data), 2):
        folded = xp.concatenate(_threefry(folded[:, None], data[i : i + 1], data[i + 1 : i + 2]))
    return folded


def typed(key: KeyData) -> Array:
    """`[2, *batch]` words as `[*batch]` keys for `jax.random`."""
    return jax.random.wrap_key_data(jnp.moveaxis(key, 0, -1), impl="threefry2x32")


def key_first(call: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Name a forgotten key as the mistake, where Python would report the last argument as missing."""

    @functools.wraps(call)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if args:
            key_data(args[0])
        return call(*args, **kwargs)

    return wrapped
