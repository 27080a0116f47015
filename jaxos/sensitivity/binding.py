"""Makes the `Envelope` of a problem: its functions, with all that is traced as their arguments."""

from jax import lax
from jaxtyping import Array, Float

from jaxos.aliases import KeyData
from jaxos.fitting.value_function import ValueFunction
from jaxos.kinds.walk import Decision, Situation
from jaxos.problem.problem import Partial
from jaxos.sensitivity.blind_spots import lookout_for, with_last_date
from jaxos.sensitivity.closures import Lifter
from jaxos.sensitivity.envelope import Envelope, Point
from jaxos.sensitivity.fixed_solve import Bound, FixedSolve, Rule
from jaxos.sensitivity.pathwise import fitted_decision, plain_earnings
from jaxos.sensitivity.sizes import Sizes
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.dynamics import Dynamics


def _earnings(
    sizes: Sizes, problem: CheckedProblem, key: KeyData, rule: Rule
) -> Float[Array, " paths"]:
    function = ValueFunction(Dynamics(lax.stop_gradient(problem)), rule.values)
    finite = with_last_date(problem, sizes.gradient_steps)
    dynamics = Dynamics(finite)

    def decide(memory: None, now: Situation) -> Decision:
        decision = fitted_decision(function, rule.first_choice, memory, now)
        if finite is problem or problem.decisions.outputs:
            return decision
        # A rule for one stop and no last date must be made to stop at the one that it was given.
        return decision._replace(
            choice=finite.decisions.legal_choice(dynamics, decision.choice, now)
        )

    return plain_earnings(finite, rule.values, decide, key, sizes.gradient_block)


def envelope_at(
    problem: CheckedProblem, sizes: Sizes, rule: Rule, optimum: Bound, key: KeyData
) -> tuple[Envelope, Point]:
    """What `zero_with_derivatives` takes."""
    lifter = Lifter(problem)
    earnings = lifter.lift(Partial(_earnings, sizes), key, rule)
    nearby = lifter.lift(Partial(FixedSolve.rerun, sizes.nearby), key, rule)
    plain_paths = sizes.gradient_blocks * sizes.gradient_block
    mean_dates = sizes.solve.stand_in(problem).horizon.mean_dates
    lookout = lookout_for(lifter, plain_paths, sizes.gradient_steps, mean_dates)
    envelope = Envelope(
        earnings=earnings,
        blocks=sizes.gradient_blocks,
        block=sizes.gradient_block,
        full_size=sizes.full_size,
        nearby=nearby,
        lookout=lookout,
    )
    return envelope, Point(lifter.inputs, rule, optimum, key)
