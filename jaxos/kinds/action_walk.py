"""The walk of a `Control`. docs/control.md has the proof.

The rule follows the user's own process, off the grid too, so the lower bound needs no grid. Each
action is paid its option, less the fitted value of the state that it leads to.

The best plan in hindsight is found as with modes: forwards, for every level. Only where a move
leads now depends on the noise. A level between two nodes is rounded at random, and is also paid an
estimate from above of what that loses. This costs as much as many paths of the rule, so it is done
on the first lane of each block alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxos.aliases import Date, KeyData, Tree
from jaxos.kinds.infinite_horizon import survives
from jaxos.kinds.kind import FittedDate
from jaxos.kinds.modes import ILLEGAL, stake_of
from jaxos.kinds.outlook import Options, Outlook
from jaxos.kinds.reliability import Diagnostics, state_checksum
from jaxos.kinds.rounding import Sensitivities
from jaxos.kinds.walk import Situation, Walk, WalkResult, with_score
from jaxos.sampling import quantiles, streams
from jaxos.tracing.batched import expand_to, stretch
from jaxos.tracing.dynamics import select_paths
from jaxos.tracing.inner_samples import InnerSampler
from jaxos.tracing.turns import Turn

_Numbers = Float[Array, "blocks lanes"]
_Best = Float[Array, "levels blocks 1"]


class _Totals(NamedTuple):
    earned: _Numbers
    rounding_sensitivity: _Numbers
    strayed: _Numbers
    stake: _Numbers  # For the diagnostics. It is NaN after a fault.


class _Paths(NamedTuple):
    state: Tree
    age: Int[Array, "blocks lanes"]
    memory: Tree
    likelihood: _Numbers
    totals: _Totals


class _Ended(NamedTuple):
    """What paths have made if they end with the step that they have just taken."""

    totals: _Totals
    gap: Float[Array, "blocks 1"]


class _Lanes(NamedTuple):
    """With no last date, several lives follow each other through a lane."""

    clock: Date
    paths: _Paths
    best: _Best
    finished: Int[Array, "blocks lanes"]
    sums: _Ended


def _first_lane(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf[..., :1]), tree)


def _widened(noise: Tree) -> Tree:
    return jax.tree.map(lambda leaf: expand_to(leaf, leaf.ndim + 2), noise)


def arrivals(amounts: Array, levels: Array, count: int) -> Float[Array, "count blocks 1"]:
    """The largest of the `amounts` that go to each of `count` levels, for each block."""
    blocks = len(amounts)
    index = levels * blocks + expand_to(jnp.arange(blocks), amounts.ndim)
    index = jnp.broadcast_to(index, amounts.shape).reshape(-1)
    nothing = jnp.full(count * blocks, -jnp.inf, float)
    return nothing.at[index].max(amounts.reshape(-1), mode="clip").reshape(count, blocks, 1)


class ActionWalk:
    """`walk` on `lanes` of each block of `keys`."""

    def __init__(self, walk: Walk, keys: KeyData, lanes: int) -> None:
        self._walk = walk
        self._keys = keys
        self._batch = (keys.shape[1], lanes)
        # Each lane has inner samples of its own. The best plan shares those of the first.
        self._lane_keys = streams.bits(keys, streams.SHIFTS, 0, len(keys), lanes)
        self._outlook = Outlook(walk.dynamics)
        self._whole = self._outlook.whole
        self._horizon = walk.dynamics.problem.horizon
        self._sensitivities = Sensitivities()
        if walk.martingale is not None:
            self._sampler = InnerSampler(self._whole, walk.martingale.samples)
            self._sensitivities = Sensitivities(self._whole)

    def follow(self, memory: Tree) -> WalkResult:
        zeros = jnp.zeros(self._batch)
        paths = _Paths(
            state=self._whole.start(self._batch).state,
            age=zeros.astype(jnp.int32),
            memory=memory,
            likelihood=zeros + 1,
            totals=_Totals(zeros, zeros, zeros, zeros),
        )
        best = jnp.full((len(self._outlook.inside), len(zeros), 1), -jnp.inf, float).at[-1].set(0)
        to_the_end = self._through_lives if self._horizon.stationary else self._through_dates
        paths, (totals, gap) = to_the_end(paths, best)
        fault = lax.stop_gradient(0 * totals.stake)
        earned = with_score(totals.earned, paths.likelihood, self._walk.baseline) + fault
        stake = lax.stop_gradient(totals.stake) / self._horizon.mean_dates
        return WalkResult(
            earned=earned,
            best=earned + gap,
            worst=earned,
            rounding_sensitivity=lax.stop_gradient(totals.rounding_sensitivity),
            diagnostics=Diagnostics(stake, state_checksum(paths.state, self._batch)),
            strayed=totals.strayed > 0,
            memory=paths.memory,
        )

    def _through_dates(self, paths: _Paths, best: _Best) -> tuple[_Paths, _Ended]:
        def one_date(t: Date, carry: tuple[_Paths, _Best, _Ended]) -> tuple[_Paths, _Best, _Ended]:
            t = jnp.asarray(t, jnp.int32)
            return self._step(*carry[:2], t, self._whole.discount_factor(t - 1))

        start = (paths, best, _Ended(paths.totals, jnp.zeros_like(best[0])))
        paths, _, ended = lax.fori_loop(1, self._whole.steps + 1, one_date, start)
        return paths, ended

    def _through_lives(self, newborn: _Paths, first_best: _Best) -> tuple[_Paths, _Ended]:
        """As in `infinite_horizon`, the chance to be alive takes the place of a discount."""
        lives = self._horizon.paths_per_lane

        def one_pass(now: _Lanes) -> _Lanes:
            paths, best, ended = self._step(now.paths, now.best, now.clock, worth=1.0)
            alive = survives(self._whole.discount, self._keys, now.clock, self._batch[1])
            ends = ~alive & (now.finished < lives)  # Other lanes only wait for the slowest.

            def added(total: Array, part: Array) -> Array:
                return total + jnp.where(ends[:, : part.shape[1]], part / lives, 0)

            return _Lanes(
                clock=now.clock + 1,
                paths=select_paths(alive, paths, newborn),
                best=select_paths(alive[:, :1], best, first_best),
                finished=now.finished + ends,
                sums=jax.tree.map(added, now.sums, ended),
            )

        sums = _Ended(newborn.totals, jnp.zeros_like(first_best[0]))
        start = _Lanes(jnp.int32(1), newborn, first_best, newborn.age, sums)
        end = lax.while_loop(lambda now: (now.finished < lives).any(), one_pass, start)
        totals = end.sums.totals
        if self._walk.martingale is not None:  # A death pays back the offset that values left out.
            offset = self._outlook.offset(self._walk.martingale.at(start.clock))
            totals = totals._replace(earned=totals.earned + offset)
        return end.paths, end.sums._replace(totals=totals)

    def _step(
        self, paths: _Paths, best: _Best, t: Date, worth: Array | float
    ) -> tuple[_Paths, _Best, _Ended]:
        """To date `t`. A payment of 1 for the action counts for `worth`."""
        outlook, whole, walk = self._outlook, self._whole, self._walk
        one_each = (*self._batch, 1, 1)
        date = None if walk.martingale is None else walk.martingale.at(t)
        fitted = None if date is None else outlook.rule(date, paths.state, self._batch).choice
        age = paths.age if self._horizon.stationary else t - 1
        now = Situation(paths.state, age, jnp.zeros(self._batch), fitted)
        choice, memory, fault = walk.decide(paths.memory, now)
        is_legal = choice != ILLEGAL

        noise = whole.noise(self._keys, t, self._batch[1])
        turn = outlook.turns(paths.state, self._batch, jnp.maximum(choice, 0))
        reached = whole.step(turn, noise, t)
        paid = gain = whole.reward(reached, t, one_each)
        charge = jnp.zeros(one_each)
        if date is not None:
            gain = self._own_options(date, turn, t) + self._drift(date)
            charge += self._kept * outlook.value(date, reached)
        sensitivity = self._sensitivities.of("reward", lax.stop_gradient(reached), t, paths.age + 1)
        fault = expand_to(jnp.asarray(fault), 4) + whole.step_fault(turn, reached.state, one_each)

        def counted(amount: Array | float) -> _Numbers:
            return jnp.where(is_legal, worth * stretch(jnp.asarray(amount), one_each)[..., 0, 0], 0)

        before = paths.totals
        # To add to the total rounds it, by up to half an epsilon.
        rounding = counted(sensitivity + jnp.abs(gain)) + jnp.abs(before.earned) / 2
        totals = _Totals(
            earned=before.earned + counted(gain),
            rounding_sensitivity=before.rounding_sensitivity + rounding,
            strayed=before.strayed + ~is_legal,
            stake=before.stake + (counted(paid + fault) + worth * self._stake(paths, noise, t)) / 2,
        )
        gap = jnp.zeros_like(best[0])
        if date is not None:
            best, most = self._in_hindsight(best, _first_lane((paths.state, noise)), date, t, worth)
            # Off the grid the rule can beat that plan, which shows an error of the grid.
            gap = jnp.abs(most - _first_lane(totals.earned))
        state = jax.tree.map(lambda leaf: leaf[..., 0, 0], reached.state)
        likelihood = paths.likelihood
        if walk.differentiable:
            factor = jnp.asarray(whole.likelihood(_widened(noise), turn))
            likelihood *= stretch(factor, one_each)[..., 0, 0]
        older = _Paths(
            state=select_paths(is_legal, state, paths.state),
            age=paths.age + 1,
            memory=memory,
            likelihood=likelihood,
            totals=totals._replace(earned=totals.earned - counted(charge)),
        )
        return older, best, _Ended(totals, gap)

    def _own_options(self, date: FittedDate, turn: Turn, t: Date) -> Options:
        """Those of each lane's one action, with the lanes taken for blocks."""
        blocks = jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-4], -1, 1, 1, 1), turn)
        keys = self._lane_keys.reshape(len(self._keys), -1)
        options = self._outlook.options(self._sampler, date, keys, blocks, t)
        return options.reshape(*self._batch, 1, 1)

    @property
    def _kept(self) -> Array | float:
        """What a value at the next date counts for, on a path that gets there."""
        return 1.0 if self._horizon.stationary else self._whole.discount

    def _drift(self, date: FittedDate) -> Array:
        """What the offset of the values adds to an option, less what it adds to the next value."""
        return (self._whole.discount - self._kept) * self._outlook.offset(date)

    def _stake(self, paths: _Paths, noise: Tree, t: Date) -> _Numbers:
        """It varies when any action's reward does, even if the rule's never would."""
        turn = self._outlook.turns(paths.state, self._batch)
        reached = self._whole.step(turn, noise, t)
        paid = self._whole.reward(reached, t, self._outlook.batch_of(turn))
        return lax.stop_gradient(stake_of(jnp.nan_to_num(paid).transpose(2, 3, 0, 1)))

    def _in_hindsight(
        self, best: _Best, path: tuple[Tree, Tree], date: FittedDate, t: Date, worth: Array | float
    ) -> tuple[_Best, Float[Array, "blocks 1"]]:
        """`best` one step along the state and noise of `path`. Also the most, if it ends there."""
        outlook, lattice = self._outlook, self._outlook.lattice
        state, noise = path
        turn = outlook.at_every_level(outlook.split.exogenous_of(state), best.shape[1:])
        keys = self._lane_keys[..., 0]
        options = outlook.options(self._sampler, date, keys, turn, t) + self._drift(date)
        reached = self._whole.step(turn, noise, t)
        places = outlook.places(reached)
        values = outlook.values(date, reached)
        doubt = outlook.ahead(date, lattice.doubt(values, places), places)
        words = streams.bits(self._keys, streams.ROUNDING, t, len(places), 1)
        levels = lattice.rounded(places, expand_to(quantiles.unit(words), 5))

        best_option = options.max(axis=2, keepdims=True)
        options, doubt, levels = (
            outlook.sound(jnp.broadcast_to(part, options.shape), best_option)
            for part in (options, doubt, levels)
        )
        so_far = jnp.moveaxis(best, 0, -1)[:, :, None]
        is_reached = so_far != -jnp.inf
        is_stuck = (options == -jnp.inf).all(axis=2, keepdims=True)
        ended = jnp.where(is_stuck, jnp.nan, so_far + worth * options)
        ended = jnp.where(is_reached, ended, -jnp.inf)
        onward = jnp.where(ended == -jnp.inf, ended, ended + worth * self._kept * doubt)
        best = arrivals(onward, levels, len(best)) - worth * self._kept * expand_to(values, 3)
        # A maximum need not pass a NaN on, so a sum carries it.
        fault = jnp.where(jnp.isnan(onward), jnp.nan, 0).sum(axis=(2, 3))
        return lax.stop_gradient((best + fault[None], ended.max(axis=(2, 3)) + fault))
