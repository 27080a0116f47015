"""`plot.paths`: sample paths, and where a rule acts on them."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Real

from jaxos.aliases import AnyArray, Key
from jaxos.plot import style
from jaxos.plot.scene import Coordinate, Scene
from jaxos.policy.rules import Policy
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import streams

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@streams.key_first
def paths(
    key: Key,
    problem: Problem | Switching,
    policy: Policy,
    *,
    cancel_policy: Policy | None = None,
    y: Coordinate | None = None,
    paths: int = 20,
    ax: "Axes | None" = None,
) -> "Axes":
    """Sample paths of the reward, or of the coordinate `y`, marked where `policy` stops or moves.

    With `cancel`, a stop by either side counts. `cancel_policy` is as for `evaluate`.

    >>> put = jaxos.models.put()
    >>> ax = jaxos.plot.paths(jax.random.key(0), put, lambda spot, t: spot < 33, y=0)
    """
    ax = style.given_or_new(ax)
    scene = Scene(key, problem, policy, paths, cancel_policy)
    track = scene.track()
    series = scene.rewards() if y is None else scene.coordinate("y", y)
    act = scene.problem.decisions.words.act
    draw_paths(ax, series.values, track.events, track.reached, series.label, act)
    return ax


def draw_paths(
    ax: "Axes",
    values: Real[np.ndarray, "paths dates"],
    events: Bool[np.ndarray, "paths dates"],
    reached: Bool[AnyArray, "paths dates"],
    name: str,
    act: str,
) -> None:
    """A line for each path, with a dot at each of its stops or moves."""
    held = np.where(reached, values, np.nan)  # After its stop, a path goes on only in grey.
    ax.plot(values.T, color="0.88", linewidth=0.7, zorder=1)
    ax.plot(held.T, color=style.BLUE, linewidth=1, zorder=2)

    _, dates = events.nonzero()
    ax.scatter(dates, values[events], color=style.RED, s=24, zorder=3, label=act)
    ax.set(xlabel="date", ylabel=name)
    style.integer_ticks(ax.xaxis)
    style.legend_below(ax)
