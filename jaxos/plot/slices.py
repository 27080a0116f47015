"""What a rule does on a grid of one or two coordinates.

If those are entries of the state, the other entries are held still and the rule is asked at each
node. A function of the state does not say which state to ask about, and a rule with a memory needs
a past. There each node takes the action of the nearest simulated path.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxos.aliases import AnyArray, Date, KeyData
from jaxos.checks import listed
from jaxos.kinds.walk import Situation
from jaxos.plot.scene import Coordinate, Scene
from jaxos.policy.batched_rule import BatchedRule, Rule
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.entries import Entries, Entry, follows_the_date, is_reached

_NODES = 300  # On each axis of the grid that is a coordinate.
_NUMBERS_AT_ONCE = 2**20  # In the states that the rule is asked about.
_TAIL = 0.001  # The share of the simulated states that the grid leaves out at each end.
_REACH = 0.08  # A node is blank if no simulated state is this near, as a share of the axes.
_HULL_MARGIN = 0.02  # Also a share of the axes.
_DIGITS = 3  # Of its spread, to which a median is rounded for the caption.
_MOST_IN_CAPTION = 6

Dates = Int[np.ndarray, " dates"]


class SliceAxis(NamedTuple):
    """The nodes of one coordinate."""

    nodes: Float[np.ndarray, " nodes"]
    values: Float[np.ndarray, "paths dates"]  # On the simulated paths.
    label: str
    is_discrete: bool  # Whether the nodes are consecutive integers.


def _axis(scene: Scene, argument: str, coordinate: Coordinate, dates: Dates) -> SliceAxis:
    values, label = scene.coordinate(argument, coordinate)
    shown = values[:, dates]
    low, high = np.quantile(shown[np.isfinite(shown)], [_TAIL, 1 - _TAIL])
    if callable(coordinate) or scene.entries.is_real(scene.entries.index(argument, coordinate)):
        margin = 0 if high > low else 0.5
        return SliceAxis(np.linspace(low - margin, high + margin, _NODES), values, label, False)
    nodes = np.unique(np.linspace(np.floor(low), np.ceil(high), _NODES).round())
    return SliceAxis(nodes, values, label, is_discrete=len(nodes) < _NODES)


@jax.jit
def _asked(
    problem: CheckedProblem,
    rule: Rule,
    varied: Int[Array, " axes"],
    nodes: Float[Array, "count axes"],
    others: Float[Array, " entries"],
    t: Date,
    mode: int,
    key: KeyData,
) -> Float[Array, " count"]:
    """The action in the states `others` with `nodes` as their `varied` entries, or NaN."""
    dynamics = Dynamics(problem)
    batched = BatchedRule(dynamics, rule)
    batch = (1, len(nodes))
    numbers = jnp.tile(others[:, None], len(nodes)).at[varied].set(nodes.T)
    state = Entries(problem.facts.state).states(numbers[:, None])
    reward = dynamics.reward(state, t, batch)
    now = Situation(state, t, reward, fitted_choice=None, mode=jnp.full(batch, mode, jnp.int32))
    choice, _, fault = batched.decide(batched.init(key[:, None], len(nodes)), now)
    return (jnp.sign(problem.decisions.entry(dynamics, choice, now).action) + fault)[0]


class Slice:
    """The `coordinates`, by the names of their arguments, over their range on `dates`.

    Attributes:
        axes: One for each coordinate.
        caption: What the other entries are.
    """

    def __init__(
        self,
        scene: Scene,
        coordinates: dict[str, Coordinate],
        at: Mapping[Entry, float] | None,
        dates: Dates,
    ) -> None:
        self._scene = scene
        self._dates = dates
        self._varied = [
            scene.entries.index(argument, coordinate)
            for argument, coordinate in coordinates.items()
            if not callable(coordinate)
        ]
        if len(set(self._varied)) < len(self._varied):
            raise ValueError("x and y must be different entries of the state.")
        self.axes = [_axis(scene, *coordinate, dates) for coordinate in coordinates.items()]
        self._can_ask = len(self._varied) == len(coordinates) and not scene.rule.has_memory
        if self._can_ask:
            self._held = self._held_entries(at)
            self.caption = self._caption()
        elif at:
            raise ValueError(
                "at needs x and y to be entries of the state, and a rule with no memory."
            )
        else:
            self.caption = "as on the nearest simulated path"

    def _held_entries(self, at: Mapping[Entry, float] | None) -> dict[int, float]:
        """By index: the user's values, and else medians. Entries that follow the date have none."""
        entries = self._scene.entries
        seen = self._scene.numbers[:, self._dates]
        held = {}
        for index, value in entries.held(at, self._varied).items():
            name = entries.names[index]
            if value.ndim > 0:
                raise ValueError(
                    f"at must give one number for {name}, but has shape {value.shape}."
                )
            if not is_reached(value, seen[..., index], entries.is_real(index)).any():
                raise ValueError(
                    f"at has {name} = {value:g}, but on the dates shown, paths reach only "
                    f"{seen[..., index].min():g} to {seen[..., index].max():g}."
                )
            held[index] = float(value)
        # Only a picture against the date can let an entry follow it.
        is_still = (seen[0] == seen[0, 0]).all(axis=0) | (len(self.axes) > 1)
        has_median = is_still | ~follows_the_date(seen)
        for index in sorted(set(np.flatnonzero(has_median).tolist()) - {*self._varied, *held}):
            values = seen[..., index]
            median = np.quantile(values, 0.5, method="nearest")
            may_round = entries.is_real(index) and 0 < np.ptp(values) < np.inf
            held[index] = _rounded(median, np.ptp(values)) if may_round else median
        return held

    def _caption(self) -> str:
        names = self._scene.entries.names
        parts = [f"{names[index]} = {value:.7g}" for index, value in self._held.items()]
        dated = set(range(len(names))) - {*self._varied, *self._held}
        parts += [f"{names[index]} following the date" for index in sorted(dated)]
        return f"with {listed(parts, _MOST_IN_CAPTION)}" if parts else ""

    def along_dates(self, mode: int | None) -> Float[np.ndarray, "nodes dates"]:
        """The actions for one coordinate, with each path held in the mode of that index."""
        (axis,) = self.axes
        if not self._can_ask:
            taken = self._scene.track(held_mode=mode).actions
            return np.stack([self._nearest(taken, [t]) for t in self._dates], axis=1)
        actions = np.stack([self._ask(axis.nodes[:, None], t, mode) for t in self._dates], axis=1)
        if len(self._scene.entries.names) == 1:
            return actions
        # Entries can rule each other out, as a count of wins does one of trials below it.
        is_shown = self._is_reached(self._varied[0], axis.nodes)
        for index, value in self._held.items():
            is_shown &= self._is_reached(index, np.array([value]))
        return np.where(is_shown, actions, np.nan)

    def on_plane(self, mode: int | None) -> Float[np.ndarray, "rows columns"]:
        """The actions for two coordinates."""
        dates = self._dates.tolist()
        if not self._can_ask:
            return self._nearest(self._scene.track(held_mode=mode).actions, dates)
        nodes = self._nodes()
        actions = self._ask(nodes.reshape(-1, 2), dates[0], mode).reshape(nodes.shape[:2])
        return np.where(self._is_among_paths(dates), actions, np.nan)

    def _is_reached(self, index: int, values: Float[np.ndarray, " nodes"]) -> np.ndarray:
        seen = self._scene.numbers[..., index]
        return is_reached(values, seen, self._scene.entries.is_real(index))[self._dates].T

    def _ask(
        self, nodes: Float[np.ndarray, "count axes"], t: int, mode: int | None
    ) -> Float[np.ndarray, " count"]:
        scene = self._scene
        others = scene.numbers[0, t].copy()
        others[list(self._held)] = list(self._held.values())
        at_once = max(_NUMBERS_AT_ONCE // len(others), 1)
        varied = np.array(self._varied)
        parts = [
            _asked(
                scene.problem, scene.rule, varied, part, others, np.int32(t), mode or 0, scene.key
            )
            for part in np.split(nodes, range(at_once, len(nodes), at_once))
        ]
        actions = np.concatenate(parts)
        if np.isnan(actions).any():
            scene.track(held_mode=mode)  # A fault is the rule's only if a real path meets it too.
        return actions

    def _in_unit_box(
        self, dates: list[int]
    ) -> tuple[Float[np.ndarray, "states axes"], Float[np.ndarray, "... axes"]]:
        """The simulated states of `dates`, and the nodes, as shares of the axes."""
        low = np.array([axis.nodes[0] for axis in self.axes])
        lengths = np.array([np.ptp(axis.nodes) or 1 for axis in self.axes])
        points = np.stack([axis.values[:, dates].ravel() for axis in self.axes], axis=-1)
        points = np.nan_to_num((points - low) / lengths, posinf=1, neginf=0)
        return points, (self._nodes() - low) / lengths

    def _nodes(self) -> Float[np.ndarray, "... axes"]:
        return np.stack(np.meshgrid(*(axis.nodes for axis in self.axes)), axis=-1)

    def _is_among_paths(self, dates: list[int]) -> Bool[np.ndarray, "rows columns"]:
        """Which nodes lie in the convex hull of the simulated states, or just outside it."""
        from scipy.spatial import ConvexHull

        points, nodes = self._in_unit_box(dates)
        # A small square around each state gives the hull an area, even if they lie on a line.
        corners = _HULL_MARGIN * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
        sides = ConvexHull((points[:, None] + corners).reshape(-1, 2)).equations
        return (nodes @ sides[:, :2].T + sides[:, 2] <= 0).all(axis=-1)

    def _nearest(
        self, taken: Float[AnyArray, "paths dates"], dates: list[int]
    ) -> Float[np.ndarray, "..."]:
        """At each node, what was `taken` at the nearest state of `dates`. NaN if none is near."""
        from scipy.spatial import KDTree

        points, nodes = self._in_unit_box(dates)
        distance, nearest = KDTree(points).query(nodes)
        return np.where(distance < _REACH, taken[:, dates].ravel()[nearest], np.nan)


def _rounded(value: float, spread: float) -> float:
    """`value` to a few digits of its `spread`."""
    decimals = _DIGITS - int(np.ceil(np.log10(spread)))
    return round(value, decimals) + 0.0  # Adding 0 turns -0.0 into 0.0.
