"""The types that signatures throughout the library share.

Shapes are written with jaxtyping. An array of paths is `[*one_path, *batch]`: the batch axes come
last, and are usually `[blocks, paths]`.
"""

from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Int, UInt32

Tree: TypeAlias = Any
"""A pytree of the user's own: a state, a draw of noise, `params` or a rule's memory."""

Key: TypeAlias = jax.Array | np.ndarray
"""One `jax.random` key as a user gives it, typed or legacy."""

AnyArray: TypeAlias = jax.Array | np.ndarray
"""NumPy on the host, and JAX once traced. Kernels and fits hold their numbers as this."""

KeyData: TypeAlias = UInt32[AnyArray, "2 ..."]
"""A key as the library holds it: the two words of a Threefry key."""

Date: TypeAlias = Int[Array, ""]
"""A traced date, from 0 to `steps`."""

Batch: TypeAlias = tuple[int, ...]
"""The sizes of the batch axes."""

Statistic: TypeAlias = Any
"""A field of a kernel's named tuple. It passes through three forms: zeros that give its shape, in
`layout`; an array with a value for each block, on the device; and `Moments`, on the host."""

SCALAR = np.zeros(())
"""The layout of a statistic that is one number."""
