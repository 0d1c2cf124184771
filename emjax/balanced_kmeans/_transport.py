"""The cheapest assignment of rows to clusters that each hold a limited number of rows.

Each cluster has a price, and each row takes the cluster with the lowest cost plus price. Such an
assignment is optimal once no cluster is over the limit and only full ones have a price. A few
passes find nearly right prices; shortest paths then move the last rows, one at a time.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import while_loop
from emjax._kernels.short_axis import first_minimum, least

_PRICING_ROUNDS = 200  # the most rounds of `_rough_prices`
# A price's step grows by the first factor while it keeps its direction, and shrinks by the second
# when it turns.
_GROWTH, _SHRINKAGE = 1.3, 0.5
_STEPS_IN_A_COST = 32  # the first step of a price is a typical row's cost over this


class _Flow(NamedTuple):
    """A flow of rows through k clusters into one sink, which is node k.

    Attributes:
        labels: The cluster of each row, (n,).
        prices: The price of each node, (k + 1,).
        taken: How many rows each cluster passes on to the sink, (k,); at most the limit.
        stuck: Whether the search must stop, because a cost is not finite or no path is left.
    """

    labels: Array
    prices: Array
    taken: Array
    stuck: Array


def limited_assignment(
    costs: Array, present: Array, limit: Array, prices: Array
) -> tuple[Array, Array]:
    """Return the cheapest labels, (n,), that put at most `limit` rows in each cluster.

    `costs` is (k, n), and `prices`, (k,), is a first guess. The final prices are returned too, as a
    guess for the next call. Absent rows get -1, and there must be room for all the others.
    """
    costs, k = lax.stop_gradient(jnp.where(present[None], costs, 0)), len(costs)

    def choices(prices: Array) -> Array:
        return jnp.where(present, first_minimum(costs + prices[:, None]), -1)

    prices = _rough_prices(costs, present, limit, prices)
    labels = choices(prices)
    taken = jnp.where(prices > 0, limit, jnp.minimum(_sizes(labels, k), limit))

    def surplus(flow: _Flow) -> Array:
        at_sink = flow.taken.sum(dtype=jnp.int32) - present.sum(dtype=jnp.int32)
        return jnp.append(_sizes(flow.labels, k) - flow.taken, at_sink)

    flow = while_loop(
        lambda flow: (surplus(flow) > 0).any() & ~flow.stuck,
        lambda flow: _augment(flow, costs, limit, surplus(flow)),
        _Flow(labels, jnp.pad(prices, (0, 1)), taken, ~jnp.isfinite(costs).all()),
    )
    return flow.labels, jnp.maximum(flow.prices[:k] - flow.prices[k], 0)


def _sizes(labels: Array, k: int) -> Array:
    return (labels[None] == jnp.arange(k, dtype=jnp.int32)[:, None]).sum(1, dtype=jnp.int32)


def _rough_prices(costs: Array, present: Array, limit: Array, prices: Array) -> Array:
    """Raise the price of a crowded cluster and lower that of a roomy one, in adaptive steps."""
    k = len(costs)

    def adjust(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, prices, steps, previous, best, lowest = carry
        excess = _sizes(jnp.where(present, first_minimum(costs + prices[:, None]), -1), k) - limit
        excess = jnp.where(prices > 0, excess, jnp.maximum(excess, 0))
        misplaced = jnp.abs(excess).sum(dtype=jnp.int32)
        best, lowest = jnp.where(misplaced < lowest, prices, best), jnp.minimum(misplaced, lowest)
        direction = jnp.sign(excess).astype(prices.dtype)
        turn = direction * previous
        steps *= jnp.where(turn > 0, _GROWTH, jnp.where(turn < 0, _SHRINKAGE, 1.0))
        prices = jnp.maximum(prices + direction * steps, 0)
        return count + 1, prices - prices.min(), steps, direction, best, lowest

    typical = least(costs).sum() / present.sum(dtype=costs.dtype)
    steps = jnp.full_like(prices, jnp.where(typical > 0, typical, costs.max()) / _STEPS_IN_A_COST)
    most = jnp.int32(jnp.iinfo(jnp.int32).max)
    start: tuple[Array, ...] = (jnp.int32(0), prices, steps, jnp.zeros_like(prices), prices, most)
    # A round costs less than moving one row by a path, so the rounds go on until there have been as
    # many as there are misplaced rows.
    return while_loop(
        lambda carry: carry[0] < jnp.minimum(_PRICING_ROUNDS, carry[-1]), adjust, start
    )[-2]


def _augment(flow: _Flow, costs: Array, limit: Array, surplus: Array) -> _Flow:
    """Move one unit along the cheapest path from a node with a surplus to one with a deficit."""
    k, labels = len(costs), flow.labels
    changes = costs - jnp.take_along_axis(costs, jnp.maximum(labels, 0)[None], axis=0)
    edges = jnp.full((k + 1, k + 1), jnp.inf, costs.dtype)
    edges = edges.at[labels, :k].min(changes.T, mode="drop", wrap_negative_indices=False)
    edges = edges.at[:k, k].set(jnp.where(flow.taken < limit, 0, edges[:k, k]))
    edges = edges.at[k, :k].set(jnp.where(flow.taken > 0, 0, edges[k, :k]))
    # With the prices, no edge is negative but for rounding.
    edges = jnp.maximum(edges + flow.prices[None] - flow.prices[:, None], 0)

    lengths, before = _shortest_paths(edges, surplus > 0)
    reachable = jnp.where(surplus < 0, lengths, jnp.inf)
    end = jnp.argmin(reachable).astype(jnp.int32)

    def step_back(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        to, new_labels, taken = carry
        source, clusters = before[to], jnp.arange(k, dtype=jnp.int32)
        row = jnp.argmin(jnp.where(labels == source, changes[jnp.minimum(to, k - 1)], jnp.inf))
        new_labels = new_labels.at[row].set(jnp.where((source < k) & (to < k), to, new_labels[row]))
        taken += ((to == k) & (clusters == source)).astype(jnp.int32)
        taken -= ((source == k) & (clusters == to)).astype(jnp.int32)
        return source, new_labels, taken

    _, labels, taken = while_loop(
        lambda carry: before[carry[0]] >= 0, step_back, (end, labels, flow.taken)
    )
    stuck = ~jnp.isfinite(reachable[end])
    return _Flow(labels, flow.prices - jnp.minimum(lengths, reachable[end]), taken, stuck)


def _shortest_paths(edges: Array, sources: Array) -> tuple[Array, Array]:
    """Return each node's distance from the nearest source, and the node before it or -1.

    This is the Bellman-Ford algorithm on a dense matrix of edge lengths.
    """

    def relax(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        lengths, before, _ = carry
        via = lengths[:, None] + edges
        shorter = via.min(0) < lengths
        before = jnp.where(shorter, via.argmin(0).astype(jnp.int32), before)
        return jnp.where(shorter, via.min(0), lengths), before, shorter.any()

    lengths = jnp.where(sources, 0, jnp.full(len(edges), jnp.inf, edges.dtype))
    start = (lengths, jnp.full(len(edges), -1, jnp.int32), jnp.bool_(True))
    return while_loop(lambda carry: carry[2], relax, start)[:2]
