"""A problem's functions as the library calls them on one path, with their mistakes put in plain words."""

import contextlib
import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos.problem.laws import law_of
from jaxos.problem.mistakes import blame, check_like, real_array
from jaxos.problem.problem import Problem, Tree

DATE = jax.ShapeDtypeStruct((), np.int32)


def _called(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    with blame(name):
        return function(*arguments)


def _state(name: str, state: Tree) -> Tree:
    return jax.tree.map(lambda leaf: real_array(name, leaf), state)


def settled(shapes: Tree, following: Callable[[Tree], Tree]) -> Tree:
    """`shapes` with the dtypes that repeated steps lead to: `init=0` with a step that adds floats is a float."""

    def promoted(a: Any, b: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(a.shape, a.dtype if a.dtype == b.dtype else jnp.promote_types(a.dtype, b.dtype))

    shapes = jax.tree.map(promoted, shapes, shapes)
    while (grown := jax.tree.map(promoted, shapes, following(shapes))) != shapes:  # One part can promote another.
        shapes = grown
    return shapes


class OnePath:
    """`problem`'s functions with `params` supplied, results checked, and one dtype for each part of the state."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.law = problem, law_of(problem.noise)
        self.params = jax.tree.map(jnp.asarray, problem.params)
        with blame("probabilities"):
            self.noise = self.law.shape(self.params)
        self.state = jax.eval_shape(self._raw_init)
        self.state = settled(
            self.state, lambda like: jax.eval_shape(lambda *a: self._raw_step(*a), like, self.noise, DATE)
        )

    def with_problem(self, problem: Problem) -> "OnePath":
        """The functions of a problem that differs only in the values of its leaves."""
        other = copy.copy(self)
        other.problem, other.params = problem, problem.params
        return other

    def _raw_init(self) -> Tree:
        init = self.problem.init
        return _state("init", _called("init", init, self.params) if callable(init) else init)

    def _raw_step(self, state: Tree, noise: Array, t: Array) -> Tree:
        stepped = _state("step", _called("step", self.problem.step, state, noise, t, self.params))
        check_like("step", stepped, self.state)
        return stepped

    def cast(self, state: Tree) -> Tree:
        return jax.tree.map(lambda leaf, like: jax.lax.convert_element_type(leaf, like.dtype), state, self.state)

    def adopt(self, name: str, state: Tree) -> Tree:
        """A state from the user, checked and cast. A list of numbers may stand for an array."""
        with contextlib.suppress(TypeError, ValueError):
            state = jax.tree.map(lambda _, part: jnp.asarray(part), self.state, state)
        state = _state(name, state)
        check_like(name, state, self.state)
        return self.cast(state)

    def init(self) -> Tree:
        return self.cast(self._raw_init())

    def step(self, state: Tree, noise: Array, t: Array) -> Tree:
        return self.cast(self._raw_step(state, noise, t))

    def reward(self, state: Tree, t: Array) -> Array:
        reward = real_array("reward", _called("reward", self.problem.reward, state, t, self.params))
        if reward.shape != ():
            raise ValueError(
                f"reward must return a scalar, but returned shape {reward.shape}. It is for one path, so reduce "
                "over the state inside it, for example with .max() or .sum()."
            )
        return reward

    def features(self, state: Tree, t: Array) -> Array:
        """The user's features, or none."""
        if self.problem.features is None:
            return jnp.zeros(0)
        features = real_array("features", _called("features", self.problem.features, state, t, self.params))
        if features.ndim > 1:
            raise ValueError(f"features must return a 1-D array, but returned shape {features.shape}.")
        return features.reshape(-1).astype(float)
