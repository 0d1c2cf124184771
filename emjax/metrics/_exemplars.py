"""The most typical rows of each cluster."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.control import jit
from emjax._base.records import is_concrete, nan_unless, quotient
from emjax._base.rows import Rows, lookup
from emjax._inputs.arguments import as_count
from emjax._inputs.arrays import Data
from emjax._inputs.errors import raise_unless
from emjax._inputs.labels import Groups, as_groups
from emjax._kernels.centers.sums import assigned_distances, group_sizes, group_totals
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.pairs.metric import Distance, Metric
from emjax._kernels.pairs.space import MetricSpace, as_metric_rows, space_of
from emjax.metrics._checks import is_noise


def exemplars(
    x: Data,
    labels: Data,
    count: int = 1,
    *,
    metric: Distance = "euclidean",
    p: ArrayLike | None = None,
    sample_weight: Data | None = None,
    k: int | None = None,
) -> Array:
    """The numbers of the `count` most central rows of each cluster, best first: (k, count).

    They have the least Σⱼ wⱼ dᵢⱼ over the rows j of their cluster. A Euclidean or Mahalanobis
    distance is squared there, so with those and the cosine they are the rows nearest the mean, and
    the time is linear. The clusters are in the order of their labels, without noise, which is any
    negative label. A cluster with too few rows is filled up with -1.

    Args:
        x: Rows, (n, d), or distances, (n, n).
        labels: The cluster of each row, (n,).
        metric, p: As in `emjax.pairwise`.
        sample_weight: Weights, (n,). A row of weight 0 is absent.
        k: Traced labels need it, and must then be below it: row c of the result is for label c.

    Examples:
        >>> from emjax import metrics
        >>> metrics.exemplars([0, 2, 3, 50, 9], [0, 0, 0, -1, 1], 2).tolist()
        [[1, 2], [4, -1]]
    """
    rows, distance = as_metric_rows(x, sample_weight, metric, p)
    count = as_count(count, "count")
    if is_concrete((labels, rows.weight)):
        groups, names = as_groups(labels, "labels", rows.n, rows.weight, None, rows.index)
        wanted = np.flatnonzero(~is_noise(names)).astype(np.int32)
    elif k is None:
        raise TypeError("Under a trace the clusters cannot be counted. Pass k.")
    else:
        wanted = np.arange(as_count(k, "k"), dtype=np.int32)
        codes = jnp.asarray(labels).astype(jnp.int32).reshape(rows.n)
        groups = Groups(jnp.where(codes < 0, k, jnp.where(codes < k, codes, -1)), k + 1)
    found, valid = _exemplars(rows, distance, groups, wanted, count)
    raise_unless(valid, rows)
    return found


@functools.partial(jit, static_argnames="count")
def _exemplars(
    rows: Rows, metric: Metric, groups: Groups, wanted: Array, count: int
) -> tuple[Array, Array]:
    space, valid = space_of(lax.stop_gradient(rows), metric)
    space = dataclasses.replace(space, weights=quotient(space.weights, space.weights.max()))
    if metric.is_squared:
        points = space.points.T - space.points.T[:1]
        totals = group_totals(groups, points, space.weights)
        means = quotient(totals, group_sizes(groups, space.weights))
        costs = assigned_distances(Rows(points), means, groups.codes)
    else:
        costs = _summed_distances(space, groups.codes)
    codes = jnp.where(space.present, groups.codes, groups.slots)
    codes, _, order = lax.sort((codes, costs, jnp.arange(rows.n, dtype=jnp.int32)), num_keys=2)
    places = jnp.searchsorted(codes, wanted)[:, None] + jnp.arange(count, dtype=jnp.int32)[None]
    is_member = (places < rows.n) & (lookup(codes, places) == wanted[:, None])
    valid &= groups.valid
    return nan_unless(valid, jnp.where(is_member, lookup(order, places), -1)), valid


@tuned
def _summed_distances(tuning: Tuning, space: MetricSpace, codes: Array) -> Array:
    def visit(reduced: Array, own: Array) -> Array:
        is_mate = (own[:, None] == codes[None]) & space.present[None]
        return jnp.where(is_mate, reduced * space.weights[None], 0).sum(1)

    return space.scan_blocks(tuning, visit, codes)
