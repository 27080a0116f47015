"""`plot.modes`: the mode that a rule holds along sample paths."""

from typing import TYPE_CHECKING

import numpy as np

from jaxos.aliases import Key
from jaxos.kinds.checking import check_problem
from jaxos.kinds.kind import Need
from jaxos.kinds.registry import require
from jaxos.plot import style
from jaxos.plot.scene import Scene
from jaxos.policy.rules import Policy
from jaxos.problem.switching import Switching
from jaxos.sampling import streams

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST_OFFSET = 0.12  # Paths are drawn a little apart, so that those in one mode all show.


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
