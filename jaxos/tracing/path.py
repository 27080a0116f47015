"""A problem's functions as the library calls them on one path, with their mistakes put in plain words."""

import contextlib
import copy
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos.aliases import Tree
from jaxos.problem.laws import law_of
from jaxos.problem.mistakes import blame, check_like, real_array
from jaxos.problem.switching import Switching, moves_of

DATE = jax.ShapeDtypeStruct((), np.int32)


def _called(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    with blame(name):
        return function(*arguments)


def _state(name: str, state: Tree) -> Tree:
    return jax.tree.map(lambda leaf: real_array(name, leaf), state)


def as_arrays(name: str, state: Tree, like: Tree) -> Tree:
    """A state from the user as arrays. A list of numbers may stand for one."""
    with contextlib.suppress(TypeError, ValueError):
        state = jax.tree.map(lambda _, part: jnp.asarray(part), like, state)
    return _state(name, state)


def _scalar(name: str, function: Callable[..., Any], *arguments: Any) -> Array:
    result = real_array(name, _called(name, function, *arguments))
    if result.shape != ():
        raise ValueError(
            f"{name} must return a scalar, but returned shape {result.shape}. It is for one path, so reduce "
            "over the state inside it, for example with .max() or .sum()."
        )
    return result


def settled(shapes: Tree, following: Callable[[Tree], Tree]) -> Tree:
    """`shapes` with the dtypes that repeated steps lead to: `init=0` with a step that adds floats is a float."""

    def promoted(a: Any, b: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(
            a.shape, a.dtype if a.dtype == b.dtype else jnp.promote_types(a.dtype, b.dtype)
        )

    shapes = jax.tree.map(promoted, shapes, shapes)
    while (
        grown := jax.tree.map(promoted, shapes, following(shapes))
    ) != shapes:  # One part can promote another.
        shapes = grown
    return shapes


class OnePath:
    """`problem`'s functions with `params` supplied, results checked, and one dtype for each part of the state."""

    def __init__(self, problem: Any) -> None:
        self.problem, self.law = problem, law_of(problem.noise)
        self.params = jax.tree.map(jnp.asarray, problem.params)
        self.moves = moves_of(problem) if isinstance(problem, Switching) else None
        self.noise = self.law.shape(self.params)
        self.state = jax.eval_shape(self._raw_init)
        self.state = settled(
            self.state,
            lambda like: jax.eval_shape(lambda *a: self._raw_step(*a), like, self.noise, DATE),
        )

    def with_problem(self, problem: Any) -> "OnePath":
        """The functions of a problem that differs only in the values of its leaves."""
        other = copy.copy(self)
        other.problem, other.params = problem, problem.params
        return other

    def _raw_init(self) -> Tree:
        init = self.problem.init
        return _state("init", _called("init", init, self.params) if callable(init) else init)

    def _raw_step(self, state: Tree, noise: Tree, t: Array) -> Tree:
        noise = self.law.resolve(noise, state, self.params)
        stepped = _state("step", _called("step", self.problem.step, state, noise, t, self.params))
        check_like("step", stepped, self.state)
        return stepped

    def cast(self, state: Tree) -> Tree:
        return jax.tree.map(
            lambda leaf, like: jax.lax.convert_element_type(leaf, like.dtype), state, self.state
        )

    def adopt(self, name: str, state: Tree) -> Tree:
        """A state from the user, checked and cast."""
        state = as_arrays(name, state, self.state)
        check_like(name, state, self.state)
        return self.cast(state)

    def batched(
        self, name: str, state: Tree, batch: tuple[int, ...]
    ) -> tuple[Tree, tuple[int, ...]]:
        """States from the user as `[*one_path, paths]`, and the leading axes that they share with `batch`."""
        leaves, likes = jax.tree.leaves(state), jax.tree.leaves(self.state)
        leading = [
            x.shape[: max(x.ndim - like.ndim, 0)] for x, like in zip(leaves, likes, strict=False)
        ]
        ends = [
            jax.ShapeDtypeStruct(x.shape[len(axes) :], x.dtype)
            for x, axes in zip(leaves, leading, strict=False)
        ]
        check_like(
            name,
            jax.tree.unflatten(jax.tree.structure(state), ends + leaves[len(ends) :]),
            self.state,
        )
        try:
            batch = np.broadcast_shapes(batch, *leading)
        except ValueError:
            raise ValueError(
                f"{name} has the batch axes {leading}, and t and mode {batch}. They must agree."
            ) from None

        def flat(x: Array, like: Any) -> Array:
            return jnp.moveaxis(
                jnp.broadcast_to(x, batch + like.shape).reshape(math.prod(batch), *like.shape),
                0,
                -1,
            )

        return self.cast(jax.tree.map(flat, state, self.state)), batch

    def init(self) -> Tree:
        return self.cast(self._raw_init())

    def step(self, state: Tree, noise: Tree, t: Array) -> Tree:
        return self.cast(self._raw_step(state, noise, t))

    def reward(self, state: Tree, t: Array) -> Array:
        """Of stopping or, with modes, of each move: `[degree, modes]`."""
        if self.moves is None:
            return _scalar("reward", self.problem.reward, state, t, self.params)
        labels, targets = self.moves.labels, self.moves.targets
        pay = jax.vmap(
            lambda a, b: _scalar("reward", self.problem.reward, state, a, b, t, self.params)
        )
        return pay(np.tile(labels, len(targets)), labels[targets].ravel()).reshape(targets.shape)

    def running(self, state: Tree, t: Array) -> Array:
        running = self.problem.running
        return (
            jnp.zeros(()) if running is None else _scalar("running", running, state, t, self.params)
        )

    def discount(self) -> Array:
        given = self.problem.discount
        return jnp.asarray(
            _scalar("discount", given, self.params) if callable(given) else given, float
        )

    def chances(self, state: Tree) -> Any:
        return self.law.chances(state, self.params)

    def score(self, state: Tree, noise: Tree) -> Array:
        return jnp.asarray(self.law.score(noise, state, self.params), float)

    def features(self, state: Tree, t: Array) -> Array:
        """The user's features, or none."""
        if self.problem.features is None:
            return jnp.zeros(0)
        features = real_array(
            "features", _called("features", self.problem.features, state, t, self.params)
        )
        if features.ndim > 1:
            raise ValueError(
                f"features must return a 1-D array, but returned shape {features.shape}."
            )
        return features.reshape(-1).astype(float)
