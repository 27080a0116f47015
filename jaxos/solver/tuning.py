"""The constants that tune the search.

They decide how work is spent, and so how narrow an interval is. None decides whether it holds. Work
is counted in operations, as in `jaxos.limits`. Where a comment names no problem, there is no record
of one that the constant was tuned on.
"""

# Budgets

USUAL_WORK = 3e11
"""What a call may spend when the user gives no target."""

TARGET_WORK = 2e12
"""What a call may spend to reach a target that the user gave."""

UNLIMITED_WORK = 1e20
"""Enough to leave no sampling error. What this much cannot reach is out of reach of any budget."""

PLANNED_SHARE_OF_TIME = 0.85
"""Under a deadline, only this share of the seconds left is planned with, since speeds drift."""

MOST_ATTEMPTS = 6
"""The runs on fresh keys after which a target is given up."""

# Sizes of runs

LEAST_BLOCKS = 64
"""Fewer blocks give too rough a standard error."""

MOST_BLOCKS = 2**30
"""In one run. It is about half of the blocks that have keys."""

PILOT_WORK = 2e9
"""The usual work of a pilot."""

LEAST_PATHS = 512
"""In a run that may give the result, and in a pilot unless they would pass `MOST_PILOT_WORK`."""

MOST_PILOT_WORK = 1e10
"""With 400 modes, a pilot of `LEAST_PATHS` cost as much as the run that gave the result."""

MOST_PILOT_BLOCKS = 4096
"""Only a rare payoff makes a pilot larger."""

REPEATED_PILOT_BLOCKS = MOST_PILOT_BLOCKS // 4
"""The most blocks of a pilot in `continuous` and `gittins`, which run many searches for one result.

Pilots of the usual size took a fifth of the time of an American put, and most of a Bernoulli arm's.
"""

TRUSTED_GROWTH = 24
"""A run that would be this many times as long as its pilot gets a second pilot first."""

SECOND_PILOT_SHARE = 0.1
"""The work of that second pilot, as a share of the run's."""

MOST_PILOT_GROWTH = 16
"""The factor by which a pilot that saw too little of a rare payoff may grow at one go."""

MOST_ENLARGEMENTS = 16
"""How often it may grow. Each time at least triples it, so this many reach `MOST_BLOCKS`."""

PILOTS_IN_BUDGET = 20
"""Such a pilot may take no more than one part in this many of the work that is left."""

LEAST_SHARE = 1e-3
"""Added to each term's relative deviation, so that a term with no variance still gets paths."""

# Forecasts

RESERVE = 1.2
"""A run is made this much longer than its forecast, so that it seldom just misses."""

REAL_GAIN = 0.97
"""Two pilots differ by some per cent by chance, so a ratio of widths above this is not believed."""

NEARLY_NARROWEST = 1.15
"""With the target out of reach, work stops at this multiple of the least width that it can give."""

CLEAR_OF_ROUNDING = 1.2
"""A target is aimed at only if it is this many times the width that rounding alone leaves."""

ABOVE_ROUNDING = 3
"""Otherwise the search aims at this multiple of that width."""

# Changes of setting

PAYBACK = 2.5
"""Most changes save less than they could, so one is tried only if it could repay this often."""

ROUNDS_FACTOR = 4
"""The factor by which one change raises or lowers the rounds of inner samples."""

SMALL_GAP = 1 / 3
"""With the target out of reach, fewer inner samples are tried below this share of the width."""

HOPELESS_GAP = 20
"""A grid whose gap is this many times the aim gives way to the next kind of fit, with no finer try.

On the problems of experiments/benchmarks/factors.py the first gap is at most 4 times the aim.
"""

COMPILING_WORK = 1e11
"""What could be done while another kind of fit compiles: about 2 s on two cores.

With a third of this, a Heston put spent half its time on a grid that it did not need.
"""

DEEPEST = 3
"""The most terms of the expansion that the search chooses by itself."""

NESTED_INNER_PATHS = 16
"""The conditioned paths for each nested level past the first."""

# Importance sampling

FIRST_DRIFT_SHIFT = 2.0
"""The shift that the cross-entropy method starts from, in standard deviations of a whole path."""

CROSS_ENTROPY_ROUNDS = 3

MOST_AXES = 6
"""With no more normal numbers in a step, each starts a direction of its own, as for a max call."""

LEAST_MASS = 0.05
"""A direction is dropped if its large rewards are less than this share of the mean direction's."""

SIGNIFICANT_SHIFT = 2
"""A normal number is shifted only if its weighted mean is this many standard errors from 0."""

MOST_MASS_AT_EDGE = 0.01
"""The share of the large rewards that may lie at the end of what can be drawn."""

MOST_FOR_REFIT = 0.75
"""The share of the work left that a second fit, on shifted paths, may take.

Without a cap, that fit and the pilots took several times the budget on a large state.
"""

# `continuous`

MOST_RESOLUTIONS = 6
"""The numbers of steps that one call may solve. The last is then 32 times the first."""

MOST_REFINEMENTS = 12
"""The turns of adding steps or narrowing solutions."""

FIRST_SHARE = 0.8
"""The share of the target for each solution's width times its influence.

Tuned on American puts.
"""

MOST_NARROWING = 1 / 3
LEAST_NARROWING = 0.7
"""The range of the factor by which one turn narrows the solutions."""

WORTH_NARROWING = 0.4
"""With the target out of reach, solutions are narrowed while this share of the width is theirs."""

NEGLIGIBLE = 0.1
"""Values that differ by less than this share of the target are not searched for an order."""

ABOVE_FLOOR = 1.05 * CLEAR_OF_ROUNDING
"""A solution's target is at least this many times its rounding, so that the search keeps to it."""
