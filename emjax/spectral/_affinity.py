"""From rows to a graph of their similarities."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.control import jit, while_loop
from emjax._base.records import all_finite, is_concrete, nan_unless, quotient
from emjax._base.rows import Rows, lookup
from emjax._engine.compile.launch import launch, launch_padded
from emjax._engine.compile.policy import Work
from emjax._inputs.arguments import MAX_MEMORY, as_count, as_option, as_positive, check_memory
from emjax._inputs.arrays import Data, as_rows
from emjax._inputs.errors import raise_unless
from emjax._inputs.padding import rounded_up
from emjax._inputs.precomputed import as_not_negative
from emjax._inputs.sparse import is_sparse, stored_entries
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.pairs.graph import Graph, at_links, lowest_linked
from emjax._kernels.pairs.metric import Distance, Metric
from emjax._kernels.pairs.neighbors import neighbors_of
from emjax._kernels.pairs.space import MetricSpace, as_metric_rows, space_of
from emjax._kernels.pairs.union_find import NOWHERE, find
from emjax._kernels.validity import check_values

_AFFINITIES = ("local_scaling", "nearest_neighbors", "rbf", "precomputed")
_SCALE_RANK = 3  # the neighbour whose distance is a row's scale
_WEAKEST = 1e-6  # of the links to neighbours; a weaker one would be lost in rounding


def graph(
    x: Data,
    *,
    affinity: str = "local_scaling",
    n_neighbors: int = 10,
    bandwidth: ArrayLike | None = None,
    metric: Distance = "euclidean",
    p: ArrayLike | None = None,
    sample_weight: Data | None = None,
    max_memory: int = MAX_MEMORY,
    progress: bool = False,
) -> Graph:
    """The similarities Aᵢⱼ between rows. No default depends on the data's units.

    Args:
        x: Rows, (n, d), or a precomputed matrix, (n, n), which may be sparse.
        affinity: One of these. In the first two, a link that only one row makes counts half.
        progress: Whether to show a bar. It appears only on CPU, and outside a trace.

            - "local_scaling": exp(-dᵢⱼ² / σᵢσⱼ) for each row's nearest neighbours, where σ² is the
              distance to the third nearest, times its mean over all rows (after Zelnik-Manor and
              Perona, 2004). σ is at least half of that distance.
            - "nearest_neighbors": 1 for each row's nearest neighbours.
            - "rbf": exp(-dᵢⱼ² / 2σ²) for all pairs.
            - "precomputed": x, which must not be negative, averaged with its transpose.
        n_neighbors: How many other rows; scikit-learn's count includes the row itself. Equal rows
            count once: the first has the links of all, and the others are linked to it alone.
        bandwidth: The σ of "rbf". By default, the mean distance to the third nearest neighbour.
        metric, p: As in `emjax.pairwise`.
        sample_weight: Weights, (n,). Aᵢⱼ is multiplied by wᵢwⱼ, and weight 0 means absent.
        max_memory: The most bytes for the n x n matrix of "rbf".

    Examples:
        >>> from emjax import spectral
        >>> spectral.graph([0, 1, 5], affinity="nearest_neighbors", n_neighbors=1).dense().tolist()
        [[0.0, 1.0, 0.0], [1.0, 0.0, 0.5], [0.0, 0.5, 0.0]]
    """
    affinity = as_option(affinity, "affinity", _AFFINITIES)
    m = as_count(n_neighbors, "n_neighbors")
    if bandwidth is not None and affinity != "rbf":
        raise ValueError("bandwidth has no meaning here. Pass affinity='rbf', or leave it out.")
    if affinity == "precomputed" and is_sparse(x):
        rows = as_not_negative(as_rows(x, sample_weight, sparse=True), "affinity", "similarities")
        result, valid = launch(_given_sparse, Work(), rows, *_half_of(rows))
    elif affinity == "precomputed":
        rows = as_not_negative(as_rows(x, sample_weight), "affinity", "similarities")
        result, valid = launch_padded(_given, Work.on_all_pairs(is_square=True), rows)
    else:
        rows, distance = as_metric_rows(x, sample_weight, metric, p, partial=affinity != "rbf")
        if affinity == "rbf":
            check_memory((rows.n, rows.n), rows.dtype, max_memory, "use affinity='local_scaling'")
            width = None if bandwidth is None else as_positive(bandwidth, "bandwidth", rows.dtype)
            work = Work.on_all_pairs(distance.kind == "precomputed").replace(in_passes=True)
            result, valid = launch_padded(_gaussian, work, rows, distance, width, progress=progress)
        else:
            work, m = Work.on_pairs(rows, distance), max(1, min(m, rows.n - 1))
            options: dict[str, Any] = {"m": m, "affinity": affinity, "progress": progress}
            result, valid = launch_padded(_sparse, work, rows, distance, **options)
    raise_unless(valid, rows)
    return result


def _weighted(
    values: Array, neighbors: Array | None, weights: Array, valid: Array
) -> tuple[Graph, Array]:
    bare = Graph(values, neighbors, weights)
    index = jnp.arange(len(weights), dtype=jnp.int32)
    linked = (at_links(bare, index) != index[:, None]) & (weights > 0)[:, None]
    values = jnp.where(linked, values * weights[:, None] * at_links(bare, weights), 0)
    valid &= all_finite(values) & (weights.max() ** 2 > 0)
    return Graph(nan_unless(valid, values), neighbors, weights), valid


@jit
def _given(rows: Rows) -> tuple[Graph, Array]:
    values = rows.masked(rows.x)
    return _weighted(values / 2 + values.T / 2, None, rows.weights, check_values(rows, 1)[0])


def _half_of(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Lay a sparse matrix out as the `values` and `neighbors`, (n, m), of a `Graph`, on the host.

    Each link is stored once, at the end that has fewer, so that a hub does not widen every row.
    """
    if not is_concrete(rows.x):
        raise TypeError("A sparse affinity cannot be traced. Close over it, or pass a Graph.")
    sources, targets, values = stored_entries(rows.x)  # type: ignore[arg-type]
    n, ends = rows.n, np.sort([sources, targets], 0).astype(np.int64)
    pairs, places = np.unique(ends[0] * n + ends[1], return_inverse=True)
    (first, second), values = np.divmod(pairs, n), np.bincount(places, values / 2, len(pairs))
    degrees = np.bincount(np.append(first, second), minlength=n)
    # Where the degrees are near each other, the two ends take turns.
    lead = np.sign(np.frexp(degrees[first])[1] - np.frexp(degrees[second])[1])
    is_turned = np.where(lead == 0, (first + second) % 2 == 0, lead > 0)
    owners, others = np.where(is_turned, [second, first], [first, second])
    order, counts = np.argsort(owners, kind="stable"), np.bincount(owners, minlength=n)
    slots = owners[order], np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    width = rounded_up(int(counts.max()) or 1)
    neighbors = np.repeat(np.arange(n, dtype=np.int32)[:, None], width, 1)
    half = np.zeros(neighbors.shape, rows.dtype)
    half[slots], neighbors[slots] = values[order], others[order]
    return half, neighbors


@jit
def _given_sparse(rows: Rows, values: Array, neighbors: Array) -> tuple[Graph, Array]:
    values = jnp.where(lookup(rows.present, neighbors), values, 0)
    return _weighted(values, neighbors, rows.weights, check_values(rows, 1)[0])


def _distinct_neighbors(space: MetricSpace, m: int) -> tuple[Array, MetricSpace, Array, Array]:
    """Find m neighbours for each row, counting the copies of a row as one.

    Returns the index of each row's first copy; a space in which that copy has the weight of all of
    them; and the reduced distances and indices of the neighbours in that space.
    """
    index = jnp.arange(space.n, dtype=jnp.int32)

    def search(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        weights = sum_by_label(space.weights, carry[0], space.n)
        reduced, neighbors = neighbors_of(dataclasses.replace(space, weights=weights), m)
        equal = (reduced == 0) & (weights > 0)[:, None]
        lowest = lowest_linked(
            Graph(equal.astype(weights.dtype), neighbors, weights), index, NOWHERE
        )
        _, firsts = find(jnp.minimum(index, lowest), carry[0])
        return firsts, weights, reduced, neighbors, (firsts != carry[0]).any()

    blank = (jnp.zeros((space.n, m), dtype) for dtype in (space.weights.dtype, jnp.int32))
    start = index, space.weights, *blank, jnp.bool_(True)
    firsts, weights, reduced, neighbors, _ = while_loop(lambda carry: carry[-1], search, start)
    return firsts, dataclasses.replace(space, weights=weights), reduced, neighbors


def _scales(space: MetricSpace, reduced: Array) -> tuple[Array, Array]:
    """Return each row's local scale, (n,), and the weighted mean of the positive scales.

    `reduced`, (n, m), holds the reduced distances to the neighbours. A row whose scale would be 0
    gets the mean.
    """
    distances = space.distance(jnp.where(jnp.isfinite(reduced), reduced, 0))
    scales = distances[:, :_SCALE_RANK].max(1)
    counted = jnp.where(scales > 0, space.weights, 0)
    usual = quotient((counted * scales).sum(), counted.sum(), 1)
    return jnp.where(scales > 0, scales, usual), usual


@functools.partial(jit, static_argnames=("m", "affinity"))
def _sparse(rows: Rows, metric: Metric, m: int, affinity: str) -> tuple[Graph, Array]:
    space, valid = space_of(lax.stop_gradient(rows), metric)
    firsts, distinct, reduced, neighbors = _distinct_neighbors(space, m)
    values = jnp.ones_like(reduced)
    if affinity == "local_scaling":
        (scales, usual), distances = _scales(distinct, reduced), space.distance(reduced)
        # A wholly local scale would let stray rows bridge two clusters; too small a one would cut
        # off the thin tail of a cluster.
        scales = jnp.maximum(jnp.sqrt(scales) * jnp.sqrt(usual), scales / 2)
        exponents = (distances / scales[:, None]) * (distances / lookup(scales, neighbors))
        values = jnp.maximum(jnp.exp(-exponents), _WEAKEST)
    is_first, copies = distinct.present[:, None], quotient(distinct.weights, space.weights)
    values = jnp.where(is_first, values / 2 * copies[:, None], jnp.eye(1, m, dtype=values.dtype))
    neighbors = jnp.where(is_first, neighbors, firsts[:, None])
    return _weighted(values * lookup(copies, neighbors), neighbors, space.weights, valid)


@tuned
def _gaussian(
    tuning: Tuning, rows: Rows, metric: Metric, width: Array | None
) -> tuple[Graph, Array]:
    space, valid = space_of(lax.stop_gradient(rows), metric)
    if width is None:
        width = _scales(*_distinct_neighbors(space, max(1, min(_SCALE_RANK, rows.n - 1)))[1:3])[1]
    values = space.scan_blocks(
        tuning, lambda reduced: jnp.exp(-((space.distance(reduced) / width) ** 2) / 2)
    )
    return _weighted(values, None, space.weights, valid & (width > 0))
