"""Choosing k rows to start from, for any notion of distance."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from emjax._core.selection import draw, put, uniforms
from emjax._core.shards import ALONE, Shards

# From candidate rows, (t,), and each row's cost so far, (n,): with each candidate added, the
# weighted total cost, (t,), and each row's cost, (t, n).
Trial = Callable[[Array, Array], tuple[Array, Array]]


def spread_rows(
    key: Array,
    weights: Array,
    k: int,
    trial: Trial,
    farthest: bool = False,
    care: int = 1,
    shards: Shards = ALONE,
) -> Array:
    """Indices by greedy k-means++ (Arthur and Vassilvitskii, 2007), or by farthest-first.

    Each step draws a few rows, with odds of weight times cost, and keeps the one that lowers the
    total most. With `farthest` it takes the costliest row. `care` multiplies the draws.
    """

    def add_row(carry: tuple[Array, Array], step: tuple[Array, Array]) -> tuple[Any, Array]:
        (costs, free), (is_first, randoms) = carry, step
        odds = jnp.where(free > 0, costs if farthest else free * costs, 0)
        if farthest:
            odds = jnp.where(shards.numbers(len(odds)) == shards.argmax(odds), odds, 0)
        # The first row, and any beyond the number of distinct ones, is drawn by weight alone.
        candidates = draw(jnp.where(is_first | ~shards.any(odds > 0), free, odds), randoms, shards)
        totals, costs = trial(candidates, costs)
        best = jnp.where(is_first, 0, _first_of_the_best(totals))
        return (costs[best], _without(free, candidates[best], shards)), candidates[best]

    steps = (jnp.arange(k) == 0, uniforms(key, k, 1 if farthest else care * (2 + int(math.log(k)))))
    return lax.scan(add_row, (jnp.full_like(weights, jnp.inf), weights), steps)[1]


def distinct_rows(key: Array, weights: Array, k: int, shards: Shards = ALONE) -> Array:
    """The indices of k different rows, drawn with odds equal to their weights."""

    def take_one(odds: Array, randoms: Array) -> tuple[Array, Array]:
        index = draw(jnp.where(shards.any(odds > 0), odds, weights), randoms, shards)[0]
        return _without(odds, index, shards), index

    return lax.scan(take_one, weights, uniforms(key, k, 1))[1]


def trial_of(weights: Array, costs_from: Callable[[Array], Array], shards: Shards = ALONE) -> Trial:
    """A `Trial` from a function that gives every row's cost from some candidates, (t, n)."""

    def trial(candidates: Array, costs: Array) -> tuple[Array, Array]:
        costs = jnp.clip(costs_from(candidates), 0, costs[None])
        return shards.sum(jnp.where(weights[None] > 0, weights[None] * costs, 0).sum(1)), costs

    return trial


def _without(odds: Array, row: Array, shards: Shards) -> Array:
    own = row - shards.place * len(odds)
    return put(odds, own, jnp.zeros((), odds.dtype))


def _first_of_the_best(totals: Array) -> Array:
    """Two rows that are each other's neighbours tie; rounding must not choose between them."""
    return jnp.argmax(totals <= totals.min() * (1 + 16 * jnp.finfo(totals.dtype).eps))
