"""Loop fission: a loop over dates, with all that need not wait for the date before done at once.

Little of a walk is truly serial. The noise of all dates can be drawn together. The states then
follow one from another, but once they are known, so are the inner means of every date, which are
nearly all of the work. A sum and a maximum along the dates end it. `scan_in_batches` finds such
stages in the trace of one date, so the walk is written only once, as the loop that a CPU runs.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from jaxos.aliases import AnyArray, Tree
from jaxos.tracing.graphs import inner
from jaxos.tracing.jaxprs import Atom, Environment, as_function, read, variables_among

Carry = TypeVar("Carry")

Body: TypeAlias = Callable[[Carry, Tree], tuple[Carry, Tree]]

# A serial stage is unrolled. XLA then fuses several rows into a kernel, where a loop launches a few
# for each. With all 50 dates of a put unrolled, its bounds took three times as long to compile.
_MOST_ROWS_UNROLLED = 10
_MOST_EQUATIONS_UNROLLED = 1000


def scan_in_batches(body: Body[Carry], carry: Carry, rows: Tree, most: int) -> tuple[Carry, Tree]:
    """`lax.scan(body, carry, rows)`, with up to `most` rows side by side wherever they can be.

    Unless one batch takes all the rows, the last row is in none. So it may be dearer than the rest.
    """
    length = len(jax.tree.leaves(rows)[0])
    if min(most, length) <= 1:
        return lax.scan(body, carry, rows)
    if most >= length:
        return _scan_in_stages(body, carry, rows)
    size = min(range(most, most // 2, -1), key=lambda size: (length - 1) % size)
    batched = (length - 1) // size * size
    batches = jax.tree.map(lambda leaf: leaf[:batched].reshape(-1, size, *leaf.shape[1:]), rows)
    carry, first = lax.scan(functools.partial(_scan_in_stages, body), carry, batches)
    carry, rest = lax.scan(body, carry, jax.tree.map(lambda leaf: leaf[batched:], rows))
    return carry, jax.tree.map(
        lambda a, b: jnp.concatenate([lax.collapse(a, 0, 2), b]), first, rest
    )


def _scan_in_stages(body: Body[Carry], carry: Carry, rows: Tree) -> tuple[Carry, Tree]:
    """Only recurrences run row by row, and the rest under `vmap`."""
    first_row = jax.tree.map(lambda leaf: leaf[0], rows)
    closed, result = jax.make_jaxpr(body, return_shape=True)(carry, first_row)
    loop = _Loop(closed, jax.tree.leaves(carry), jax.tree.leaves(rows))
    return jax.tree.unflatten(jax.tree.structure(result), loop.run())


def _size(equations: Sequence[JaxprEqn]) -> int:
    bodies = (body for equation in equations for body in inner(equation))
    return len(equations) + sum(_size(body.eqns) for body in bodies)


class _Loop:
    """The evaluation of a traced body. A *slot* is the variable that holds a leaf of its carry."""

    def __init__(self, closed: ClosedJaxpr, carry: list[AnyArray], rows: list[AnyArray]) -> None:
        jaxpr = closed.jaxpr
        slots = jaxpr.invars[: len(carry)]
        self._jaxpr = jaxpr
        self._length = len(rows[0])
        self._first = dict(zip(slots, carry, strict=True))
        self._next = dict(zip(slots, jaxpr.outvars, strict=False))
        # What is known so far: values that all rows share, and those with a first axis of rows.
        self._shared: Environment = dict(zip(jaxpr.constvars, closed.consts, strict=True))
        self._by_row: Environment = dict(zip(jaxpr.invars[len(carry) :], rows, strict=True))
        self._last: Environment = {}
        self._waiting = list(jaxpr.eqns)

    def run(self) -> list[AnyArray]:
        """The leaves of the last carry, and then those of the results for each row."""
        self._run_what_is_ready()
        while slots := [slot for slot in self._next if not self._is_known(slot)]:
            passed_on = [slot for slot in slots if self._is_known(self._next[slot])]
            for slot in passed_on:  # It holds what the row before has left.
                after = self._rows_of(self._next[slot])
                first = jnp.asarray(self._first[slot], after.dtype)
                self._by_row[slot] = lax.concatenate([first[None], after[:-1]], 0)
                self._last[slot] = after[-1]
            if not passed_on:
                self._run_recurrences(slots)
            self._run_what_is_ready()
        by_row = map(self._rows_of, self._jaxpr.outvars[len(self._next) :])
        return [*(self._last[slot] for slot in self._next), *by_row]

    def _is_known(self, atom: Atom) -> bool:
        return isinstance(atom, Literal) or atom in self._shared or atom in self._by_row

    def _rows_of(self, atom: Atom) -> Array:
        if isinstance(atom, Var) and atom in self._by_row:
            return jnp.asarray(self._by_row[atom])
        return lax.broadcast(read(atom, self._shared), (self._length,))

    def _run_what_is_ready(self) -> None:
        equations, self._waiting = self._waiting, []
        for equation in equations:
            operands = variables_among(equation.invars)
            if not all(map(self._is_known, operands)):
                self._waiting.append(equation)
                continue
            axes = tuple(0 if operand in self._by_row else None for operand in operands)
            values = [self._by_row.get(operand, self._shared.get(operand)) for operand in operands]
            function = as_function(self._jaxpr, equation)
            if 0 in axes:
                results = jax.vmap(function, axes)(*values)
                self._by_row.update(zip(equation.outvars, results, strict=True))
            else:
                self._shared.update(zip(equation.outvars, function(*values), strict=True))

    def _behind(self, slot: Var) -> set[Var]:
        """All that is still unknown and that `slot` depends on, through any number of rows."""
        operands: dict[Var, Sequence[Atom]] = {slot: [atom] for slot, atom in self._next.items()}
        for equation in self._waiting:
            operands |= dict.fromkeys(equation.outvars, equation.invars)
        found, queue = set(), [slot]
        while queue:
            for operand in variables_among(operands[queue.pop()]):
                if operand not in found and not self._is_known(operand):
                    found.add(operand)
                    queue.append(operand)
        return found

    def _run_recurrences(self, unknown: list[Var]) -> None:
        """Scan those of the `unknown` slots that wait only for slots which wait for them."""
        behind = {slot: self._behind(slot) for slot in unknown}
        slots = [
            slot
            for slot in unknown
            if all(slot in behind[other] for other in unknown if other in behind[slot])
        ]
        serial = set().union(*(behind[slot] for slot in slots))
        equations = [each for each in self._waiting if serial.intersection(each.outvars)]
        self._waiting = [each for each in self._waiting if not serial.intersection(each.outvars)]
        needed = [atom for equation in equations for atom in equation.invars]
        inputs = [variable for variable in variables_among(needed) if variable in self._by_row]
        # JAX drops those of the results that nothing reads.
        ends = variables_among(self._next[slot] for slot in slots)
        made = [variable for equation in equations for variable in equation.outvars]
        results = slots + [variable for variable in made if variable not in ends]
        unrolled = min(_MOST_EQUATIONS_UNROLLED // (_size(equations) + 1), _MOST_ROWS_UNROLLED)
        last, rows = lax.scan(
            functools.partial(self._one_row, equations, slots, inputs, results),
            [self._first[slot] for slot in slots],
            [self._by_row[variable] for variable in inputs],
            length=self._length,
            unroll=max(unrolled, 1),
        )
        self._by_row.update(zip(results, rows, strict=True))
        self._last.update(zip(slots, last, strict=True))
        for slot in slots:
            after = lax.concatenate([self._by_row[slot][1:], self._last[slot][None]], 0)
            self._by_row.setdefault(cast(Var, self._next[slot]), after)

    def _one_row(
        self,
        equations: list[JaxprEqn],
        slots: list[Var],
        inputs: list[Var],
        results: list[Var],
        carry: list[Array],
        row: list[Array],
    ) -> tuple[list[AnyArray], list[AnyArray]]:
        known = self._shared | dict(zip([*slots, *inputs], [*carry, *row], strict=True))
        for equation in equations:
            operands = [known[operand] for operand in variables_among(equation.invars)]
            values = as_function(self._jaxpr, equation)(*operands)
            known.update(zip(equation.outvars, values, strict=True))
        return [read(self._next[slot], known) for slot in slots], [known[each] for each in results]
