"""How many paths a call that follows a rule takes."""

import numpy as np

from jaxos import checks, limits

_USUAL_WORK = 3e10  # Some seconds on a CPU.


def check_paths(
    paths: int | None, *, work_per_path: float, platform: str, least: int, most: int
) -> int:
    """The user's `paths`, or by default some seconds' work between `least` and `most` paths."""
    if paths is not None:
        return checks.integer("paths", paths, 2)
    return int(np.clip(limits.usual(_USUAL_WORK, platform) / work_per_path, least, most))
