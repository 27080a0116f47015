"""A hash of all that a jaxpr computes, to tell whether two traces gave the same program.

It covers the equations and the values of the constants. It leaves out the names of variables, the
addresses of Python objects and the placement on devices, which can differ between equal programs.
It is for one process: `jaxos.batching.identity` has the hashes that files keep.
"""

import functools
import hashlib
import re
from collections.abc import Iterable, Iterator

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxos.tracing.jaxprs import Atom, Shape, is_jit

_ADDRESS = re.compile("0x[0-9a-f]+")


def fingerprint(program: ClosedJaxpr) -> str:
    return hashlib.sha256(b"".join(_of_value(program))).hexdigest()


def _of_value(value: object) -> Iterator[bytes]:
    """A constant, or a parameter of an equation."""
    if isinstance(value, ClosedJaxpr):
        yield from _of_jaxpr(value.jaxpr)
        yield from _of_value(tuple(value.consts))
    elif isinstance(value, Jaxpr):
        yield from _of_jaxpr(value)
    elif isinstance(value, tuple):
        for item in value:
            yield from _of_value(item)
        yield b")"
    elif isinstance(value, jax.core.Tracer):
        # It has no value yet. An outer `jit`, `vmap` or `grad` makes a new one for each trace.
        yield b"tracer %d" % id(value)
    elif hasattr(value, "__array__") and not isinstance(value, type):
        yield _of_array(value)
    else:
        yield _ADDRESS.sub("", repr(value)).encode() + b","


def _of_array(array: object) -> bytes:
    if isinstance(array, jax.Array):
        if not (array.is_fully_addressable or array.is_fully_replicated):
            return b"array %d" % id(array)  # Other processes hold a part, and none can change.
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                array = jax.random.key_data(array)
    return np.asarray(array).tobytes()


@functools.lru_cache(maxsize=1024)
def _of_type(shape: Shape, dtype: np.dtype | None) -> bytes:
    """Cached, because NumPy is slow to print a dtype."""
    return f"{dtype}{shape}".encode()


def _of_jaxpr(jaxpr: Jaxpr) -> Iterator[bytes]:
    numbers: dict[Var, int] = {}

    def of_atoms(atoms: Iterable[Atom]) -> Iterator[bytes]:
        for atom in atoms:
            if isinstance(atom, Literal):
                yield from _of_value(atom.val)
            else:
                yield b"v%d" % numbers.setdefault(atom, len(numbers))
            yield _of_type(getattr(atom.aval, "shape", ()), getattr(atom.aval, "dtype", None))

    yield from of_atoms([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield from _of_operation(equation)
        yield from of_atoms([*equation.invars, *equation.outvars])
    yield b"return"
    yield from of_atoms(jaxpr.outvars)


def _of_operation(equation: JaxprEqn) -> Iterator[bytes]:
    yield equation.primitive.name.encode()
    if is_jit(equation):
        yield from _of_value(equation.params["jaxpr"])
        return
    for name, value in equation.params.items():
        if "sharding" not in name:
            yield from _of_value(value)
