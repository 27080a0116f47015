"""Pictures. Each draws on the matplotlib `Axes` that it is given, or on a new one, and returns it."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxos import checks
from jaxos.aliases import Tree
from jaxos.exact import Enumeration
from jaxos.expansion.expanding import Expansion
from jaxos.fitting.result import rule_inside
from jaxos.kinds.checking import check_concrete
from jaxos.policy.exercise import Boundary, ExerciseProfile
from jaxos.policy.rules import Rule
from jaxos.policy.tracks import Track, tracked
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Multiple, Switching
from jaxos.sampling import streams
from jaxos.simulation import simulate
from jaxos.solver.solution import Solution
from jaxos.tracing.checked import CheckedProblem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["boundary", "bounds", "exercise_profile", "modes", "paths", "region", "stopping_times"]

Coordinate = int | Callable[[Tree], Any]
_GO, _STOP = "#4c78a8", "#e45756"
_FILLS = ("#c9e4c5", "#d3e0ee", "#f6c1c0")  # For a lower mode, no act, and a stop or a higher mode.
_GRID, _ENDLESS_DATES = 300, 200


def pyplot_module() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib: run pip install matplotlib, or pip install ".[plot]" in the checkout.'
        ) from error
    return pyplot


def _axes(ax: "Axes | None") -> "Axes":
    return ax or pyplot_module().subplots(layout="constrained")[1]


def _whole_ticks(ax: "Axes") -> None:
    ax.xaxis.set_major_locator(pyplot_module().MaxNLocator(integer=True, min_n_ticks=1))


def _legend(ax: "Axes", handles: Any = None) -> None:
    """Below the axes, where it hides nothing."""
    ax.legend(
        handles=handles, loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=4, frameon=False
    )


class _Scene:
    """Simulated paths of `problem`, and a rule to follow on them."""

    def __init__(self, key: Any, problem: Problem | Switching, policy: Any, count: int) -> None:
        self.problem = checked = check_concrete("A plot", "jaxos.simulate", problem, key)
        self._rule, self._key = (
            Rule.of(policy, checked),
            streams.derive(streams.key_data(key), "plot"),
        )
        self.steps = checked.steps or min(math.ceil(3 * checked.dates), _ENDLESS_DATES)
        self.sample = simulate(key, problem, paths=count, steps=self.steps)

    def track(self, states: Tree = None, held: Any = None) -> Track:
        return tracked(
            self.problem,
            self._rule,
            self.sample.states if states is None else states,
            self._key,
            held,
        )

    def events(self) -> np.ndarray:
        """Where the rule acts along each path, `[paths, dates]`. A stop ends the path."""
        acts = np.nan_to_num(self.track().acts) != 0
        return acts if self.problem.moves else acts & (acts.cumsum(axis=1) == 1)


def _coordinate(name: str, states: Tree, which: Coordinate) -> tuple[np.ndarray, str]:
    """The values `[paths, dates]` of one coordinate, and its label."""
    if callable(which):
        values = np.asarray(jax.vmap(jax.vmap(which))(states), float)
        if values.ndim != 2:
            raise ValueError(f"{name} must return a scalar, but returned shape {values.shape[2:]}.")
        return values, getattr(which, "__name__", name).replace("<lambda>", name)
    columns = [
        (leaf, index, f"state{jax.tree_util.keystr(path)}{list(index) or ''}")
        for path, leaf in jax.tree.leaves_with_path(states)
        for index in np.ndindex(leaf.shape[2:])
    ]
    leaf, index, label = columns[checks.integer(name, which, 0, len(columns) - 1)]
    return np.asarray(leaf, float)[:, :, *index], label


def bounds(result: Expansion | Solution | Enumeration, *, ax: "Axes | None" = None) -> "Axes":
    """The bounds E_k by depth, with 95% error bars. A `Solution` adds its interval, an enumeration its optimum.

    >>> ax = jaxos.plot.bounds(jaxos.exact.expand(jaxos.models.binomial_put(), depth=8))
    """
    if not isinstance(result, Expansion | Solution | Enumeration):
        raise TypeError(
            f"result must come from expand, solve or exact.expand, but got {checks.describe(result)}."
        )
    ax = _axes(ax)
    if isinstance(result, Enumeration):
        means, errors = result.bounds, None
        ax.axhline(result.optimum, color=_STOP, label="optimum")
    else:
        estimate = (result.expansion if isinstance(result, Solution) else result).bounds
        means, errors = estimate.mean, estimate.interval()[1] - estimate.mean
    if isinstance(result, Solution) and np.isfinite(result.interval).all():
        ax.axhspan(*result.interval, color=_STOP, alpha=0.15, linewidth=0, label="interval")
        ax.axhline(
            (result.upper if rule_inside(result.fit).problem.minimize else result.lower).mean,
            color=_STOP,
            label="the rule",
        )
    depths = np.arange(1, len(means) + 1)
    ax.errorbar(
        depths, means, errors, marker="o", markersize=4, capsize=3, color=_GO, label="$E_k$"
    )
    if isinstance(result, Expansion) and (rules := result.rules):
        errors = rules.interval()[1] - rules.mean
        ax.errorbar(
            depths,
            rules.mean,
            errors,
            marker="o",
            markersize=4,
            capsize=3,
            color=_STOP,
            label="the rule of depth $k$",
        )
    ax.set(xlabel="depth $k$", ylabel="value", xlim=(0.5, len(means) + 0.5))
    ax.ticklabel_format(axis="y", useOffset=False)
    _whole_ticks(ax)
    ax.legend()
    return ax


def _fill(
    ax: "Axes", problem: CheckedProblem, across: np.ndarray, up: np.ndarray, acts: np.ndarray
) -> None:
    """Colour a grid by what the rule does, with a line where that changes. NaN is left blank."""
    from matplotlib.patches import Patch

    names = (
        ("", "go on", "stop")
        if not problem.moves
        else ("", "wait", "use a right")
        if problem.moves.rights
        else ("lower mode", "stay", "higher mode")
    )
    if len(across) == 1:
        across, acts = across[0] + np.array([-0.5, 0.5]), np.repeat(acts, 2, axis=1)
    masked, edges = np.ma.masked_invalid(acts), [-1.5, -0.5, 0.5, 1.5]
    ax.contourf(across, up, masked, edges, colors=_FILLS)
    if lines := [edge for edge in edges if masked.count() and masked.min() < edge < masked.max()]:
        ax.contour(across, up, masked, lines, colors="#333333", linewidths=1.2, linestyles="solid")
    present = [(np.abs(acts - act) <= 0.5).any() for act in (-1, 0, 1)]
    _legend(
        ax,
        [
            Patch(color=fill, label=name)
            for fill, name, seen in zip(_FILLS, names, present, strict=True)
            if seen
        ],
    )


def _span(values: np.ndarray) -> np.ndarray:
    low, high = np.quantile(values[np.isfinite(values)], [0.001, 0.999])
    return np.linspace(*((low, high) if high > low else (low - 0.5, high + 0.5)), _GRID)


def _nearest(points: list[np.ndarray], acts: np.ndarray, grids: list[np.ndarray]) -> np.ndarray:
    """What the rule does at the simulated state nearest to each node of a grid, or NaN where none is near."""
    from scipy.spatial import KDTree

    scaled = np.stack(
        [(x - grid[0]) / (grid[-1] - grid[0]) for x, grid in zip(points, grids, strict=True)],
        axis=-1,
    )
    nodes = np.stack(np.meshgrid(*[np.linspace(0, 1, _GRID)] * len(grids)), axis=-1)
    distance, index = KDTree(np.nan_to_num(scaled)).query(nodes)
    return np.where(distance < 0.08, acts[index], np.nan)


@streams.key_first
def region(
    key: Any,
    problem: Problem | Switching,
    policy: Any,
    *,
    x: Coordinate = 0,
    y: Coordinate | None = None,
    t: int | None = None,
    mode: int | None = None,
    paths: int = 2000,
    ax: "Axes | None" = None,
) -> "Axes":
    """Where `policy` acts, over the range of simulated states: `x` against the date, or with `y`, the two at date `t`.

    A coordinate is an index into the flattened state, or a function of one state. `t` is by default the middle
    one of the dates that allow stopping. With several decisions it shows `x` against every mode at date `t`, or
    the above for one `mode`. For `multiple`, a mode here is the number of rights used.

    >>> ax = jaxos.plot.region(jax.random.key(0), jaxos.models.put(), lambda spot, t: spot < 33)
    """
    ax, scene = _axes(ax), _Scene(key, problem, policy, paths)
    checked, states, moves = scene.problem, scene.sample.states, scene.problem.moves
    dates = (
        np.arange(scene.steps + 1)
        if checked.infinite_horizon
        else np.flatnonzero(moves.allowed if moves else checked.allowed)
    )
    dates = dates[:-1] if len(dates) > 1 else dates  # Every path stops at the last.
    dates = dates[1:] if len(dates) > 1 and dates[0] == 0 else dates  # Date 0 has only one state.
    every_mode, held = moves is not None and mode is None and y is None, None
    if y is None and t is not None and not every_mode:
        raise ValueError("t picks the date for two coordinates, so it needs y.")
    t = int(dates[len(dates) // 2]) if t is None else checks.integer("t", t, 0, scene.steps)
    wait = moves.rights.wait if moves and moves.rights else 1
    if moves is not None:
        if mode is not None and checks.integer("mode", mode, -(2**31)) * wait not in moves.labels:
            raise ValueError(f"mode must be in one of the moves, but got {mode}.")
        held = moves.start if mode is None else np.searchsorted(moves.labels, mode * wait)
    elif mode is not None:
        raise ValueError("mode is for a problem with several decisions.")
    across, label = _coordinate("x", states, x)
    grid = _span(across[:, dates] if y is None and not every_mode else across[:, t])

    def along(held: Any, dates: Any) -> np.ndarray:
        """What the rule does on the grid at `dates`. A lone number can be set, and other states only simulated."""
        if (
            checked.facts.state_size == 1
            and not callable(x)
            and not hasattr(policy, "decide")
            and jax.tree.leaves(states)[0].dtype.kind == "f"
        ):
            placed = jax.tree.map(
                lambda leaf: (
                    np.repeat(grid, leaf.shape[1])
                    .astype(leaf.dtype)
                    .reshape(_GRID, *leaf.shape[1:])
                ),
                states,
            )
            return scene.track(placed, held).acts[:, dates]
        acts = scene.track(held=held).acts
        return np.stack(
            [_nearest([across[:, date]], acts[:, date], [grid]) for date in dates], axis=1
        )

    if moves is not None and every_mode:
        shown = np.flatnonzero(moves.labels % wait == 0)
        shown = shown[:: -(-len(shown) // 40)]
        steps = np.repeat(moves.labels[shown] // wait, 2) + np.tile([-0.49, 0.49], len(shown))
        _fill(
            ax,
            checked,
            steps,
            grid,
            np.repeat(np.hstack([along(i, [t]) for i in shown]), 2, axis=1),
        )
        ax.set(xlabel="rights used" if moves.rights else "mode", ylabel=label, title=f"date {t}")
    elif y is None:
        dates = dates[:: -(-len(dates) // 100)]
        _fill(ax, checked, dates, grid, along(held, dates))
        ax.set(xlabel="date", ylabel=label)
    else:
        up, up_label = _coordinate("y", states, y)
        grids = [grid, _span(up[:, t])]
        _fill(
            ax,
            checked,
            grid,
            grids[1],
            _nearest([across[:, t], up[:, t]], scene.track(held=held).acts[:, t], grids),
        )
        ax.set(xlabel=label, ylabel=up_label, title=f"date {t}")
        return ax
    _whole_ticks(ax)
    return ax


@streams.key_first
def paths(
    key: Any,
    problem: Problem | Switching,
    policy: Any,
    *,
    y: Coordinate | None = None,
    paths: int = 20,
    ax: "Axes | None" = None,
) -> "Axes":
    """Sample paths of the reward, or of the coordinate `y`, with the points where `policy` stops or moves.

    >>> ax = jaxos.plot.paths(jax.random.key(0), jaxos.models.put(), lambda spot, t: spot < 33, y=0)
    """
    ax, scene = _axes(ax), _Scene(key, problem, policy, paths)
    reward, events, moves = (
        (np.asarray(scene.sample.rewards), "cost" if problem.minimize else "reward"),
        scene.events(),
        scene.problem.moves,
    )
    values, label = reward if y is None else _coordinate("y", scene.sample.states, y)
    ax.plot(values.T, color="0.88", linewidth=0.7, zorder=1)
    ax.plot(
        np.where((events.cumsum(axis=1) == events) | bool(moves), values, np.nan).T,
        color=_GO,
        linewidth=1,
        zorder=2,
    )
    ax.scatter(
        events.nonzero()[1],
        values[events],
        color=_STOP,
        s=24,
        zorder=3,
        label="move" if moves else "stop",
    )
    ax.set(xlabel="date", ylabel=label)
    _whole_ticks(ax)
    _legend(ax)
    return ax


@streams.key_first
def stopping_times(
    key: Any,
    problem: Problem | Switching,
    policy: Any,
    *,
    paths: int = 2000,
    ax: "Axes | None" = None,
) -> "Axes":
    """The share of paths on which `policy` stops, or moves, at each date.

    >>> ax = jaxos.plot.stopping_times(jax.random.key(0), jaxos.models.put(), lambda spot, t: spot < 33)
    """
    return _bars(_axes(ax), _Scene(key, problem, policy, paths).events().mean(axis=0))


def _bars(ax: "Axes", shares: np.ndarray, color: str = _GO) -> "Axes":
    ax.bar(np.arange(len(shares)), shares, width=0.85 if len(shares) < 100 else 1, color=color)
    ax.set(xlabel="stopping date", ylabel="share of paths")
    _whole_ticks(ax)
    return ax


@streams.key_first
def modes(
    key: Any, problem: Switching, policy: Any, *, paths: int = 6, ax: "Axes | None" = None
) -> "Axes":
    """The mode that `policy` holds along sample paths. For `multiple`, the rights used.

    >>> ax = jaxos.plot.modes(jax.random.key(0), jaxos.models.power_plant(), lambda x, t, mode: x > 0)
    """
    if not isinstance(problem, Switching):
        raise TypeError("plot.modes is for a problem with several decisions. Use plot.paths.")
    ax, scene = _axes(ax), _Scene(key, problem, policy, paths)
    apart = np.linspace(-0.12, 0.12, paths)[
        :, None
    ]  # So that paths in one mode do not hide each other.
    ax.plot((scene.track().modes + apart).T, drawstyle="steps-post", linewidth=1.2)
    ax.set(xlabel="date", ylabel="rights used" if isinstance(problem, Multiple) else "mode")
    ax.yaxis.set_major_locator(pyplot_module().MaxNLocator(integer=True))
    _whole_ticks(ax)
    return ax


def exercise_profile(profile: ExerciseProfile, *, ax: "Axes | None" = None) -> "Axes":
    """The exposure by date with its 95% band, over bars for the chance of stopping.

    >>> key, problem = jax.random.key(0), jaxos.models.iid_uniform(4)
    >>> ax = jaxos.plot.exercise_profile(jaxos.exercise_profile(key, problem, jaxos.fit(key, problem), paths=4096))
    """
    if not isinstance(profile, ExerciseProfile):
        raise TypeError(
            f"profile must come from jaxos.exercise_profile, but got {checks.describe(profile)}."
        )
    ax, dates = _axes(ax), np.arange(len(profile.stops.mean))
    bars = _bars(ax.twinx(), profile.stops.mean, _FILLS[2])
    bars.set(ylabel="chance of stopping", zorder=ax.get_zorder() - 1)
    ax.fill_between(dates, *profile.exposure.interval(), color=_FILLS[1], linewidth=0)
    (line,) = ax.plot(dates, profile.exposure.mean, color=_GO, label="exposure")
    ax.set(xlabel="date", ylabel="exposure", facecolor="none")
    bars.patches[0].set_label("chance of stopping")
    _legend(ax, [line, bars.patches[0]])
    return ax


def boundary(found: Boundary, *, ax: "Axes | None" = None) -> "Axes":
    """The stopping intervals of each date, with their ends marked.

    >>> ax = jaxos.plot.boundary(jaxos.Boundary([[], [(1.0, 2.0)], [(0.5, 3.0)]]))
    """
    if not isinstance(found, Boundary):
        raise TypeError(f"found must come from jaxos.boundary, but got {checks.describe(found)}.")
    ax, rows = (
        _axes(ax),
        np.array([(t, *pair) for t, pairs in enumerate(found) for pair in pairs]).reshape(-1, 3),
    )
    dates, ends = np.repeat(rows[:, :1], 2, axis=1), rows[:, 1:]
    finite = ends[np.isfinite(ends)] if np.isfinite(ends).any() else np.zeros(1)
    room = 0.3 * (np.ptp(finite) or abs(finite[0]) or 1)
    low, high = np.clip(ends, finite.min() - room, finite.max() + room).T
    ax.bar(rows[:, 0], high - low, bottom=low, width=1, color=_FILLS[2], linewidth=0, label="stop")
    ax.plot(
        dates[np.isfinite(ends)], ends[np.isfinite(ends)], "_", color="#333333", label="boundary"
    )
    ax.set(xlabel="date", ylabel="state", ylim=(finite.min() - room, finite.max() + room))
    _whole_ticks(ax)
    _legend(ax)
    return ax
