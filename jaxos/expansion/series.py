"""The two series that can be fitted, and the sizes that each runs at on a CPU."""

from typing import NamedTuple

from jaxos.problem.laws import NUMBER
from jaxos.tracing.checked import CheckedProblem


class SampleCounts(NamedTuple):
    """The inner samples at each date. Their noise is part of what makes the bounds stall."""

    training: int  # The recursion samples of the training paths.
    recursion: int  # Those of the paths for the bounds, and of the plain series' rule.
    bound: int  # The default of `inner`.


class Series(NamedTuple):
    accelerated: bool
    hidden: tuple[int, ...]  # The network's layers. A change needs a new file format.
    training_rows: int  # Paths times dates.
    training_paths: int  # The least, where memory allows.
    # Whether a minibatch takes its rows from many paths. If not, it holds a few whole ones, whose
    # dates share the noise of their targets.
    interleaved: bool
    # The first levels differ most from those before them, and get this many passes. Others get one.
    first_passes: tuple[int, ...]
    samples: SampleCounts
    stratified_samples: SampleCounts  # A single random number is stratified, and needs fewer.

    def sample_counts(self, problem: CheckedProblem) -> SampleCounts:
        return self.stratified_samples if problem.facts.roles == NUMBER else self.samples


PLAIN = Series(
    accelerated=False,
    hidden=(32, 32),
    training_rows=2**16,
    training_paths=1024,
    interleaved=False,
    first_passes=(4, 2, 2),
    samples=SampleCounts(training=64, recursion=64, bound=128),
    stratified_samples=SampleCounts(training=32, recursion=32, bound=128),
)

# Tuned on max calls of 5 and 100 assets, fractional Brownian motion and the barrier convertible.
# Layers of (16, 16) did as well on the max calls, and left twice the noise on the Brownian motion.
ACCELERATED = Series(
    accelerated=True,
    hidden=(32, 16),
    training_rows=2**15,
    training_paths=1024,
    interleaved=True,
    first_passes=(2,),
    samples=SampleCounts(training=64, recursion=128, bound=128),
    stratified_samples=SampleCounts(training=8, recursion=32, bound=64),
)


def series_of(accelerated: bool) -> Series:
    return ACCELERATED if accelerated else PLAIN
