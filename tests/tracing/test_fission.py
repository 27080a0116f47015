"""A scan in stages is the same scan, with only its recurrences left in loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxos.tracing.fission import scan_in_batches
from jaxos.tracing.graphs import inner, primitives_in

ROWS = np.linspace(-1, 2, 22, dtype=np.float32).reshape(11, 2)


def walk(scan, rate):
    """A pair that feed each other, a dear function of them, and a running sum of that."""

    def body(carry, row):
        a, b, before, total, kept, _ = carry
        a, b = b * rate + jnp.sin(row), a / 2
        dear = jnp.tanh(a * before)
        return (a, b, a + 1, total + dear, kept, 7.0), (dear, rate)

    start = jnp.array([0.3, -0.2])
    return scan(body, (start, 2 * start, start, 0 * start, 3 * start, 0.0), ROWS)


@pytest.mark.parametrize("most", [4, 11])
def test_results_and_derivatives_are_those_of_a_plain_scan(most):
    def with_derivative(scan):
        def total(rate):
            found = walk(scan, rate)
            return sum(leaf.sum() for leaf in jax.tree.leaves(found)), found

        return jax.tree.leaves(jax.jit(jax.grad(total, has_aux=True))(0.7))

    staged = with_derivative(lambda *loop: scan_in_batches(*loop, most))
    for found, expected in zip(staged, with_derivative(lax.scan), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


def test_what_need_not_wait_for_the_row_before_is_in_no_loop():
    traced = jax.make_jaxpr(lambda: walk(lambda *loop: scan_in_batches(*loop, 11), 0.7))().jaxpr
    loops = [body for each in traced.eqns if each.primitive.name == "scan" for body in inner(each)]
    assert len(loops) == 2 and {"sin", "tanh"} <= primitives_in(traced)
    assert not {"sin", "tanh"} & set().union(*map(primitives_in, loops))
