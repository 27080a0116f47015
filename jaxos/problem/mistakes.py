"""The mistakes that users make in their functions, put in plain words."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxos import checks
from jaxos.aliases import Tree

# Set to trace a problem to the very text that a checkpoint of format 1 knows it by.
FIRST_FORMAT = contextvars.ContextVar("first_format", default=False)


def precise() -> Any:
    """A context in which products keep all their bits, unless the user chose otherwise.

    By default a TPU rounds their operands to bfloat16, and a GPU to TF32. The interval would be for another problem.
    """
    chosen = jax.config.jax_default_matmul_precision
    return (
        contextlib.nullcontext()
        if chosen or FIRST_FORMAT.get()
        else jax.default_matmul_precision("highest")
    )


@contextlib.contextmanager
def blame(name: str) -> Iterator[None]:
    """The context of every call of the user's function `name`. It says how to rewrite one that JAX cannot trace."""
    traced = "The state, the noise, t and params are traced"
    try:
        with precise():
            yield
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} uses a Python `if`, `and`, `or`, `max` or `min` on a traced value. {traced}: "
            "write jnp.where(condition, a, b), &, |, jnp.maximum or jnp.minimum."
        ) from error
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} calls NumPy on a traced value. {traced}: use jax.numpy (jnp.exp for np.exp), "
            "and index a table as jnp.asarray(table)[t]."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"{name} needs a traced value as a Python number, as math.exp, float, range and a list index do. "
            f"{traced}: use jax.numpy (jnp.exp for math.exp), and index a table as jnp.asarray(table)[t]."
        ) from error
    except Exception as error:
        error.add_note(f"This was raised in the {name} function.")
        raise


def real_array(name: str, value: Any) -> Array:
    """`value` as a float, int or bool array."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or not (
        jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.kind in "iub"
    ):
        raise TypeError(f"{name} must give real numbers, but gave {checks.describe(value)}.")
    return array


def check_like(name: str, state: Tree, like: Tree) -> None:
    """`state` has the structure and shapes of `like`."""
    structure: Any = jax.tree.structure(like)
    if structure != jax.tree.structure(state):
        raise ValueError(
            f"{name} must keep the structure of the state from init, {structure}, but gave {jax.tree.structure(state)}."
        )
    for (path, expected), leaf in zip(
        jax.tree.leaves_with_path(like), jax.tree.leaves(state), strict=True
    ):
        if leaf.shape != expected.shape:
            raise ValueError(
                f"{name} must keep the shape of state{jax.tree_util.keystr(path)} from init, {expected.shape}, but "
                f"gave shape {leaf.shape}. It is for one path; keep a history in an array of fixed size."
            )
