"""The programs that a problem's functions traced to, and their fingerprint.

JAX keeps compiled code for each function object. But a function can come to mean something else: it
may read a global, a closure cell or an array that has changed since. So every public call records
the functions afresh, and runs that `Recording` in their place. Its fingerprint is among the facts
of the problem, which are in the key of every cache.

A `Fit` outlives the call that made it. Its values belong to the functions as they were, and so it
keeps their recording.
"""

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
from jaxos.aliases import AnyArray, Date, Tree
from jaxos.tracing import primitives
from jaxos.tracing.graphs import primitives_in
from jaxos.tracing.jaxprs import dtype_of, shape_of
from jaxos.tracing.path import DATE, AnyProblem, OnePath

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


class Programs(NamedTuple):
    """The user's functions, traced. Each takes the leaves of the problem, then its arguments."""

    init: ClosedJaxpr
    discount: ClosedJaxpr
    noise: ClosedJaxpr  # The chances and rates that decide its law.
    step: ClosedJaxpr  # Of the state, the noise and the date.
    reward: ClosedJaxpr  # This and the rest are of the state and the date.
    running: ClosedJaxpr
    cancel: ClosedJaxpr
    paid: ClosedJaxpr
    features: ClosedJaxpr


class _Function(NamedTuple):
    """How to trace one of `Programs`."""

    call: Callable[..., Tree]  # Of a `OnePath`, and then the arguments.
    shapes: tuple[Tree, ...] = ()  # Of those arguments.


def _functions(path: OnePath) -> dict[str, _Function]:
    of_state = (path.state, DATE)
    return {
        "init": _Function(OnePath.init),
        "discount": _Function(OnePath.discount),
        "noise": _Function(lambda path: path.law.constants(path.params)),
        "step": _Function(OnePath.step, (path.state, path.noise, DATE)),
        "reward": _Function(OnePath.reward, of_state),
        "running": _Function(OnePath.running, of_state),
        "cancel": _Function(OnePath.cancel, of_state),
        "paid": _Function(OnePath.paid, of_state),
        "features": _Function(OnePath.features, of_state),
    }


class Recording:
    """The functions of a problem with this `signature`, as they trace now."""

    def __init__(self, signature: Signature) -> None:
        self.signature = signature
        # Only the shapes are kept, as the leaves were tracers.
        self.path = signature.apply(OnePath).with_problem(signature.problem(signature.shapes))
        self._functions = _functions(self.path)
        self.programs = Programs(**{name: self._trace(name) for name in self._functions})
        for name, program in self.programs._asdict().items():
            _refuse_mutation(name, program)
        self.fingerprint = _fingerprint(*self.programs)

    def _trace(self, name: str) -> ClosedJaxpr:
        function = self._functions[name]

        # JAX remembers the trace of a function that it has seen. This one is new each time.
        def call(leaves: tuple[Array, ...], *arguments: Tree) -> Tree:
            path = self.path.with_problem(self.signature.problem(leaves))
            return function.call(path, *arguments)

        return jax.make_jaxpr(call)(self.signature.shapes, *function.shapes)

    def refuse_impure(self) -> None:
        """Trace the functions again. They must give the same programs."""
        again = Programs(**{name: self._trace(name) for name in self._functions})
        if _fingerprint(*again) == self.fingerprint:
            return
        for name, first, second in zip(Programs._fields, self.programs, again, strict=True):
            if _fingerprint(first) != _fingerprint(second):
                raise ValueError(
                    f"{name} gave two different programs when traced twice. If it calls np.random "
                    "or random, one draw would be frozen into every path: take all randomness from "
                    "step's noise argument."
                )

    def replay(self, name: str, *arguments: Tree) -> list[Array]:
        """The leaves of what the program `name` gives, for a problem and then its arguments."""
        program = getattr(self.programs, name)
        return jax.core.eval_jaxpr(program.jaxpr, program.consts, *jax.tree.leaves(arguments))

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """A jaxpr cannot be pickled, so a pickled `Fit` has None here and calls the functions."""
        return type(None), ()


def _fingerprint(*programs: ClosedJaxpr) -> str:
    """A hash of what JAX lowers `programs` to, and of their constants.

    The text does not hold them all: JAX makes arguments of large ones. Those at the top are given
    as arguments here too, since an outer `jit` may be tracing them.
    """

    def run_all(constants: list[list[Array]], inputs: list[list[Array]]) -> list[list[Array]]:
        each = zip(programs, constants, inputs, strict=True)
        return [jax.core.eval_jaxpr(program.jaxpr, own, *given) for program, own, given in each]

    def shapes(variables: list[Var]) -> list[ShapeDtypeStruct]:
        return [ShapeDtypeStruct(shape_of(variable), dtype_of(variable)) for variable in variables]

    lowered = jax.jit(run_all, keep_unused=True).lower(
        [shapes(program.jaxpr.constvars) for program in programs],
        [shapes(program.jaxpr.invars) for program in programs],
    )
    hasher = hashlib.sha256(lowered.as_text().encode())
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


class _RecordedPath(OnePath):
    """The functions of `problem` as they were when `recording` was made."""

    def __init__(self, recording: Recording, problem: AnyProblem) -> None:
        vars(self).update(vars(recording.path.with_problem(problem)))
        self.params = jax.tree.map(jnp.asarray, problem.params)
        self._recording = recording

    def _state_from(self, name: str, *arguments: Tree) -> Tree:
        leaves = self._recording.replay(name, self.problem, *arguments)
        return jax.tree.unflatten(jax.tree.structure(self.state), map(jnp.asarray, leaves))

    def _array_from(self, name: str, *arguments: Tree) -> Array:
        (result,) = self._recording.replay(name, self.problem, *arguments)
        return jnp.asarray(result)

    def init(self) -> Tree:
        return self._state_from("init")

    def step(self, state: Tree, noise: Tree, t: Date) -> Tree:
        return self._state_from("step", state, noise, t)

    def discount(self) -> Array:
        return self._array_from("discount")

    def reward(self, state: Tree, t: Date) -> Array:
        return self._array_from("reward", state, t)

    def running(self, state: Tree, t: Date) -> Array:
        return self._array_from("running", state, t)

    def cancel(self, state: Tree, t: Date) -> Array:
        return self._array_from("cancel", state, t)

    def paid(self, state: Tree, t: Date) -> Array:
        return self._array_from("paid", state, t)

    def features(self, state: Tree, t: Date) -> Array:
        return self._array_from("features", state, t)


def path_as_recorded(problem: AnyProblem, recording: Recording | None) -> OnePath:
    """The functions of `problem`, which mean what they did when `recording` was made."""
    # The signature differs under the library's own mesh, and with the functions of `faults`.
    if recording is None or recording.signature != Signature.of(problem):
        return OnePath(problem)
    return _RecordedPath(recording, problem)
