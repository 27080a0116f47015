"""Names a traced program by all that it depends on, without tracing it.

A user's functions are known by what JAX lowers them to, and the library's by its source. Two
programs with one name would give wrong numbers, so whatever this module does not recognise gets no
name.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Mapping

import jax
import numpy as np
from jax.sharding import Mesh
from jax.stages import Wrapped
from jax.tree_util import PyTreeDef

from jaxos.batching.identity import build
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.facts import Facts

_PLAIN = (type(None), bool, int, float, str, np.generic, np.dtype)


class _Unrecognised(Exception):
    pass


def key_of(
    program: Wrapped, shapes: tuple[object, ...], static: Mapping[str, object]
) -> str | None:
    """The name of `program` for arguments of these `shapes`, or None if it can have none.

    The first argument must say that it is `reusable`: that the program only evaluates the functions
    of its problem. What they lower to does not show their custom derivatives.
    """
    if not getattr(shapes[0], "reusable", False):
        return None
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    try:
        parts = [
            build(),
            repr(settings),
            getattr(program, "__qualname__"),  # noqa: B009
            _describe(jax.tree.structure(shapes)),
            _describe(jax.tree.leaves(shapes)),
            _describe(static),
        ]
        _check_problems(shapes)
    except _Unrecognised:
        return None
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


def _check_problems(shapes: object) -> None:
    """Each problem's fingerprint must be of the functions that it holds, as they are now."""
    for part in jax.tree.leaves(shapes, is_leaf=lambda part: isinstance(part, CheckedProblem)):
        if not isinstance(part, CheckedProblem):
            continue
        recording = part.facts.recording
        if recording is None or part.facts.closes_over_tracers:
            raise _Unrecognised
        if recording.signature.structure != jax.tree.structure(part.given):
            raise _Unrecognised


def _describe(value: object, in_problem: bool = False) -> str:
    """Text that differs for any two values that could compile differently."""
    describe = functools.partial(_describe, in_problem=in_problem)
    kind = f"{type(value).__module__}.{type(value).__qualname__}"
    match value:
        case PyTreeDef():
            return _describe_structure(value, in_problem)
        case jax.ShapeDtypeStruct():
            return f"{value.dtype}{value.shape}"
        case np.ndarray() if value.dtype.kind != "O":
            return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
        case Mesh():
            return repr([device.id for device in value.devices.flat])
        case Facts():
            state = jax.tree.flatten(value.state)
            return describe(vars(value) | {"state": state, "recording": None})
        case frozenset():
            return describe(sorted(value))
        case tuple() | list():
            return f"{kind}({','.join(map(describe, value))})"
        case Mapping():
            return describe(sorted(value.items()))
        case _ if isinstance(value, _PLAIN):
            return f"{kind}({value!r})"
        case _ if in_problem and callable(value):
            return kind  # What it computes is in the fingerprint.
        case _ if kind.startswith("jaxos.") and dataclasses.is_dataclass(value):
            return f"{kind}{describe(vars(value))}"
    raise _Unrecognised


def _describe_structure(structure: PyTreeDef, in_problem: bool) -> str:
    node = structure.node_data()
    if node is None:
        return "*"
    kind, static = node
    in_problem = in_problem or kind is CheckedProblem
    if issubclass(kind, tuple):
        static = getattr(kind, "_fields", ())
    children = _describe(structure.children(), in_problem)
    return f"{kind.__module__}.{kind.__qualname__}{_describe(static, in_problem)}{children}"
