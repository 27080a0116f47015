"""Checks of plain arguments. Each returns the value in the form that inner code trusts."""

import inspect
import math
import numbers
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np


def describe(value: Any) -> str:
    """A few words on `value` for an error message."""
    if hasattr(value, "shape") and hasattr(value, "dtype") and value.shape != ():
        return f"an array of shape {value.shape} and dtype {value.dtype}"
    text = repr(value)
    return text if len(text) <= 60 and "\n" not in text else f"a {type(value).__name__}"


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def integer(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    if number is None or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, but got {describe(value)}.")
    if not least <= number <= most:
        span = f"at least {least}" if most == math.inf else f"between {least} and {most}"
        raise ValueError(f"{name} must be {span}, but got {number}.")
    return number


def integers(name: str, value: Any, count: int, what: str, least: int = 1) -> tuple[int, ...]:
    """`count` integers, from that many or from a single one."""
    if isinstance(value, str) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
        return (integer(name, value, least),) * count
    values = tuple(integer(name, item, least) for item in value)
    if len(values) != count:
        raise ValueError(
            f"{name} must be one integer or {count} of them ({what}), but got {len(values)}."
        )
    return values


def real(name: str, value: Any) -> float:
    """A finite number."""
    scalar = (
        isinstance(value, np.ndarray | jax.Array) and value.shape == () and not is_traced(value)
    )
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) or scalar):
        raise TypeError(f"{name} must be a number, but got {describe(value)}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, but got {value}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    number = real(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, but got {value}.")
    return number


def limit(name: str, value: Any) -> float:
    """A positive number, or infinity for no limit."""
    return math.inf if isinstance(value, float) and value == math.inf else positive(name, value)


def probability(name: str, value: Any) -> float:
    number = real(name, value)
    if not 0 < number < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, but got {value}.")
    return number


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but got {describe(value)}.")
    return bool(value)


def function(name: str, value: Callable[..., Any], arguments: str) -> None:
    """`value` can be called with the comma-separated `arguments`."""
    if not callable(value):
        raise TypeError(
            f"{name} must be a function {name}({arguments}), but got {describe(value)}."
        )
    try:
        signature = inspect.signature(value)
    except ValueError:  # Some built-ins have none; tracing finds their faults.
        return
    names = arguments.split(", ")
    try:
        signature.bind(*names)
    except TypeError:
        raise TypeError(
            f"{name} must take {len(names)} argument{'s' * (len(names) > 1)}, {name}({arguments}), "
            f"but takes ({', '.join(signature.parameters)})."
        ) from None
