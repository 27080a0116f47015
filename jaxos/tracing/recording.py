"""The programs that a problem's functions traced to, and whether they still do.

JAX keeps compiled code for each function object. But a function can come to mean something else: it
may read a global, a closure cell or an array that has changed since. So a problem is traced when it
is checked, and the fingerprint of that `Recording` is among its facts, which are in the key of
every cache. Each later call traces the functions again, and records them afresh if they differ.

A `Fit` outlives the call that made it. Its values belong to the old functions, so once those have
changed it runs the recording in their place.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.extend.core import ClosedJaxpr
from jax.tree_util import PyTreeDef

from jaxos import calls
from jaxos.aliases import Date, Tree
from jaxos.tracing import primitives
from jaxos.tracing.fingerprint import fingerprint
from jaxos.tracing.graphs import primitives_in
from jaxos.tracing.path import DATE, AnyProblem, OnePath


class Signature(NamedTuple):
    """All that decides what a problem traces to, if its functions are pure."""

    structure: PyTreeDef  # It holds the functions, and all else that is static.
    shapes: tuple[ShapeDtypeStruct, ...]  # Of the leaves.
    float_dtype: np.dtype
    threefry_partitionable: bool

    @staticmethod
    def of(problem: AnyProblem) -> "Signature":
        """For a problem that has arrays for leaves."""
        leaves, structure = jax.tree.flatten(problem)
        return Signature(
            structure=structure,
            shapes=tuple(ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves),
            float_dtype=jnp.result_type(float),
            threefry_partitionable=jax.config.jax_threefry_partitionable,
        )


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
    """The functions of `path` as they trace now. They must be pure."""

    def __init__(self, signature: Signature, path: OnePath) -> None:
        self.signature = signature
        # Only the shapes are kept. The leaves of `path` may be tracers.
        self.path = path.with_problem(jax.tree.unflatten(signature.structure, signature.shapes))
        self._functions = _functions(path)
        self.programs = Programs(**{name: self._trace(name) for name in self._functions})
        for name, program in self.programs._asdict().items():
            _refuse_mutation(name, program)
        self.fingerprint = self._fingerprint_now()
        if not self._traces_alike():
            self._refuse_impure()
        calls.once_per_call(self, lambda: True)  # It is current for the rest of this call.
        # A jaxpr holds the user's own NumPy arrays, which may be changed in place later.
        self._constants = {
            name: [_frozen(constant) for constant in program.consts]
            for name, program in self.programs._asdict().items()
        }

    def _trace(self, *names: str) -> ClosedJaxpr:
        """One jaxpr that calls each of the named functions."""
        functions = [self._functions[name] for name in names]

        # JAX remembers the trace of a function that it has seen. This one is new each time.
        def call_each(leaves: tuple[Array, ...], arguments: list[tuple[Tree, ...]]) -> list[Tree]:
            path = self.path.with_problem(jax.tree.unflatten(self.signature.structure, leaves))
            pairs = zip(functions, arguments, strict=True)
            return [function.call(path, *given) for function, given in pairs]

        shapes = [function.shapes for function in functions]
        return jax.make_jaxpr(call_each)(self.signature.shapes, shapes)

    def _fingerprint_now(self) -> str:
        """Every call pays for this, and one trace of all the functions is the cheapest."""
        return fingerprint(self._trace(*self._functions))

    def _refuse_impure(self) -> None:
        for name, program in self.programs._asdict().items():
            if fingerprint(self._trace(name)) != fingerprint(program):
                raise ValueError(
                    f"{name} gave two different programs when traced twice. If it calls np.random "
                    "or random, one draw would be frozen into every path: take all randomness from "
                    "step's noise argument."
                )

    def is_current(self) -> bool:
        """Whether the functions still trace to these programs. A public call asks only once."""
        return calls.once_per_call(self, self._traces_alike)

    def _traces_alike(self) -> bool:
        try:
            return self._fingerprint_now() == self.fingerprint
        except Exception:
            # The state may have another shape now. A true mistake shows in the next recording.
            return False

    def replay(self, name: str, *arguments: Tree) -> list[Array]:
        """The leaves of what the program `name` gives, for a problem and then its arguments."""
        jaxpr = getattr(self.programs, name).jaxpr
        return jax.core.eval_jaxpr(jaxpr, self._constants[name], *jax.tree.leaves(arguments))

    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        """A jaxpr cannot be pickled, so a pickled `Fit` has None here and calls the functions."""
        return type(None), ()


def _frozen(constant: Tree) -> Tree:
    """A copy of a NumPy array. Other constants cannot change."""
    return constant if isinstance(constant, jax.Array) else np.array(constant)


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
    # The signature differs where the library has put other functions in, as `faults` does.
    if recording is None or recording.signature != Signature.of(problem) or recording.is_current():
        return OnePath(problem)
    return _RecordedPath(recording, problem)
