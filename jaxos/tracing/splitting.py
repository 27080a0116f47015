"""Reads off the traced functions of a `Control` which entries of its state the actions move."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxos.aliases import Tree
from jaxos.problem.control import Control, check_size
from jaxos.tracing.entries import Entries, listed
from jaxos.tracing.facts import Facts
from jaxos.tracing.graphs import NO_LABELS, Flow, Labels
from jaxos.tracing.lattice import LEAST_NODES, Axis, Lattice
from jaxos.tracing.recording import Recording
from jaxos.tracing.turns import Split, Turn

_ACTION = -1  # A label for `Flow`. The leaves of the state have their indices.


def _sources(recording: Recording) -> tuple[list[Labels], Labels]:
    """What one step's result depends on, for each leaf. Then what the payments and features do."""
    programs = recording.programs
    count = len(jax.tree.leaves(recording.path.state.state))
    constants = [NO_LABELS] * len(recording.signature.shapes)
    noise = [NO_LABELS] * len(jax.tree.leaves(recording.path.noise))
    own = [frozenset({index}) for index in range(count)]
    turn = jax.tree.leaves(Turn([NO_LABELS] * count, frozenset({_ACTION}), own))  # type: ignore[arg-type]
    stepped = Flow(programs["step"].jaxpr, [*constants, *turn, *noise, NO_LABELS]).results
    read = Flow(programs["reward"].jaxpr, [*constants, *stepped, NO_LABELS]).results
    if "features" in programs:
        read += Flow(programs["features"].jaxpr, [*constants, *turn, NO_LABELS]).results
    return stepped[-count:], NO_LABELS.union(*read)


def _with_ancestors(labels: Labels, sources: list[Labels]) -> Labels:
    """`labels`, and all that reaches those leaves in any number of steps."""
    grown = labels.union(*(sources[index] for index in labels - {_ACTION}))
    return labels if grown == labels else _with_ancestors(grown, sources)


def _axis(name: str, leaf: int, element: int, dtype: np.dtype, values: tuple[float, ...]) -> Axis:
    is_real = jnp.issubdtype(dtype, jnp.floating)
    if not is_real and (np.array(values).astype(dtype) != values).any():
        raise ValueError(
            f"The state's {name} is of type {dtype}, which cannot hold all the values that grid "
            "gives it. If it is meant to be a float, write one in init."
        )
    return Axis(name, leaf, element, values, is_label=not is_real or len(values) < LEAST_NODES)


def split_of(problem: Control, whole: Facts) -> Split:
    """It refuses an entry that actions move and `grid` lacks."""
    assert whole.recording is not None
    sources, read = _sources(whole.recording)
    live = _with_ancestors(read, sources)
    leaves = jax.tree.leaves(whole.state.state)
    moved = [i for i in range(len(leaves)) if _ACTION in _with_ancestors(frozenset({i}), sources)]

    entries = Entries(whole.state.state)
    given = {entries.index("grid", name): tuple(values) for name, values in problem.grid.items()}
    if len(given) < len(problem.grid):
        raise ValueError("grid names an entry of the state twice.")
    places = [(index, element) for index, leaf in enumerate(leaves) for element in range(leaf.size)]
    needed = {number: place for number, place in enumerate(places) if place[0] in moved}
    if missing := [entries.names[number] for number in needed if number not in given]:
        raise ValueError(
            f"Actions move the state's {listed(missing)}, which grid does not name. Give grid the "
            "values of each. An array counts as moved as a whole, as does all that one lax.cond or "
            "loop returns, so keep what actions do not move out of those."
        )
    lattice = Lattice(
        tuple(
            _axis(entries.names[number], leaf, element, leaves[leaf].dtype, given[number])
            for number, (leaf, element) in needed.items()
            if leaf in live
        )
    )
    check_size(lattice.size, len(tuple(problem.actions)))
    return Split(tuple(sorted(live - {_ACTION, *moved})), lattice)


def exogenous_facts(whole: Facts, split: Split) -> Facts:
    """`whole`, with the exogenous part in place of the state."""
    state: Tree = whole.state.state
    moving = whole.moving[-len(jax.tree.leaves(state)) :]
    return dataclasses.replace(
        whole,
        state=jax.eval_shape(split.exogenous_of, state),
        moving=tuple(moving[index] for index in split.exogenous) or (False,),
    )
