"""A problem's functions as the library calls them on one path, with their mistakes put in plain words."""

import contextlib
import copy
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxos.core import checks
from jaxos.core.noise import noise_shape
from jaxos.core.problem import Problem, Tree

DATE = jax.ShapeDtypeStruct((), np.int32)


@contextlib.contextmanager
def blame(name: str) -> Iterator[None]:
    """Say how to rewrite the user's function `name` when JAX cannot trace it."""
    traced = "The state, the noise, t and params are traced"
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} uses a Python `if`, `and`, `or`, `max` or `min` on a traced value. {traced}: "
            "write jnp.where(condition, a, b), &, |, jnp.maximum or jnp.minimum."
        ) from error
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{name} calls NumPy on a traced value. {traced}: use jax.numpy (jnp.exp for np.exp), "
            "and index a table as jnp.asarray(table)[t]."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"{name} needs a traced value as a Python number, as math.exp, float, range and a list index do. "
            f"{traced}: use jax.numpy (jnp.exp for math.exp), and index a table as jnp.asarray(table)[t]."
        ) from error
    except Exception as error:
        error.add_note(f"This was raised in the {name} function.")
        raise


def real_array(name: str, value: Any) -> Array:
    """`value` as a float, int or bool array."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        array = None
    if array is None or not (jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.kind in "iub"):
        raise TypeError(f"{name} must give real numbers, but gave {checks.describe(value)}.")
    return array


def _called(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    with blame(name):
        return function(*arguments)


def _state(name: str, state: Tree) -> Tree:
    return jax.tree.map(lambda leaf: real_array(name, leaf), state)


def check_like(name: str, state: Tree, like: Tree) -> None:
    """`state` has the structure and shapes of `like`."""
    structure: Any = jax.tree.structure(like)
    if structure != jax.tree.structure(state):
        raise ValueError(
            f"{name} must keep the structure of the state from init, {structure}, but gave {jax.tree.structure(state)}."
        )
    for (path, expected), leaf in zip(jax.tree.leaves_with_path(like), jax.tree.leaves(state), strict=True):
        if leaf.shape != expected.shape:
            raise ValueError(
                f"{name} must keep the shape of state{jax.tree_util.keystr(path)} from init, {expected.shape}, but "
                f"gave shape {leaf.shape}. It is for one path; keep a history in an array of fixed size."
            )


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
        self.problem = problem
        self.params = jax.tree.map(jnp.asarray, problem.params)
        with blame("probabilities"):
            self.noise = noise_shape(problem.noise, self.params)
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
