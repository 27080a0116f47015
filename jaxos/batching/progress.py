"""Progress on stderr: a bar in a terminal, and plain lines in a log."""

import sys
import time
from typing import Any

_SECONDS_BETWEEN_LINES = 10


class Progress:
    """Of one stage, from `done` to `total` units."""

    def __init__(self, name: str, done: int, total: int, shown: bool) -> None:
        self._name, self._done, self._total, self._shown = name, done, total, shown and done < total
        self._started = self._written = time.monotonic()
        self._bar: Any = None
        if self._shown and sys.stderr.isatty():
            from tqdm import tqdm

            self._bar = tqdm(desc=name, total=total, initial=done, leave=False)

    def _line(self) -> None:
        self._written = time.monotonic()
        if self._shown:
            print(
                f"{self._name}: {self._done}/{self._total} in {self._written - self._started:.1f} s",
                file=sys.stderr,
                flush=True,
            )

    def reach(self, done: int) -> None:
        self._done = done
        if self._bar is not None:
            self._bar.update(done - self._bar.n)
        elif time.monotonic() - self._written > _SECONDS_BETWEEN_LINES and done < self._total:
            self._line()

    def close(self) -> None:
        self._line() if self._bar is None else self._bar.close()
