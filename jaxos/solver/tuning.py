"""The driver's constants.

They decide how work is spent, and so how narrow an interval is. None decides whether it holds. Work
is counted in operations, as in `jaxos.limits`.
"""

USUAL_WORK = 3e11
"""What a call may spend when the user gives no target."""

TARGET_WORK = 2e12
"""What a call may spend to reach a target that the user gave."""

UNLIMITED_WORK = 1e20
"""Enough to leave no sampling error. What this much cannot reach is out of reach of any budget."""

PILOT_WORK = 2e9
"""The usual work of a pilot."""

COMPILING_WORK = 1e11
"""What could be done while the programs of another method compile: about 2 s on two cores.

With a third of this, a Heston put spent half its time on a grid that it did not need.
"""

SLOW_SPEED = 1e10
"""The operations in a second that the first round is sized for, before any has been timed."""

LEAST_BLOCKS = 64
"""Fewer blocks give too rough a standard error."""

LEAST_PATHS = 512
"""In any run of the bounds, even past a deadline."""

MOST_PILOT_BLOCKS = 4096
"""Only a rare payoff makes a pilot larger."""

REPEATED_PILOT_BLOCKS = MOST_PILOT_BLOCKS // 4
"""In `continuous` and `gittins`. Larger pilots took a fifth of the time of an American put."""

MOST_BLOCKS = 2**30
"""In one run. It is about half of the blocks that have keys."""

GROWTH = 4
"""The factor between the sizes of one candidate and the next."""

PAYBACK = 2.5
"""Most rounds save less than they could, so one is played only if it could repay this often."""

TRUSTED_GROWTH = 24
"""A run that would be this many times as long as its pilot gets a second, larger pilot first."""

SLACK = 1.2
"""How far forecasts are trusted. A run is made this much longer, so that it seldom just misses."""

REAL_GAIN = 0.97
"""Two pilots differ by some per cent by chance, so a ratio of widths above this is not believed."""

ABOVE_ROUNDING = 3
"""Where rounding alone rules the target out, the aim is this multiple of the width it leaves."""

LONG_TAIL = 5
"""From this kurtosis of a block's mean reward on, importance sampling is a candidate."""

DEEPEST = 3
"""The most terms of the expansion that the driver chooses by itself."""
