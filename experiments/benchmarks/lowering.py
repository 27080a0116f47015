"""What the first fit and the first bounds of a default solve would ask of an accelerator. Nothing here runs on one."""

import jax
import report
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

import jaxos
from jaxos.batching import chunks
from jaxos.batching.runner import ANY_KEY, ANY_SPAN, Runner
from jaxos.fitting import programs as fit_programs
from jaxos.kinds.checking import check_problem
from jaxos.solver.confidence import Confidence
from jaxos.solver.search import Search
from jaxos.tracing.graphs import inner


def search_for(problem, platform):
    checked, runner = check_problem(problem).on(platform), Runner()
    runner.call_work *= 1 if platform == "cpu" else 100
    goal = Confidence.of(checked, None, None, 0.95)
    return Search(checked, ANY_KEY, goal, runner, 1e12), goal, runner


def programs(problem, platform, devices=1):
    """Each program, traced with the sizes for `platform`."""
    (search, goal, runner), mesh = (
        search_for(problem, platform),
        AbstractMesh((devices,), (chunks.AXIS,), (AxisType.Auto,)),
    )
    job, static = (
        search.training().inputs(ANY_KEY),
        {"mesh": mesh, "sizes": search.training().sizes(runner, 16)},
    )
    states, _ = fit_programs.simulate_states.eval_shape(job, **static)
    spread = NamedSharding(mesh, PartitionSpec(chunks.AXIS))
    states = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=spread), states)
    kernel, room = goal.kernel(search.first_setting()), 8 if platform == "cpu" else 1
    return {
        "simulation": fit_programs.simulate_states.trace(job, **static),
        "fit": fit_programs.fit_dates.trace(job, states, ANY_SPAN, **static),
        "bounds": chunks.chunk.trace(kernel, ANY_KEY, ANY_SPAN, mesh=mesh, width=4, room=room),
    }


def text(program, platform):
    return program.lower(lowering_platforms=({"gpu": "cuda"}.get(platform, platform),)).as_text()


def waits(jaxpr):
    """The loops with a traced count, and the branches. A GPU waits for the host at each turn of one."""
    return sum(
        (
            e.primitive.name in ("while", "cond")
            and "branches_platforms" not in {k for k, v in e.params.items() if v is not None}
        )
        + sum(map(waits, inner(e)))
        for e in jaxpr.eqns
    )


if __name__ == "__main__":
    rows = []
    problems = {"put": jaxos.models.put()} | {
        f"max call, {n} assets": jaxos.models.max_call(n) for n in (3, 5)
    }
    for name, problem in problems.items():
        for platform in ("cpu", "gpu"):
            traced, (search, _, runner) = programs(problem, platform), search_for(problem, platform)
            fit = search.training()
            schedule, turns = fit.inputs(ANY_KEY).schedule, fit.sizes(runner).tasks
            counts = [waits(program.jaxpr.jaxpr) for program in traced.values()]
            assert all(text(program, platform) for program in traced.values())
            rows.append(
                [
                    name,
                    platform,
                    f"{schedule[:, 2].sum():,}",
                    len(schedule),
                    sum(counts),
                    1 + -(-len(schedule) // turns) if turns else "",
                ]
            )
    header = [
        "",
        "sized for",
        "serial optimizer steps",
        "regressions",
        "loops and branches that wait",
        "calls for the fit",
    ]
    report.publish("devices.md", report.table(header, rows))
