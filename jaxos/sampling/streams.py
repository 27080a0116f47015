"""Keys and random bits, addressed by block, stream and date.

So no number depends on how the work is cut up.

Inside the library a key is its two `uint32` words, shaped `[2, *batch]`. The hash is Threefry-2x32,
as in `jax.random`. It is spelled out because JAX runs its rounds as a loop on CPUs, where the
unrolled form fuses with its consumer and is several times faster.
"""

import functools
import zlib
from collections.abc import Callable
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Int, UInt32

from jaxos import calls, checks
from jaxos.aliases import AnyArray, Key, KeyData

STREAMS = 64
"""How many independent streams a block has at each date."""

PATHS = 0
"""The noise of the paths."""

SHIFTS = 1
"""The random shifts of the inner samples."""

DECISIONS = 2
"""The draws of a randomised rule."""

BANKS = 3
"""Level `k` of the expansion has the stream `BANKS + k`."""

ROUNDING = STREAMS - 4
"""Which of two nodes a level between them goes to."""

LOTS = STREAMS - 3
"""A path's lifetime, or its multiple of the drift shift."""

CHAIN = STREAMS - 2
"""The inner samples of fitted levels."""

CHECK = STREAMS - 1
"""Other inner samples of fitted levels, independent of `CHAIN`."""

MAX_DATES = 2**32 // STREAMS - 1
"""The date and the stream share one word of the counter."""

# The constants of Threefry-2x32 with 20 rounds, which come in 5 groups of 4.
_KEY_PARITY = 0x1BD11BDA
_ODD_GROUP_ROTATIONS = (13, 15, 26, 6)
_EVEN_GROUP_ROTATIONS = (17, 29, 16, 24)

_LEGACY_KEY_SHAPES = ((1,), (2,), (4,))

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class _WordOperations(NamedTuple):
    """What the hash does to words. `lax`'s functions are quicker to trace than operators are."""

    add: Callable[..., AnyArray]
    xor: Callable[..., AnyArray]
    bit_or: Callable[..., AnyArray]
    left: Callable[..., AnyArray]
    right: Callable[..., AnyArray]


_IN_NUMPY = _WordOperations(np.add, np.bitwise_xor, np.bitwise_or, np.left_shift, np.right_shift)
_IN_JAX = _WordOperations(
    lax.add, lax.bitwise_xor, lax.bitwise_or, lax.shift_left, lax.shift_right_logical
)


def _threefry(key: KeyData, high: ArrayLike, low: ArrayLike) -> tuple[AnyArray, AnyArray]:
    """The two words that `key` gives for the counter `(high, low)`, in NumPy or in JAX."""
    add, xor, bit_or, left, right = _IN_NUMPY if isinstance(key, np.ndarray) else _IN_JAX
    schedule = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(_KEY_PARITY))
    x = high + schedule[0]
    y = low + schedule[1]
    for group in range(1, 6):
        rotations = _ODD_GROUP_ROTATIONS if group % 2 == 1 else _EVEN_GROUP_ROTATIONS
        for rotation in rotations:
            x = add(x, y)
            rotated = bit_or(left(y, np.uint32(rotation)), right(y, np.uint32(32 - rotation)))
            y = xor(rotated, x)
        x = add(x, schedule[group % 3])
        y = add(add(y, schedule[(group + 1) % 3]), np.uint32(group))
    return x, y


# Under `jit` its hundred operations are traced once for each shape, and not at every use.
_traced_threefry = jax.jit(_threefry)


def block_keys(key: KeyData, index: Int[Array, " blocks"]) -> UInt32[Array, "2 blocks"]:
    """The keys of the blocks with the given global indices.

    Threefry gives independent streams for consecutive keys, and `key` is itself a hash, so it is
    enough to add the index to its second word.
    """
    second_word = np.array([[0], [1]], np.uint32)
    added = second_word * index.astype(jnp.uint32)[None]
    return jnp.asarray(key[:, None] + added)


def children(key: KeyData, count: int) -> UInt32[Array, "2 count"]:
    """`count` unrelated keys, which may be split again."""
    words = _traced_threefry(key[:, None], np.uint32(1), jnp.arange(count, dtype=jnp.uint32))
    return jnp.stack(words)


def pair(keys: KeyData, high: ArrayLike, low: ArrayLike) -> KeyData:
    """The two words that each of `keys` gives for the counter `(high, low)`."""
    return lax.optimization_barrier(jnp.stack(_traced_threefry(keys, high, low)))


def derive(key: KeyData, purpose: str) -> KeyData:
    """The child of `key` that is kept for `purpose`.

    So a fit and a bound that are given one key still share no path.
    """
    index = np.uint32(zlib.crc32(purpose.encode()))
    if isinstance(key, np.ndarray):
        return np.concatenate(_threefry(key[:, None], np.uint32(0), index))
    return jnp.stack(_traced_threefry(key, np.uint32(0), index))


def bits(
    keys: UInt32[AnyArray, "2 blocks"], stream: int, t: ArrayLike, count: int, lanes: int
) -> UInt32[Array, "count blocks lanes"]:
    """Independent words for date `t` of one stream: `count` for each of a block's `lanes`."""
    high = jnp.asarray(t).astype(jnp.uint32) * STREAMS + stream
    low = jnp.arange(count * lanes, dtype=jnp.uint32).reshape(count, 1, lanes)
    x, y = _traced_threefry(keys[:, None, :, None], high, low)
    return x ^ y


def _words_of(key: Key) -> AnyArray:
    dtype = getattr(key, "dtype", None)
    shape = getattr(key, "shape", ())
    if dtype == np.uint32 and shape in _LEGACY_KEY_SHAPES:
        return key
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return jax.random.key_data(key)
    raise TypeError(
        "The first argument must be one random key, such as jax.random.key(0), "
        f"but got {checks.describe(key)}."
    )


def _hashed_to_threefry(words: AnyArray) -> KeyData:
    """A Threefry key from that of another generator. Some of those are not safe under `vmap`."""
    xp = np if isinstance(words, np.ndarray) else jnp
    # It takes whole pairs of words, and at least two pairs.
    padding = max(4 - words.size, words.size % 2)
    words = xp.pad(words.reshape(-1).astype(np.uint32), (0, padding))
    key = words[:2]
    for i in range(2, len(words), 2):
        key = xp.concatenate(_threefry(key[:, None], words[i : i + 1], words[i + 1 : i + 2]))
    return key


def key_data(key: Key) -> KeyData:
    """The words of a user's key, typed or legacy. They are NumPy's unless the key is traced."""
    words = _words_of(key)
    if not checks.is_traced(words):
        words = np.asarray(words)
    return words if words.shape == (2,) else _hashed_to_threefry(words)


def typed(key: KeyData) -> Array:
    """`[2, *batch]` words as `[*batch]` keys for `jax.random`."""
    return jax.random.wrap_key_data(jnp.moveaxis(key, 0, -1), impl="threefry2x32")


def key_first(call: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Marks a public call whose first argument is a key.

    It names a forgotten key as the mistake. Python would report the last argument as missing.
    """

    @calls.public
    @functools.wraps(call)
    def wrapped(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if args:
            key_data(args[0])  # type: ignore[arg-type]
        return call(*args, **kwargs)

    return wrapped
