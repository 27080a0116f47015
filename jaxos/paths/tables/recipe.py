"""The flags that say how a file becomes states, rewards and martingales."""

import dataclasses
import math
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

    def __post_init__(self) -> None:
        if sum(given is not None for given in (self.reward, self.put, self.call)) > 1:
            raise ValueError("Give only one of --reward, --put and --call.")
        if self.on is not None and self.put is None and self.call is None:
            raise ValueError("--on needs --put or --call.")
        if self.rate is not None and self.discount is not None:
            raise ValueError("Give only one of --rate and --discount.")
        if self.maturity is not None and (self.rate is None or not self.maturity > 0):
            raise ValueError("--maturity must be positive, and is only for --rate.")
        for name in ("put", "call", "rate", "maturity"):
            if not math.isfinite(getattr(self, name) or 0):
                raise ValueError(f"--{name} must be finite, but got {getattr(self, name)}.")


@dataclasses.dataclass(frozen=True)
class Spelling:
    """What one file leaves in doubt, which a rule does not keep. None lets the reader find out."""

    paths_in: str | None = None  # "rows" or "columns".
    header: str | None = None  # "yes" or "no".
    labels: str | None = None  # Likewise.
    decimal: str | None = None  # "point" or "comma".
    date_order: str | None = None  # "day" or "month", whichever comes first.
    encoding: str | None = None
    sheet: Sequence[str] | None = None
    max_bytes: float = 1e9

    def check_size(self, size: int) -> None:
        if not size <= self.max_bytes:
            raise ValueError(
                f"It holds {size:,} bytes or more, and the limit is {self.max_bytes:,.0f}. "
                "Use fewer paths or columns, or raise --max-bytes."
            )
