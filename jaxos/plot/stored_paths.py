"""`plot.stops`: where a rule from `solve_paths` stops stored paths."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxos import calls, checks
from jaxos.paths.policy import PathPolicy
from jaxos.paths.sample import check_sample
from jaxos.plot import style
from jaxos.plot.sample_paths import draw_paths

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    if not isinstance(policy, PathPolicy):
        raise TypeError(
            f"policy must be that of jaxos.solve_paths, but got {checks.describe(policy)}."
        )
    sample = check_sample(states, rewards)
    shown = slice(checks.integer("paths", paths))
    dates = policy.stopping_dates(sample.states[shown], sample.rewards[shown])
    events = dates[:, None] == np.arange(sample.dates)
    ax = style.given_or_new(ax)
    reached = events.cumsum(axis=1) <= events
    draw_paths(ax, sample.rewards[shown], events, reached, "discounted reward", "stop")
    return ax
