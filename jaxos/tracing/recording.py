"""The programs that a problem's functions traced to, and their fingerprint.

JAX keeps compiled code for each function object. But a function can come to mean something else: it
may read a global, a closure cell or an array that has changed since. So every public call records
the functions afresh, and runs that `Recording` in their place. Its fingerprint is among the facts
of the problem, which are in the key of every cache.

A `Fit` outlives the call that made it. Its values belong to the functions as they were, and so it
keeps their recording.
"""

import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jax.tree_util import PyTreeDef

from jaxos import checks
from jaxos.aliases import AnyArray, Tree
from jaxos.problem.functions import functions_of
from jaxos.tracing import primitives
from jaxos.tracing.graphs import primitives_in
from jaxos.tracing.jaxprs import dtype_of, shape_of
from jaxos.tracing.path import DATE, AnyProblem, OnePath
from jaxos.tracing.turns import path_of

_Result = TypeVar("_Result")


class Signature(NamedTuple):
    """All that decides what a problem traces to, if its functions are pure."""

    structure: PyTreeDef  # It holds the functions, and all else that is static.
    shapes: tuple[ShapeDtypeStruct, ...]  # Of the leaves.
    float_dtype: np.dtype
    settings: str  # The others of JAX that change a trace, with the mesh that is set.

    @staticmethod
    def of(problem: AnyProblem) -> "Signature":
        """For a problem that has arrays for leaves."""
        leaves, structure = jax.tree.flatten(problem)
        settings = (
            jax.config.jax_threefry_partitionable,
            jax.config.jax_default_matmul_precision,
            jax.sharding.get_abstract_mesh(),
        )
        return Signature(
            structure=structure,
            shapes=tuple(ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves),
            float_dtype=jnp.result_type(float),
            settings=repr(settings),
        )

    def problem(self, leaves: Sequence[Tree]) -> AnyProblem:
        return jax.tree.unflatten(self.structure, leaves)

    def apply(self, function: Callable[[AnyProblem], _Result]) -> _Result:
        """What `function` makes of such a problem, whose leaves are traced."""
        results = []  # `eval_shape` can return only arrays.
        jax.eval_shape(lambda leaves: results.append(function(self.problem(leaves))), self.shapes)
        return results.pop()


def _function(path: OnePath, name: str) -> Callable[..., Tree]:
    """`noise` stands for the chances and rates that decide its law."""
    if name == "noise":
        return functools.partial(path.law.constants, path.params)
    function: Callable[..., Tree] = getattr(path, name)
    return function


class Recording:
    """The functions of a problem with this `signature`, as they trace now.

    Attributes:
        programs: By name. Each takes the leaves of the problem, and then its own arguments.
    """

    def __init__(self, signature: Signature) -> None:
        self.signature = signature
        # Only the shapes are kept, as the leaves were tracers.
        self.path = signature.apply(path_of).with_problem(signature.problem(signature.shapes))
        self._arguments: dict[str, tuple[Tree, ...]] = {
            "init": (),
            "discount": (),
            "noise": (),
            "step": (self.path.state, self.path.noise, DATE),
            **{row.name: (self.path.state, DATE) for row in functions_of(self.path.problem)},
        }
        self.programs = self._trace()
        for name, program in self.programs.items():
            _refuse_mutation(name, program)
        self.fingerprint = _fingerprint(self.programs)

    def _trace(self) -> dict[str, ClosedJaxpr]:
        def call(name: str, leaves: tuple[Array, ...], *arguments: Tree) -> Tree:
            path = self.path.with_problem(self.signature.problem(leaves))
            return _function(path, name)(*arguments)

        # JAX remembers the trace of a function that it has seen. These are new each time.
        return {
            name: jax.make_jaxpr(functools.partial(call, name))(self.signature.shapes, *shapes)
            for name, shapes in self._arguments.items()
        }

    def refuse_impure(self) -> None:
        """Trace the functions again. They must give the same programs."""
        again = self._trace()
        if _fingerprint(again) == self.fingerprint:
            return
        for name, program in self.programs.items():
            if _fingerprint({name: program}) != _fingerprint({name: again[name]}):
                raise ValueError(
                    f"{name} gave two different programs when traced twice. If it calls np.random "
                    "or random, one draw would be frozen into every path: take all randomness from "
                    "step's noise argument."
                )

    def replay(self, name: str, *arguments: Tree) -> Tree:
        """What the program `name` gives, for a problem and then its arguments."""
        program = self.programs[name]
        leaves = jax.core.eval_jaxpr(program.jaxpr, program.consts, *jax.tree.leaves(arguments))
        if name not in ("init", "step"):
            return jnp.asarray(*leaves)
        return jax.tree.unflatten(jax.tree.structure(self.path.state), map(jnp.asarray, leaves))

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """A jaxpr cannot be pickled, so a pickled `Fit` has None here and calls the functions."""
        return type(None), ()


def _fingerprint(by_name: dict[str, ClosedJaxpr]) -> str:
    """A hash of what JAX lowers some programs to, and of their names and constants.

    The text does not hold them all: JAX makes arguments of large ones. Those at the top are given
    as arguments here too, since an outer `jit` may be tracing them.
    """
    programs = tuple(by_name.values())

    def run_all(constants: list[list[Array]], inputs: list[list[Array]]) -> list[list[Array]]:
        each = zip(programs, constants, inputs, strict=True)
        return [jax.core.eval_jaxpr(program.jaxpr, own, *given) for program, own, given in each]

    def shapes(variables: list[Var]) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct(shape_of(variable), dtype_of(variable)) for variable in variables]

    lowered = jax.jit(run_all, keep_unused=True).lower(
        [shapes(program.jaxpr.constvars) for program in programs],
        [shapes(program.jaxpr.invars) for program in programs],
    )
    hasher = hashlib.sha256(" ".join([*by_name, lowered.as_text()]).encode())
    for constant in _constants_in(programs):
        hasher.update(_content(constant))
    return hasher.hexdigest()


def _constants_in(value: object) -> Iterator[AnyArray]:
    """The arrays in a jaxpr, or in any parameter of an equation, however deep they lie."""
    if isinstance(value, tuple):
        for item in value:
            yield from _constants_in(item)
    if isinstance(value, ClosedJaxpr):
        yield from value.consts
        value = value.jaxpr
    if isinstance(value, Jaxpr):
        for equation in value.eqns:
            literals = [atom for atom in equation.invars if isinstance(atom, Literal)]
            yield from (literal.val for literal in literals if shape_of(literal))
            yield from _constants_in(tuple(equation.params.values()))


def _content(constant: AnyArray) -> bytes:
    if checks.is_traced(constant):
        # It has no value yet. An outer `jit`, `vmap` or `grad` makes a new one for each trace.
        return b"tracer %d" % id(constant)
    if isinstance(constant, jax.Array):
        if not (constant.is_fully_addressable or constant.is_fully_replicated):
            return b"array %d" % id(constant)  # Other processes hold a part, and none can change.
        if jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                constant = jax.random.key_data(constant)
    return np.asarray(constant).tobytes()


def _refuse_mutation(name: str, program: ClosedJaxpr) -> None:
    if primitives_in(program.jaxpr) & primitives.MUTATING:
        raise TypeError(
            f"{name} uses a mutable array from jax.new_ref, which cannot be batched here. "
            "Write x = x.at[i].set(value) on a plain array."
        )


def path_as_recorded(problem: AnyProblem, recording: Recording | None) -> OnePath:
    """The functions of `problem`, which mean what they did when `recording` was made."""
    # The signature differs under the library's own mesh, and with the functions of `faults`.
    if recording is None or recording.signature != Signature.of(problem):
        return path_of(problem)
    path = recording.path.with_problem(problem)
    path.params = jax.tree.map(jnp.asarray, problem.params)
    for name in recording.programs.keys() - {"noise"}:
        setattr(path, name, functools.partial(recording.replay, name, problem))
    return path
