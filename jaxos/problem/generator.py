"""The `rng` that a NumPy step gets: a `Generator` that hands out the library's own noise.

With independent draws, the mean over a path's inner samples is noisy, and the interval several
times wider. So where a step asks for normal or uniform numbers with one axis for the paths, it gets
numbers that the library has stratified, shifted or shared. Any other draw comes from the bits of an
ordinary generator, which is always right and only less even.

Which draws are supplied is fixed beforehand, in a `DrawPlan`, by their order within the step.
"""

# NumPy's stubs overload each method of `Generator` on `size`, which the overrides do not repeat.
# mypy: disable-error-code="override"

import hashlib
import math
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxos.aliases import Tree
from jaxos.problem.noise import Keys, Normal, Uniform

_MOST_NUMBERS = 64
"""The most numbers that are supplied to one path in one step."""

_LawName: TypeAlias = Literal["normal", "uniform"]
_Size: TypeAlias = Any
"""The `size` of a draw: an int, a sequence of them, or None. NumPy's stubs take no union."""
_Parameter: TypeAlias = Float[np.ndarray, "..."] | float


class StepNoise(NamedTuple):
    """The noise of a NumPy step. A part that the step does not need is None.

    Attributes:
        normal, uniform: The numbers to supply, as one row for each path.
        key: What seeds the other draws.
    """

    normal: Tree
    uniform: Tree
    key: Tree


class Asked(NamedTuple):
    """One draw that a step asked for."""

    law: _LawName
    shape: tuple[int, ...]


class Draw(NamedTuple):
    """One draw that is supplied.

    Attributes:
        law: The field of `StepNoise` that holds its numbers.
        first: The first of its columns there.
        shape: One path's part of it.
        axis: Where the step wants the axis of the paths.
    """

    law: _LawName
    first: int
    shape: tuple[int, ...]
    axis: int

    @property
    def end(self) -> int:
        return self.first + math.prod(self.shape)

    def request(self, paths: int) -> Asked:
        """What the step asks for when it has that many `paths`."""
        return Asked(self.law, (*self.shape[: self.axis], paths, *self.shape[self.axis :]))


class DrawPlan(NamedTuple):
    """How the draws of a step are made.

    Attributes:
        draws: The step's normal and uniform draws in order, with None for those not supplied.
        needs_key: Whether the step was seen to make other draws.
    """

    draws: tuple[Draw | None, ...] = ()
    needs_key: bool = True

    @staticmethod
    def of(calls: Iterable[list[Asked]], paths: int) -> "DrawPlan":
        """The plan that suits all these `calls` of a step, each of which had `paths` paths."""
        seen: dict[int, set[Asked]] = {}
        for requests in calls:
            for place, request in enumerate(requests):
                seen.setdefault(place, set()).add(request)
        plan = DrawPlan()
        for request, *others in seen.values():
            draw = None if others else plan._next_draw(request, paths)
            plan = DrawPlan(draws=(*plan.draws, draw))
        return plan if any(plan.draws) else DrawPlan()

    def _next_draw(self, request: Asked, paths: int) -> Draw | None:
        if request.shape.count(paths) != 1:
            return None
        axis = request.shape.index(paths)
        shape = request.shape[:axis] + request.shape[axis + 1 :]
        room = _MOST_NUMBERS - self.columns("normal") - self.columns("uniform")
        if not 0 < math.prod(shape) <= room:
            return None
        return Draw(law=request.law, first=self.columns(request.law), shape=shape, axis=axis)

    def columns(self, law: _LawName) -> int:
        """How many numbers of this `law` one path is supplied with."""
        return max((draw.end for draw in self.draws if draw and draw.law == law), default=0)

    def noise(self) -> StepNoise:
        """The `noise` of the problem."""
        normals = self.columns("normal")
        uniforms = self.columns("uniform")
        return StepNoise(
            normal=Normal(normals) if normals else None,
            uniform=Uniform(uniforms) if uniforms else None,
            key=Keys() if self.needs_key else None,
        )


def bits_from(noise: StepNoise, t: int | None) -> np.random.PCG64:
    """The bits for the draws that are not supplied, from a hash of all of a batch's `noise`.

    The states have no part in it, so a run with other `params` gets the same draws.
    """
    hasher = hashlib.blake2b(digest_size=16)
    for leaf in jax.tree.leaves(noise):
        hasher.update(leaf.tobytes())
    return np.random.PCG64([int.from_bytes(hasher.digest()), t or 0])


def _shape_of(size: _Size, parameters: Sequence[ArrayLike]) -> tuple[int, ...]:
    """The shape of a draw, by NumPy's rules."""
    shapes = [np.shape(parameter) for parameter in parameters]
    if size is None:
        return np.broadcast_shapes(*shapes)
    shape = np.broadcast_shapes(size)
    if np.broadcast_shapes(shape, *shapes) != shape:
        raise ValueError(f"A draw of size {shape} cannot have parameters of the shapes {shapes}.")
    return shape


class StepGenerator(np.random.Generator):
    """A `Generator` for one call of a step. With no `plan`, it only notes what it is asked for.

    Each method has the law of NumPy's, and leaves bad parameters for NumPy to refuse. SciPy's
    samplers, `multivariate_normal` and `choice` are built on these methods.

    Attributes:
        requests: The first normal and uniform draws that were asked for.
    """

    def __init__(
        self,
        bit_generator: np.random.BitGenerator,
        plan: DrawPlan | None = None,
        noise: StepNoise | None = None,
    ) -> None:
        super().__init__(bit_generator)
        self._draws = () if plan is None else plan.draws
        self._noise = noise
        self.requests: list[Asked] = []

    def _supplied(
        self, law: _LawName, size: _Size, *parameters: ArrayLike
    ) -> Float[np.ndarray, "..."] | None:
        """The standard numbers for the next draw, or None if the plan has no such draw here."""
        place = len(self.requests)
        if place == _MOST_NUMBERS:
            return None
        request = Asked(law, _shape_of(size, parameters))
        self.requests.append(request)
        draw = self._draws[place] if place < len(self._draws) else None
        if draw is None:
            return None
        rows = getattr(self._noise, draw.law)
        if request != draw.request(len(rows)):
            return None
        numbers = rows[:, draw.first : draw.end].reshape(len(rows), *draw.shape)
        return np.moveaxis(numbers, 0, draw.axis).astype(np.float64, order="C")

    def standard_normal(self, size: _Size = None, dtype: Any = np.float64, out: Any = None) -> Any:
        z = self._supplied("normal", size) if out is None else None
        if z is None:
            return super().standard_normal(size, dtype, out)
        return z.astype(dtype, copy=False)

    def normal(self, loc: _Parameter = 0.0, scale: _Parameter = 1.0, size: _Size = None) -> Any:
        z = self._supplied("normal", size, loc, scale)
        if z is None or np.any(np.less(scale, 0)):
            return super().normal(loc, scale, size)
        return np.asarray(loc) + np.asarray(scale) * z

    def lognormal(self, mean: _Parameter = 0.0, sigma: _Parameter = 1.0, size: _Size = None) -> Any:
        return np.exp(self.normal(mean, sigma, size))

    def noncentral_chisquare(self, df: _Parameter, nonc: _Parameter, size: _Size = None) -> Any:
        """With more than one degree of freedom, one of them can carry all the noncentrality."""
        if not (np.all(np.greater(df, 1)) and np.all(np.greater_equal(nonc, 0))):
            return super().noncentral_chisquare(df, nonc, size)
        shape = _shape_of(size, (df, nonc)) or None
        return self.normal(np.sqrt(nonc), 1.0, shape) ** 2 + self.chisquare(np.add(df, -1), shape)

    def random(self, size: _Size = None, dtype: Any = np.float64, out: Any = None) -> Any:
        u = self._supplied("uniform", size) if out is None and dtype == np.float64 else None
        if u is None:
            return super().random(size, dtype, out)
        return u

    def uniform(self, low: _Parameter = 0.0, high: _Parameter = 1.0, size: _Size = None) -> Any:
        u = self._supplied("uniform", size, low, high)
        width = np.asarray(high) - np.asarray(low)
        if u is None or not np.all(np.isfinite(width) & (width >= 0)):
            return super().uniform(low, high, size)
        return np.asarray(low) + width * u

    def exponential(self, scale: _Parameter = 1.0, size: _Size = None) -> Any:
        u = self._supplied("uniform", size, scale)
        if u is None or np.any(np.less(scale, 0)):
            return super().exponential(scale, size)
        return -np.asarray(scale) * np.log1p(-u)
