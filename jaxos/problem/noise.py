"""What one step of a process consumes, as users name it. `jaxos.problem.laws` draws it."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxos import checks


@dataclasses.dataclass(frozen=True, init=False)
class _Shaped:
    shape: tuple[int, ...]

    def __init__(self, shape: int | Sequence[int] = ()) -> None:
        sizes = shape if isinstance(shape, Sequence) else (shape,)
        object.__setattr__(
            self, "shape", tuple(checks.integer("Each size in the noise's shape", n) for n in sizes)
        )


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
        raise ValueError(
            f"Choice needs a list of probabilities, none negative, that sum to 1, but got {table}."
        )
    return table / table.sum()


def reads_state(probabilities: Any) -> bool:
    """Whether `probabilities` is a function that needs more than `params`."""
    try:
        signature = inspect.signature(probabilities)
    except (TypeError, ValueError):
        return False
    return (
        sum(
            p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD
            for p in signature.parameters.values()
        )
        == 2
    )


@dataclasses.dataclass(frozen=True, init=False)
class Choice:
    """An integer `i`, drawn with probability `probabilities[i]`.

    `probabilities` may be a function of `params`, or of `(state, params)` for the state before the step.
    Derivatives then account for it.

    >>> jaxos.Choice([0.25, 0.75])
    Choice(probabilities=(0.25, 0.75))
    """

    probabilities: tuple[float, ...] | Callable[..., Any]

    def __init__(self, probabilities: Any) -> None:
        if callable(probabilities):
            checks.function(
                "probabilities",
                probabilities,
                "state, params" if reads_state(probabilities) else "params",
            )
        else:
            probabilities = tuple(checked_probabilities(probabilities).tolist())
        object.__setattr__(self, "probabilities", probabilities)


MAX_RATE = 5000


def checked_rate(rate: Any) -> None:
    if not ((np.asarray(rate) >= 0) & (np.asarray(rate) <= MAX_RATE)).all():
        raise ValueError(
            f"The rate of Poisson must lie from 0 to {MAX_RATE}, but got {rate}. For larger counts use Normal or Keys."
        )


@dataclasses.dataclass(frozen=True, init=False)
class Poisson:
    """Independent counts of the given shape, whose mean in one step is `rate`.

    `rate` may be a function of `params` that gives a number, or one for each count. Derivatives then account for it.

    >>> jumps = {"z": jaxos.Normal(), "count": jaxos.Poisson(0.01), "size": jaxos.Normal()}
    """

    rate: float | Callable[[Any], Any]
    shape: tuple[int, ...]

    def __init__(self, rate: Any, shape: int | Sequence[int] = ()) -> None:
        if callable(rate):
            checks.function("rate", rate, "params")
        else:
            checked_rate(
                rate := checks.real("The rate of Poisson, unless it is a function of params,", rate)
            )
        vars(self).update(rate=rate, shape=_Shaped(shape).shape)


@dataclasses.dataclass(frozen=True)
class Keys:
    """A fresh `jax.random` key, for any other sampler.

    Draws such as `normal`, `uniform` and `poisson` are found and stratified. Others, and any inside a loop or a
    `lax.cond`, are not, so bounds tighten more slowly.

    >>> arrivals = jaxos.Problem(
    ...     init=0, step=lambda n, key, t, p: n + jax.random.poisson(key, 2.0),
    ...     reward=lambda n, t, p: n - 0.5 * t**2, steps=4, noise=jaxos.Keys())
    """


Kind = Normal | Uniform | Choice | Poisson | Keys
Noise = Any  # A kind, or a pytree of kinds.


def check_noise(noise: Noise) -> None:
    kinds = jax.tree.leaves(noise)
    for kind in kinds or [noise]:
        if not isinstance(kind, Kind):
            raise TypeError(
                "noise must be jaxos.Normal(shape), Uniform(shape), Choice(probabilities), Poisson(rate), Keys() or a "
                f"pytree of them, but got {checks.describe(kind)}."
            )


def frozen(noise: Noise) -> tuple[Any, tuple[Kind, ...]]:
    """`noise` in a form that can be hashed. `jax.tree.unflatten` takes it back."""
    kinds, structure = jax.tree.flatten(noise)
    return structure, tuple(kinds)
