"""The assignment problem, by shortest augmenting paths (Jonker and Volgenant, 1987)."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import fori_loop, while_loop


def cheapest_matching(costs: Array) -> Array:
    """Give each row of finite costs, (k, m) with k ≤ m, its own column, for the least sum: (k,)."""
    k, m = costs.shape
    rows, columns = (jnp.arange(size, dtype=jnp.int32) for size in (k, m))

    def add_row(first: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # A matched row is cheapest at its own column once the prices are taken off.
        owners, prices = carry

        def nearest_open(lengths: Array, is_closed: Array) -> Array:
            """Of the nearest columns a free one wins, which ends the search at once."""
            open_lengths = jnp.where(is_closed, jnp.inf, lengths)
            ranks = jnp.where(open_lengths == open_lengths.min(), 1 + (owners < 0).astype(int), 0)
            return lax.argmax(jnp.where(is_closed, -1, ranks), 0, jnp.int32)

        def extend(search: Any) -> Any:
            column, lengths, before, is_closed = search
            is_closed |= columns == column
            reduced = costs[owners[column]] - prices
            offers = lengths[column] + reduced - reduced[column]
            gains = ~is_closed & (offers < lengths)
            lengths, before = jnp.where(gains, offers, lengths), jnp.where(gains, column, before)
            return nearest_open(lengths, is_closed), lengths, before, is_closed

        lengths, is_closed = costs[first] - prices, columns < 0
        start = nearest_open(lengths, is_closed), lengths, jnp.full(m, -1, jnp.int32), is_closed
        end, lengths, before, is_closed = while_loop(lambda s: owners[s[0]] >= 0, extend, start)

        def hand_over(path: tuple[Array, Array]) -> tuple[Array, Array]:
            column, owners = path
            earlier = before[column]
            return earlier, owners.at[column].set(jnp.where(earlier < 0, first, owners[earlier]))

        prices += jnp.where(is_closed, lengths - lengths[end], 0)
        return while_loop(lambda path: path[0] >= 0, hand_over, (end, owners))[1], prices

    start = jnp.full(m, -1, jnp.int32), jnp.zeros(m, costs.dtype)
    owners = fori_loop(jnp.int32(0), jnp.int32(k), add_row, start)[0]
    return lax.argmax(owners[None] == rows[:, None], 1, jnp.int32)
