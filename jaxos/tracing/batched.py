"""Runs a function that was written for one path on batches of paths, with the batch axes last.

`jax.vmap` moves the batch axis to the front whenever two operands disagree about it. XLA then
vectorises over five assets instead of a thousand paths, at up to ten times the cost. So `Batched`
traces the function once, and replays its jaxpr one equation at a time. A variable that was traced
with the shape `[*one_path]` holds an array `[*one_path, *batch]` in the replay. Common primitives
are applied directly to such arrays, and every other goes through `vmap`.

A batch axis of size 1 is shared by all paths along it, and stays so for as long as it can. Work on
noise that a block of paths shares is therefore done once for the block. Work that depends on no
argument is done when the `Batched` is made, which keeps it out of the caller's loops.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jaxos.aliases import AnyArray, Batch, Date, Tree
from jaxos.tracing import keyed, primitives
from jaxos.tracing.jaxprs import (
    Atom,
    Environment,
    as_function,
    is_jit,
    read,
    shape_of,
    variables_among,
)

# XLA hands a reduction to a library, which is twice as slow as plain code on an axis this short.
_SHORT_AXIS = 8
_PAIRWISE = {"reduce_sum": lax.add, "reduce_max": lax.max, "reduce_min": lax.min}


def expand_to(x: AnyArray, rank: int) -> Array:
    """`x` with shared axes appended until it has `rank` axes."""
    if x.ndim == rank:
        return x  # type: ignore[return-value]
    return lax.expand_dims(x, range(x.ndim, rank))


def stretch(x: AnyArray, shape: Sequence[int]) -> Array:
    """`x` broadcast to `shape`, aligning the first axes where NumPy would align the last."""
    if x.shape == tuple(shape):
        return x  # type: ignore[return-value]
    return lax.broadcast_in_dim(x, shape, range(x.ndim))


@functools.partial(jax.jit, inline=True)
def cpu_barrier(arrays: Tree) -> Tree:
    """Ends a kernel on a CPU, whose compiler fuses too much. On a GPU it would cost a launch."""
    return lax.platform_dependent(arrays, cpu=lax.optimization_barrier, default=lambda same: same)


class Batched:
    """`function`, ready for batches. `shapes` are its arguments for one path, or their shapes.

    Call it with leaves shaped `[*one_path, *batch]`. A leaf may have size 1 on any batch axis, or
    lack the last of them. Results have the whole batch shape.

    Set `stacks` for a function whose result is a stack of numbers, to finish them before they are
    joined. XLA would fuse them into one kernel, which repeats for each row all that the rows share.
    """

    def __init__(self, function: Callable[..., Tree], *shapes: Tree, stacks: bool = False) -> None:
        closed, result = jax.make_jaxpr(function, return_shape=True)(*shapes)
        self._jaxpr: Jaxpr = closed.jaxpr
        self._result_structure = jax.tree.structure(result)
        self._stacks = stacks
        self._constants: Environment = dict(zip(self._jaxpr.constvars, closed.consts, strict=True))
        self._equations: list[JaxprEqn] = []
        for equation in self._jaxpr.eqns:
            if self._is_constant(equation):
                _replay(self._jaxpr, [equation], self._constants)
            else:
                self._equations.append(equation)

    def _is_constant(self, equation: JaxprEqn) -> bool:
        operands = variables_among(equation.invars)
        return not equation.effects and all(operand in self._constants for operand in operands)

    def __call__(self, *arguments: Tree) -> Tree:
        return self._evaluate(self._equations, self._jaxpr.invars, arguments)

    def _evaluate(
        self, equations: Sequence[JaxprEqn], inputs: Sequence[Var], arguments: Tree
    ) -> Tree:
        """The function's result from `equations`, where `inputs` hold the leaves of `arguments`."""
        values = [jnp.asarray(leaf) for leaf in jax.tree.leaves(arguments)]
        batch = _common_batch(inputs, values)
        environment = self._constants | dict(zip(inputs, values, strict=True))
        _replay(self._jaxpr, equations, environment, self._stacks)
        results = [
            stretch(jnp.asarray(read(atom, environment)), shape_of(atom) + batch)
            for atom in self._jaxpr.outvars
        ]
        return jax.tree.unflatten(self._result_structure, results)


class StagedBatched(Batched):
    """A batched `step(state, noise, t)` that can also run in two stages.

    `ahead` does the work on the noise alone, once for many states. `resume` does the rest.
    """

    def __init__(self, function: Callable[..., Tree], *shapes: Tree) -> None:
        super().__init__(function, *shapes)
        state_leaves = len(jax.tree.leaves(shapes[0]))
        self._state = self._jaxpr.invars[:state_leaves]
        self._noise = self._jaxpr.invars[state_leaves:-1]
        self._date = self._jaxpr.invars[-1]
        self._stages = _stages(self._equations, self._state, self._noise, self._jaxpr.outvars)

    def ahead(self, noise: Tree, t: Date) -> list[Array]:
        """All that `resume` needs of the noise, each with its batch axes."""
        draws = jax.tree.leaves(noise)
        batch = _common_batch(self._noise, draws)
        environment = self._constants | dict(zip(self._noise, draws, strict=True))
        environment[self._date] = t
        _replay(self._jaxpr, self._stages.early, environment)
        return [
            stretch(environment[variable], shape_of(variable) + batch)
            for variable in self._stages.handed_over
        ]

    def resume(self, state: Tree, ahead: list[Array], t: Date) -> Tree:
        """The next state, from what `ahead` gave for the same date."""
        inputs = [*self._state, *self._stages.handed_over, self._date]
        return self._evaluate(self._stages.late, inputs, (state, ahead, t))


class _Stages(NamedTuple):
    """A step's equations in two stages. Those that depend only on the date are in both."""

    early: list[JaxprEqn]  # Those that do not depend on the state.
    late: list[JaxprEqn]  # All but those that depend on the noise and not on the state.
    handed_over: list[Var]  # What the late stage and the results need of the work on the noise.


def _stages(
    equations: Sequence[JaxprEqn],
    state: Sequence[Var],
    noise: Sequence[Var],
    results: Sequence[Atom],
) -> _Stages:
    from_state = set(state)
    from_noise_alone = set(noise)
    early = []
    late = []
    for equation in equations:
        operands = variables_among(equation.invars)
        if from_state.intersection(operands):
            from_state.update(equation.outvars)
            late.append(equation)
        elif from_noise_alone.intersection(operands):
            from_noise_alone.update(equation.outvars)
            early.append(equation)
        else:
            early.append(equation)
            late.append(equation)
    needed = variables_among([*results, *(atom for equation in late for atom in equation.invars)])
    handed_over = [variable for variable in needed if variable in from_noise_alone]
    return _Stages(early=early, late=late, handed_over=handed_over)


def _batch_of(atom: Atom, value: AnyArray) -> Batch:
    """The axes that `value` has after those that `atom` was traced with."""
    return value.shape[len(shape_of(atom)) :]


def _common_batch(atoms: Sequence[Atom], values: Sequence[AnyArray]) -> Batch:
    """The batch that those of `values` broadcast to, with their first axes aligned."""
    batches = [_batch_of(atom, value) for atom, value in zip(atoms, values, strict=True)]
    rank = max(map(len, batches), default=0)
    return np.broadcast_shapes(*(batch + (1,) * (rank - len(batch)) for batch in batches))


def _replay(
    jaxpr: Jaxpr, equations: Sequence[JaxprEqn], environment: Environment, stacks: bool = False
) -> None:
    """Run some `equations` of `jaxpr` on batched values, and add the results to `environment`."""
    for equation in equations:
        operands = [read(atom, environment) for atom in equation.invars]
        results = _apply(jaxpr, equation, operands, stacks)
        environment.update(zip(equation.outvars, results, strict=True))


def _apply(
    jaxpr: Jaxpr, equation: JaxprEqn, operands: list[AnyArray], stacks: bool
) -> Sequence[AnyArray]:
    """The results of one equation on batched operands."""
    if is_jit(equation):
        called = equation.params["jaxpr"]
        inputs = [*called.jaxpr.constvars, *called.jaxpr.invars]
        environment = dict(zip(inputs, [*called.consts, *operands], strict=True))
        _replay(called.jaxpr, called.jaxpr.eqns, environment, stacks)
        return [read(atom, environment) for atom in called.jaxpr.outvars]

    name = equation.primitive.name
    batch = _common_batch(equation.invars, operands)
    if not batch or not equation.outvars:
        return _apply_by_vmap(jaxpr, equation, operands, batch)
    if _is_short_reduction(equation):
        return [_reduce_pairwise(equation, *operands)]
    if stacks and name in primitives.JOINING:
        operands = [lax.optimization_barrier(operand) for operand in operands]
    if name in primitives.ELEMENTWISE or name in primitives.ALONG_AXES:
        return _apply_directly(equation, operands, batch)
    if keyed.has_rule(equation):
        return [keyed.draw(equation, operands, batch)]

    first, *others = operands
    shape = shape_of(equation.outvars[0]) + batch
    if name == "broadcast_in_dim":
        batch_axes = range(len(shape) - len(batch), len(shape))
        axes = [*equation.params["broadcast_dimensions"], *batch_axes]
        return [lax.broadcast_in_dim(first, shape, axes)]
    if name == "reshape" and equation.params["dimensions"] is None:
        return [lax.reshape(first, shape)]
    if name == "dynamic_slice" and others and all(start.ndim == 0 for start in others):
        # All paths take the same slice, as in `table[t]`.
        batch_starts = np.zeros(len(batch), others[0].dtype)
        return [lax.dynamic_slice(first, [*others, *batch_starts], shape)]
    return _apply_by_vmap(jaxpr, equation, operands, batch)


def _apply_directly(
    equation: JaxprEqn, operands: Sequence[AnyArray], batch: Batch
) -> Sequence[Array]:
    """A primitive that takes no notice of trailing axes, once all operands have the whole batch."""
    elementwise = equation.primitive.name in primitives.ELEMENTWISE
    broadcast = []
    for atom, operand in zip(equation.invars, operands, strict=True):
        # An elementwise primitive may take a scalar beside an array.
        one_path = shape_of(equation.outvars[0] if elementwise else atom)
        if operand.shape != one_path + batch:
            own_axes = range(len(shape_of(atom)))
            batch_axes = range(len(one_path), len(one_path) + len(_batch_of(atom, operand)))
            operand = lax.broadcast_in_dim(operand, one_path + batch, [*own_axes, *batch_axes])
        broadcast.append(operand)
    results = equation.primitive.bind(*broadcast, **equation.params)
    return results if equation.primitive.multiple_results else [results]


def _is_short_reduction(equation: JaxprEqn) -> bool:
    """Whether `equation` reduces a short vector to a scalar."""
    if equation.primitive.name not in _PAIRWISE or shape_of(equation.outvars[0]) != ():
        return False
    shape = shape_of(equation.invars[0])
    return len(shape) == 1 and 1 < shape[0] <= _SHORT_AXIS


def _reduce_pairwise(equation: JaxprEqn, operand: AnyArray) -> Array:
    """A reduction over the first axis, written out row by row.

    It keeps the derivative of the reduction, which shares a maximum equally among ties.
    """
    combine = _PAIRWISE[equation.primitive.name]
    reduction = functools.partial(equation.primitive.bind, **equation.params)

    @jax.custom_jvp
    def reduced(x: AnyArray) -> Array:
        rows = lax.split(x, [1] * len(x))
        return functools.reduce(combine, rows)[0]

    reduced.defjvp(functools.partial(jax.jvp, reduction))
    return reduced(operand)


def _apply_by_vmap(
    jaxpr: Jaxpr, equation: JaxprEqn, operands: Sequence[AnyArray], batch: Batch
) -> Sequence[Array]:
    """Any equation, by one `vmap` for each batch axis that is not shared by all operands."""
    values = {
        atom: operand
        for atom, operand in zip(equation.invars, operands, strict=True)
        if not isinstance(atom, Literal)
    }
    batches = [
        _batch_of(variable, expand_to(value, len(shape_of(variable)) + len(batch)))
        for variable, value in values.items()
    ]
    # Each `vmap` takes the last axis, so the innermost is for the first batch axis. An operand that
    # shares an axis is not mapped over it, and drops it.
    function = as_function(jaxpr, equation)
    for axis, size in enumerate(batch):
        if size != 1:
            in_axes = tuple(None if own[axis] == 1 else -1 for own in batches)
            function = jax.vmap(function, in_axes, out_axes=-1)
    arguments = [
        value.reshape(shape_of(variable) + tuple(size for size in own if size != 1))
        for (variable, value), own in zip(values.items(), batches, strict=True)
    ]
    return [
        result.reshape(shape_of(variable) + batch)
        for variable, result in zip(equation.outvars, function(*arguments), strict=True)
    ]
