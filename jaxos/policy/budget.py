"""How many paths a call that follows a rule takes."""

import numpy as np

from jaxos import checks, limits

_USUAL_WORK = 3e10  # Some seconds on a CPU.


def check_paths(
    paths: int | None,
    *,
    what: str,
    work_per_path: float,
    max_work: float,
    platform: str,
    least: int,
    most: int,
) -> int:
    """The user's `paths`, or by default some seconds' work between `least` and `most` paths.

    It refuses `what` if they cost more than `max_work`.
    """
    if paths is None:
        paths = int(np.clip(limits.usual(_USUAL_WORK, platform) / work_per_path, least, most))
    paths = checks.integer("paths", paths, 2)
    limits.check_work(what, paths * work_per_path, max_work, "Use fewer paths")
    return paths
