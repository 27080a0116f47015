"""Pictures. Each draws on the matplotlib `Axes` that it is given, or on a new one, and returns it.

`style` has the colours and the one import of pyplot, `scene` follows a rule along simulated paths,
and `slices` asks it on a grid of states.
"""

from jaxos.plot.results import bounds, exercise_profile, extrapolation
from jaxos.plot.sample_paths import modes, paths, stopping_times, stops
from jaxos.plot.stopping_intervals import boundary
from jaxos.plot.stopping_region import region
from jaxos.plot.style import pyplot_module as pyplot_module

__all__ = [
    "boundary",
    "bounds",
    "exercise_profile",
    "extrapolation",
    "modes",
    "paths",
    "region",
    "stopping_times",
    "stops",
]
