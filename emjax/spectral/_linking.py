"""Linking each row to its nearest neighbours, and the strengths of those links."""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from emjax._base.control import fori_loop, while_loop
from emjax._base.records import all_finite, nan_unless, quotient
from emjax._base.rows import Rows, lookup
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.pairs.graph import Graph, at_links, lowest_linked
from emjax._kernels.pairs.neighbors import neighbors_of
from emjax._kernels.pairs.space import MetricSpace
from emjax._kernels.pairs.union_find import NOWHERE, find

OF_NEIGHBORS = ("local_scaling", "exponential", "nearest_neighbors")
SCALE_RANK = 3  # the neighbour whose distance is a row's scale
WEAKEST = 1e-6  # of the links to neighbours; a weaker one would be lost in rounding
_NEWTON_STEPS = 5
_LEAST_SCALE = 1e-3  # of a row's mean distance, so that rounding does not decide between ties


class Near(NamedTuple):
    """Each row's nearest neighbours, where the copies of a row count as one.

    Attributes:
        firsts: The index of each row's first copy, (n,).
        space: A space in which that copy has the weight of all of them.
        distances, neighbors: The lists, (n, m). An empty place has infinity and the row itself.
    """

    firsts: Array
    space: MetricSpace
    distances: Array
    neighbors: Array


class Linking(NamedTuple):
    """A static plan for linking each row to m others. The fields are arguments of `graph`."""

    m: int
    affinity: str
    approximate: bool

    @classmethod
    def of(cls, rows: Rows, m: int, affinity: str, approximate: bool) -> "Linking":
        return cls(max(1, min(m, rows.n - 1)), affinity, bool(approximate))

    def search(self, space: MetricSpace) -> Near:
        """Find the neighbours, and search again without the copies that they show."""
        index = jnp.arange(space.n, dtype=jnp.int32)
        # Exponential strengths fit any length of list, so a few lost places need no new search.
        spare = self.m // 3 if self.affinity == "exponential" else -1

        def merged(firsts: Array) -> MetricSpace:
            return dataclasses.replace(space, weights=sum_by_label(space.weights, firsts, space.n))

        def once(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            distinct = merged(carry[0])
            reduced, neighbors = neighbors_of(distinct, self.m, approximate=self.approximate)
            equal = ((reduced == 0) & distinct.present[:, None]).astype(reduced.dtype)
            lowest = lowest_linked(Graph(equal, neighbors, distinct.weights), index, NOWHERE)
            _, firsts = find(jnp.minimum(index, lowest), carry[0])
            is_lost = lookup(firsts, neighbors) != neighbors
            lost = jnp.where(distinct.present, is_lost.sum(1, dtype=jnp.int32), 0).max()
            lists = (
                jnp.where(is_lost, jnp.inf, reduced),
                jnp.where(is_lost, index[:, None], neighbors),
            )
            return firsts, *lists, (firsts != carry[0]).any() & (lost > spare)

        blank = (jnp.zeros((space.n, self.m), dtype) for dtype in (space.weights.dtype, jnp.int32))
        start = index, *blank, jnp.bool_(True)
        firsts, reduced, neighbors, _ = while_loop(lambda carry: carry[-1], once, start)
        return Near(firsts, merged(firsts), space.distance(reduced), neighbors)

    def strengths(self, near: Near) -> Array:
        """Return how strongly each row links to each of its neighbours, (n, m), from 0 to 1."""
        if self.affinity == "nearest_neighbors":
            return jnp.ones_like(near.distances)
        if self.affinity == "exponential":
            return exponential_strengths(near.distances)
        scales, usual = local_scales(near)
        # A wholly local scale would let stray rows bridge two clusters; too small a one would cut
        # off the thin tail of a cluster.
        scales = jnp.maximum(jnp.sqrt(scales) * jnp.sqrt(usual), scales / 2)
        ratios = near.distances / scales[:, None], near.distances / lookup(scales, near.neighbors)
        return jnp.maximum(jnp.exp(-ratios[0] * ratios[1]), WEAKEST)


def local_scales(near: Near) -> tuple[Array, Array]:
    """Return each row's local scale, (n,), and the weighted mean of the positive scales.

    A row whose scale would be 0 gets the mean.
    """
    scales = jnp.where(jnp.isfinite(near.distances), near.distances, 0)[:, :SCALE_RANK].max(1)
    counted = jnp.where(scales > 0, near.space.weights, 0)
    usual = quotient((counted * scales).sum(), counted.sum(), 1)
    return jnp.where(scales > 0, scales, usual), usual


def mean_listed(distances: Array) -> Array:
    """Return the mean of the finite distances in each list, (n,), or 0 if there are none."""
    is_listed = distances < jnp.inf
    return quotient(jnp.where(is_listed, distances, 0).sum(1), is_listed.sum(1, distances.dtype))


def exponential_strengths(distances: Array) -> Array:
    """Return exp(-rate · (distance - the least)) for each list, (n, m); 0 for an empty place.

    A list's rate makes its strengths add up to log₂(m + 1) (McInnes, Healy and Melville, 2018).
    """
    is_listed, wanted = (distances < jnp.inf).T, math.log2(distances.shape[1] + 1)
    gaps = quotient(distances - distances.min(1, keepdims=True), mean_listed(distances)).T
    gaps = jnp.where(is_listed, gaps, 0)

    def at(rates: Array) -> Array:
        return jnp.where(is_listed, jnp.maximum(jnp.exp(-rates[None] * gaps), WEAKEST), 0)

    # The log of the sum is convex in the rate, so Newton's steps rise to the root from 0.
    def improve(_: Array, rates: Array) -> Array:
        total, slope = at(rates).sum(0), (at(rates) * gaps).sum(0)
        step = quotient(total * jnp.log(jnp.maximum(total / wanted, 1)), slope)
        return jnp.minimum(rates + step, 1 / _LEAST_SCALE)

    return at(fori_loop(0, _NEWTON_STEPS, improve, jnp.zeros_like(gaps[0]))).T


def weighted(
    values: Array, neighbors: Array | None, weights: Array, valid: Array
) -> tuple[Graph, Array]:
    """Build a graph whose entries are multiplied by the weights of their two rows."""
    bare = Graph(values, neighbors, weights)
    index = jnp.arange(len(weights), dtype=jnp.int32)
    linked = (at_links(bare, index) != index[:, None]) & (weights > 0)[:, None]
    values = jnp.where(linked, values * weights[:, None] * at_links(bare, weights), 0)
    valid &= all_finite(values) & (weights.max() ** 2 > 0)
    return Graph(nan_unless(valid, values), neighbors, weights), valid
