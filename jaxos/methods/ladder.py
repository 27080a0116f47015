"""What the cases of a *ladder* have in common: they follow the same paths, and differ in their pay.

Puts at several strikes are a ladder. Under `vmap` over its cases, JAX computes only once whatever
does not depend on the case. But it cannot see that a part of a stacked array is the same for all,
as a spline's knots are in its table. These functions tell it. Outside a ladder they do nothing.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

AXIS = "jaxos.ladder"
"""The `axis_name` of a `vmap` over the cases of a ladder. No axis of a user's may have it."""


def _is_inside() -> bool:
    try:
        lax.axis_size(AXIS)
    except NameError:
        return False
    return True


def common(array: Array) -> Array:
    """`array`, which must be the same in every case."""
    return lax.pmax(array, AXIS) if _is_inside() else array


def in_every_case(holds: Bool[Array, "..."], *, ignored: Bool[Array, ""]) -> Bool[Array, "..."]:
    """Where `holds` is true in every case that is not `ignored`."""
    if not _is_inside():
        return holds
    return lax.pmin((holds | ignored).astype(jnp.int32), AXIS) > 0


def joined(table: Array) -> Array:
    """The rows of every case's `table`, one case after another. `first_row` finds this one's.

    From separate tables, XLA would give the results with the cases last, where it is slow on them.
    """
    return lax.all_gather(table, AXIS, tiled=True) if _is_inside() else table


def first_row(rows: int) -> Int[Array, ""] | int:
    """Where this case's table of that many `rows` starts, once it is `joined`."""
    return rows * lax.axis_index(AXIS) if _is_inside() else 0
