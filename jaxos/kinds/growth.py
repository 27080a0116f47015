"""With no last date: whether the value is infinite, or lies where no sampled path would find it.

`kinds.infinite_horizon` reads the discount as the chance that a path survives a step. So a sampled
path has a random *life*, and its *age* is the number of steps that it has taken.

Three probes run on paths that never die. A path's *gain* is the positive part of its reward plus
that of its running reward.

- Growth. Paths with larger gains replace the others at every step, which drives the gains as high
  as they can go. Bounded and stationary gains level off, however rare they are. If they run away
  instead, the paths are left alone for a while, and the discounted mean of the next gain is
  compared with the present one. The value is infinite if waiting does not lose.
- A heavy tail. The gain after one step may have no mean. Hill's estimator finds its tail index.
- A late reward. The discounted median gain may rise again at ages that hardly any path lives to.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxos.aliases import Batch, Date, KeyData, Tree
from jaxos.kinds.kind import Obstacle
from jaxos.sampling import streams
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics, select_paths
from jaxos.tracing.inner_samples import InnerSampler, InnerSamples

_PATHS = 128  # In each probe that follows paths.
# Times are in units of 1 / -log(discount), over which the discount takes off a factor of e.
_SELECTING = 40  # A gain that keeps up with the discount grows by a factor of 2e17 in this time.
_COMPARING = 3
_OLD = math.log(1e5)  # One life in 100,000 gets older than this.
_RUNAWAY = 1e8  # The factor by which a gain must have grown to count as running away.
_HUGE = 1e25  # Selection stops here, which leaves float32 room for the comparison.
_LARGEST_COMPARED = 1e5 * _HUGE  # A date whose gains sum to more is left out of the comparison.
_LEAST_RATIO = 1e-30  # It keeps the log finite where waiting costs more than it gains.
_KEEPING_UP = 0.99  # A gain that grows at this share of the discount's rate counts as keeping up.

_TAIL_PATHS = 16384
# The tail counts as too heavy if Hill's estimate is below each limit, from that many of the largest
# gains. A rare and bounded gain looks heavy only at the one count at which it leaves 0.
_TAIL_LIMITS = {400: 1.15, 40: 1.6}
_LATE_RISE = 10  # A late gain matters if it is this many times the one at the age `_OLD`,
_LATE_SHARE = 1e-4  # and this share of the largest before then. All three are discounted.

_OVERRULE = "If you know better, give the Problem assume_finite=True."


class _Findings(NamedTuple):
    selected: Tree  # The states with the largest gains that selection could find.
    ran_away: Bool[Array, ""]
    by_running: Bool[Array, ""]  # Whether the running reward is the larger part of those gains.
    first_gains: Float[Array, " paths"]  # After one step.
    early: Float[Array, ""]  # The largest log of the discounted median gain before the age `_OLD`,
    at_old_age: Float[Array, ""]  # the one at that age,
    late: Float[Array, ""]  # and the largest after it.


class _Probe:
    """The gains and steps of `[_PATHS, 1]` paths. A NaN is no fault here, and counts as no gain."""

    def __init__(self, problem: CheckedProblem) -> None:
        self.dynamics = Dynamics(problem)
        self.rate = -jnp.log(self.dynamics.usual_discount)
        self._date = jnp.int32(1)

    def keys(self, purpose: str, paths: int = _PATHS) -> KeyData:
        """The probes decide only whether to refuse, so every call gives them the same keys."""
        key = streams.derive(np.zeros(2, np.uint32), purpose)
        return streams.block_keys(key, jnp.arange(paths))

    def steps_in(self, time: float) -> Date:
        return jnp.ceil(time / self.rate).astype(jnp.int32)

    def step(self, keys: KeyData, state: Tree, t: Date) -> Tree:
        return self.dynamics.step(state, self.dynamics.noise(keys, t, 1), self._date)

    def running(self, state: Tree, batch: Batch) -> Float[Array, "*batch"]:
        return jnp.nan_to_num(self.dynamics.running(state, self._date, batch))

    def gain(self, state: Tree, batch: Batch = (_PATHS, 1)) -> Float[Array, "*batch"]:
        dynamics = self.dynamics
        rewards = jnp.nan_to_num(dynamics.reward(state, self._date, batch))
        reward = dynamics.problem.decisions.best_reward(dynamics, rewards, self._date)
        gain = jnp.maximum(reward, 0) + jnp.maximum(self.running(state, batch), 0)
        # Nothing can grow for ever where it must end, or where the other side may end it.
        must_stop = self.dynamics.leeway(state, self._date, batch).must_stop
        return jnp.where(
            must_stop | self.dynamics.cancel(state, self._date, batch).allowed, 0, gain
        )


class _Selection(NamedTuple):
    t: Date
    state: Tree
    first_gain: Float[Array, ""]  # The largest at the first date that had any.
    largest: Float[Array, ""]  # The largest of the gains and the numbers in the state.


def _select(probe: _Probe) -> tuple[Tree, Bool[Array, ""]]:
    """States with gains as large as selection could make them, and whether those ran away."""
    keys = probe.keys("selection")
    last = probe.steps_in(_SELECTING)

    def compete(selection: _Selection) -> _Selection:
        state = probe.step(keys, selection.state, selection.t)
        gain = probe.gain(state)
        rival = (jnp.arange(_PATHS) + selection.t) % _PATHS
        rivals = jax.tree.map(lambda leaf: leaf[..., rival, :], state)
        state = select_paths(gain[rival] > gain, rivals, state)
        sizes = [jnp.abs(leaf.astype(float)).max(initial=0) for leaf in jax.tree.leaves(state)]
        return _Selection(
            t=selection.t + 1,
            state=state,
            first_gain=jnp.where(selection.first_gain > 0, selection.first_gain, gain.max()),
            largest=jnp.stack([gain.max(), *sizes]).max(),
        )

    def goes_on(selection: _Selection) -> Bool[Array, ""]:
        # Unlike `<=`, this lets a NaN go on.
        return (selection.t <= last) & ~(selection.largest > _HUGE)

    state = probe.dynamics.start((_PATHS, 1))
    start = _Selection(jnp.int32(1), state, first_gain=jnp.zeros(()), largest=jnp.zeros(()))
    end = lax.while_loop(goes_on, compete, start)
    return end.state, probe.gain(end.state).max() > _RUNAWAY * end.first_gain


class _Comparison(NamedTuple):
    state: Tree
    log_ratios: Float[Array, ""]  # Their sum over the dates that gave one,
    dates: Float[Array, ""]  # and how many did.


@jax.jit
def _ratio(problem: CheckedProblem, state: Tree) -> Float[Array, ""]:
    """The geometric mean, over some dates from `state`, of what waiting a step does to the gain.

    It is a program of its own, which is not compiled for the many problems whose gains level off.
    """
    probe = _Probe(problem)
    dynamics = probe.dynamics
    keys = probe.keys("comparison")
    batch = (_PATHS, 1)
    sampler = InnerSampler(dynamics, InnerSamples.of(problem, None))

    def one_date(t: Date, so_far: _Comparison) -> _Comparison:
        state = so_far.state
        next_gain = sampler.mean(probe.gain, keys, state, t, batch)
        cost_of_waiting = jnp.minimum(probe.running(state, batch), 0)
        waiting = (dynamics.discount_at(state, t, batch) * next_gain + cost_of_waiting).sum()
        now = probe.gain(state).sum()
        in_range = (now > 0) & (now < _LARGEST_COMPARED)
        usable = in_range & (next_gain.sum() > 0) & jnp.isfinite(waiting)
        log_ratio = jnp.log(jnp.maximum(waiting / now, _LEAST_RATIO))
        return _Comparison(
            state=probe.step(keys, state, t),
            log_ratios=so_far.log_ratios + jnp.where(usable, log_ratio, 0),
            dates=so_far.dates + jnp.where(usable, 1, 0),
        )

    start = _Comparison(state, log_ratios=jnp.zeros(()), dates=jnp.zeros(()))
    end = lax.fori_loop(jnp.int32(1), probe.steps_in(_COMPARING) + 1, one_date, start)
    return jnp.exp(end.log_ratios / jnp.maximum(end.dates, 1))


class _Ageing(NamedTuple):
    """The last three are as in `_Findings`."""

    state: Tree
    early: Float[Array, ""]
    at_old_age: Float[Array, ""]
    late: Float[Array, ""]


def _age(probe: _Probe) -> _Ageing:
    """Follow plain paths to an age at which the discount has taken all."""
    keys = probe.keys("ageing")
    old = probe.steps_in(_OLD)

    def one_date(t: Date, ageing: _Ageing) -> _Ageing:
        # The median, since the mean of a few paths can leap by chance.
        log_gain = jnp.log(jnp.median(probe.gain(ageing.state))) - t * probe.rate
        return _Ageing(
            state=probe.step(keys, ageing.state, t),
            early=jnp.where(t <= old, jnp.maximum(ageing.early, log_gain), ageing.early),
            at_old_age=jnp.where(t == old, log_gain, ageing.at_old_age),
            late=jnp.where(t > old, jnp.maximum(ageing.late, log_gain), ageing.late),
        )

    nothing = jnp.full((), -jnp.inf, float)
    start = _Ageing(probe.dynamics.start((_PATHS, 1)), nothing, nothing, nothing)
    return lax.fori_loop(jnp.int32(0), probe.steps_in(_SELECTING), one_date, start)


@jax.jit
def _findings(problem: CheckedProblem) -> _Findings:
    probe = _Probe(problem)
    selected, ran_away = _select(probe)
    running = probe.running(selected, (_PATHS, 1)).sum()
    newborn = probe.dynamics.start((_TAIL_PATHS, 1))
    stepped = probe.step(probe.keys("tail", _TAIL_PATHS), newborn, jnp.int32(1))
    ageing = _age(probe)
    return _Findings(
        selected=selected,
        ran_away=ran_away,
        by_running=running > probe.gain(selected).sum() / 2,
        first_gains=probe.gain(stepped, (_TAIL_PATHS, 1))[:, 0],
        early=ageing.early,
        at_old_age=ageing.at_old_age,
        late=ageing.late,
    )


def _tail_index(gains: Float[np.ndarray, " paths"], count: int) -> float:
    """Hill's estimate, of the excess over the median so that a constant changes nothing."""
    threshold, *largest = np.sort(gains.astype(float))[-count - 1 :] - np.median(gains)
    # A few distinct prizes are no tail, however far apart they lie.
    if threshold <= 0 or len(set(largest)) < count / 2:
        return math.inf
    return float(1 / np.log(np.array(largest) / threshold).mean())


def _keeps_up(ratio: Float[Array, ""], discount: Float[Array, ""] | float) -> Bool[Array, ""]:
    """A gain that grows by `discount ** -_KEEPING_UP` in a step has just the ratio tested here."""
    return ratio >= discount ** (1 - _KEEPING_UP)


def outgrows_discount(problem: CheckedProblem) -> Bool[Array, ""]:
    """The verdict of the first probe alone, for a `problem` that may be traced."""
    found = _findings(problem)
    ratio = _ratio(problem, found.selected)
    return found.ran_away & _keeps_up(ratio, Dynamics(problem).usual_discount)


def obstacle(problem: CheckedProblem) -> Obstacle | None:
    """Why no interval can be given for a concrete `problem` with no last date, if that is so."""
    found = jax.device_get(_findings(problem))
    if found.ran_away:
        ratio = jax.device_get(_ratio(problem, found.selected))
        if _keeps_up(ratio, 1 - 1 / problem.horizon.mean_dates):
            growing = "running" if found.by_running else "reward"
            return Obstacle(
                math.inf,
                f"{growing} outgrows the discount, or nearly does: where it is large, waiting a "
                f"step multiplies its discounted mean by {ratio:.4g}, so the value may be "
                f"infinite. Lower discount, or give a last date. {_OVERRULE}",
            )
    tail_index = {count: _tail_index(found.first_gains, count) for count in _TAIL_LIMITS}
    if all(tail_index[count] < limit for count, limit in _TAIL_LIMITS.items()):
        from_most_gains = tail_index[max(_TAIL_LIMITS)]
        return Obstacle(
            math.inf,
            f"What one step pays has a tail of index {from_most_gains:.2f}, and its mean is "
            f"finite only above 1, so the value may be infinite. {_OVERRULE}",
        )
    least_that_matters = max(
        found.at_old_age + math.log(_LATE_RISE), found.early + math.log(_LATE_SHARE)
    )
    if found.late > least_that_matters:
        return Obstacle(
            math.nan,
            "A large payment comes only at an age that fewer than one path in 100,000 would live "
            f"to, so a sample cannot show its worth. Give a last date past it. {_OVERRULE}",
        )
    return None
