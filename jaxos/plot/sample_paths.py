"""Pictures of what a rule does along simulated or stored paths."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Real
from numpy.typing import ArrayLike

from jaxos import calls, checks
from jaxos.aliases import AnyArray, Key
from jaxos.kinds.checking import check_problem
from jaxos.kinds.kind import Need
from jaxos.kinds.registry import require
from jaxos.paths.policy import PathPolicy
from jaxos.paths.sample import check_sample
from jaxos.plot import style
from jaxos.plot.scene import Coordinate, Scene
from jaxos.policy.rules import Policy
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import streams

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST_OFFSET = 0.12  # Paths are drawn a little apart, so that those in one mode all show.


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
    _draw_paths(ax, series.values, track.events, track.reached, series.label, act)
    return ax


def _draw_paths(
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


@calls.public
def stops(
    policy: PathPolicy,
    states: ArrayLike,
    rewards: ArrayLike,
    *,
    paths: int = 20,
    ax: "Axes | None" = None,
) -> "Axes":
    """The rewards along the first few stored `paths`, marked where `policy` stops.

    >>> draws = jax.random.uniform(jax.random.key(1), (4000, 4))
    >>> policy = jaxos.solve_paths(jax.random.key(0), draws, draws).policy
    >>> ax = jaxos.plot.stops(policy, draws, draws)
    """
    checks.instance("policy", policy, PathPolicy, "be that of jaxos.solve_paths")
    sample = check_sample(states, rewards)
    shown = slice(checks.integer("paths", paths))
    dates = policy.stopping_dates(sample.states[shown], sample.rewards[shown])
    events = dates[:, None] == np.arange(sample.dates)
    ax = style.given_or_new(ax)
    reached = events.cumsum(axis=1) <= events
    _draw_paths(ax, sample.rewards[shown], events, reached, "discounted reward", "stop")
    return ax


@streams.key_first
def modes(
    key: Key, problem: Switching, policy: Policy, *, paths: int = 6, ax: "Axes | None" = None
) -> "Axes":
    """The mode that `policy` holds along sample paths. For `multiple`, the rights used.

    >>> plant = jaxos.models.power_plant()
    >>> ax = jaxos.plot.modes(jax.random.key(0), plant, lambda x, t, mode: x > 0)
    """
    decisions = require(check_problem(problem), "plot.modes", Need.OWN_PATHS).decisions
    if not decisions.shown_modes:
        raise TypeError("plot.modes is for a problem with several decisions. Use plot.paths.")
    ax = style.given_or_new(ax)
    held = Scene(key, problem, policy, paths).track().modes
    offsets = np.linspace(-_LARGEST_OFFSET, _LARGEST_OFFSET, paths)
    ax.plot(held.T + offsets, drawstyle="steps-post", linewidth=1.2)
    ax.set(xlabel="date", ylabel=decisions.words.mode)
    style.integer_ticks(ax.xaxis)
    style.integer_ticks(ax.yaxis, at_least=2)
    return ax


@streams.key_first
def stopping_times(
    key: Key,
    problem: Problem | Switching,
    policy: Policy,
    *,
    cancel_policy: Policy | None = None,
    paths: int = 2000,
    ax: "Axes | None" = None,
) -> "Axes":
    """The share of paths on which `policy` stops, or moves, at each date.

    With `cancel`, a stop by either side counts. `cancel_policy` is as for `evaluate`.

    >>> put = jaxos.models.put()
    >>> ax = jaxos.plot.stopping_times(jax.random.key(0), put, lambda spot, t: spot < 33)
    """
    ax = style.given_or_new(ax)
    events = Scene(key, problem, policy, paths, cancel_policy).track().events
    style.bars_by_date(ax, events.mean(axis=0), style.BLUE)
    return ax
