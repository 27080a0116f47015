"""`plot.region`: the states in which a rule acts.

It has three views: a coordinate against the date, against the mode, or against another coordinate.
Each colours a grid by the rule's action, which is as in `scene.Track`.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxos import checks
from jaxos.aliases import AnyArray, Key
from jaxos.limits import ceil_div
from jaxos.plot import style
from jaxos.plot.chosen_actions import draw_actions
from jaxos.plot.scene import Coordinate, Scene
from jaxos.plot.slices import Dates, Slice
from jaxos.policy.rules import Policy
from jaxos.problem.control import Control
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import streams
from jaxos.tracing.entries import Entry, follows_the_date

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DATES = 100
_MOST_MODES = 40
_LEAST_MODE = -(2**31)  # A user may label a mode with any 32-bit integer.
_HALF_CELL = 0.49  # Just under a half, so that the cells of neighbouring integers do not touch.

_FILLS = {-1: style.PALE_GREEN, 0: style.PALE_BLUE, 1: style.PALE_RED}  # By action.
_BETWEEN_ACTIONS = [-1.5, -0.5, 0.5, 1.5]  # The contour levels that part the actions -1, 0 and 1.

At = Mapping[Entry, float] | None


class _Actions(NamedTuple):
    """The rule's action at each node, or NaN where it is unknown."""

    across: Float[np.ndarray, " columns"]  # The nodes on the horizontal axis,
    up: Float[np.ndarray, " rows"]  # and on the vertical one.
    actions: Float[AnyArray, "rows columns"]


@streams.key_first
def region(
    key: Key,
    problem: Problem | Switching | Control,
    policy: Policy,
    *,
    cancel_policy: Policy | None = None,
    x: Coordinate | None = None,
    y: Coordinate | None = None,
    at: Mapping[Entry, float] | None = None,
    t: int | None = None,
    mode: int | None = None,
    paths: int = 2000,
    ax: "Axes | None" = None,
) -> "Axes":
    """Where `policy` acts, over the range of simulated states.

    It shows `x` against the date or, with `y`, the two at date `t`. By default `x` is the first
    random entry that is left, and a state with just two such entries shows both. `t` is by default
    the middle one of the dates that allow stopping. With no last date, all are pooled.

    A coordinate is an entry of the state: a name such as "wage" or "spot.0", or an index into the
    flattened state, where a dict's keys are sorted. The other entries are held at their values in
    `at`, or else at their medians, and are named under the picture. A coordinate may also be a
    function of one state. Then, and for a rule with a memory, each point shows what was done on
    the nearest simulated path.

    With several decisions it shows `x` against every mode at date `t`, or the above for one `mode`.
    For `multiple`, a mode here is the number of rights used.

    With `cancel` it shows where each side stops. `cancel_policy` is as for `evaluate`.

    For a `Control` it shows the action. `x` is then by default the first entry on the grid, and the
    entries that are not shown or in `at` are as in `init`.

    >>> ax = jaxos.plot.region(jax.random.key(0), jaxos.models.put(), lambda spot, t: spot < 33)
    """
    ax = style.given_or_new(ax)
    if isinstance(problem, Control):
        if mode is not None or cancel_policy is not None:
            raise ValueError("A Control has neither a mode nor a cancel_policy.")
        draw_actions(ax, key, problem, policy, {"x": x, "y": y}, at, t, paths)
        return ax
    scene = Scene(key, problem, policy, paths, cancel_policy)
    by_mode = bool(scene.problem.decisions.shown_modes) and mode is None
    if x is None:
        free = _free_entries(scene, y, at)
        x = free[0]
        if len(free) == 2 and y is None and not by_mode:
            y = free[1]
    if y is not None:
        dates = _dates_of_plane(scene, t)
        view = Slice(scene, {"x": x, "y": y}, at, dates)
        _draw_plane(ax, scene, view, dates, _check_mode(scene, mode))
    elif by_mode:
        _draw_by_mode(ax, scene, x, at, _check_date(scene, t))
    elif t is None:
        _draw_by_date(ax, scene, x, at, _check_mode(scene, mode))
    else:
        raise ValueError("t picks the date for two coordinates, so it needs y.")
    return ax


def _free_entries(scene: Scene, y: Coordinate | None, at: At) -> list[int]:
    """The random entries that neither `y` nor `at` names or, if there are none, the first entry."""
    named = [] if y is None or callable(y) else [scene.entries.index("y", y)]
    named += scene.entries.held(at, named)
    random = np.flatnonzero(~follows_the_date(scene.numbers)).tolist()
    return [index for index in random if index not in named] or [0]


def _dates_with_a_choice(scene: Scene) -> Int[np.ndarray, " dates"]:
    """The dates that allow a decision, without the last and date 0 as long as another is left."""
    problem = scene.problem
    dates = np.flatnonzero(np.resize(problem.decisions.open_dates, scene.steps + 1))
    if len(dates) > 1:
        dates = dates[:-1]  # Every path stops at the last date.
    if len(dates) > 1 and dates[0] == 0:
        dates = dates[1:]  # Date 0 has only one state.
    return dates


def _check_date(scene: Scene, t: int | None) -> int:
    if t is not None:
        return checks.integer("t", t, 0, scene.steps)
    dates = _dates_with_a_choice(scene)
    return int(dates[len(dates) // 2])


def _dates_of_plane(scene: Scene, t: int | None) -> Dates:
    """By default the middle date, pooled with all that share its rule."""
    if t is not None:
        return np.array([_check_date(scene, t)])
    dates = _dates_with_a_choice(scene)
    rows = np.broadcast_to(scene.problem.horizon.row(dates), dates.shape)
    return _thinned(dates[rows == rows[len(dates) // 2]], _MOST_DATES)


def _check_mode(scene: Scene, mode: int | None) -> int | None:
    """The index of the mode in which to hold every path: by default the one at the start."""
    decisions = scene.problem.decisions
    if mode is None:
        return decisions.first_mode
    if not decisions.shown_modes:
        raise ValueError("mode is for a problem with several decisions.")
    if checks.integer("mode", mode, _LEAST_MODE) not in decisions.shown_modes:
        raise ValueError(f"mode must be in one of the moves, but got {mode}.")
    return decisions.shown_modes[int(mode)]


def _cells(centres: Float[np.ndarray, " cells"]) -> Float[np.ndarray, " edges"]:
    """A whole number is drawn at both of its edges."""
    return (centres[:, None] + np.array([-_HALF_CELL, _HALF_CELL])).ravel()


def _with_cells(grid: _Actions, columns: bool, rows: bool) -> _Actions:
    """`grid`, with cells in place of the nodes of its `columns` or its `rows`."""
    if columns:
        grid = grid._replace(across=_cells(grid.across), actions=np.repeat(grid.actions, 2, axis=1))
    if rows:
        grid = grid._replace(up=_cells(grid.up), actions=np.repeat(grid.actions, 2, axis=0))
    return grid


def _draw_by_date(ax: "Axes", scene: Scene, x: Coordinate, at: At, held_mode: int | None) -> None:
    dates = _thinned(_dates_with_a_choice(scene), _MOST_DATES)
    view = Slice(scene, {"x": x}, at, dates)
    (up,) = view.axes
    grid = _Actions(across=dates, up=up.nodes, actions=view.along_dates(held_mode))
    # A contour needs two columns.
    as_cells = len(dates) == 1 or (up.is_discrete and all(np.diff(dates) == 1))
    _fill(ax, scene, _with_cells(grid, as_cells, up.is_discrete), view.caption)
    ax.set(xlabel="date", ylabel=up.label)
    style.integer_ticks(ax.xaxis)


def _draw_by_mode(ax: "Axes", scene: Scene, x: Coordinate, at: At, t: int) -> None:
    view = Slice(scene, {"x": x}, at, np.array([t]))
    (up,) = view.axes
    decisions = scene.problem.decisions
    shown, indices = _thinned(np.array([*decisions.shown_modes.items()]), _MOST_MODES).T
    actions = np.hstack([view.along_dates(int(mode)) for mode in indices])
    grid = _Actions(across=shown, up=up.nodes, actions=actions)
    _fill(ax, scene, _with_cells(grid, True, up.is_discrete), view.caption)
    ax.set(xlabel=decisions.words.mode, ylabel=up.label, title=f"date {t}")
    style.integer_ticks(ax.xaxis)


def _draw_plane(ax: "Axes", scene: Scene, view: Slice, dates: Dates, held_mode: int | None) -> None:
    across, up = view.axes
    grid = _Actions(across=across.nodes, up=up.nodes, actions=view.on_plane(held_mode))
    _fill(ax, scene, _with_cells(grid, across.is_discrete, up.is_discrete), view.caption)
    title = "any date" if len(dates) > 1 else f"date {dates[0]}"
    ax.set(xlabel=across.label, ylabel=up.label, title=title)


def _thinned(items: np.ndarray, most: int) -> np.ndarray:
    return items[:: ceil_div(len(items), most)]


def _fill(ax: "Axes", scene: Scene, grid: _Actions, caption: str) -> None:
    """Colours the grid by action, with a line where that changes."""
    from matplotlib.patches import Patch

    known = np.ma.masked_invalid(grid.actions)
    ax.contourf(grid.across, grid.up, known, _BETWEEN_ACTIONS, colors=list(_FILLS.values()))

    seen = [action for action in _FILLS if (grid.actions == action).any()]
    if len(seen) > 1:
        ax.contour(
            grid.across,
            grid.up,
            known,
            [edge for edge in _BETWEEN_ACTIONS if min(seen) < edge < max(seen)],
            colors=style.CHARCOAL,
            linewidths=1.2,
            linestyles="solid",
        )
    names = scene.problem.decisions.words.actions
    patches = [Patch(color=_FILLS[action], label=names[action]) for action in seen]
    style.legend_below(ax, patches, caption)
