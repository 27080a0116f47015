"""Names a compiled program by all that it depends on, without tracing it.

JAX's own cache knows a program by its traced text, and tracing is half of a short run. Here a
user's functions are known by the fingerprint that their check has taken already, and the library's
by its source. Two programs with one name would give wrong numbers, so whatever this module does not
recognise gets no name.
"""

import dataclasses
import functools
import hashlib
import os
import platform
import sys
from collections.abc import Mapping
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.sharding import Mesh
from jax.stages import Wrapped
from jax.tree_util import PyTreeDef

from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.facts import Facts

_PLAIN = (type(None), bool, int, float, str, np.generic, np.dtype)
_PROCESSOR = Path("/proc/cpuinfo")


class _Unrecognised(Exception):
    pass


def key_of(program: Wrapped, shapes: tuple[object, ...], static: dict[str, object]) -> str | None:
    """The name of `program` for arguments of these `shapes`, or None if it can have none.

    The first argument must say that it is `reusable`: that the program only evaluates the functions
    of its problem. A fingerprint does not cover their custom derivatives.
    """
    if not getattr(shapes[0], "reusable", False):
        return None
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name}
    try:
        parts = [
            _surroundings(),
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


@functools.cache
def _surroundings() -> str:
    """The library's source, JAX's version and flags, and the processor."""
    source = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(file.read_bytes())
    processor = [platform.machine(), os.cpu_count()]
    if _PROCESSOR.exists():
        lines = _PROCESSOR.read_text().splitlines()
        processor += sorted({line for line in lines if line.startswith(("flags", "Features"))})
    else:
        processor.append(platform.node())
    versions = [sys.version, np.__version__, jax.__version__, jaxlib.__version__]
    return repr([source.hexdigest(), versions, processor, os.environ.get("XLA_FLAGS")])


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
            return f"{value.fingerprint}{describe(jax.tree.structure(value.state))}"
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
