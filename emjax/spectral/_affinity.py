"""From rows to a graph of their similarities."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.control import jit
from emjax._base.records import is_concrete, quotient
from emjax._base.rows import Rows, lookup
from emjax._engine.compile.launch import launch, launch_padded
from emjax._engine.compile.policy import Work
from emjax._inputs.arguments import MAX_MEMORY, as_count, as_option, as_positive, check_memory
from emjax._inputs.arrays import Data
from emjax._inputs.errors import raise_unless
from emjax._inputs.padding import rounded_up
from emjax._inputs.sparse import is_sparse, stored_entries
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.pairs.adjacency import as_similarities
from emjax._kernels.pairs.graph import Graph
from emjax._kernels.pairs.metric import Distance, Metric
from emjax._kernels.pairs.space import as_metric_rows, space_of
from emjax._kernels.validity import check_values
from emjax.spectral._linking import (
    OF_NEIGHBORS,
    SCALE_RANK,
    WEAKEST,
    Linking,
    local_scales,
    weighted,
)

_AFFINITIES = (*OF_NEIGHBORS, "rbf", "precomputed")


def graph(
    x: Data,
    *,
    affinity: str = "local_scaling",
    n_neighbors: int = 10,
    bandwidth: ArrayLike | None = None,
    metric: Distance = "euclidean",
    p: ArrayLike | None = None,
    approximate: bool = False,
    sample_weight: Data | None = None,
    max_memory: int = MAX_MEMORY,
    progress: bool = False,
) -> Graph:
    """The similarities Aᵢⱼ between rows. No default depends on the data's units.

    Args:
        x: Rows, (n, d); the result of `pairwise.nearest_neighbors`; or a precomputed matrix,
            (n, n), which may be sparse.
        affinity: One of these. In the first three, a link that only one row makes counts half.

            - "local_scaling": exp(-dᵢⱼ² / σᵢσⱼ) for each row's nearest neighbours, where σ² is the
              distance to the third nearest, times its mean over all rows (after Zelnik-Manor and
              Perona, 2004). σ is at least half of that distance.
            - "exponential": exp(-(dᵢⱼ - ρᵢ) / σᵢ) for each row's nearest neighbours, where ρ is the
              distance to the nearest, and σ makes the m of them add up to log₂(m + 1), as in UMAP.
              It suits embeddings, whose distances differ little. Copies add no weight to it.
            - "nearest_neighbors": 1 for each row's nearest neighbours.
            - "rbf": exp(-dᵢⱼ² / 2σ²) for all pairs.
            - "precomputed": x, which must not be negative, averaged with its transpose.
        n_neighbors: How many other rows; scikit-learn's count includes the row itself. Equal rows
            count once: the first has the links of all, and the others are linked to it alone.
        bandwidth: The σ of "rbf". By default, the mean distance to the third nearest neighbour.
        metric, p, approximate: As in `pairwise.nearest_neighbors`.
        sample_weight: Weights, (n,). Aᵢⱼ is multiplied by wᵢwⱼ, and weight 0 means absent.
        max_memory: The most bytes for the n x n matrix of "rbf".
        progress: Whether to show a bar. It appears only on CPU, and outside a trace.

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
        rows = as_similarities(x, sample_weight)
        result, valid = launch(_given_sparse, Work(), rows, *_half_of(rows))
    elif affinity == "precomputed":
        rows = as_similarities(x, sample_weight)
        result, valid = launch_padded(_given, Work.on_all_pairs(is_square=True), rows)
    else:
        rows, distance = as_metric_rows(x, sample_weight, metric, p, partial=affinity != "rbf")
        if affinity == "rbf":
            check_memory((rows.n, rows.n), rows.dtype, max_memory, "use affinity='local_scaling'")
            width = None if bandwidth is None else as_positive(bandwidth, "bandwidth", rows.dtype)
            work = Work.on_all_pairs(distance.kind == "precomputed").replace(in_passes=True)
            result, valid = launch_padded(_gaussian, work, rows, distance, width, progress=progress)
        else:
            work, linking = (
                Work.on_pairs(rows, distance),
                Linking.of(rows, m, affinity, approximate),
            )
            result, valid = launch_padded(
                _sparse, work, rows, distance, progress=progress, linking=linking
            )
    raise_unless(valid, rows)
    return result


@jit
def _given(rows: Rows) -> tuple[Graph, Array]:
    values = rows.masked(rows.x)
    return weighted(values / 2 + values.T / 2, None, rows.weights, check_values(rows, 1)[0])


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
    return weighted(values, neighbors, rows.weights, check_values(rows, 1)[0])


@functools.partial(jit, static_argnames="linking")
def _sparse(rows: Rows, metric: Metric, linking: Linking) -> tuple[Graph, Array]:
    space, valid = space_of(lax.stop_gradient(rows), metric)
    near = linking.search(space)
    is_first, copies = near.space.present[:, None], quotient(near.space.weights, space.weights)
    to_first = jnp.eye(1, linking.m, dtype=copies.dtype)
    if linking.affinity == "exponential":
        copies, to_first = jnp.ones_like(copies), WEAKEST * to_first
    values = jnp.where(is_first, linking.strengths(near) / 2 * copies[:, None], to_first)
    neighbors = jnp.where(is_first, near.neighbors, near.firsts[:, None])
    return weighted(values * lookup(copies, neighbors), neighbors, space.weights, valid)


@tuned
def _gaussian(
    tuning: Tuning, rows: Rows, metric: Metric, width: Array | None
) -> tuple[Graph, Array]:
    space, valid = space_of(lax.stop_gradient(rows), metric)
    if width is None:
        width = local_scales(Linking.of(rows, SCALE_RANK, "local_scaling", False).search(space))[1]
    values = space.scan_blocks(
        tuning, lambda reduced: jnp.exp(-((space.distance(reduced) / width) ** 2) / 2)
    )
    return weighted(values, None, space.weights, valid & (width > 0))
