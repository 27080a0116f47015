"""Where a finite difference takes its points, so that they all lie in the parameter's domain."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxos.aliases import AnyArray
from jaxos.sensitivity.parameters import Parameter, with_value
from jaxos.tracing.checked import CheckedProblem

Element = tuple[int, ...]
"""The index of one number in a parameter."""

_RELATIVE_STEPS = {1: 0.01, 2: 0.025}  # For each order of derivative.
NEARLY_ZERO = 0.01  # A parameter below this that makes an outcome rare is stepped as 0 is.
_MOST_HALVINGS = 16  # How often a step that does not fit may be halved.
_OUTERMOST = 2  # The last points of a stencil, which alone are tested for an infinite value.
_MOST_ROUNDING = 0.01  # The rounding error of a point, as a share of the step.
# With no last date, the value and the work both grow as the mean life of a path, which has a pole
# at a discount of 1. No point may change that life by more than this factor.
_MOST_LIFE_FACTOR = 1.25


def _difference_weights(offsets: np.ndarray, order: int) -> Float[np.ndarray, " points"]:
    """The weights that give the derivative at 0 of the polynomial through points at `offsets`."""
    powers = np.vander(offsets, increasing=True)
    return math.factorial(order) * np.linalg.inv(powers)[order].round(12)


class Stencil(NamedTuple):
    """Five points, in steps from the present value. The nearest come first."""

    offsets: tuple[int, ...]

    def weights(self, order: int) -> Float[np.ndarray, " points"]:
        """The weights on the fewest points that leave a bias of the order of the step squared."""
        count = 3 if self == CENTRAL else order + 2
        weights = _difference_weights(np.array(self.offsets[:count]), order)
        return np.pad(weights, (0, len(self.offsets) - count))

    def bias_weights(self, order: int) -> Float[np.ndarray, " points"]:
        """The weights that estimate that bias, from the more exact difference on all the points."""
        return self.weights(order) - _difference_weights(np.array(self.offsets), order)

    def kink_weights(self) -> Float[np.ndarray, " points"]:
        """The weights that give a first difference's bias from a kink, which the others miss."""
        return _difference_weights(np.array(self.offsets), 4) / 4


CENTRAL = Stencil((0, -1, 1, -2, 2))
FORWARD = Stencil((0, 1, 2, 3, 4))
BACKWARD = Stencil((0, -1, -2, -3, -4))


def weighted_sum(
    weights: Float[AnyArray, " points"], samples: Float[Array, "points blocks"]
) -> Float[Array, " blocks"]:
    """The weighted sum of `samples` over the points.

    The weights sum to 0, so subtracting the first point from all changes nothing but saves digits.
    """
    return jnp.sum(weights[:, None] * (samples - samples[:1]), axis=0)


def gaps_of_the_fit(
    gaps: Float[Array, "points blocks"], overruled: Bool[Array, " points"]
) -> Float[Array, "points blocks"]:
    """Where date 0 is `overruled`, a gap says nothing of the fit, and the first one stands in."""
    return jnp.where(overruled[:, None], gaps[:1], gaps)


class Placement(NamedTuple):
    """A stencil, laid out around the present value of a parameter."""

    stencil: Stencil
    step: float
    problems: list[CheckedProblem]  # One for each point.


def usual_step(value: float, order: int, rare: bool) -> float:
    """A share of the size of `value`, or of 1 if it has none."""
    is_zero = value == 0 or (rare and abs(value) < NEARLY_ZERO)
    return _RELATIVE_STEPS[order] * (1 if is_zero else abs(value))


def _moved(
    problem: CheckedProblem, parameter: Parameter, element: Element, by: float
) -> CheckedProblem:
    """`problem` with one number moved. Raises a ValueError if that is too far."""
    value = parameter.value.copy()
    value[element] += by
    moved = with_value(problem, parameter, value)
    life_factor = moved.horizon.mean_dates / problem.horizon.mean_dates
    if not 1 / _MOST_LIFE_FACTOR <= life_factor <= _MOST_LIFE_FACTOR:
        raise ValueError("The discount lies too near to 1.")
    return moved


def _check_finite(problems: list[CheckedProblem]) -> None:
    for problem in problems:
        if obstacle := problem.horizon.obstacle():
            raise ValueError(obstacle.reason)


def placements(
    problem: CheckedProblem, parameter: Parameter, element: Element, step: float, rare: bool = False
) -> list[Placement]:
    """The stencils that fit in the domain, best first. The step is halved until one does.

    What makes an outcome `rare` keeps its sign: `u < chance` has a kink at 0, and no fault.
    """
    value = float(parameter.value[element])
    stencils = [CENTRAL, FORWARD, BACKWARD]
    if rare and abs(value) < 2 * step:
        stencils = [FORWARD, BACKWARD] if value >= 0 else [BACKWARD, FORWARD]
    rounding = abs(float(np.spacing(parameter.value[element]))) / 2
    obstacle = f"A step of {step:g} is lost in the rounding of {parameter.value.dtype}."
    for _ in range(_MOST_HALVINGS):
        if not rounding <= _MOST_ROUNDING * step:
            break
        fitting = []
        for stencil in stencils:
            try:
                problems = [_moved(problem, parameter, element, k * step) for k in stencil.offsets]
                _check_finite(problems[-_OUTERMOST:])
            except ValueError as error:
                obstacle = str(error)
            else:
                fitting.append(Placement(stencil, step, problems))
        if fitting:
            return fitting
        step /= 2
    raise ValueError(
        f"greeks finds no room for a difference in {parameter.name}. {obstacle} "
        "Give another bump, or leave it out with first=[...]."
    )
