"""What one step of a process consumes, as users name it. `jaxos.problem.laws` draws it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxos import checks


@dataclasses.dataclass(frozen=True, init=False)
class _Shaped:
    shape: tuple[int, ...]

    def __init__(self, shape: int | Sequence[int] = ()) -> None:
        sizes = shape if isinstance(shape, Sequence) else (shape,)
        object.__setattr__(self, "shape", tuple(checks.integer("Each size in the noise's shape", n) for n in sizes))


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


def checked_probabilities(values: Any) -> np.ndarray:
    """`values` as float64 probabilities whose sum is 1."""
    try:
        table = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(
            "Choice needs a list of probabilities, or a function params -> probabilities where they are traced, "
            f"but got {checks.describe(values)}."
        ) from None
    if table.ndim != 1 or not (table >= 0).all() or not abs(table.sum() - 1) < 1e-5:
        raise ValueError(f"Choice needs a list of probabilities, none negative, that sum to 1, but got {table}.")
    return table / table.sum()


@dataclasses.dataclass(frozen=True, init=False)
class Choice:
    """An integer `i`, drawn with probability `probabilities[i]`.

    `probabilities` may be a function of `params`. Derivatives then account for it.

    >>> jaxos.Choice([0.25, 0.75])
    Choice(probabilities=(0.25, 0.75))
    """

    probabilities: tuple[float, ...] | Callable[[Any], Any]

    def __init__(self, probabilities: Any) -> None:
        if callable(probabilities):
            checks.function("probabilities", probabilities, "params")
        else:
            probabilities = tuple(checked_probabilities(probabilities).tolist())
        object.__setattr__(self, "probabilities", probabilities)


@dataclasses.dataclass(frozen=True)
class Keys:
    """A fresh `jax.random` key, for any other sampler. Keys cannot be stratified, so bounds tighten more slowly.

    >>> arrivals = jaxos.Problem(
    ...     init=0, step=lambda n, key, t, p: n + jax.random.poisson(key, 2.0),
    ...     reward=lambda n, t, p: n - 0.5 * t**2, steps=4, noise=jaxos.Keys())
    """


Noise = Normal | Uniform | Choice | Keys
