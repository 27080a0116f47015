"""`plot.bounds`: the expansion's bounds, closing in with the depth."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxos import checks
from jaxos.exact import Enumeration
from jaxos.expansion.expanding import Expansion
from jaxos.fitting.result import rule_inside
from jaxos.plot import style
from jaxos.sampling.estimate import Estimate
from jaxos.solver.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BOUNDS_LABEL = "$E_k$"


def _draw_by_depth(
    ax: "Axes",
    means: Float[np.ndarray, " depth"],
    errors: Float[np.ndarray, " depth"] | None,
    color: str,
    label: str,
) -> None:
    depths = np.arange(1, len(means) + 1)
    ax.errorbar(
        depths, means, errors, marker="o", markersize=4, capsize=3, color=color, label=label
    )
    ax.set(xlim=(0.5, len(means) + 0.5))


def _draw_estimates(ax: "Axes", estimate: Estimate, color: str, label: str) -> None:
    _, high = estimate.interval()
    _draw_by_depth(ax, estimate.mean, high - estimate.mean, color, label)


def _draw_enumeration(ax: "Axes", enumeration: Enumeration) -> None:
    ax.axhline(enumeration.optimum, color=style.RED, label="optimum")
    _draw_by_depth(ax, enumeration.bounds, None, style.BLUE, _BOUNDS_LABEL)


def _draw_expansion(ax: "Axes", expansion: Expansion) -> None:
    _draw_estimates(ax, expansion.bounds, style.BLUE, _BOUNDS_LABEL)
    if expansion.rules is not None:
        _draw_estimates(ax, expansion.rules, style.RED, "the rule of depth $k$")


def _draw_solution(ax: "Axes", solution: Solution) -> None:
    if np.isfinite(solution.interval).all():
        minimize = rule_inside(solution.fit).problem.minimize
        of_the_rule = solution.upper if minimize else solution.lower
        ax.axhspan(*solution.interval, color=style.RED, alpha=0.15, linewidth=0, label="interval")
        ax.axhline(of_the_rule.mean, color=style.RED, label="the rule")
    _draw_estimates(ax, solution.expansion.bounds, style.BLUE, _BOUNDS_LABEL)


def bounds(result: Expansion | Solution | Enumeration, *, ax: "Axes | None" = None) -> "Axes":
    """The bounds E_k by depth, with 95% error bars.

    A `Solution` adds its interval, and an enumeration its optimum.

    >>> ax = jaxos.plot.bounds(jaxos.exact.expand(jaxos.models.binomial_put(), depth=8))
    """
    if not isinstance(result, Expansion | Solution | Enumeration):
        raise TypeError(
            "result must come from expand, solve or exact.expand, "
            f"but got {checks.describe(result)}."
        )
    ax = style.given_or_new(ax)
    match result:
        case Enumeration():
            _draw_enumeration(ax, result)
        case Expansion():
            _draw_expansion(ax, result)
        case Solution():
            _draw_solution(ax, result)
    ax.set(xlabel="depth $k$", ylabel="value")
    ax.ticklabel_format(axis="y", useOffset=False)
    style.integer_ticks(ax.xaxis)
    ax.legend()
    return ax
