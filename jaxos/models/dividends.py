"""Cash dividends, for every process of a price.

A dividend may fall between two dates, so each step is cut into pieces at such times. A process
says by what factor the price has grown at the end of each piece, and `after_dividends` takes the
cash out. All times are fractions of the maturity.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxos import limits
from jaxos.aliases import Date
from jaxos.models import arguments, grid
from jaxos.models.arguments import NON_NEGATIVE, Number, Numbers
from jaxos.models.parameters import Parameters, Params

SAME_TIME = 1e-7  # Times that are closer than this are one time.
_MOST_PIECES = 512  # Each is written out in the program.
_SIZES = "dates, monitoring and cash_dividends"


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
    steps = len(fractions) - 1
    arguments.check_table(_SIZES, steps, monitoring, max(len(dividends), 1))
    closes = np.linspace(fractions[:-1], fractions[1:], monitoring + 1, axis=1)
    cut_rows = _rows_with_dividends(closes, dividends)
    pieces = max(map(len, cut_rows.values()), default=monitoring + 1) - 1
    arguments.check_table(_SIZES, steps, pieces, max(len(dividends), 1))
    if dividends:
        limits.check_count(pieces, "pieces in a step that has cash_dividends", _MOST_PIECES)
    edges = np.pad(closes, ((0, 0), (0, pieces - monitoring)), mode="edge")
    for step, row in cut_rows.items():
        edges[step, : len(row)] = row

    # Each dividend belongs to the one piece whose start is nearest. One on or after the last date
    # comes after the last exercise, and belongs to none.
    starts = np.where(np.diff(edges) > 0, edges[:, :-1], np.inf)
    distances = np.abs(starts[..., None] - np.array(dividends))
    paid = (distances <= SAME_TIME) & (distances == distances.min(axis=(0, 1)))
    return Cuts(
        edges=edges,
        elapsed=edges[:, 1:] - edges[:, :1],
        watched=np.isin(edges[:, 1:], closes),
        paid=paid.astype(float),
    )


def _rows_with_dividends(
    closes: Float[np.ndarray, "steps monitoring+1"], dividends: tuple[float, ...]
) -> dict[int, Float[np.ndarray, " edges"]]:
    """The edges of each step in which a dividend falls between the `closes`."""
    rows: dict[int, np.ndarray] = {}
    for time in dividends:
        step = int(np.searchsorted(closes[:, -1], time))
        if step < len(closes):
            row = rows.get(step, closes[step])
            if np.abs(row - time).min() > SAME_TIME:
                rows[step] = np.sort(np.append(row, time))
    return rows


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
