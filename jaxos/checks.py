"""Checks of plain arguments. Each returns the value in the form that inner code trusts.

`name` is what the error calls the argument.
"""

import inspect
import math
import numbers
import operator
from collections.abc import Iterable, Sequence
from types import UnionType
from typing import SupportsFloat, SupportsIndex, cast

import jax
import numpy as np

_LONGEST_QUOTE = 60
"""A value whose `repr` has more characters is described by its type."""


def describe(value: object) -> str:
    """A few words on `value` for an error message."""
    if hasattr(value, "shape") and hasattr(value, "dtype") and value.shape != ():
        return f"an array of shape {value.shape} and dtype {value.dtype}"
    text = repr(value)
    if len(text) > _LONGEST_QUOTE or "\n" in text:
        return f"a {type(value).__name__}"
    return text


def listed(names: Sequence[str], most: int = 12) -> str:
    """The first few of `names`, for a message."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def is_traced(tree: object) -> bool:
    """Whether any leaf of `tree` is traced, as under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_under_jit() -> bool:
    """Whether JAX traces even operations on constants here, as in `jit` or the body of a loop."""
    return is_traced(jax.device_put(0))


def integer(name: str, value: object, least: int = 1, most: float = math.inf) -> int:
    """An integer from `least` to `most`. A bool is none."""
    try:
        number = operator.index(cast(SupportsIndex, value))
    except TypeError:
        number = None
    if number is None or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, but got {describe(value)}.")
    if not least <= number <= most:
        span = f"at least {least}" if most == math.inf else f"between {least} and {most}"
        raise ValueError(f"{name} must be {span}, but got {number}.")
    return number


def integers(name: str, value: object, count: int, what: str, least: int = 1) -> tuple[int, ...]:
    """`count` integers, from that many or from a single one. `what` says what they are for."""
    is_scalar_array = getattr(value, "ndim", None) == 0
    if isinstance(value, str) or is_scalar_array or not isinstance(value, Iterable):
        return (integer(name, value, least),) * count
    values = tuple(integer(name, item, least) for item in value)
    if len(values) != count:
        raise ValueError(
            f"{name} must be one integer or {count} of them ({what}), but got {len(values)}."
        )
    return values


def _is_concrete_number(value: object) -> bool:
    if isinstance(value, np.ndarray | jax.Array):
        return value.shape == () and not is_traced(value)
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def real(name: str, value: object) -> float:
    """A finite number."""
    if not _is_concrete_number(value):
        raise TypeError(f"{name} must be a number, but got {describe(value)}.")
    number = float(cast(SupportsFloat, value))
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, but got {value}.")
    return number


def positive(name: str, value: object) -> float:
    """A finite number above 0."""
    number = real(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, but got {value}.")
    return number


def limit(name: str, value: object) -> float:
    """A positive number, or infinity for no limit."""
    if isinstance(value, float) and value == math.inf:
        return math.inf
    return positive(name, value)


def probability(name: str, value: object) -> float:
    """A number strictly between 0 and 1."""
    number = real(name, value)
    if not 0 < number < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, but got {value}.")
    return number


def flag(name: str, value: object) -> bool:
    """True or False, and not merely something with a truth value."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but got {describe(value)}.")
    return bool(value)


def instance(name: str, value: object, kind: type | UnionType, must: str) -> None:
    """Refuse a `value` that is not of this `kind`. `must` says what is wanted, as "be a dict"."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must {must}, but got {describe(value)}.")


def function(name: str, value: object, arguments: str) -> None:
    """Refuse a `value` that cannot be called with the comma-separated `arguments`."""
    if not callable(value):
        raise TypeError(
            f"{name} must be a function {name}({arguments}), but got {describe(value)}."
        )
    try:
        signature = inspect.signature(value)
    except ValueError:  # Some built-ins have none. Tracing finds their faults.
        return
    names = arguments.split(", ")
    try:
        signature.bind(*names)
    except TypeError:
        count = "1 argument" if len(names) == 1 else f"{len(names)} arguments"
        raise TypeError(
            f"{name} must take {count}, {name}({arguments}), "
            f"but takes ({', '.join(signature.parameters)})."
        ) from None


def required_arguments(value: object) -> int:
    """How many positional arguments `value` needs, or 0 if that is unknown or it is no function."""
    try:
        parameters = inspect.signature(value).parameters.values()  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return 0
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(p.default is p.empty and p.kind in positional for p in parameters)
