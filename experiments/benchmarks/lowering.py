"""What the first fit and the first bounds of a default solve would ask of an accelerator.

Nothing here runs on one. The programs are only traced and lowered.
"""

import dataclasses

import jax
import report
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec

import jaxos
from jaxos.batching import chunks
from jaxos.batching.compiling import ANY_KEY, ANY_SPAN
from jaxos.batching.runner import Runner
from jaxos.fitting.programs import fit_dates, simulate_states
from jaxos.fitting.schemes import Task
from jaxos.kinds.checking import check_problem
from jaxos.limits import ceil_div
from jaxos.solver.candidates import Plan, Request
from jaxos.solver.confidence import Confidence
from jaxos.solver.driver import Driver
from jaxos.tracing.graphs import inner


def driver_for(problem, platform):
    """That of a default solve, before it has run anything."""
    checked = check_problem(problem).on(platform)
    runner = Runner()
    if platform != "cpu":
        runner.call_work *= 100
    goal = Confidence.of(checked, None, None, 0.95)
    return Driver(goal, Plan.of(checked, Request(), runner), ANY_KEY, runner, 1e12)


def programs(problem, platform, devices=1):
    """Each program, traced with the sizes for `platform`."""
    driver = driver_for(problem, platform)
    mesh = AbstractMesh((devices,), (chunks.AXIS,), (AxisType.Auto,))
    inputs = driver.first_training().inputs(ANY_KEY)
    sizes = driver.first_training().sizes(driver.runner, width=16)

    states, _ = simulate_states.eval_shape(inputs, mesh=mesh, sizes=sizes)
    spread = NamedSharding(mesh, PartitionSpec(chunks.AXIS))
    states = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=spread), states)
    kernel = driver.goal.kernel(driver.first_setting())
    room = 8 if platform == "cpu" else 1
    return {
        "simulation": simulate_states.trace(inputs, mesh=mesh, sizes=sizes),
        "fit": fit_dates.trace(inputs, states, ANY_SPAN, mesh=mesh, sizes=sizes),
        "bounds": chunks.chunk.trace(kernel, ANY_KEY, ANY_SPAN, mesh=mesh, width=4, room=room),
    }


def text(program, platform):
    target = "cuda" if platform == "gpu" else platform
    return program.lower(lowering_platforms=(target,)).as_text()


def waits(jaxpr):
    """Counts the branches, and the loops with a traced count. At each, a GPU waits for the host."""
    count = 0
    for equation in jaxpr.eqns:
        # A branch on the platform is resolved when the program is lowered.
        on_platform = equation.params.get("branches_platforms") is not None
        if equation.primitive.name in ("while", "cond") and not on_platform:
            count += 1
        count += sum(map(waits, inner(equation)))
    return count


def cells(problem, platform):
    traced = programs(problem, platform).values()
    assert all(text(program, platform) for program in traced)
    driver = driver_for(problem, platform)
    training = driver.first_training()
    tasks = [Task(*row) for row in training.inputs(ANY_KEY).schedule]
    tasks_per_call = training.sizes(driver.runner).tasks
    calls = "" if tasks_per_call is None else ceil_div(len(tasks), tasks_per_call)
    updates = sum(task.updates for task in tasks)
    waiting = sum(waits(program.jaxpr.jaxpr) for program in traced)
    return [f"{updates:,}", len(tasks), waiting, calls]


def main():
    problems = {
        "put": jaxos.models.put(),
        "max call, 5 assets": jaxos.models.max_call(5),
        "on 20, with no features": dataclasses.replace(jaxos.models.max_call(20), features=None),
    }
    rows = [
        [name, platform, *cells(problem, platform)]
        for name, problem in problems.items()
        for platform in ("cpu", "gpu")
    ]
    header = [
        "",
        "sized for",
        "serial optimizer steps",
        "regressions",
        "loops and branches that wait",
        "calls for the fit",
    ]
    report.publish("benchmarks/performance.md", report.table(header, rows))


if __name__ == "__main__":
    main()
