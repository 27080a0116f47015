"""Checks of a model's arguments. Traced values pass unseen, so that models can be made under `jit` and `vmap`."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxos import checks


def array(
    name: str, value: Any, least: float = -math.inf, most: float = math.inf, strict: bool = False
) -> Any:
    """Finite real numbers from `least` to `most`, or above `least` if `strict`."""
    if checks.is_traced(value):
        return jnp.asarray(value, float)
    try:
        numbers = np.asarray(value)
    except ValueError:
        numbers = np.asarray(None)
    if numbers.dtype.kind not in "iuf":
        raise TypeError(
            f"{name} must be a real number or an array of them, but got {checks.describe(value)}."
        )
    if not np.isfinite(numbers).all():
        raise ValueError(f"{name} must be finite, but got {checks.describe(value)}.")
    if ((numbers <= least) if strict else (numbers < least)).any() or (numbers > most).any():
        span = f"{'above' if strict else 'at least'} {least:g}" + (
            f" and at most {most:g}" if most < math.inf else ""
        )
        raise ValueError(f"{name} must be {span}, but got {checks.describe(value)}.")
    return float(numbers) if numbers.ndim == 0 else numbers.astype(float)


def number(
    name: str,
    value: Any,
    least: float = -math.inf,
    most: float = math.inf,
    strict: bool = False,
    dim: int | None = None,
) -> Any:
    """One number or, if `dim` is given, one for each asset."""
    checked = array(name, value, least, most, strict)
    if np.shape(checked) not in ((), (dim,)):
        each = "" if dim is None else f", or one for each of the {dim} assets"
        raise ValueError(f"{name} must be one number{each}, but has shape {np.shape(checked)}.")
    return checked


def semidefinite(name: str, matrix: Any, size: int) -> Any:
    matrix = array(name, matrix)
    if np.shape(matrix) != (size, size):
        raise ValueError(
            f"{name} must be a {size} by {size} matrix, but has shape {np.shape(matrix)}."
        )
    if not checks.is_traced(matrix):
        slack = 1e-6 * np.abs(matrix).max()  # It may have been computed in float32.
        if np.abs(matrix - matrix.T).max() > slack:
            raise ValueError(f"{name} must be symmetric.")
        if (lowest := np.linalg.eigvalsh(matrix)[0]) < -slack * size**0.5:
            raise ValueError(
                f"{name} is not positive semidefinite: it has the eigenvalue {lowest:.3g}."
            )
    return matrix


def correlation(value: Any, dim: int) -> Any:
    """One correlation for every pair of assets, or their matrix."""
    value = array("correlation", value, -1 - 1e-9, 1 + 1e-9)
    if np.ndim(value):
        value = semidefinite("correlation", value, dim)
        if not checks.is_traced(value) and np.abs(np.diag(value) - 1).max() > 1e-6:
            raise ValueError(
                f"correlation must have ones on its diagonal, but has {np.diag(value)}."
            )
    elif not checks.is_traced(value) and 1 + (dim - 1) * value < -1e-9:
        raise ValueError(
            f"A correlation of {value:g} between all of {dim} assets is not positive semidefinite. "
            f"The least possible is {-1 / (dim - 1):.4g}."
        )
    return value


def schedule(dates: Any, maturity: Any, usual: float) -> tuple[tuple[float, ...], Any]:
    """The dates from 0 on as fractions of the maturity, and the maturity. A list of times overrules a `usual` one."""
    maturity = number("maturity", usual if maturity is None else maturity, 0, strict=True)
    if np.ndim(dates) == 0:
        count = checks.integer("dates", dates)
        return tuple((np.arange(count + 1) / count).tolist()), maturity
    times = array("dates", dates, 0)
    if checks.is_traced(times) or times.ndim != 1 or not times.any() or (np.diff(times) <= 0).any():
        raise ValueError(
            f"dates must be a count, or a rising list of times in years, but got {checks.describe(dates)}."
        )
    if checks.is_traced(maturity) or not (maturity == usual or math.isclose(maturity, times[-1])):
        raise ValueError(
            f"The last of the dates, {times[-1]:g}, is the maturity, but maturity is {maturity}."
        )
    return (0.0, *(times[times > 0] / times[-1]).tolist()), float(times[-1])


def events(
    name: str, pairs: Any, maturity: Any, most: float = math.inf
) -> tuple[tuple[float, ...], Any]:
    """From pairs `(time, size)`: the times as fractions of the maturity, and the sizes."""
    table = array(name, pairs, 0)
    if not np.size(table):
        return (), None
    if checks.is_traced((table, maturity)):
        raise TypeError(
            f"{name} and maturity fix the grid of dates, so cannot be traced. Replace params instead."
        )
    if np.ndim(table) != 2 or table.shape[1] != 2:
        raise ValueError(
            f"{name} must be a list of pairs (time, size), but got {checks.describe(pairs)}."
        )
    return tuple((table[:, 0] / maturity).tolist()), array(
        f"Each size in {name}", table[:, 1], 0, most
    )
