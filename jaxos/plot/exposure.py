"""`plot.exercise_profile`: what is still at stake at each date, and the chance of stopping."""

from typing import TYPE_CHECKING

import numpy as np

from jaxos import checks
from jaxos.plot import style
from jaxos.policy.profile import ExerciseProfile

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def exercise_profile(profile: ExerciseProfile, *, ax: "Axes | None" = None) -> "Axes":
    """The exposure by date with its 95% band, over bars for the chance of stopping or moving.

    >>> key, problem = jax.random.key(0), jaxos.models.iid_uniform(4)
    >>> profile = jaxos.exercise_profile(key, problem, jaxos.fit(key, problem), paths=4096)
    >>> ax = jaxos.plot.exercise_profile(profile)
    """
    if not isinstance(profile, ExerciseProfile):
        raise TypeError(
            f"profile must come from jaxos.exercise_profile, but got {checks.describe(profile)}."
        )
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
