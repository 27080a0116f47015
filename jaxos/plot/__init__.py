"""Pictures. Each draws on the matplotlib `Axes` that it is given, or on a new one, and returns it.

Each picture has its own file. `style` has the colours and the one import of pyplot, `scene`
follows a rule along simulated paths, and `slices` asks it on a grid of states.
"""

from jaxos.plot.bounds_by_depth import bounds
from jaxos.plot.exposure import exercise_profile
from jaxos.plot.held_modes import modes
from jaxos.plot.sample_paths import paths
from jaxos.plot.stopping_dates import stopping_times
from jaxos.plot.stopping_intervals import boundary
from jaxos.plot.stopping_region import region
from jaxos.plot.stored_paths import stops
from jaxos.plot.style import pyplot_module as pyplot_module
from jaxos.plot.values_by_step import extrapolation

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
