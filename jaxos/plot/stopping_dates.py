"""`plot.stopping_times`: how often a rule acts at each date."""

from typing import TYPE_CHECKING

from jaxos.aliases import Key
from jaxos.plot import style
from jaxos.plot.scene import Scene
from jaxos.policy.rules import Policy
from jaxos.problem.problem import Problem
from jaxos.problem.switching import Switching
from jaxos.sampling import streams

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
