"""The flags that say how a file becomes states, rewards and martingales."""

import dataclasses
from collections.abc import Sequence


@dataclasses.dataclass(frozen=True)
class Recipe:
    """Each field is the flag of its name, or None. docs/paths.md gives their meanings."""

    path: str | None = None
    date: str | None = None
    state: Sequence[str] | None = None
    reward: str | None = None
    put: float | None = None
    call: float | None = None
    on: str | None = None
    martingale: Sequence[str] | None = None
    rate: float | None = None
    maturity: float | None = None
    discount: str | None = None


@dataclasses.dataclass(frozen=True)
class Spelling:
    """What one file leaves in doubt. None lets the reader find out, or ask."""

    decimal: str | None = None  # "point" or "comma".
    date_order: str | None = None  # "day" or "month", whichever comes first.
    header: str | None = None  # "yes" or "no".
