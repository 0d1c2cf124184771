"""The silhouette (Rousseeuw, 1987)."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from emjax._base.control import jit
from emjax._base.linalg import matmul
from emjax._base.records import all_finite, nan_unless, quotient
from emjax._base.rows import Rows, lookup, put
from emjax._engine.compile.launch import launch
from emjax._engine.compile.policy import Work
from emjax._inputs.arrays import Data
from emjax._inputs.errors import raise_unless
from emjax._inputs.labels import Groups
from emjax._inputs.padding import trimmed
from emjax._inputs.sparse import is_sparse
from emjax._kernels.blocks import map_blocks, sum_blocks
from emjax._kernels.by_label import add_by_label
from emjax._kernels.centers.sums import average, group_sizes
from emjax._kernels.hardware import Tuning, tuned, unrolls
from emjax._kernels.pairs.metric import Distance, Metric
from emjax._kernels.pairs.space import MetricSpace, as_metric_rows, space_of
from emjax.metrics import _sparse
from emjax.metrics._checks import as_clusters, can_be_scored, inside_and_nearest, padded_with

_MOST_ONE_HOT = 64
_TEAM = 8


def silhouette(
    x: Data,
    labels: Data,
    *,
    metric: Distance = "euclidean",
    p: ArrayLike | None = None,
    sample_weight: Data | None = None,
    k: int | None = None,
) -> Array:
    """The mean over the rows of (b - a) / max(a, b), from -1 to 1; higher is better.

    a is a row's mean distance to the others in its cluster, and b that to the nearest other
    cluster. A row alone in its cluster scores 0. It takes O(n²) time, and no n x n array.

    Args:
        x: Rows, (n, d), or distances, (n, n). Sparse rows take the Euclidean distance, its square
            or the cosine; with up to 256 clusters, the last two take linear time.
        labels: The cluster of each row, (n,).
        metric, p: As in `emjax.pairwise`.
        sample_weight: Weights, (n,). Weight 0 means the row is absent, and 3 means three copies.
        k: A bound on the number of clusters. It only makes traced labels faster.

    Examples:
        >>> from emjax import metrics
        >>> round(float(metrics.silhouette([0, 1, 9, 10], [0, 0, 1, 1])), 3)
        0.889
    """
    return _scores(x, labels, metric, p, sample_weight, k)[0]


def silhouette_samples(
    x: Data,
    labels: Data,
    *,
    metric: Distance = "euclidean",
    p: ArrayLike | None = None,
    sample_weight: Data | None = None,
    k: int | None = None,
) -> Array:
    """The term of each row in `silhouette`, (n,); 0 for a row that is absent.

    Examples:
        >>> from emjax import metrics
        >>> metrics.silhouette_samples([0, 1, 4, 4], [0, 0, 1, 1])[::2].tolist()
        [0.75, 1.0]
    """
    return _scores(x, labels, metric, p, sample_weight, k)[1]


def _scores(
    x: Data,
    labels: Data,
    metric: Distance,
    p: ArrayLike | None,
    sample_weight: Data | None,
    k: int | None,
) -> tuple[Array, Array]:
    read = _sparse.as_sparse_rows if is_sparse(x) else as_metric_rows
    rows, distance = read(x, sample_weight, metric, p)
    groups, n = as_clusters(labels, rows, k), rows.n
    if distance.has_boxes and not rows.is_sparse:
        rows, (groups,) = padded_with(rows, groups, width=n // 16)
    ready = _sparse.compacted(rows) if rows.is_sparse else rows
    (mean, terms), valid = launch(silhouettes, Work(), ready, distance, groups)
    raise_unless(valid, rows)
    return mean, trimmed(terms, n)


@jit
def silhouettes(rows: Rows, metric: Metric, groups: Groups) -> tuple[tuple[Array, Array], Array]:
    """Return the mean silhouette and each row's term, (n,), and whether they are valid."""
    space: Any
    if rows.is_sparse:
        space, valid = _sparse.in_safe_units(rows)
        measure = functools.partial(_sparse.mean_distances, space, metric)
    else:
        space, valid = space_of(rows, metric)
        measure = functools.partial(_mean_distances, space)
    sizes = group_sizes(groups, space.weights)
    cluster_weight = groups.per_row(sizes)
    inside, outside = measure(groups, sizes, quotient(space.weights, cluster_weight))
    terms = _terms(inside, outside, cluster_weight, space.weights)
    valid &= can_be_scored(rows, groups, sizes) & all_finite(rows.masked(inside + outside))
    return nan_unless(valid, (average(Rows(terms[:, None], rows.weight), terms), terms)), valid


def silhouettes_from(means: Array, codes: Array, sizes: Array, weights: Array) -> Array:
    """Return each row's term, (n,), from its mean distance to each cluster's rows, (k, n)."""
    return _terms(*inside_and_nearest(means, codes, sizes), lookup(sizes, codes), weights)


def _terms(inside: Array, outside: Array, cluster_weight: Array, weights: Array) -> Array:
    """Return (b - a) / max(a, b), where the mean `inside` still counts the row itself."""
    others = cluster_weight - jnp.minimum(weights, 1)
    inside *= quotient(cluster_weight, others)
    terms = quotient(outside - inside, jnp.maximum(inside, outside))
    return jnp.where((weights > 0) & (others > 0), terms, 0)


@tuned
def _mean_distances(
    tuning: Tuning, space: MetricSpace, groups: Groups, sizes: Array, shares: Array
) -> tuple[Array, Array]:
    """Return each row's mean distance to its own cluster and to the nearest other, each (n,).

    `sizes` holds the weight of each cluster, and `shares` each row's part of its cluster's weight.
    """
    slots = jnp.arange(groups.slots, dtype=jnp.int32)[:, None]
    side, d = tuning.pair_side, len(space.points)
    size = _TEAM if unrolls(d) and 4 * _TEAM * groups.slots < space.n else 1
    teams_at_once = max(2 * side // size, groups.slots)
    members, codes = _teams(groups, size)
    teams = Rows(lookup(space.points.T, members).reshape(len(members), -1))
    shares = jnp.where(members < space.n, lookup(shares, members), 0)

    def from_block(block: Rows, labels: Array) -> tuple[Array, Array]:
        def to_block(part: Rows, shares: Array, codes: Array) -> Array:
            # Adding up a team while its distances are in registers saves most of the memory.
            points, shares = jnp.split(part.x.T, size), part.masked(shares)
            terms = [
                shares[:, i, None] * space.distance(space.reduced(points[i], block.x.T))
                for i in range(size)
            ]
            totals = sum(terms[1:], terms[0])
            if groups.slots > _MOST_ONE_HOT:
                return add_by_label(tuning, totals, codes, groups.slots)
            return matmul((codes[None] == slots).astype(totals.dtype), totals)

        means = sum_blocks(to_block, teams, shares, codes, block=teams_at_once)
        return inside_and_nearest(means, labels, sizes)

    block = min(side // 2, tuning.pair_block(groups.slots))
    return map_blocks(from_block, Rows(space.points.T), groups.codes, block=block)


def _teams(groups: Groups, size: int) -> tuple[Array, Array]:
    """Split each cluster into teams of `size` rows, whose distances are added up together.

    Returns the rows of each team, (m, size), with n in vacant places, and its cluster, (m,).
    """
    n, rows = len(groups.codes), jnp.arange(len(groups.codes), dtype=jnp.int32)
    if size == 1:
        return rows[:, None], groups.codes
    codes, order = jax.lax.sort((groups.codes, rows))
    vacant = -jax.ops.segment_sum(jnp.ones_like(rows), codes, groups.slots) % size
    places = rows + lookup(jnp.cumsum(vacant, dtype=jnp.int32) - vacant, codes)
    members = put(jnp.full((n // size + groups.slots + 1) * size, n, jnp.int32), places, order)
    members = members.reshape(-1, size)
    return members, lookup(groups.codes, members[:, 0])
