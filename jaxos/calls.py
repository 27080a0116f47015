"""What holds during a public call, and only in its thread. JAX's global config is never changed."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# What `once_per_call` has found in the outermost public call that is running, if there is one.
_FOUND: contextvars.ContextVar[dict[Hashable, Any] | None] = contextvars.ContextVar(
    "found", default=None
)


@contextlib.contextmanager
def usual_settings() -> Iterator[None]:
    """JAX's defaults, in place of strict settings that a user chose for their own code.

    The library multiplies floats by dates, and its loop on the host sends arrays to the devices
    and reads results back.
    """
    with jax.numpy_dtype_promotion("standard"), jax.transfer_guard("allow"):
        yield


def public(call: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Marks where a user's program enters the library. `streams.key_first` includes it."""

    @functools.wraps(call)
    def entered(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if _FOUND.get() is not None:
            return call(*args, **kwargs)
        token = _FOUND.set({})
        try:
            with usual_settings():
                return call(*args, **kwargs)
        finally:
            _FOUND.reset(token)

    return entered


def once_per_call(question: Hashable, answer: Callable[[], _Result]) -> _Result:
    """`answer()`, which is kept for the same `question` until the public call returns."""
    found = _FOUND.get()
    if found is None:
        return answer()
    if question not in found:
        found[question] = answer()
    return found[question]
