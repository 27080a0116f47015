"""A `Rule` on batches of paths, held to what the problem allows."""

import jax
import jax.numpy as jnp

from jaxos.aliases import Date, Key, KeyData, Tree
from jaxos.expansion.walks import Situation
from jaxos.policy.online import Decision, nan_or_zero
from jaxos.policy.rules import Mode, Rule
from jaxos.problem.laws import law_of
from jaxos.problem.moves import Moves
from jaxos.problem.noise import Keys
from jaxos.sampling import streams
from jaxos.tracing.batched import Batched
from jaxos.tracing.dynamics import Dynamics
from jaxos.tracing.path import DATE, settled

NO_MOVE = -1  # The choice of a rule that asked for a mode which it cannot move to.

_KEY_WORDS = 2
_MODE = DATE  # Both are integer scalars.


class BatchedRule:
    """`rule` on batches of paths. Make it inside a traced function, and outside its loops."""

    def __init__(self, dynamics: Dynamics, rule: Rule) -> None:
        self._dynamics = dynamics
        self._rule = rule
        key = law_of(Keys()).shape(None)
        situation: tuple[Tree, ...] = (dynamics.path.state, DATE)
        if dynamics.moves is not None:
            situation += (_MODE,)
        # A memory may start as an integer and become a float. A loop needs one type throughout.
        self._memory = settled(
            jax.eval_shape(rule.init, key),
            lambda memory: jax.eval_shape(rule.decide, memory, *situation).memory,
        )
        self._init = Batched(self._init_one, key)
        self._decide = Batched(self._decide_one, self._memory, *situation)

    def init(self, keys: KeyData, paths: int) -> Tree:
        """The memory of `paths` paths in each block, each with its own key."""
        key_data = streams.bits(keys, streams.DECISIONS, 0, _KEY_WORDS, paths)
        return self._init(streams.typed(key_data))

    def decide(self, memory: Tree, now: Situation) -> Decision:
        """Whether each path stops or, with modes, the index of its move. `fault` is NaN or 0."""
        moves = self._dynamics.moves
        return self._stop(memory, now) if moves is None else self._move(moves, memory, now)

    def _stop(self, memory: Tree, now: Situation) -> Decision:
        """A stop counts only on a date that allows one, and the last date forces one."""
        dynamics = self._dynamics
        wish = self._decide(memory, now.state, now.t)
        is_last = (now.t == dynamics.steps) & (not dynamics.problem.infinite_horizon)
        return wish._replace(choice=(wish.choice & dynamics.allowed(now.t)) | is_last)

    def _move(self, moves: Moves, memory: Tree, now: Situation) -> Decision:
        """The rule speaks of the user's modes, and a walk of the indices of modes and moves."""
        wish = self._decide(memory, now.state, now.t, jnp.asarray(moves.labels)[now.mode])
        destinations = jnp.asarray(moves.labels[moves.targets])[:, now.mode]
        matches = (destinations == wish.choice[None]) & moves.usable(now.t)[:, now.mode]
        return wish._replace(choice=jnp.where(matches.any(axis=0), matches.argmax(axis=0), NO_MOVE))

    def _init_one(self, key: Key) -> Tree:
        return self._cast(self._rule.init(key))

    def _decide_one(self, memory: Tree, state: Tree, t: Date, mode: Mode | None = None) -> Decision:
        decision = self._rule.decide(memory, state, t, mode)
        return Decision(
            choice=decision.choice,
            memory=self._cast(decision.memory),
            fault=nan_or_zero(decision.fault),
        )

    def _cast(self, memory: Tree) -> Tree:
        def cast(leaf: jax.Array, like: jax.ShapeDtypeStruct) -> jax.Array:
            # A random key has no `astype`, and needs none.
            return leaf if leaf.dtype == like.dtype else leaf.astype(like.dtype)

        return jax.tree.map(cast, memory, self._memory)
