"""All that only files of format 1 need.

A saved result of format 1 differs only in its header. A checkpoint of format 1 knows its problem by
the text that JAX 0.7.2 lowered it to, and its options by a digest. So this module can put back what
has changed in either since. Its numbers are those of release 1, and follow no others.
"""

import contextlib
import contextvars
from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, UInt32

_TRACING = contextvars.ContextVar("tracing_for_format_1", default=False)

_SOBOL_DIMENSIONS = 1024
_POINTS_PER_ROUND = 32
_ROUNDS = 256


def upgrade_header(header: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """The header of a saved fit or solution, with the outline that format 2 added."""
    outline = {
        "steps": len(arrays["table"]) - 1,
        "state shapes": header["state"],
        "features": header["network"]["inputs"] - 1,  # The last input is the reward.
        "modes": None,
    }
    return header | {"outline": outline}


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    """A context in which a problem traces to the text that release 1 gave it."""
    token = _TRACING.set(True)
    try:
        yield
    finally:
        _TRACING.reset(token)


def is_tracing() -> bool:
    """If so, functions are called with no snapshot and at JAX's default precision.

    Models then use the `soft_maxima` below.
    """
    return _TRACING.get()


def soft_maxima(x: Float[Array, " assets"]) -> Float[Array, " 5"]:
    """The maximum of `x` and its p-norms for p = 4 to 32, stacked, which is slow to compile."""
    largest = x.max()
    top = jnp.maximum(largest, 0)
    unit = jnp.maximum(jnp.abs(largest), 1e-15)
    power = jnp.square(jnp.maximum(x * (1 / unit), 0))
    norms = [largest]
    for squarings in range(2, 6):
        power = jnp.square(power)
        norm = jnp.maximum(power.sum(), 0.5)
        for _ in range(squarings):
            norm = jnp.sqrt(norm)
        norms.append(top * norm)
    return jnp.stack(norms)


def expand_settings(
    values: object, sizes: object, dimensions: int, rounds: ArrayLike | None
) -> object:
    """The options of a nested `expand`, which held the design of a warm start's inner samples.

    That has `dimensions` random words and so many `rounds`, which are None if there is no design.
    """
    if rounds is None:
        return values, sizes
    return values, _sobol_design(dimensions), np.asarray(rounds, np.int32), sizes


def _sobol_design(dimensions: int) -> tuple[UInt32[np.ndarray, "..."], ...]:
    from scipy.stats import qmc

    engine = qmc.Sobol(min(dimensions, _SOBOL_DIMENSIONS), bits=32, rng=np.random.default_rng(0))
    words = (engine.random(_POINTS_PER_ROUND * _ROUNDS) * 2.0**32).astype(np.uint32)
    columns = np.arange(dimensions) % _SOBOL_DIMENSIONS
    points = words[:_POINTS_PER_ROUND, columns].T
    offsets = (words[::_POINTS_PER_ROUND] ^ words[0])[:, columns]
    return points, offsets
