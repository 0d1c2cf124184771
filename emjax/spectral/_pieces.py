"""Graphs that fall apart: nodes with no links, and more components than clusters."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import jit, while_loop
from emjax._base.rows import Rows, lookup
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.pairs.graph import Graph, components_of, degrees_of
from emjax._kernels.pairs.metric import Metric
from emjax._kernels.pairs.space import MetricSpace, space_of
from emjax._kernels.pairs.union_find import NOWHERE, number_in_order
from emjax._kernels.random.keys import hashed

# The distances between groups are measured on a sample of the rows: this many, or one in
# `_COMPARED_SHARE` if that is more.
_LEAST_COMPARED = 4096
_COMPARED_SHARE = 8


def strays_of(graph: Graph) -> Array:
    """Flag the strays, (n,): the rows that are present but have no link."""
    return (graph.weights > 0) & (degrees_of(graph) == 0)


@jit
def without_strays(graph: Graph) -> Graph:
    return dataclasses.replace(graph, weights=jnp.where(strays_of(graph), 0, graph.weights))


@functools.partial(jit, static_argnames="k")
def join_components(
    graph: Graph, labels: Array, kept: Array, rows: Rows, metric: Metric, k: int
) -> Array:
    """Join the graph's components to those near them until k are left, and return the labels.

    If `kept` is true, `labels` are k clusters already, and only the strays need a place.
    """
    (space, _), n = space_of(lax.stop_gradient(rows), metric), rows.n
    all_rows, strays, present = jnp.arange(n, dtype=jnp.int32), strays_of(graph), graph.weights > 0
    firsts = jax.ops.segment_min(jnp.where(present & ~strays, all_rows, NOWHERE), labels, k)
    groups = jnp.where(kept & present & ~strays, lookup(firsts, labels), components_of(graph))

    def surplus(groups: Array) -> Array:
        return (present & (groups == all_rows)).sum(dtype=jnp.int32) - k

    def join(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        groups, _ = carry
        sizes = sum_by_label(graph.weights, groups, n)
        is_linked = sum_by_label(jnp.where(strays, 0, graph.weights), groups, n) > 0
        distances, targets = _nearest_groups(space, groups)
        costs = distances * jnp.sqrt(jnp.minimum(sizes, lookup(sizes, targets)))
        order = jnp.lexsort((costs, is_linked, ~(costs < jnp.inf)))
        goes = (jnp.argsort(order).astype(jnp.int32) < surplus(groups)) & (costs < jnp.inf)
        links = Graph(goes[:, None].astype(sizes.dtype), targets[:, None], sizes)
        return lookup(components_of(links), groups), goes.any()

    groups, _ = while_loop(lambda c: c[1] & (surplus(c[0]) > 0), join, (groups, jnp.bool_(True)))
    return number_in_order(groups, present, n)


@tuned
def _nearest_groups(tuning: Tuning, space: MetricSpace, groups: Array) -> tuple[Array, Array]:
    """Return each group's distance to the nearest other group, and that group, each (n,).

    A group is numbered by its first row. The distances are measured on a sample, which takes those
    first rows before any others.
    """
    n, all_rows = space.n, jnp.arange(space.n, dtype=jnp.int32)
    shuffle = hashed(jnp.cumsum(space.present, dtype=jnp.uint32))
    index = jnp.lexsort((shuffle, groups != all_rows, ~space.present))
    index = index[: max(_LEAST_COMPARED, n // _COMPARED_SHARE)]
    some = dataclasses.replace(space, points=space.points[:, index], weights=space.weights[index])
    groups = groups[index]

    def visit(reduced: Array, mine: Array) -> tuple[Array, Array]:
        foreign = jnp.where(some.present[None] & (groups[None] != mine[:, None]), reduced, jnp.inf)
        return foreign.min(1), lookup(groups, foreign.argmin(1))

    reduced, targets = some.scan_blocks(tuning, visit, groups)
    distances = jnp.where(some.present, space.distance(reduced), jnp.inf)
    least = jax.ops.segment_min(distances, groups, n)
    targets = jax.ops.segment_min(
        jnp.where(distances == least[groups], targets, NOWHERE), groups, n
    )
    return least, jnp.where(least < jnp.inf, targets, all_rows)
