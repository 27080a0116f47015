"""Cash dividends, for every process of a price.

A dividend may fall between two dates, so each step is cut into pieces at such times. A process
says by what factor the price has grown at the end of each piece, and `after_dividends` takes the
cash out. All times are fractions of the maturity.
"""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxos.aliases import Date
from jaxos.models import grid
from jaxos.models.arguments import NON_NEGATIVE, Number, Numbers
from jaxos.models.parameters import Parameters, Params

SAME_TIME = 1e-7  # Times that are closer than this are one time.


class Cuts(NamedTuple):
    """The pieces of every step. A step that needs fewer ends with pieces of no length."""

    edges: Float[np.ndarray, "steps pieces+1"]
    elapsed: Float[np.ndarray, "steps pieces"]  # From the step's start to the piece's end.
    watched: Bool[np.ndarray, "steps pieces"]  # Whether a barrier sees the price at its end.
    paid: Float[np.ndarray, "steps pieces dividends"]  # 1 if it leaves as the piece begins.

    @property
    def pieces(self) -> int:
        return self.watched.shape[1]

    @property
    def shares(self) -> Float[np.ndarray, "steps pieces"]:
        """`elapsed`, as a share of the step."""
        return self.elapsed / self.elapsed[:, -1:]


def declare_cash_dividends(
    params: Parameters, pairs: Numbers, maturity: Number
) -> tuple[float, ...]:
    """Keep the amounts in `params`, and return the times."""
    return params.events("cash_dividends", pairs, maturity, NON_NEGATIVE)


@functools.lru_cache(maxsize=64)
def cuts(fractions: tuple[float, ...], dividends: tuple[float, ...], monitoring: int = 1) -> Cuts:
    """The steps between `fractions`, cut into `monitoring` even pieces and again at `dividends`."""
    closes = []
    rows = []
    for start, end in itertools.pairwise(fractions):
        even = np.linspace(start, end, monitoring + 1)
        row = even.tolist()
        for time in dividends:
            if start < time < end and np.abs(np.array(row) - time).min() > SAME_TIME:
                row.append(time)
        closes.append(even)
        rows.append(np.sort(row))
    size = max(map(len, rows))
    edges = np.array([np.pad(row, (0, size - len(row)), mode="edge") for row in rows])
    watched = [np.isin(row[1:], even) for row, even in zip(edges, closes, strict=True)]

    # Each dividend belongs to the one piece whose start is nearest. One on or after the last date
    # comes after the last exercise, and belongs to none.
    starts = np.where(np.diff(edges) > 0, edges[:, :-1], np.inf)
    distances = np.abs(starts[..., None] - np.array(dividends))
    paid = (distances <= SAME_TIME) & (distances == distances.min(axis=(0, 1)))
    return Cuts(
        edges=edges,
        elapsed=edges[:, 1:] - edges[:, :1],
        watched=np.array(watched),
        paid=paid.astype(float),
    )


def after_dividends(
    cuts: Cuts, spot: Array, growth: Float[Array, "dim pieces"], t: Date, p: Params
) -> Float[Array, "dim pieces"]:
    """The prices at the end of each piece of step `t`. A dividend cannot take a price below 0.

    Args:
        growth: The factors by which the assets would have grown since the step began.
    """
    amounts = grid.matmul(grid.row(cuts.paid, t - 1), p["cash_dividends"])
    # The price at the start of the step, less each dividend so far taken back to that time.
    remaining = spot.reshape(-1)
    grown = jnp.ones(())
    prices = []
    for piece in range(cuts.pieces):
        remaining = jnp.maximum(remaining - amounts[piece] / grown, 0)
        grown = growth[:, piece]
        prices.append(remaining * grown)
    return jnp.stack(prices, axis=1)


def last_price(
    cuts: Cuts, spot: Array, growth: Float[Array, "dim pieces"], t: Date, p: Params
) -> Array:
    """The price at date `t`, with the shape of `spot`."""
    return after_dividends(cuts, spot, growth, t, p)[:, -1].reshape(spot.shape)
