"""Pictures of results: bounds by depth, the limit of `continuous`, and an exercise profile."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxos import checks
from jaxos.exact import Enumeration
from jaxos.expansion.expanding import Expansion
from jaxos.fitting.result import rule_inside
from jaxos.plot import style
from jaxos.policy.profile import ExerciseProfile
from jaxos.sampling.estimate import Estimate
from jaxos.solver.limit import Limit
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
    checks.instance(
        "result",
        result,
        Expansion | Solution | Enumeration,
        "come from expand, solve or exact.expand",
    )
    ax = style.given_or_new(ax)
    match result:
        case Enumeration():
            ax.axhline(result.optimum, color=style.RED, label="optimum")
            _draw_by_depth(ax, result.bounds, None, style.BLUE, _BOUNDS_LABEL)
        case Expansion():
            _draw_estimates(ax, result.bounds, style.BLUE, _BOUNDS_LABEL)
            if result.rules is not None:
                _draw_estimates(ax, result.rules, style.RED, "the rule of depth $k$")
        case Solution():
            _draw_solution(ax, result)
    ax.set(xlabel="depth $k$", ylabel="value")
    ax.ticklabel_format(axis="y", useOffset=False)
    style.integer_ticks(ax.xaxis)
    ax.legend()
    return ax


def extrapolation(limit: Limit, *, ax: "Axes | None" = None) -> "Axes":
    """Each solution's interval against the length of its step, and the limit at a step of 0.

    The axis is the step to the power of `limit.order`, so values that settle lie near a line.

    >>> def put(steps):
    ...     return jaxos.models.put(dates=steps)
    >>> limit = jaxos.continuous(jax.random.key(0), put, rtol=0.03, steps=2)
    >>> ax = jaxos.plot.extrapolation(limit)
    """
    checks.instance("limit", limit, Limit, "come from continuous")
    ax = style.given_or_new(ax)
    order = limit.order or 1
    positions = np.array(limit.steps, float) ** -order
    values = np.array([solution.value for solution in limit.solutions])
    ends = np.array([solution.interval for solution in limit.solutions]).T
    bars = np.nan_to_num(np.abs(ends - values), posinf=0)
    ax.errorbar(
        positions, values, bars, fmt="o-", markersize=4, capsize=3, color=style.BLUE, label="solved"
    )
    if limit.reliable:
        ax.axhspan(*limit.interval, color=style.RED, alpha=0.15, linewidth=0, label="interval")
        ax.plot([0, positions[-1]], [limit.value, values[-1]], ":", color=style.BLUE)
        ax.plot(0, limit.value, "o", color=style.RED, label="limit")
    else:
        ax.set_title("no reliable limit")
    # The shortest steps crowd together, so their labels are turned.
    labels = ["0", *(f"1/{steps}" for steps in limit.steps)]
    ax.set_xticks([0, *positions], labels, rotation=90, fontsize="small")
    scale = "" if order == 1 else f", on the scale of its power {order:g}"
    ax.set(xlabel=f"step{scale}", ylabel="value")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.legend()
    return ax


def exercise_profile(profile: ExerciseProfile, *, ax: "Axes | None" = None) -> "Axes":
    """The exposure by date with its 95% band, over bars for the chance of stopping or moving.

    >>> key, problem = jax.random.key(0), jaxos.models.iid_uniform(4)
    >>> profile = jaxos.exercise_profile(key, problem, jaxos.fit(key, problem), paths=4096)
    >>> ax = jaxos.plot.exercise_profile(profile)
    """
    checks.instance("profile", profile, ExerciseProfile, "come from jaxos.exercise_profile")
    ax = style.given_or_new(ax)

    chance = "chance of stopping" if profile.mode is None else "chance of a move"
    behind = ax.twinx()
    style.bars_by_date(behind, profile.stops.mean, style.PALE_RED)
    behind.set(ylabel=chance, zorder=ax.get_zorder() - 1)
    first_bar = behind.patches[0]
    first_bar.set_label(chance)

    dates = np.arange(len(profile.stops.mean))
    low, high = profile.exposure.interval()
    ax.fill_between(dates, low, high, color=style.PALE_BLUE, linewidth=0)
    (line,) = ax.plot(dates, profile.exposure.mean, color=style.BLUE, label="exposure")
    ax.set(xlabel="date", ylabel="exposure", facecolor="none")
    style.legend_below(ax, [line, first_bar])
    return ax
