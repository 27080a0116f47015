"""The mistakes that users make in their functions, put in plain words."""

import contextlib
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax import Array

from jaxos import checks, format1
from jaxos.aliases import Tree
from jaxos.problem import snapshots

_WHAT_IS_TRACED = "The state, the noise, t and params are traced"


def precise() -> contextlib.AbstractContextManager[object]:
    """A context in which matrix products keep all their bits, unless the user chose otherwise.

    By default a TPU rounds their operands to bfloat16, and a GPU to TF32. The interval would then
    be for another problem.
    """
    if jax.config.jax_default_matmul_precision or format1.is_tracing():
        return contextlib.nullcontext()
    return jax.default_matmul_precision("highest")


@contextlib.contextmanager
def blame(name: str) -> Iterator[None]:
    """The context of every call of the user's function `name`.

    An error says which function raised it, and how to rewrite one that JAX cannot trace.
    """
    try:
        with precise():
            yield
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} uses a Python `if`, `and`, `or`, `max` or `min` on a traced value. "
            f"{_WHAT_IS_TRACED}: write jnp.where(condition, a, b), &, |, jnp.maximum or "
            "jnp.minimum."
        ) from error
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} calls NumPy on a traced value. {_WHAT_IS_TRACED}: use jax.numpy (jnp.exp for "
            "np.exp), and index a table as jnp.asarray(table)[t]."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"{name} needs a traced value as a Python number, as math.exp, float, range and a list "
            f"index do. {_WHAT_IS_TRACED}: use jax.numpy (jnp.exp for math.exp), and index a table "
            "as jnp.asarray(table)[t]."
        ) from error
    except Exception as error:
        error.add_note(f"This was raised in the {name} function.")
        raise


def call_user(name: str, function: Callable[..., Tree], *arguments: Tree) -> Tree:
    """The one way to trace the user's function `name`. Its arguments are pytrees of arrays."""
    with blame(name):
        if format1.is_tracing():
            return function(*arguments)
        return snapshots.call(function, *arguments)


def _is_real(array: Array) -> bool:
    """Whether `array` holds floats, integers or bools, and so neither complex numbers nor keys."""
    return jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.kind in "iub"


def real_array(name: str, value: Tree) -> Array:
    """`value`, which the user's function `name` gave, as a float, int or bool array."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or not _is_real(array):
        raise TypeError(f"{name} must give real numbers, but gave {checks.describe(value)}.")
    return array


def check_like(name: str, state: Tree, like: Tree) -> None:
    """Refuse a `state` from the function `name` that lacks the structure and shapes of `like`."""
    expected_structure: object = jax.tree.structure(like)
    structure = jax.tree.structure(state)
    if expected_structure != structure:
        raise ValueError(
            f"{name} must keep the structure of the state from init, {expected_structure}, "
            f"but gave {structure}."
        )
    expected_leaves = jax.tree.leaves_with_path(like)
    for (path, expected), leaf in zip(expected_leaves, jax.tree.leaves(state), strict=True):
        if leaf.shape != expected.shape:
            raise ValueError(
                f"{name} must keep the shape of state{jax.tree_util.keystr(path)} from init, "
                f"{expected.shape}, but gave shape {leaf.shape}. It is for one path; keep a "
                "history in an array of fixed size."
            )
