"""`--greeks`, `--profile`, `--boundary` and `--simulate`: results that follow a solve."""

import jaxos
from jaxos.cli.commands.solve import table
from jaxos.cli.flags import Parser
from jaxos.cli.running import Task

OPTIONS = ("greeks", "profile", "boundary", *table.OPTIONS)


def add_flags(parser: Parser) -> None:
    parser.add_argument(
        "--greeks",
        nargs="*",
        metavar="NAME",
        help="add first derivatives, and second ones in each NAME",
    )
    parser.add_switch("--profile", help="add the chance of stopping and the exposure")
    parser.add_switch("--boundary", help="add each date's stopping intervals")
    table.add_flags(parser)


def check(task: Task) -> None:
    """Refuse now, and not after the solve, what cannot follow it."""
    table.check(task)
    if task.options.greeks is not None:
        from jaxos.sensitivity.parameters import select_parameters

        select_parameters("--greeks", task.options.greeks, task.problem)
    if task.options.profile is not None:
        from jaxos.kinds.checking import check_problem
        from jaxos.policy.profile import check_kind

        check_kind("--profile", check_problem(task.problem))
    if task.options.boundary is not None:
        from jaxos.policy.boundaries import check_scalar_state

        check_scalar_state("--boundary", task.problem)


def compute(task: Task) -> None:
    table.write(task)
    if task.options.greeks is not None:
        task.extras["greeks"] = jaxos.greeks(
            task.key, task.problem, second=task.options.greeks, **task.arguments()
        )
    if task.options.profile is not None:
        task.extras["profile"] = jaxos.exercise_profile(
            task.key, task.problem, task.result.fit, **task.arguments()
        )
    if task.options.boundary is not None:
        task.extras["boundary"] = jaxos.boundary(task.key, task.problem, task.result.fit)
