"""A problem's functions as the library calls them on one path.

`OnePath` stands between the user's code and the rest. It supplies `params`, checks what comes back,
puts mistakes in plain words, and gives every contract the same functions: a problem without
`running` gets one that pays 0, for example.
"""

import contextlib
import copy
import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct, lax
from jaxtyping import Array, Float, Int, Shaped

from jaxos import checks
from jaxos.aliases import Batch, Date, Tree
from jaxos.problem.control import Control
from jaxos.problem.functions import FUNCTIONS
from jaxos.problem.laws import Law, law_of
from jaxos.problem.mistakes import call_user, check_like, real_array
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching, moves_of

AnyProblem: TypeAlias = Problem | Switching | Control

DATE = ShapeDtypeStruct((), np.int32)
"""The shape and dtype of `t`, to trace a function with."""


def call_for_scalar(
    name: str, function: Callable[..., Tree], *arguments: Tree
) -> Shaped[Array, ""]:
    result = real_array(name, call_user(name, function, *arguments))
    if result.shape != ():
        raise ValueError(
            f"{name} must return a scalar, but returned shape {result.shape}. It is for one path, "
            "so reduce over the state inside it, for example with .max() or .sum()."
        )
    return result


def real_arrays(name: str, state: Tree) -> Tree:
    return jax.tree.map(lambda leaf: real_array(name, leaf), state)


def as_arrays(name: str, state: Tree, like: Tree) -> Tree:
    """A state from the user as arrays. A list of numbers may stand where `like` has an array."""
    # A state with another structure passes here. `check_like` explains that mistake.
    with contextlib.suppress(TypeError, ValueError):
        state = jax.tree.map(lambda _, part: jnp.asarray(part), like, state)
    state = real_arrays(name, state)
    for leaf, expected in zip(jax.tree.leaves(state), jax.tree.leaves(like), strict=False):
        _check_castable(name, leaf, expected.dtype)
    return state


def _check_castable(name: str, leaf: Array, dtype: np.dtype) -> None:
    """A cast to an integer or a bool would turn NaN into an ordinary state."""
    if jnp.issubdtype(dtype, jnp.floating) or checks.is_traced(leaf):
        return
    if not np.isfinite(np.asarray(leaf)).all():
        raise ValueError(f"{name} holds NaN or infinity where the problem's state is {dtype}.")


def _promoted(old: ShapeDtypeStruct, new: ShapeDtypeStruct) -> ShapeDtypeStruct:
    # Keys can be equal in dtype, but cannot be promoted.
    dtype = old.dtype if old.dtype == new.dtype else jnp.promote_types(old.dtype, new.dtype)
    return ShapeDtypeStruct(old.shape, dtype)


def settled(shapes: Tree, following: Callable[[Tree], Tree]) -> Tree:
    """`shapes` with the dtypes that repeated steps lead to. `following` gives those after one.

    `init=0` with a step that adds floats is a float. One leaf can promote another a step later.
    """
    shapes = jax.tree.map(lambda leaf: ShapeDtypeStruct(leaf.shape, leaf.dtype), shapes)
    while True:
        promoted = jax.tree.map(_promoted, shapes, following(shapes))
        if promoted == shapes:
            return shapes
        shapes = promoted


class OnePath:
    """The functions of `problem`, with `params` supplied and the results checked.

    Attributes:
        state: The shapes and dtypes of the state, which are the same at every date.
        noise: The shapes and dtypes of one draw of the noise.
    """

    def __init__(self, problem: AnyProblem) -> None:
        self.problem = problem
        self.law = self._law()
        self.params = jax.tree.map(jnp.asarray, problem.params)
        self.noise = self.law.shape(self.params)
        # The step's result is checked against the shapes from `init`, so those are set first.
        self.state = jax.eval_shape(self._uncast_init)
        self.state = settled(self.state, self._shapes_after_step)

    def _law(self) -> Law:
        return law_of(self.problem.noise)

    def with_problem(self, problem: AnyProblem) -> "OnePath":
        """The functions of a problem that differs only in the values of its leaves."""
        other = copy.copy(self)
        other.problem = problem
        other.params = problem.params
        return other

    def _uncast_init(self) -> Tree:
        init = self.problem.init
        state = call_user("init", init, self.params) if callable(init) else init
        return real_arrays("init", state)

    def _uncast_step(self, state: Tree, noise: Tree, t: Date) -> Tree:
        noise = self.law.resolve(noise, state, self.params)
        stepped = call_user("step", self.problem.step, state, noise, t, self.params)
        stepped = real_arrays("step", stepped)
        check_like("step", stepped, self.state)
        return stepped

    def _shapes_after_step(self, state: Tree) -> Tree:
        # JAX remembers the trace of a function that it has seen, so it gets a new one.
        return jax.eval_shape(lambda *given: self._uncast_step(*given), state, self.noise, DATE)

    def cast(self, state: Tree) -> Tree:
        """`state` with the dtypes of `self.state`."""
        return jax.tree.map(
            lambda leaf, like: lax.convert_element_type(leaf, like.dtype), state, self.state
        )

    def adopt(self, name: str, state: Tree) -> Tree:
        """One state from the user, checked and cast. Errors call it `name`."""
        state = as_arrays(name, state, self.state)
        check_like(name, state, self.state)
        return self.cast(state)

    def batched(self, name: str, state: Tree, batch: Batch) -> tuple[Tree, Batch]:
        """Many states from the user, checked, cast and laid out as `[*one_path, paths]`.

        The user puts batch axes first. They are broadcast with `batch`, that of the user's other
        arguments, and flattened. The batch from before the flattening is returned too.
        """
        own_batches = self._leading_axes(name, state)
        try:
            batch = np.broadcast_shapes(batch, *own_batches)
        except ValueError:
            raise ValueError(
                f"{name} has the batch axes {own_batches}, and t and mode {batch}. They must agree."
            ) from None

        def paths_last(leaf: Array, like: ShapeDtypeStruct) -> Array:
            whole = jnp.broadcast_to(leaf, batch + like.shape)
            return jnp.moveaxis(whole.reshape(math.prod(batch), *like.shape), 0, -1)

        return self.cast(jax.tree.map(paths_last, state, self.state)), batch

    def _leading_axes(self, name: str, state: Tree) -> list[Batch]:
        """The axes of each leaf that come before those of one path, which are checked."""
        leaves, structure = jax.tree.flatten(state)
        leading = []
        # If the numbers of leaves differ, `check_like` says so.
        for index, like in enumerate(jax.tree.leaves(self.state)[: len(leaves)]):
            leaf = leaves[index]
            rank = max(leaf.ndim - like.ndim, 0)
            leading.append(leaf.shape[:rank])
            leaves[index] = ShapeDtypeStruct(leaf.shape[rank:], leaf.dtype)
        check_like(name, jax.tree.unflatten(structure, leaves), self.state)
        return leading

    def init(self) -> Tree:
        return self.cast(self._uncast_init())

    def step(self, state: Tree, noise: Tree, t: Date) -> Tree:
        return self.cast(self._uncast_step(state, noise, t))

    def reward(self, state: Tree, t: Date) -> Shaped[Array, "*moves"]:
        return call_for_scalar("reward", self.problem.reward, state, t, self.params)

    def __getattr__(self, name: str) -> Callable[[Tree, Date], Shaped[Array, ""]]:
        """Any other of `FUNCTIONS`, such as `running(state, t)`. It gives a scalar."""
        if name not in FUNCTIONS:
            raise AttributeError(name)
        row = FUNCTIONS[name]
        function = getattr(self.problem, name, None)
        if function is None:
            return lambda state, t: jnp.full((), row.absent, float)
        return lambda state, t: call_for_scalar(row.field, function, state, t, self.params)

    def discount(self) -> Float[Array, ""]:
        """The factor for one step, or 1 if it reads the state."""
        discount = 1 if self.problem.state_discount else self.problem.discount
        if callable(discount):
            return jnp.asarray(call_for_scalar("discount", discount, self.params), float)
        return jnp.asarray(discount, float)

    def chances(self, state: Tree) -> Float[Array, " outcomes"] | None:
        """The chance of each outcome of a `Choice` that reads the state, and else None."""
        return self.law.chances(state, self.params)

    def score(self, state: Tree, noise: Tree) -> Float[Array, ""]:
        """1 in value. Its derivative is the score of `noise`, where its law reads the state."""
        return jnp.asarray(self.law.score(noise, state, self.params), float)

    def features(self, state: Tree, t: Date) -> Float[Array, " features"]:
        """The user's features, which may be none."""
        if self.problem.features is None:
            return jnp.zeros(0)
        features = call_user("features", self.problem.features, state, t, self.params)
        features = real_array("features", features)
        if features.ndim > 1:
            raise ValueError(
                f"features must return a 1-D array, but returned shape {features.shape}."
            )
        return features.reshape(-1).astype(float)


class ModesPath(OnePath):
    """The functions of a `Switching`."""

    problem: Switching

    def reward(self, state: Tree, t: Date) -> Shaped[Array, "degree modes"]:
        """That of each move."""

        def of_move(mode: Int[Array, ""], next_mode: Int[Array, ""]) -> Shaped[Array, ""]:
            reward = self.problem.reward
            return call_for_scalar("reward", reward, state, mode, next_mode, t, self.params)

        moves = moves_of(self.problem)
        labels, targets = moves.labels, moves.targets
        modes = np.tile(labels, len(targets))
        next_modes = labels[targets].ravel()
        return jax.vmap(of_move)(modes, next_modes).reshape(targets.shape)  # type: ignore[arg-type]
