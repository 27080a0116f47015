"""Runs a function written for one path on batches of paths, with the batch axes last.

`jax.vmap` moves the batch axis to the front whenever two operands disagree about it, and XLA then vectorises
over five assets instead of a thousand paths, at up to ten times the cost. So the function is traced once and
replayed operation by operation: the common ones directly, and every other through `vmap`.

A batch axis of size 1 is shared, and stays so for as long as it can: work on noise that a block of paths shares
is done once for the block. Work that depends on no argument is done once for all calls, outside every loop.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxos.aliases import Tree

_ELEMENTWISE = {
    *(
        "add",
        "add_any",
        "sub",
        "mul",
        "div",
        "rem",
        "neg",
        "abs",
        "sign",
        "max",
        "min",
        "clamp",
        "select_n",
    ),
    *(
        "exp",
        "exp2",
        "expm1",
        "log",
        "log1p",
        "sqrt",
        "rsqrt",
        "square",
        "pow",
        "integer_pow",
        "floor",
        "ceil",
    ),
    *(
        "sin",
        "cos",
        "tanh",
        "logistic",
        "erf",
        "erfc",
        "erf_inv",
        "is_finite",
        "convert_element_type",
    ),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "not", "stop_gradient", "round"),
}
# These name their axes from the front, so they work unchanged when more axes follow.
_ALONG_AXES = {
    *(
        "reduce_sum",
        "reduce_prod",
        "reduce_max",
        "reduce_min",
        "reduce_and",
        "reduce_or",
        "argmax",
        "argmin",
    ),
    *(
        "cumsum",
        "cumprod",
        "cummax",
        "cummin",
        "squeeze",
        "rev",
        "concatenate",
        "stack",
        "unstack",
        "split",
    ),
}
_PAIRWISE = {"reduce_sum": lax.add, "reduce_max": lax.max, "reduce_min": lax.min}
_SHORT = 8  # XLA hands a reduction to a library, which is twice as slow as plain code on an axis this short.


def expand_to(x: Any, rank: int) -> Any:
    """`x` with shared axes appended until it has `rank` axes."""
    return x if x.ndim == rank else lax.expand_dims(x, range(x.ndim, rank))


def stretch(x: Any, shape: Sequence[int]) -> Array:
    """`x` broadcast to `shape`, aligning the first axes."""
    return x if x.shape == tuple(shape) else lax.broadcast_in_dim(x, shape, range(x.ndim))


class Batched:
    """`function`, ready for batches. `shapes` give its arguments for one path, as trees of `ShapeDtypeStruct`.

    Call it with leaves shaped `[*one_path, *batch]`. A leaf may have size 1 on any batch axis, or lack the
    last of them. Results have the whole batch shape.

    Set `stacks` for a function whose result is a stack of numbers, to finish them before they are joined. XLA would
    fuse them into one kernel, which repeats for each row all that the rows share.
    """

    def __init__(self, function: Callable[..., Tree], *shapes: Tree, stacks: bool = False) -> None:
        self._stacks = stacks
        closed, result = jax.make_jaxpr(function, return_shape=True)(*shapes)
        self._jaxpr, self._structure = closed.jaxpr, jax.tree.structure(result)
        self._known = dict(zip(self._jaxpr.constvars, closed.consts, strict=True))
        self._equations = []
        for equation in self._jaxpr.eqns:
            if not equation.effects and all(
                isinstance(v, core.Literal) or v in self._known for v in equation.invars
            ):
                _run(self._jaxpr, [equation], self._known)
            else:
                self._equations.append(equation)

    def __call__(self, *arguments: Tree) -> Tree:
        return self._finish(
            self._equations, dict(zip(self._jaxpr.invars, _arrays(arguments), strict=True))
        )

    def _finish(self, equations: Sequence[Any], given: dict[Any, Array]) -> Tree:
        values, batch = self._known | given, _batch_shape(list(given), list(given.values()))
        _run(self._jaxpr, equations, values, self._stacks)
        results = [
            stretch(jnp.asarray(read(v, values)), _shape(v) + batch) for v in self._jaxpr.outvars
        ]
        return jax.tree.unflatten(self._structure, results)


class StagedBatched(Batched):
    """For `function(state, noise, t)`. The work on the noise alone can be done ahead, once for many states."""

    def __init__(self, function: Callable[..., Tree], *shapes: Tree) -> None:
        super().__init__(function, *shapes)
        parts, (*given, self._date) = len(jax.tree.leaves(shapes[0])), self._jaxpr.invars
        self._state, self._noise = given[:parts], given[parts:]
        of_state, of_noise, used = set(self._state), set(self._noise), list(self._jaxpr.outvars)
        self._early, self._late = [], []
        for equation in self._equations:
            inputs = {v for v in equation.invars if not isinstance(v, core.Literal)}
            if inputs & of_state:
                of_state.update(equation.outvars)
            else:
                self._early.append(equation)
                of_noise.update(equation.outvars if inputs & of_noise else ())
            if inputs & of_state or not inputs & of_noise:
                self._late.append(equation)
                used += equation.invars
        self._kept = list(
            dict.fromkeys(v for v in used if not isinstance(v, core.Literal) and v in of_noise)
        )

    def ahead(self, noise: Tree, t: Array) -> list[Array]:
        """All that `resume` needs of the noise, each with its batch axes."""
        draws = jax.tree.leaves(noise)
        values = self._known | dict(zip([*self._noise, self._date], [*draws, t], strict=True))
        batch = _batch_shape(self._noise, draws)
        _run(self._jaxpr, self._early, values)
        return [stretch(values[v], _shape(v) + batch) for v in self._kept]

    def resume(self, state: Tree, ahead: list[Array], t: Array) -> Tree:
        variables = [*self._state, *self._kept, self._date]
        return self._finish(
            self._late, dict(zip(variables, _arrays((state, ahead, t)), strict=True))
        )


def _arrays(tree: Tree) -> list[Array]:
    return [jnp.asarray(leaf) for leaf in jax.tree.leaves(tree)]


def _shape(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape


def read(variable: Any, values: dict[Any, Any]) -> Any:
    value = variable.val if isinstance(variable, core.Literal) else values[variable]
    return value if isinstance(value, jax.Array) else np.asarray(value, variable.aval.dtype)


def _batch_shape(variables: Sequence[Any], operands: Sequence[Any]) -> tuple[int, ...]:
    batches = [x.shape[len(_shape(v)) :] for v, x in zip(variables, operands, strict=True)]
    rank = max(map(len, batches), default=0)
    return np.broadcast_shapes(*(batch + (1,) * (rank - len(batch)) for batch in batches))


def _run(
    jaxpr: Any, equations: Sequence[Any], values: dict[Any, Any], stacks: bool = False
) -> None:
    for equation in equations:
        operands = [read(v, values) for v in equation.invars]
        values.update(zip(equation.outvars, _apply(jaxpr, equation, operands, stacks), strict=True))


def _apply(jaxpr: Any, equation: Any, operands: list[Any], stacks: bool) -> Sequence[Any]:
    """The results of one operation on batched operands."""
    name, params = equation.primitive.name, equation.params
    batch = _batch_shape(equation.invars, operands)
    if name in ("jit", "pjit"):
        inner = params["jaxpr"].jaxpr
        values = dict(
            zip(
                [*inner.constvars, *inner.invars], [*params["jaxpr"].consts, *operands], strict=True
            )
        )
        _run(inner, inner.eqns, values, stacks)
        return [read(v, values) for v in inner.outvars]
    if not batch or not equation.outvars:
        return _mapped(jaxpr, equation, batch, operands)

    shapes, result = [_shape(v) for v in equation.invars], _shape(equation.outvars[0])
    if name in _PAIRWISE and len(shapes[0]) == 1 and 1 < shapes[0][0] <= _SHORT and not result:
        return [_unrolled(equation, operands[0])]
    if name in ("concatenate", "stack") and stacks:
        operands = [lax.optimization_barrier(x) for x in operands]
    if name in _ELEMENTWISE or name in _ALONG_AXES:
        whole = []
        for x, shape in zip(operands, shapes, strict=True):
            target = result if name in _ELEMENTWISE else shape
            axes = [*range(len(shape)), *range(len(target), len(target) + x.ndim - len(shape))]
            whole.append(
                x if x.shape == target + batch else lax.broadcast_in_dim(x, target + batch, axes)
            )
        results = equation.primitive.bind(*whole, **params)
        return results if equation.primitive.multiple_results else [results]
    x, origin = operands[0], (0,) * len(batch)
    if name == "broadcast_in_dim":
        axes = [*params["broadcast_dimensions"], *range(len(result), len(result) + len(batch))]
        return [lax.broadcast_in_dim(x, result + batch, axes)]
    if name == "reshape" and params["dimensions"] is None:
        return [lax.reshape(x, result + batch)]
    if name == "dynamic_slice" and all(index.ndim == 0 for index in operands[1:]) and operands[1:]:
        return [
            lax.dynamic_slice(
                x, [*operands[1:], *np.array(origin, operands[1].dtype)], result + batch
            )
        ]
    return _mapped(jaxpr, equation, batch, operands)


def _unrolled(equation: Any, x: Array) -> Array:
    """A reduction over the first axis, pair by pair. It keeps its own derivative, which treats ties alike."""

    @jax.custom_jvp
    def reduced(x: Array) -> Array:
        return functools.reduce(_PAIRWISE[equation.primitive.name], lax.split(x, [1] * len(x)))[0]

    reduced.defjvp(
        functools.partial(jax.jvp, functools.partial(equation.primitive.bind, **equation.params))
    )
    return reduced(x)


def alone(jaxpr: Any, equation: Any) -> tuple[list[Any], Callable[..., Any]]:
    """The variables that one `equation` of `jaxpr` reads, and the equation as a function of their values."""
    variables = list(dict.fromkeys(v for v in equation.invars if not isinstance(v, core.Literal)))
    single = jaxpr.replace(
        constvars=[],
        invars=variables,
        outvars=equation.outvars,
        eqns=[equation],
        effects=equation.effects,
        debug_info=jaxpr.debug_info._replace(arg_names=None, result_paths=None),
    )
    return variables, functools.partial(jax.core.eval_jaxpr, single, [])


def _mapped(
    jaxpr: Any, equation: Any, batch: tuple[int, ...], operands: list[Any]
) -> Sequence[Any]:
    """Any operation, by one `vmap` for each batch axis that is not shared."""
    variables = {
        v: x
        for v, x in zip(equation.invars, operands, strict=True)
        if not isinstance(v, core.Literal)
    }
    function = alone(jaxpr, equation)[1]
    sizes = [
        expand_to(x, len(_shape(v)) + len(batch)).shape[len(_shape(v)) :]
        for v, x in variables.items()
    ]
    for axis in range(len(batch)):
        if batch[axis] != 1:
            function = jax.vmap(
                function, tuple(None if size[axis] == 1 else -1 for size in sizes), -1
            )
    squeezed = [
        x.reshape(_shape(v) + tuple(n for n in size if n != 1))
        for (v, x), size in zip(variables.items(), sizes, strict=True)
    ]
    return [
        y.reshape(_shape(v) + batch)
        for v, y in zip(equation.outvars, function(*squeezed), strict=True)
    ]
