"""What a reward compares with a constant, such as `price - strike` in `max(price - strike, 0)`.

Out of the money such a reward is flat, and says nothing of how far off a payment is. The number
inside it does. For an option on a basket it is often nearly all that the value depends on.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array, Float

from jaxos.aliases import AnyArray, Date, Tree
from jaxos.tracing.jaxprs import interpret, is_jit, results_of, shape_of
from jaxos.tracing.path import OnePath


class _Value(NamedTuple):
    array: AnyArray
    varies: bool = False  # With the state.


def moneyness(path: OnePath, state: Tree, t: Date) -> Float[Array, ""]:
    """The last scalar that depends on the state and meets a floor or a cap in the reward, or 0."""
    floored: list[AnyArray] = []

    def apply(jaxpr: Jaxpr, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        pairs = zip(equation.invars, operands, strict=True)
        varying = {atom: operand.array for atom, operand in pairs if operand.varies}
        is_floor = equation.primitive.name in ("max", "min") and shape_of(equation.outvars[0]) == ()
        if is_floor and len(varying) == 1:
            floored.extend(varying.values())
        if is_jit(equation):
            results = interpret(equation.params["jaxpr"], operands, _Value, apply)
            return [result._replace(varies=bool(varying)) for result in results]
        arrays = results_of(jaxpr, equation, [operand.array for operand in operands])
        return [_Value(array, bool(varying)) for array in arrays]

    inputs = [*(_Value(leaf, varies=True) for leaf in jax.tree.leaves(state)), _Value(t)]
    interpret(jax.make_jaxpr(path.reward)(state, t), inputs, _Value, apply)
    last = jnp.asarray(floored[-1] if floored else 0, float)
    return jnp.where(jnp.isfinite(last), last, 0)
