"""Makes the `Envelope` of a problem: its functions, with all that is traced as their arguments."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jax import lax
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float, PyTree

from jaxos.aliases import KeyData
from jaxos.fitting.value_function import ValueFunction, ValueTable
from jaxos.kinds.registry import kind_of
from jaxos.kinds.walk import Decision, Situation
from jaxos.problem.problem import Partial
from jaxos.problem.ranges import UNBOUNDED, Range, named_leaves, range_of
from jaxos.sensitivity.closures import Lifted, Lifter
from jaxos.sensitivity.envelope import Envelope, Inputs, Nearby, Point
from jaxos.sensitivity.guards import warning_if_differentiated, warning_of_jumps
from jaxos.sensitivity.pathwise import fitted_decision, plain_earnings, rare_chances
from jaxos.sensitivity.sizes import Sizes, with_last_date
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics


@dataclasses.dataclass(frozen=True)
class _Functions:
    """Those of an `Envelope`, for the problem that has `structure` and the inputs for leaves."""

    structure: PyTreeDef
    sizes: Sizes

    def _problem(self, inputs: Inputs) -> CheckedProblem:
        return jax.tree.unflatten(self.structure, inputs)

    def earnings(self, inputs: Inputs, values: ValueTable, key: KeyData) -> Float[Array, " paths"]:
        problem = self._problem(inputs)
        function = ValueFunction(Dynamics(lax.stop_gradient(problem)), values)
        finite = with_last_date(problem, self.sizes.gradient_steps)
        dynamics = Dynamics(finite)

        def decide(memory: None, now: Situation) -> Decision:
            decision = fitted_decision(function, memory, now)
            if finite is problem:
                return decision
            # A rule for no last date must be made to stop at the one that it was given.
            return decision._replace(
                choice=kind_of(finite).legal_choice(dynamics, decision.choice, now)
            )

        return plain_earnings(finite, values, decide, key, self.sizes.gradient_block)

    def impossible(self, inputs: Inputs, values: ValueTable, key: KeyData) -> Float[Array, ""]:
        finite = with_last_date(self._problem(inputs), self.sizes.gradient_steps)
        chances = rare_chances(finite, key, below=0)
        # Unequal weights keep the derivatives of two chances from cancelling.
        return (chances * np.sqrt(np.arange(1, len(chances) + 1))).sum()

    def nearby(self, inputs: Inputs, values: ValueTable, key: KeyData) -> Nearby:
        solved = self.sizes.nearby.run(self._problem(inputs), key, values)
        return Nearby(solved.values, solved.middle)


def _ranges(problem: CheckedProblem, count: int) -> tuple[Range, ...]:
    """For `count` inputs, which start with the leaves of `params`."""
    stated = [range_of(problem.given, name) for name, _ in named_leaves(problem.params)]
    return (*stated, *[UNBOUNDED] * (count - len(stated)))


def _call_lifted(
    function: Lifted, leaves: int, inputs: Inputs, values: ValueTable, key: KeyData
) -> PyTree:
    return function(inputs[leaves:], inputs[:leaves], values, key)


def envelope_at(
    problem: CheckedProblem, sizes: Sizes, values: ValueTable, key: KeyData
) -> tuple[Envelope, Point]:
    """What `zero_with_derivatives` takes. It warns when differentiated where rewards may jump."""
    inputs, structure = jax.tree.flatten(warning_of_jumps(problem))
    functions = _Functions(structure, sizes)
    parts: dict[str, Callable[..., PyTree]] = {
        name: Partial(getattr(_Functions, name), functions)
        for name in ("earnings", "impossible", "nearby")
    }
    if problem.facts.closes_over_tracers:
        # They are traced now, as those values may be gone by the time a derivative is asked for.
        lifter = Lifter()
        for name, function in parts.items():
            lifted = lifter.lift(function, inputs, values, key)
            parts[name] = Partial(_call_lifted, lifted, len(inputs))
        closed_over = lifter.values
        if problem.facts.random_jumps or problem.facts.jumps:
            name = "The noise, and perhaps a value that a function closes over,"
            closed_over = [warning_if_differentiated(name, value) for value in closed_over]
        inputs = inputs + closed_over
    envelope = Envelope(blocks=sizes.gradient_blocks, ranges=_ranges(problem, len(inputs)), **parts)
    return envelope, Point(inputs, values, key)
