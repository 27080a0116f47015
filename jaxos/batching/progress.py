"""Progress on stderr: a bar in a terminal, and plain lines in a log."""

import sys
import time

_SECONDS_BETWEEN_LINES = 10


class Progress:
    """The progress of one stage, from `done` to `total` units."""

    def __init__(self, name: str, done: int, total: int, shown: bool) -> None:
        self._name = name
        self._done = done
        self._total = total
        self._shown = shown and done < total
        self._started = time.monotonic()
        self._last_line = self._started
        self._bar = None
        if self._shown and sys.stderr.isatty():
            from tqdm import tqdm

            self._bar = tqdm(desc=name, total=total, initial=done, leave=False)

    def reach(self, done: int) -> None:
        self._done = done
        if self._bar is not None:
            self._bar.update(done - self._bar.n)
        elif done < self._total and time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            self._print_line()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        else:
            self._print_line()

    def _print_line(self) -> None:
        self._last_line = time.monotonic()
        if self._shown:
            seconds = self._last_line - self._started
            line = f"{self._name}: {self._done}/{self._total} in {seconds:.1f} s"
            print(line, file=sys.stderr, flush=True)
