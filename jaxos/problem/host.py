"""Calls a user's NumPy function from compiled code, on whole batches of paths.

To the rest of the library, a `HostFunction` is a JAX function of one path. Under `vmap` its
callback gets all the paths at once, and hands them to the user as the rows of NumPy arrays.

An exception cannot pass through XLA. So it is recorded, and the batch becomes NaN. That reaches the
result like any other fault, and `jaxos.tracing.faults` then raises what was recorded.
"""

import contextlib
import dataclasses
import math
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax
from jax.tree_util import PyTreeDef
from jaxtyping import Bool, Shaped

from jaxos import checks
from jaxos.aliases import Batch, Date, Tree
from jaxos.problem.generator import DrawPlan, StepGenerator, StepNoise, bits_from
from jaxos.problem.problem import Partial

Rows: TypeAlias = list[Shaped[np.ndarray, " paths *one_path"]]
"""The leaves of a batch of states or results, with the paths on the first axis."""

_Shapes: TypeAlias = tuple[ShapeDtypeStruct, ...]

_ONE_AT_A_TIME = threading.RLock()
"""Held during every call of a user's function. Two problems may share a library that is not safe
for threads, so there is one lock for all."""

_recorded_errors: list[BaseException] = []
"""The first exception since the last call began, if there was one."""


def forget_error() -> None:
    """Start a new call. An error under the user's own `jit` gave NaN, and was never raised."""
    _recorded_errors.clear()


def raise_recorded_error() -> None:
    """Raise the exception that turned a result into NaN, if one did."""
    if _recorded_errors:
        raise _recorded_errors.pop()


@contextlib.contextmanager
def _recording_errors() -> Iterator[None]:
    with _ONE_AT_A_TIME:
        try:
            yield
        except BaseException as error:  # Ctrl-C may arrive here too.
            if not _recorded_errors:
                _recorded_errors.append(error)


def as_numbers(name: str, value: object) -> np.ndarray:
    """What the function `name` gave for one leaf, as an array of float64, int64 or bool."""
    with contextlib.suppress(ValueError):
        array = np.asarray(value)
        widest = {"f": np.float64, "i": np.int64, "u": np.int64, "b": np.bool_}
        if array.dtype.kind in widest:
            return array.astype(widest[array.dtype.kind], copy=False)
    raise TypeError(f"{name} must give real numbers, but gave {checks.describe(value)}.")


def plain_params(params: Tree) -> Tree:
    """`params` as the user's functions get them: Python numbers, and copies of arrays."""

    def plain(leaf: object) -> object:
        array = as_numbers("params", leaf)
        return array.item() if array.ndim == 0 else array.copy()

    return jax.tree.map(plain, params)


class Form(NamedTuple):
    """The form of one path's state or result, with the dtypes that the user's functions see."""

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @staticmethod
    def of(example: Tree) -> "Form":
        leaves, structure = jax.tree.flatten(example)
        return Form(
            structure=structure,
            shapes=tuple(leaf.shape for leaf in leaves),
            dtypes=tuple(leaf.dtype for leaf in leaves),
        )

    def on_device(self) -> _Shapes:
        """Each leaf as JAX holds it. If none is a float then all are, so that NaN can mark one."""
        has_float = np.dtype(float) in self.dtypes
        return tuple(
            ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype if has_float else float))
            for shape, dtype in zip(self.shapes, self.dtypes, strict=True)
        )

    def tree(self, rows: Rows) -> Tree:
        """`rows` as the user's pytree. The arrays are copies, which a function may write to."""
        copies = [leaf.astype(dtype) for leaf, dtype in zip(rows, self.dtypes, strict=True)]
        return jax.tree.unflatten(self.structure, copies)

    def leaves(self, name: str, result: Tree, batch: Batch) -> Rows:
        """The leaves of what the function `name` gave for a `batch` of paths, checked."""
        try:
            parts = self.structure.flatten_up_to(result)
        except ValueError:
            raise ValueError(
                f"{name} must keep the structure of the state from init, {self.structure}, but "
                f"gave {jax.tree.structure(result)}. For one array, write init=np.array(...)."
            ) from None
        leaves = [as_numbers(name, part) for part in parts]
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            if leaf.shape != batch + shape:
                raise ValueError(
                    f"{name} must return shape {batch + shape}, but returned shape {leaf.shape}. "
                    "A function of states gets many paths on the first axis, and gives a row for "
                    "each."
                )
        return leaves


def _store(name: str, leaves: Rows, like: Form, into: Rows, where: slice | np.ndarray) -> None:
    """Write the user's `leaves` to the arrays for the device. Whole numbers must survive that."""
    for leaf, dtype, target in zip(leaves, like.dtypes, into, strict=True):
        with np.errstate(over="ignore", invalid="ignore"):
            stored = leaf.astype(target.dtype)
            is_lost = dtype.kind != "f" and (stored.astype(dtype) != leaf).any()
        if is_lost:
            raise ValueError(
                f"{name} gave numbers that a state of {dtype}, held as {target.dtype}, cannot "
                "keep. Make that part of init a float, or switch on jax_enable_x64."
            )
        if dtype.kind == "f" and name == "step":
            # An infinite state is a fault. As NaN, it is never handed to the user again.
            stored[np.isinf(stored)] = np.nan
        target[where] = stored


def _faulty(shapes: _Shapes, paths: int) -> Rows:
    """Results that are marked as faults, until they are written."""
    return [
        np.full((paths, *leaf.shape), np.nan if leaf.dtype.kind == "f" else 0, leaf.dtype)
        for leaf in shapes
    ]


def _has_nan(leaves: list[np.ndarray], batch: Batch) -> Bool[np.ndarray, " paths"]:
    found = np.zeros(batch, bool)
    for leaf in leaves:
        found |= np.isnan(leaf).any(axis=tuple(range(len(batch), leaf.ndim)))
    return found.ravel()


def _rows(tree: Tree, batch: Batch, where: slice | np.ndarray) -> Tree:
    """Some of the paths of leaves `[*batch, *one_path]`, as rows."""

    def rows(leaf: np.ndarray) -> np.ndarray:
        one_path = leaf.shape[len(batch) :]
        whole = np.broadcast_to(leaf, batch + one_path)
        return whole.reshape(math.prod(batch), *one_path)[where]

    return jax.tree.map(rows, tree)


class _Arguments(NamedTuple):
    """What a callback gets. Only a step has `noise`, and only a problem with a last date `t`."""

    state: list[Tree]
    noise: StepNoise | None
    t: Tree
    params: Tree


class _Group(NamedTuple):
    """The paths of a batch that have the same date and `params`, and so share one call."""

    members: Bool[np.ndarray, " paths"]
    t: int | None
    params: Tree


def _groups(t: np.ndarray | None, params: Tree, batch: Batch) -> Iterator[_Group]:
    """As a rule there is one. A policy can be asked about many dates, and `params` be mapped."""
    rank = len(batch)
    cases = np.broadcast_shapes((1,) * rank, *(x.shape[:rank] for x in jax.tree.leaves(params)))
    params = jax.tree.map(lambda x: np.broadcast_to(x, cases + x.shape[rank:]), params)
    for case in np.ndindex(cases):
        in_case = np.zeros(cases, bool)
        in_case[case] = True
        own_params = plain_params(jax.tree.map(lambda x, case=case: x[case], params))
        for date in [None] if t is None else np.unique(t).tolist():
            members = np.broadcast_to(in_case & (t == date), batch).ravel()
            yield _Group(members=members, t=date, params=own_params)


@jax.custom_jvp
def _refusing_derivatives(x: Array) -> Array:
    return x


@_refusing_derivatives.defjvp
def _refuse(primals: tuple[Array], tangents: tuple[Array]) -> NoReturn:
    raise TypeError(
        "JAX cannot differentiate the functions of a problem from from_numpy. "
        "Use jaxos.greeks, which takes differences."
    )


def _is_wide(dtype: np.dtype) -> bool:
    return dtype.itemsize == 8


def _as_words(leaf: Array) -> Array:
    if not _is_wide(leaf.dtype):
        return leaf
    bits = lax.bitcast_convert_type(leaf, np.uint64)
    return jnp.stack([bits, bits >> 32], axis=-1).astype(np.uint32)


def _from_words(words: Array, like: ShapeDtypeStruct) -> Array:
    if not _is_wide(like.dtype):
        return words
    low, high = jnp.unstack(words.astype(np.uint64), axis=-1)
    return lax.bitcast_convert_type(low | high << 32, like.dtype)


def _in_words(function: Callable[[Tree], Rows], dtypes: tuple[np.dtype, ...], words: Tree) -> Rows:
    """`function` of leaves with these `dtypes`, where 64-bit numbers travel as pairs of words.

    JAX would round them otherwise: a callback's thread does not see `with jax.enable_x64()`.
    """
    leaves, structure = jax.tree.flatten(words)
    given = [
        np.ascontiguousarray(leaf).view(dtype)[..., 0] if _is_wide(dtype) else np.asarray(leaf)
        for leaf, dtype in zip(leaves, dtypes, strict=True)
    ]
    results = function(jax.tree.unflatten(structure, given))
    return [x[..., None].view(np.uint32) if _is_wide(x.dtype) else x for x in results]


def _callback(
    function: Callable[[_Shapes, Tree], Rows], result: Form, vmap_method: str, argument: Tree
) -> Tree:
    """`function(shapes, argument)` on the host. It gives the leaves of `result`, in `shapes`."""
    argument = jax.tree.map(lambda leaf: _refusing_derivatives(jnp.asarray(leaf)), argument)
    dtypes = tuple(leaf.dtype for leaf in jax.tree.leaves(argument))
    shapes = result.on_device()
    words = jax.pure_callback(
        Partial(_in_words, Partial(function, shapes), dtypes),  # Equal ones share compiled code.
        [jax.eval_shape(_as_words, shape) for shape in shapes],
        jax.tree.map(_as_words, argument),
        vmap_method=vmap_method,
    )
    return jax.tree.unflatten(result.structure, map(_from_words, words, shapes))


def at_date(t: int | None) -> str:
    """For a message. With no last date, there is none to name."""
    return "" if t is None else f" at date {t}"


@contextlib.contextmanager
def running_user_code(name: str, t: int | None) -> Iterator[None]:
    """The context of every call of the user's function `name`. An error gets the date."""
    with _ONE_AT_A_TIME:
        try:
            yield
        except Exception as error:
            error.add_note(f"This was raised in the {name} function{at_date(t)}.")
            raise


@dataclasses.dataclass(frozen=True)
class HostFunction:
    """A user's function of a batch of states.

    Attributes:
        name: What errors call it.
        function: It takes `(states, t, params)`. A step has `rng` after the states.
        dates: Those that it may be called for, or None with no last date.
        state, result: The form of one path's part in what it takes and gives.
        plan: For a step, which of its draws the library supplies.
    """

    name: str
    function: Callable[..., Tree] = dataclasses.field(repr=False)
    dates: range | None
    state: Form
    result: Form
    plan: DrawPlan = dataclasses.field(default_factory=DrawPlan)

    def call(
        self, states: Rows, t: int | None, params: Tree, rng: np.random.Generator | None = None
    ) -> Rows:
        """The user's function itself, with its result checked."""
        arguments = (t, params) if rng is None else (rng, t, params)
        with running_user_code(self.name, t):
            result = self.function(self.state.tree(states), *arguments)
            return self.result.leaves(self.name, result, batch=(len(states[0]),))

    def of_state(self, state: Tree, t: Date, params: Tree) -> Tree:
        """The function as a `Problem` takes its `reward`."""
        return self._on_paths(_Arguments(jax.tree.leaves(state), None, t, params))

    def step(self, state: Tree, noise: StepNoise, t: Date, params: Tree) -> Tree:
        """The function as a `Problem` takes its `step`."""
        if noise.key is not None:
            noise = noise._replace(key=jax.random.key_data(noise.key))
        return self._on_paths(_Arguments(jax.tree.leaves(state), noise, t, params))

    def _on_paths(self, arguments: _Arguments) -> Tree:
        # A loop of the library may compute a date past either end, and discard it.
        t = None if self.dates is None else jnp.clip(arguments.t, self.dates[0], self.dates[-1])
        on_host = Partial(HostFunction._on_host, self)
        return _callback(on_host, self.result, "expand_dims", arguments._replace(t=t))

    def _on_host(self, shapes: _Shapes, arguments: _Arguments) -> Rows:
        """Each `vmap` has put an axis in front of every argument, of size 1 if paths share it."""
        rank = arguments.state[0].ndim - len(self.state.shapes[0])
        batch = np.broadcast_shapes(*(leaf.shape[:rank] for leaf in jax.tree.leaves(arguments)))
        results = _faulty(shapes, paths=math.prod(batch))
        with _recording_errors():
            self._fill(results, arguments, batch)
        return [leaf.reshape(batch + leaf.shape[1:]) for leaf in results]

    def _fill(self, results: Rows, arguments: _Arguments, batch: Batch) -> None:
        """Write the results of all paths but those with a fault, which the user never sees."""
        is_free_of_nan = ~_has_nan(arguments.state, batch)
        for group in _groups(arguments.t, arguments.params, batch):
            members = group.members & is_free_of_nan
            if not members.any():
                continue
            where = slice(None) if members.all() else members
            rng = None
            if arguments.noise is not None:
                bits = bits_from(arguments.noise, group.t)
                supplied = _rows(arguments.noise._replace(key=None), batch, where)
                rng = StepGenerator(bits, self.plan, supplied)
            states = _rows(arguments.state, batch, where)
            given = self.call(states, group.t, group.params, rng)
            _store(self.name, given, self.result, results, where)


@dataclasses.dataclass(frozen=True)
class HostConstant:
    """A user's function of `params` alone, `init` or `discount`, as a `Problem` takes it."""

    name: str
    function: Callable[[Tree], Tree] = dataclasses.field(repr=False)
    result: Form

    def __call__(self, params: Tree) -> Tree:
        return _callback(Partial(HostConstant._on_host, self), self.result, "sequential", params)

    def _on_host(self, shapes: _Shapes, params: Tree) -> Rows:
        results = _faulty(shapes, paths=1)
        with _recording_errors(), running_user_code(self.name, t=None):
            leaves = self.result.leaves(self.name, self.function(plain_params(params)), batch=())
            _store(self.name, [leaf[None] for leaf in leaves], self.result, results, slice(None))
        return [leaf[0, ...] for leaf in results]
