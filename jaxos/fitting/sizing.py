"""A method's sizes, adapted to the device and to its memory."""

import jax.numpy as jnp

from jaxos import limits
from jaxos.methods.descent import ACCELERATOR_FEWER_UPDATES
from jaxos.methods.method import LEAST_PATHS, Method, Sizes, having, packing
from jaxos.tracing.checked import CheckedProblem
from jaxos.tracing.inner_samples import POINTS

_MEMORY_SHARE = 0.6  # Of the memory, which the paths of a fit may take by default.
_ACCELERATOR_MORE_PATHS = 4  # A guess, which nobody has timed.
_COPIES_OF_TABLE = 8  # On the host and the device, by the peak memory of a fit.
_USUAL: Sizes = {"paths": 2048, "inner": POINTS, "updates": 0}  # Where `Method.sizes` is silent.


def footprint(problem: CheckedProblem, method: Method, devices: int = 1) -> float:
    """The bytes that a fit holds on each device."""
    assert method.paths is not None
    of_states = method.paths * problem.facts.state_size / devices
    per_date = of_states + _COPIES_OF_TABLE * packing(method).size
    per_path = method.work.held + method.inputs + 4 * method.work.widest
    numbers = (problem.steps + 1) * per_date + method.paths * per_path
    return numbers * jnp.result_type(float).itemsize


def with_sizes(method: Method, problem: CheckedProblem, memory: float) -> list[Method]:
    """`method`, which is for `problem`, with each of its `sizes` where the user gave none."""
    usual = _USUAL | {"bounds_inner": method.needs(problem).points}
    rising = [usual | sizes for sizes in method.sizes(problem)]
    rising = problem.decisions.adapted(rising, method.work.value)
    completed = [_completed(method, sizes, problem, memory) for sizes in rising]
    return list(dict.fromkeys(completed))


def _completed(method: Method, sizes: Sizes, problem: CheckedProblem, memory: float) -> Method:
    sizes = sizes | {"paths": max(sizes["paths"], LEAST_PATHS)}
    if problem.for_accelerator:
        fewer = ACCELERATOR_FEWER_UPDATES if method.work.minibatched else 1
        sizes["paths"] *= _ACCELERATOR_MORE_PATHS
        sizes["updates"] = limits.ceil_div(sizes["updates"], fewer)
    left_out = {name: size for name, size in sizes.items() if getattr(method, name) is None}
    sized = having(method, **left_out)
    if nodes := sized.needs(problem).nodes:
        return having(sized, paths=nodes.size)
    paths = left_out.get("paths", 0)
    room = min(memory, limits.MEMORY) * _MEMORY_SHARE
    while paths > 2 * LEAST_PATHS and footprint(problem, sized) > room:
        paths //= 2
        sized = having(sized, paths=paths)
    return sized
