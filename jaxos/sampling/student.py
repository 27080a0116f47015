"""Quantiles of Student's law. SciPy's import is a tenth of a short run, so it is seldom asked."""

import functools
import statistics

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

# The series is used from this many degrees of freedom for each unit of 3 + z^2, where z is the
# normal quantile. Its relative error is then below 2e-6, and falls as their fifth power.
_LEAST_DOF = 3


def quantile(dof: ArrayLike, chance: float) -> Float[np.ndarray, "..."]:
    """The number that Student's law with `dof` degrees of freedom lies below with this `chance`."""
    dof = np.asarray(dof, float)
    if chance < 1:
        coefficients = _series(chance)
        normal = coefficients[-1]
        if (dof >= _LEAST_DOF * (3 + normal**2)).all():
            return np.polyval(coefficients, 1 / dof)
    from scipy import special

    return special.stdtrit(dof, chance)


@functools.lru_cache(maxsize=16)
def _series(chance: float) -> tuple[float, ...]:
    """The Cornish-Fisher series in 1 / dof, highest power first: Abramowitz and Stegun, 26.7.5."""
    z = statistics.NormalDist().inv_cdf(chance)
    return (
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (z**3 + z) / 4,
        z,
    )
