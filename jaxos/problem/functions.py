"""The functions of a state that a problem may have. A new one is a field, and a row here.

All that checks, records, measures, batches, probes or watches a problem's functions reads this.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool


class Function(NamedTuple):
    """One of them. The library calls it with a state and a date.

    Attributes:
        name: That of the problem's attribute.
        absent: What it gives for a problem that lacks it.
        pays: Whether the value depends on it.
        never: The infinity that it gives where it cannot be paid, if one means that.
    """

    name: str
    absent: float = 0.0
    pays: bool = False
    never: float | None = None

    @property
    def field(self) -> str:
        """What users call it."""
        return self.name.removeprefix("state_")

    def rules_out(self, given: Array, minimize: bool) -> Bool[Array, "..."]:
        """Where it gave `never`, or for a cost its negative. `cancel` may give either."""
        if self.never is None:
            return jnp.zeros(given.shape, bool)
        if minimize and self.never == self.absent:
            return jnp.isinf(given)
        return given == (-self.never if minimize else self.never)


FUNCTIONS = {
    function.name: function
    for function in (
        Function("reward", pays=True, never=-math.inf),
        Function("running", pays=True, never=-math.inf),
        Function("state_discount", absent=1.0, pays=True),
        Function("cancel", absent=math.inf, pays=True, never=math.inf),
        Function("paid"),
        Function("features"),
        Function("allowed", absent=True),
        Function("final"),  # It is paid as a part of the last reward.
    )
}
"""In the order in which a fault spreads within a date."""

PAYMENTS = tuple(name for name, function in FUNCTIONS.items() if function.pays)


def functions_of(problem: object) -> list[Function]:
    """Those that `problem` has."""
    return [row for name, row in FUNCTIONS.items() if getattr(problem, name, None) is not None]
