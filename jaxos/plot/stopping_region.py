"""`plot.region`: the states in which a rule acts.

It has three views: a coordinate against the date, against the mode, or against another coordinate.
Each colours a grid by the rule's action, which is as in `policy.tracks.Track`.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxos import checks
from jaxos.aliases import AnyArray, Key, Tree
from jaxos.kinds.registry import kind_of
from jaxos.limits import ceil_div
from jaxos.plot import style
from jaxos.plot.scene import Coordinate, Scene
from jaxos.policy.rules import Policy
from jaxos.policy.tracks import modes_per_right
from jaxos.problem.moves import Moves
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import streams
from jaxos.tracing.checked import CheckedProblem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NODES = 300  # On each axis of the grid that is a coordinate.
_MOST_DATES = 100
_MOST_MODES = 40
_TAIL = 0.001  # The share of the simulated states that the grid leaves out at each end.
_REACH = 0.08  # A node is blank if no simulated state is this near, as a share of the axes.
_LEAST_MODE = -(2**31)  # A user may label a mode with any 32-bit integer.
_HALF_COLUMN = 0.49  # Just under a half, so that the columns of neighbouring modes do not touch.

_FILLS = {-1: style.PALE_GREEN, 0: style.PALE_BLUE, 1: style.PALE_RED}  # By action.
_BETWEEN_ACTIONS = [-1.5, -0.5, 0.5, 1.5]  # The contour levels that part the actions -1, 0 and 1.


class _Grid(NamedTuple):
    """The rule's action at each node, or NaN where it is unknown."""

    across: Float[np.ndarray, " columns"]  # The nodes on the horizontal axis,
    up: Float[np.ndarray, " rows"]  # and on the vertical one.
    actions: Float[AnyArray, "rows columns"]


@streams.key_first
def region(
    key: Key,
    problem: Problem | Switching,
    policy: Policy,
    *,
    cancel_policy: Policy | None = None,
    x: Coordinate = 0,
    y: Coordinate | None = None,
    t: int | None = None,
    mode: int | None = None,
    paths: int = 2000,
    ax: "Axes | None" = None,
) -> "Axes":
    """Where `policy` acts, over the range of simulated states.

    It shows `x` against the date or, with `y`, the two at date `t`. A coordinate is an index into
    the flattened state, where a dict's keys are sorted, or a function of one state. `t` is by
    default the middle one of the dates that allow stopping. With no last date, all are pooled.

    With several decisions it shows `x` against every mode at date `t`, or the above for one `mode`.
    For `multiple`, a mode here is the number of rights used.

    With `cancel` it shows where each side stops. `cancel_policy` is as for `evaluate`.

    >>> ax = jaxos.plot.region(jax.random.key(0), jaxos.models.put(), lambda spot, t: spot < 33)
    """
    ax = style.given_or_new(ax)
    scene = Scene(key, problem, policy, paths, cancel_policy)
    moves = scene.problem.moves
    if y is not None:
        _draw_plane(ax, scene, x, y, _dates_of_plane(scene, t), _check_mode(moves, mode))
    elif moves is not None and mode is None:
        _draw_by_mode(ax, scene, moves, x, _check_date(scene, t))
    elif t is None:
        _draw_by_date(ax, scene, x, _check_mode(moves, mode))
    else:
        raise ValueError("t picks the date for two coordinates, so it needs y.")
    return ax


def _dates_with_a_choice(scene: Scene) -> Int[np.ndarray, " dates"]:
    """The dates that allow a decision, without the last and date 0 as long as another is left."""
    problem = scene.problem
    if problem.infinite_horizon:
        dates = np.arange(scene.steps + 1)
    elif problem.moves is None:
        dates = np.flatnonzero(problem.allowed)
    else:
        dates = np.flatnonzero(problem.moves.allowed)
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


def _dates_of_plane(scene: Scene, t: int | None) -> list[int]:
    """With no last date the rule is the same at every date, so by default all are pooled."""
    if t is None and kind_of(scene.problem).stationary:
        return _thinned(_dates_with_a_choice(scene), _MOST_DATES).tolist()
    return [_check_date(scene, t)]


def _check_mode(moves: Moves | None, mode: int | None) -> int | None:
    """The index of the mode in which to hold every path: by default the one at the start."""
    if moves is None:
        if mode is not None:
            raise ValueError("mode is for a problem with several decisions.")
        return None
    if mode is None:
        return moves.start
    # For `multiple`, `mode` counts the rights used, and means the mode with no wait left.
    label = checks.integer("mode", mode, _LEAST_MODE) * modes_per_right(moves)
    if label not in moves.labels:
        raise ValueError(f"mode must be in one of the moves, but got {mode}.")
    return int(np.searchsorted(moves.labels, label))


def _draw_by_date(ax: "Axes", scene: Scene, x: Coordinate, held_mode: int | None) -> None:
    series = scene.coordinate("x", x)
    dates = _dates_with_a_choice(scene)
    nodes = _nodes_over(series.values[:, dates])
    dates = _thinned(dates, _MOST_DATES)
    actions = _actions_along(scene, x, nodes, dates, held_mode)
    _fill(ax, scene, _Grid(across=dates, up=nodes, actions=actions))
    ax.set(xlabel="date", ylabel=series.label)
    style.integer_ticks(ax.xaxis)


def _draw_by_mode(ax: "Axes", scene: Scene, moves: Moves, x: Coordinate, t: int) -> None:
    series = scene.coordinate("x", x)
    nodes = _nodes_over(series.values[:, t])
    rights_used, dates_to_wait = np.divmod(moves.labels, modes_per_right(moves))
    shown = _thinned(np.flatnonzero(dates_to_wait == 0), _MOST_MODES)
    actions = np.hstack([_actions_along(scene, x, nodes, np.array([t]), mode) for mode in shown])
    # Each mode is a column of its own, so it is drawn at both of its edges.
    edges = rights_used[shown, None] + np.array([-_HALF_COLUMN, _HALF_COLUMN])
    _fill(ax, scene, _Grid(across=edges.ravel(), up=nodes, actions=np.repeat(actions, 2, axis=1)))
    xlabel = "mode" if moves.rights is None else "rights used"
    ax.set(xlabel=xlabel, ylabel=series.label, title=f"date {t}")
    style.integer_ticks(ax.xaxis)


def _draw_plane(
    ax: "Axes", scene: Scene, x: Coordinate, y: Coordinate, dates: list[int], held_mode: int | None
) -> None:
    across = scene.coordinate("x", x)
    up = scene.coordinate("y", y)
    points = [across.values[:, dates].ravel(), up.values[:, dates].ravel()]
    columns, rows = (_nodes_over(values) for values in points)
    taken = scene.track(held_mode=held_mode).actions[:, dates].ravel()
    actions = _nearest_actions(points, taken, [columns, rows])
    _fill(ax, scene, _Grid(across=columns, up=rows, actions=actions))
    title = "any date" if len(dates) > 1 else f"date {dates[0]}"
    ax.set(xlabel=across.label, ylabel=up.label, title=title)


def _thinned(items: np.ndarray, most: int) -> np.ndarray:
    return items[:: ceil_div(len(items), most)]


def _nodes_over(values: Float[np.ndarray, "..."]) -> Float[np.ndarray, " nodes"]:
    low, high = np.quantile(values[np.isfinite(values)], [_TAIL, 1 - _TAIL])
    if high > low:
        return np.linspace(low, high, _NODES)
    return np.linspace(low - 0.5, high + 0.5, _NODES)


def _actions_along(
    scene: Scene,
    x: Coordinate,
    nodes: Float[np.ndarray, " nodes"],
    dates: Int[np.ndarray, " dates"],
    held_mode: int | None,
) -> Float[AnyArray, "nodes dates"]:
    """What the rule does where the coordinate `x` is at each of `nodes`."""
    if _can_place_states(scene, x):
        return scene.track(_constant_paths(scene, nodes), held_mode).actions[:, dates]
    values = scene.coordinate("x", x).values
    taken = scene.track(held_mode=held_mode).actions
    columns = [_nearest_actions([values[:, t]], taken[:, t], [nodes]) for t in dates]
    return np.stack(columns, axis=1)


def _can_place_states(scene: Scene, x: Coordinate) -> bool:
    """Whether `x` is all that the rule sees, so that it can be asked about any value of `x`."""
    if scene.problem.facts.state_size != 1 or callable(x) or scene.rule.has_memory:
        return False
    return jax.tree.leaves(scene.sample.states)[0].dtype.kind == "f"


def _constant_paths(scene: Scene, nodes: Float[np.ndarray, " nodes"]) -> Tree:
    """For each node, a path whose state stays there."""

    def constant_like(leaf: jax.Array) -> np.ndarray:
        _, dates, *state_shape = leaf.shape
        return np.repeat(nodes, dates).astype(leaf.dtype).reshape(len(nodes), dates, *state_shape)

    return jax.tree.map(constant_like, scene.sample.states)


def _nearest_actions(
    points: list[Float[np.ndarray, " paths"]],
    taken: Float[AnyArray, " paths"],
    axes: list[Float[np.ndarray, " nodes"]],
) -> Float[np.ndarray, "..."]:
    """At each node of the grid on `axes`, the action taken at the nearest simulated state."""
    from scipy.spatial import KDTree

    in_unit_cube = [
        (values - axis[0]) / (axis[-1] - axis[0]) for values, axis in zip(points, axes, strict=True)
    ]
    unit_axes = [np.linspace(0, 1, _NODES)] * len(axes)
    nodes = np.stack(np.meshgrid(*unit_axes), axis=-1)
    distance, nearest = KDTree(np.nan_to_num(np.stack(in_unit_cube, axis=-1))).query(nodes)
    return np.where(distance < _REACH, taken[nearest], np.nan)


def _action_names(problem: CheckedProblem) -> dict[int, str]:
    moves = problem.moves
    if kind_of(problem).two_sided:
        return {-1: "the other side stops", 0: "go on", 1: "the holder stops"}
    if moves is None:
        return {0: "go on", 1: "stop"}
    if moves.rights is not None:
        return {0: "wait", 1: "use a right"}
    return {-1: "lower mode", 0: "stay", 1: "higher mode"}


def _fill(ax: "Axes", scene: Scene, grid: _Grid) -> None:
    """Colours the grid by action, with a line where that changes."""
    from matplotlib.patches import Patch

    if len(grid.across) == 1:  # A contour needs two columns.
        grid = grid._replace(
            across=grid.across + np.array([-0.5, 0.5]), actions=np.repeat(grid.actions, 2, axis=1)
        )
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
    names = _action_names(scene.problem)
    style.legend_below(ax, [Patch(color=_FILLS[action], label=names[action]) for action in seen])
