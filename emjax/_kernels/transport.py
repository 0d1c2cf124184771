"""The transportation problem between two short lists of weights, by shortest augmenting paths."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import while_loop

_ROUNDING = 4  # ulps of the total weight, which is 1
_PATHS_FOR_EACH = 16  # source or sink; two or three are usual, and the bound only stops NaN


class Transport(NamedTuple):
    """A plan, (k, m), and prices with source[i] + sink[j] ≤ cost[i, j], equal where it is used."""

    plan: Array
    source_prices: Array
    sink_prices: Array


def cheapest_transport(costs: Array, supplies: Array, demands: Array) -> Transport:
    """Move `supplies`, (k,), to `demands`, (m,), which each add up to 1, at the least total cost.

    The costs, (k, m), must not be negative. The result has no derivative.
    """
    costs, supplies, demands = lax.stop_gradient((costs, supplies, demands))
    (k, m), nothing = costs.shape, _ROUNDING * jnp.finfo(costs.dtype).eps

    def augment(state: Any) -> Any:
        (plan, source_prices, sink_prices), left, wanted, count = state
        reduced = jnp.maximum(costs - source_prices[:, None] - sink_prices[None], 0)
        to_sources, to_sinks, via_sink, via_source = _shortest_paths(
            reduced, plan > 0, left > nothing
        )
        end = lax.argmin(jnp.where(wanted > nothing, to_sinks, jnp.inf), 0, jnp.int32)
        path, start = _traced_back(end, via_sink, via_source, costs.dtype)
        amount = jnp.minimum(
            jnp.minimum(left[start], wanted[end]), jnp.where(path < 0, plan, jnp.inf).min()
        )
        source_prices -= jnp.minimum(to_sources, to_sinks[end])
        sink_prices += jnp.minimum(to_sinks, to_sinks[end])
        moved = Transport(plan + amount * path, source_prices, sink_prices)
        left = jnp.where(jnp.arange(k, dtype=jnp.int32) == start, left - amount, left)
        wanted = jnp.where(jnp.arange(m, dtype=jnp.int32) == end, wanted - amount, wanted)
        return moved, left, wanted, count + 1

    def is_unfinished(state: Any) -> Array:
        _, left, wanted, count = state
        return (
            (left > nothing).any() & (wanted > nothing).any() & (count < _PATHS_FOR_EACH * (k + m))
        )

    empty = Transport(jnp.zeros_like(costs), jnp.zeros_like(supplies), jnp.zeros_like(demands))
    plan, source_prices, _ = while_loop(
        is_unfinished, augment, (empty, supplies, demands, jnp.int32(0))
    )[0]
    # A source or a sink of no weight gets the price of its best use, so that it has a true slope.
    sink_prices = jnp.where(
        supplies[:, None] > nothing, costs - source_prices[:, None], jnp.inf
    ).min(0)
    source_prices = jnp.where(demands[None] > nothing, costs - sink_prices[None], jnp.inf).min(1)
    return Transport(plan, source_prices, sink_prices)


def _shortest_paths(reduced: Array, is_used: Array, is_start: Array) -> tuple[Array, ...]:
    """Find the distance to each source and sink, and the node before each, by Bellman and Ford.

    A path goes from a source to any sink at its `reduced` cost, and back for free where a route
    `is_used`. A node's predecessor changes only for a strict gain, so ties make no cycle.
    """

    def relax(state: Any) -> Any:
        to_sources, to_sinks, via_sink, via_source, _ = state
        offers = to_sources[:, None] + reduced
        gains = offers.min(0) < to_sinks
        to_sinks = jnp.where(gains, offers.min(0), to_sinks)
        via_source = jnp.where(gains, lax.argmin(offers, 0, jnp.int32), via_source)
        offers = jnp.where(is_used, to_sinks[None], jnp.inf)
        gains = offers.min(1) < to_sources
        to_sources = jnp.where(gains, offers.min(1), to_sources)
        via_sink = jnp.where(gains, lax.argmin(offers, 1, jnp.int32), via_sink)
        return to_sources, to_sinks, via_sink, via_source, gains.any()

    k, m = reduced.shape
    distances = (
        jnp.where(is_start, jnp.zeros(k, reduced.dtype), jnp.inf),
        jnp.full_like(reduced[0], jnp.inf),
    )
    start: Any = *distances, jnp.full(k, -1, jnp.int32), jnp.zeros(m, jnp.int32), jnp.bool_(True)
    return tuple(while_loop(lambda state: state[-1], relax, start)[:-1])


def _traced_back(end: Array, via_sink: Array, via_source: Array, dtype: Any) -> tuple[Array, Array]:
    """Mark the path to the sink `end`, (k, m), with 1 forwards and -1 back, and find its start."""
    k, m = len(via_sink), len(via_source)

    def step(state: Any) -> Any:
        path, sink, _, count = state
        source = via_source[sink]
        sinks = jnp.arange(m, dtype=jnp.int32)
        change = (sinks == sink).astype(dtype) - (sinks == via_sink[source]).astype(dtype)
        return path.at[source].set(change), via_sink[source], source, count + 1

    start: Any = jnp.zeros((k, m), dtype), end, jnp.int32(0), jnp.int32(0)
    path, _, source, _ = while_loop(lambda state: (state[1] >= 0) & (state[3] < k), step, start)
    return path, source
