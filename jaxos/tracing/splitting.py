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
from jaxos.tracing.turns import Split

# Labels for `Flow`. The leaves of the state have their indices.
_ACTION = -1
_DATE = -2


def _flows(recording: Recording, state: list[Labels]) -> dict[str, Flow]:
    """Through one step from a state whose leaves have these labels, and through its reward."""
    programs = recording.programs
    constants = [NO_LABELS] * len(recording.signature.shapes)
    noise = [NO_LABELS] * len(jax.tree.leaves(recording.path.noise))
    turn = [*[NO_LABELS] * len(state), frozenset({_ACTION}), *state]
    step = Flow(programs["step"].jaxpr, [*constants, *turn, *noise, NO_LABELS])
    read = {"reward": step.results, "features": turn}
    return {"step": step} | {
        name: Flow(programs[name].jaxpr, [*constants, *read[name], NO_LABELS])
        for name in read.keys() & programs.keys()
    }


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
    leaves = jax.tree.leaves(whole.state.state)
    flows = _flows(whole.recording, [frozenset({index}) for index in range(len(leaves))])
    sources = flows.pop("step").results[-len(leaves) :]
    read = NO_LABELS.union(*(labels for flow in flows.values() for labels in flow.results))
    live = _with_ancestors(read, sources)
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
    by_level = [frozenset({_ACTION} if i in moved else ()) for i in range(len(leaves))]
    flows = _flows(whole.recording, by_level)
    work = flows["step"].work(_ACTION) + flows["reward"].work(_ACTION)
    return Split(tuple(sorted(live - {_ACTION, *moved})), lattice, work)


def exogenous_facts(whole: Facts, split: Split) -> Facts:
    """`whole`, with the exogenous part in place of the state."""
    assert whole.recording is not None
    state: Tree = whole.state.state
    moving = whole.moving[-len(jax.tree.leaves(state)) :]
    reads_date = whole.reads_date
    if "allowed" in whole.recording.programs:  # It is a part of the reward, but has its own name.
        jaxpr = whole.recording.programs["allowed"].jaxpr
        labels = [*[NO_LABELS] * (len(jaxpr.invars) - 1), frozenset({_DATE})]
        reads_date = ("allowed",) * Flow(jaxpr, labels).reaches_result(_DATE) + reads_date
    return dataclasses.replace(
        whole,
        reads_date=reads_date,
        state=jax.eval_shape(split.exogenous_of, state),
        moving=tuple(moving[index] for index in split.exogenous) or (False,),
    )
