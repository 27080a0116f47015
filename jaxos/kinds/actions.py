"""Decisions that move the state: at each date the holder takes one of a few actions.

    value(x, level) = max over actions of E[reward + discount * value(next x, next level)]

With modes the next level is known at once, so a fit learns the mean of the next value. Here it is
not, so a fit learns each date's own value, and the rule looks one step ahead of that. A choice is
the index of an action.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxos.aliases import Batch, KeyData, Tree
from jaxos.kinds.action_walk import ActionWalk
from jaxos.kinds.kind import Decisions, FittedDate, Load, Need, Reply, Verdict, Words
from jaxos.kinds.modes import ILLEGAL
from jaxos.kinds.outlook import Outlook, rule_samples
from jaxos.kinds.reach import check_reach
from jaxos.kinds.walk import Backup, Choice, Situation, Walk, WalkResult
from jaxos.problem.control import Control
from jaxos.tracing.batched import expand_to, stretch
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.entries import listed
from jaxos.tracing.inner_samples import POINTS, InnerSampler, InnerSamples
from jaxos.tracing.path import AnyProblem, OnePath
from jaxos.tracing.turns import ExogenousPath, Split, action_table

# The operations to find the place of an entry on its axis, and to look one number up.
_WORK_PER_LABEL = 8
_WORK_PER_FLOAT = 30
_WORK_PER_LOOKUP = 8
_FIRST_FIT_WORK = 4e10  # Of its inner means: a few seconds.
_FEW_PATHS = 256  # A fit that would need fewer takes half the inner samples too.
_MORE_WITH_JUMPS = 4
_MOST_LANES = 64
_SAME_ACTION = 1e-6  # A policy's float is an action if it lies within this share of their size.


class Actions(Decisions):
    """The values of one exogenous state are those at all the levels, and last at that of `init`."""

    moves_state = True

    @staticmethod
    def suits(given: AnyProblem) -> bool:
        return isinstance(given, Control)

    @property
    def _given(self) -> Control:
        assert isinstance(self.problem.given, Control)
        return self.problem.given

    @property
    def _split(self) -> Split:
        assert self.problem.split is not None
        return self.problem.split

    def check_concrete(self) -> None:
        check_reach(self.problem)

    def require(self, call: str, *needs: Need) -> None:
        if Need.ONE_STOP in needs or Need.OWN_PATHS in needs:
            raise TypeError(
                f"{call} does not take a jaxos.Control, whose actions move the state. "
                "Use jaxos.solve, or jaxos.evaluate for a rule of your own."
            )

    def fitted_part(self, path: OnePath) -> OnePath:
        """The `whole` of a problem has no split."""
        return path if self.problem.split is None else ExogenousPath(path, self.problem.split)

    @property
    def all_in_outputs(self) -> bool:
        return not self._split.exogenous

    @property
    def tables(self) -> dict[str, tuple[object, ...]]:
        given = self._given
        return super().tables | {"actions": (given.actions,), "grid": tuple(given.grid.values())}

    @property
    def outline(self) -> dict[str, Any]:
        return super().outline | {
            "levels": [list(axis.values) for axis in self._split.lattice.axes]
        }

    # Its sizes.

    @property
    def outputs(self) -> tuple[int, ...]:
        return (self._split.lattice.size + 1,)

    @property
    def _count(self) -> int:
        return len(tuple(self._given.actions))

    @property
    def advice_on_size(self) -> str:
        return (
            f"It has {self._split.lattice.size:,} levels and {self._count:,} actions. "
            "Use a coarser grid, or fewer actions or steps"
        )

    @property
    def advice_on_gap(self) -> str:
        floats = [axis.name for axis in self._split.lattice.axes if not axis.is_label]
        if not floats:
            return ""
        return f" It holds the grid's error too: try a finer or longer one for {listed(floats)}."

    def _sample_work(self, value: float, pairs: int) -> float:
        """For one inner sample of one exogenous state, with so many pairs of action and level."""
        lattice = self._split.lattice
        facts = self.problem.facts
        placing = sum(
            _WORK_PER_LABEL if axis.is_label else _WORK_PER_FLOAT for axis in lattice.axes
        )
        of_pair = self._split.work + placing + _WORK_PER_LOOKUP * lattice.lookups
        of_fit = value + facts.feature_work if self._split.exogenous else 0
        return facts.path_work + of_fit + pairs * of_pair

    @property
    def _pairs(self) -> int:
        return self._count * math.prod(self.outputs)

    def rule_work(self, value: float) -> float:
        samples = rule_samples(self.problem)
        return samples.lanes(self.problem) * samples.fixed * self._sample_work(value, self._count)

    def load(self, value: float, widest: int, paths: int, in_fit: bool) -> Load:
        states = paths if self._split.exogenous else 1
        every_level = self._sample_work(value, self._pairs)
        if in_fit:
            held = states * (self._pairs + widest)
            return Load(states * every_level, 0, held, held)
        of_path = self._sample_work(value, 1) + self.problem.facts.noise_work
        held = self._pairs + paths * self._count + states * widest
        return Load(every_level + paths * of_path, paths * self.rule_work(value), held, held)

    def lanes(self, value: float) -> int:
        """So many paths of the rule cost about as much as one best plan."""
        plan = self.load(value, 0, 0, in_fit=False).per_sample
        with_one = self.load(value, 0, 1, in_fit=False)
        ratio = POINTS * plan / (POINTS * (with_one.per_sample - plan) + with_one.once)
        return int(np.clip(2 ** np.floor(np.log2(ratio)), 1, _MOST_LANES))

    def adapted(self, sizes: list[dict[str, int]], value: float) -> list[dict[str, int]]:
        """Each path of a fit tries every action at every level, so a large grid gets fewer.

        Where the noise decides a jump, the gap falls only as one over the inner samples.
        """
        if self.problem.facts.random_jumps:
            sizes = [
                each | {name: _MORE_WITH_JUMPS * each[name] for name in ("inner", "bounds_inner")}
                for each in sizes
            ]
        if not self._split.exogenous:  # Its fit takes the fewest paths already.
            return sizes
        of_date = sizes[0]["paths"] * sizes[0]["inner"] * self._sample_work(value, self._pairs)
        excess = of_date * self.problem.horizon.mean_dates / _FIRST_FIT_WORK
        fewer = 2 ** max(math.ceil(math.log2(excess)), 0)
        halved = 2 if sizes[0]["paths"] < fewer * _FEW_PATHS else 1
        return [
            each | {"paths": each["paths"] // fewer, "inner": each["inner"] // halved}
            for each in sizes
        ]

    # Its Bellman step.

    def reward_feature(self, reward: Array) -> Float[Array, "*batch"]:
        return jnp.zeros_like(reward)

    def targets(
        self, following: FittedDate, samples: InnerSamples, keys: KeyData, state: Tree, batch: Batch
    ) -> Float[Array, " levels blocks lanes"]:
        outlook = Outlook(following.dynamics)
        # With no exogenous state, all the paths of a block are the same.
        turn = outlook.at_every_level(state, batch if self._split.exogenous else (batch[0], 1))
        sampler = InnerSampler(outlook.whole, samples)
        best = outlook.options(sampler, following, keys, turn, following.t).max(2, keepdims=True)
        values = jnp.moveaxis(outlook.sound(best, best)[:, :, 0], -1, 0)
        left_out = outlook.whole.discount * outlook.offset(following) - following.centre
        # No plan comes to a level that has no value, or else the bounds say so.
        is_kept = jnp.isfinite(values) | ~jnp.isfinite(values).any(axis=0, keepdims=True)
        values = jnp.where(is_kept, values + expand_to(left_out, 3), 0)
        return stretch(values, (len(values), *batch))

    def bellman(self, date: FittedDate, state: Tree, reward: Array) -> Backup:
        """The rule's step. It takes whole states, and its value leaves out no centre."""
        return Outlook(date.dynamics).rule(date.following, state, reward.shape)

    def verdict(self, date: FittedDate, state: Tree, batch: Batch, mode: Array) -> Verdict:
        outlook = Outlook(date.dynamics)
        lanes = (1, *batch)[-2:]
        state = jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[: -len(batch)], *lanes), state)
        value, choice = outlook.rule(date.following, state, lanes)
        is_last = self.problem.horizon.is_last(date.t)
        value = jnp.where(is_last, outlook.final(state, lanes), value).reshape(batch)
        return Verdict(value, jnp.where(is_last, 0, value), choice.reshape(batch))

    # Its walk.

    def follow(self, walk: Walk, keys: KeyData, lanes: int, memory: Tree) -> WalkResult:
        return ActionWalk(walk, keys, lanes).follow(memory)

    def first_state(self, dynamics: Dynamics, batch: Batch) -> Tree:
        return Dynamics(self.problem.whole).start(batch).state

    def initial_reward(self, dynamics: Dynamics, batch: Batch) -> Float[Array, "*batch"]:
        return jnp.zeros(batch)

    def initial_value(self, values: Float[Array, " levels"]) -> Float[Array, ""]:
        return values[-1]

    # Its choices, as users see them.

    @property
    def words(self) -> Words:
        return Words("action", {index: str(each) for index, each in enumerate(self._given.actions)})

    @property
    def reply(self) -> Reply:
        shape = np.shape(next(iter(self._given.actions)))
        return Reply(
            what=f"action, of shape {shape}",
            dtype_kinds="biuf",
            shape=shape,
            illegal="an action that is not one of actions, or that allowed forbids",
            no_value="The state or a reward holds NaN, or an action leads from it off the grid,",
            no_plan="allowed leaves no action in that state",
        )

    def user_choice(self, choice: Choice, mode: Array | None) -> Choice:
        return action_table(self._given)[choice]

    def legal_choice(
        self, dynamics: Dynamics, wanted: Choice, now: Situation
    ) -> Int[Array, "blocks lanes"]:
        outlook = Outlook(dynamics)
        batch = wanted.shape[-2:]
        actions = outlook.actions.reshape(self._count, -1, 1, 1).astype(float)
        distance = jnp.abs(actions - wanted.reshape(1, -1, *batch).astype(float)).max(axis=1)
        is_same = distance <= _SAME_ACTION * jnp.abs(actions).max(axis=1)
        allowed = outlook.allowed(outlook.turns(now.state, batch), now.t)[..., 0]
        matches = jnp.moveaxis(is_same, 0, -1) & allowed
        return jnp.where(matches.any(axis=-1), matches.argmax(axis=-1), ILLEGAL)
