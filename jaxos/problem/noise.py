"""What one step of a process consumes, as users name it. `jaxos.problem.laws` draws it."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxos import checks
from jaxos.aliases import Tree

MAX_RATE = 5000
"""The largest rate of `Poisson`. A function of `params` gets a table that is sized for it."""

_SUM_TOLERANCE = 1e-5
_ARGUMENTS = {2: "state, params", 3: "state, action, params"}


def _checked_shape(shape: int | Sequence[int]) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, Sequence) else (shape,)
    return tuple(checks.integer("Each size in the noise's shape", size) for size in sizes)


@dataclasses.dataclass(frozen=True, init=False)
class _Shaped:
    shape: tuple[int, ...]

    def __init__(self, shape: int | Sequence[int] = ()) -> None:
        vars(self).update(shape=_checked_shape(shape))


class Normal(_Shaped):
    """Independent standard normal numbers of the given shape.

    >>> jaxos.Normal(5)
    Normal(shape=(5,))
    """


class Uniform(_Shaped):
    """Independent uniform numbers of the given shape, strictly between 0 and 1.

    >>> jaxos.Uniform((2, 3)).shape
    (2, 3)
    """


def checked_probabilities(values: object) -> Float[np.ndarray, " outcomes"]:
    """`values` as float64 probabilities whose sum is 1."""
    try:
        table = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(
            "Choice needs a list of probabilities, or a function params -> probabilities where "
            f"they are traced, but got {checks.describe(values)}."
        ) from None
    # Each comparison is written so that a NaN fails it.
    if not (table.ndim == 1 and (table >= 0).all() and abs(table.sum() - 1) < _SUM_TOLERANCE):
        raise ValueError(
            f"Choice needs a list of probabilities, none negative, that sum to 1, but got {table}."
        )
    return table / table.sum()


def count_arguments(probabilities: object) -> int:
    """How many a `Choice`'s function needs: 2 with the state, and 3 with the action too."""
    if not callable(probabilities):
        return 0
    try:
        parameters = inspect.signature(probabilities).parameters.values()
    except (TypeError, ValueError):
        return 1
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return sum(p.default is p.empty and p.kind in positional for p in parameters)


@dataclasses.dataclass(frozen=True, init=False)
class Choice:
    """An integer `i`, drawn with probability `probabilities[i]`.

    `probabilities` may be a function of `params`, or of `(state, params)` for the state before the
    step, or in a `Control` of `(state, action, params)`. Derivatives then account for it.

    >>> jaxos.Choice([0.25, 0.75])
    Choice(probabilities=(0.25, 0.75))
    """

    probabilities: tuple[float, ...] | Callable[..., ArrayLike]

    def __init__(self, probabilities: Sequence[float] | ArrayLike | Callable[..., Tree]) -> None:
        if callable(probabilities):
            arguments = _ARGUMENTS.get(count_arguments(probabilities), "params")
            checks.function("probabilities", probabilities, arguments)
        else:
            probabilities = tuple(checked_probabilities(probabilities).tolist())
        vars(self).update(probabilities=probabilities)


def checked_rate(rate: ArrayLike) -> None:
    """Refuse a rate of `Poisson`, or an array of them, that cannot be drawn."""
    rates = np.asarray(rate)
    if not ((rates >= 0) & (rates <= MAX_RATE)).all():
        raise ValueError(
            f"The rate of Poisson must lie from 0 to {MAX_RATE}, but got {rate}. "
            "For larger counts use Normal or Keys."
        )


@dataclasses.dataclass(frozen=True, init=False)
class Poisson:
    """Independent counts of the given shape, whose mean in one step is `rate`.

    `rate` may be a function of `params` that gives a number, or one for each count. Derivatives
    then account for it.

    >>> jumps = {"z": jaxos.Normal(), "count": jaxos.Poisson(0.01), "size": jaxos.Normal()}
    """

    rate: float | Callable[[Tree], ArrayLike]
    shape: tuple[int, ...]

    def __init__(
        self, rate: float | Callable[[Tree], ArrayLike], shape: int | Sequence[int] = ()
    ) -> None:
        if callable(rate):
            checks.function("rate", rate, "params")
        else:
            rate = checks.real("The rate of Poisson, unless it is a function of params,", rate)
            checked_rate(rate)
        vars(self).update(rate=rate, shape=_checked_shape(shape))


@dataclasses.dataclass(frozen=True)
class Keys:
    """A fresh `jax.random` key, for any other sampler.

    Draws such as `normal`, `uniform` and `poisson` are found and stratified. Others, and any inside
    a loop or a `lax.cond`, are not, so bounds tighten more slowly.

    >>> arrivals = jaxos.Problem(
    ...     init=0, step=lambda n, key, t, p: n + jax.random.poisson(key, 2.0),
    ...     reward=lambda n, t, p: n - 0.5 * t**2, steps=4, noise=jaxos.Keys())
    """


NoiseLeaf: TypeAlias = Normal | Uniform | Choice | Poisson | Keys

Noise: TypeAlias = Tree
"""A `NoiseLeaf`, or a pytree of them."""


def check_noise(noise: Noise, has_actions: bool = False) -> None:
    """Refuse anything but noise, and a pytree with none in it."""
    for leaf in jax.tree.leaves(noise) or [noise]:
        if not isinstance(leaf, NoiseLeaf):
            raise TypeError(
                "noise must be jaxos.Normal(shape), Uniform(shape), Choice(probabilities), "
                f"Poisson(rate), Keys() or a pytree of them, but got {checks.describe(leaf)}."
            )
        if isinstance(leaf, Choice) and count_arguments(leaf.probabilities) > 2 + has_actions:
            raise TypeError(
                "probabilities must take (params) or (state, params). Only in a jaxos.Control can "
                "they read an action."
            )


def frozen(noise: Noise) -> tuple[PyTreeDef, tuple[NoiseLeaf, ...]]:
    """`noise` in a form that can be hashed. `jax.tree.unflatten` takes it back."""
    leaves, structure = jax.tree.flatten(noise)
    return structure, tuple(leaves)
