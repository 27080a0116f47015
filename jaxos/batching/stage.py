"""How far one stage of a call has got, as its progress bar and its checkpoint know it."""

from typing import Generic, TypeVar

from jaxos.batching.checkpoint import Checkpoint
from jaxos.batching.identity import digest
from jaxos.batching.progress import Progress

Result = TypeVar("Result")


class Stage(Generic[Result]):
    """`done` of `total` units of work, and their `result`.

    It starts from what the checkpoint holds for this `name` and these `inputs`, or else from
    nothing done and `blank`.
    """

    def __init__(
        self,
        name: str,
        inputs: object,
        blank: Result,
        total: int,
        *,
        checkpoint: Checkpoint | None,
        show_progress: bool,
    ) -> None:
        self.done = 0
        self.result = blank
        self._checkpoint = checkpoint
        if checkpoint is not None:
            self._entry = digest(name, inputs)
            self.done, self.result = checkpoint.recall(self._entry, blank)
        self._progress = Progress(name, self.done, total, show_progress)

    def reach(self, done: int, result: Result) -> None:
        self.done = done
        self.result = result
        self._progress.reach(done)
        if self._checkpoint is not None:
            self._checkpoint.record(self._entry, done, result)

    def close(self) -> None:
        self._progress.close()
        if self._checkpoint is not None:
            self._checkpoint.write()
