"""Density-based clustering validation (Moulavi et al., 2014)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.control import jit, while_loop
from emjax._base.records import is_concrete, nan_unless, quotient
from emjax._base.rows import Rows, lookup
from emjax._engine.compile.launch import launch
from emjax._engine.compile.policy import Work
from emjax._inputs.arguments import as_count
from emjax._inputs.arrays import Data
from emjax._inputs.errors import raise_unless
from emjax._inputs.labels import Groups, as_groups
from emjax._kernels.centers.sums import group_sizes
from emjax._kernels.checkpoint import checkpoint
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.pairs.metric import Distance, Metric
from emjax._kernels.pairs.space import MetricSpace, as_metric_rows, space_of
from emjax._kernels.pairs.stored import least_by_group
from emjax.metrics._checks import is_noise


def dbcv(
    x: Data,
    labels: Data,
    *,
    metric: Distance = "euclidean",
    p: ArrayLike | None = None,
    n_features: int | None = None,
    sample_weight: Data | None = None,
    k: int | None = None,
) -> Array:
    """Σ_c (|c| / n) (sep_c - gap_c) / max(sep_c, gap_c), from -1 to 1, for clusters of any shape.

    Distances are the mutual reachability max(coreᵢ, coreⱼ, dᵢⱼ), where a row's core distance is
    (the mean of dᵢⱼ^-d over its cluster)^(-1/d). gap is the longest edge between inner rows of the
    cluster's minimum spanning tree, and sep the least distance from those to another cluster's.
    Noise, which is any negative label, and clusters of one row score 0. Ties in the tree fall as in
    the hdbscan package. It takes O(n²) time, and no n x n array. There is no derivative.

    Args:
        x: Rows, (n, d), or distances, (n, n).
        labels: The cluster of each row, (n,).
        metric, p: As in `emjax.pairwise`.
        n_features: The exponent d. Precomputed distances need it.
        sample_weight: Weights, (n,), for the means. A row of weight 0 is absent.
        k: A bound on the number of labels. It only makes traced labels faster.

    Examples:
        >>> from emjax import metrics
        >>> round(float(metrics.dbcv([0, 1, 2, 11, 12, 13, 50], [0, 0, 0, 1, 1, 1, -1])), 3)
        0.753
    """
    rows, distance = as_metric_rows(x, sample_weight, metric, p)
    if n_features is None and distance.kind == "precomputed":
        raise TypeError("A density needs the dimension of the rows. Pass n_features.")
    power = np.asarray(as_count(rows.d if n_features is None else n_features, "n_features"))
    groups, names = as_groups(labels, "labels", rows.n, rows.weight, k, rows.index)
    noise = is_noise(names)
    if is_concrete(noise) and (count := np.count_nonzero(~noise)) < 2:
        raise ValueError(f"labels has {count} clusters beside noise, but this score needs 2.")
    noise = (np if is_concrete(noise) else jnp).pad(noise, (0, groups.slots - len(names)))
    score, valid = launch(_dbcv, Work(), rows, distance, groups, noise, power.astype(rows.dtype))
    raise_unless(valid, rows)
    return score


@jit
def _dbcv(
    rows: Rows, metric: Metric, groups: Groups, noise: Array, power: Array
) -> tuple[Array, Array]:
    space, valid = space_of(lax.stop_gradient(rows), metric)
    slots, sizes = groups.slots, group_sizes(groups, space.weights)
    is_member = space.present & ~groups.per_row(noise)
    codes = jnp.where(is_member, groups.codes, slots)
    cores = _core_distances(space, codes, power)
    heights, sources = _spanning_trees(space, Groups(codes, slots), cores)
    is_edge = sources >= 0
    fed = jnp.zeros(space.n, jnp.int32).at[sources].add(is_edge.astype(jnp.int32))
    is_inner = fed + is_edge.astype(jnp.int32) > 1

    def longest(chosen: Array) -> Array:
        return -least_by_group(-heights, chosen, codes, slots)

    # If a tree has no inner edge, all its edges count; if it has no inner row, its first does.
    gaps = longest(is_edge & is_inner & lookup(is_inner, sources))
    gaps = jnp.where(gaps >= 0, gaps, longest(is_edge))
    has_inner = least_by_group(heights, is_inner, codes, slots) < jnp.inf
    is_inner = is_member & jnp.where(lookup(has_inner, codes), is_inner, ~is_edge)
    separations = least_by_group(_to_others(space, codes, cores, is_inner), is_inner, codes, slots)
    terms = quotient(separations - gaps, jnp.maximum(separations, gaps))
    score = (jnp.where(gaps >= 0, terms, 0) * (sizes / sizes.sum())).sum()
    valid &= groups.valid & (((sizes > 0) & ~noise).sum(dtype=jnp.int32) > 1) & jnp.isfinite(score)
    return nan_unless(valid, score), valid


@tuned
def _core_distances(tuning: Tuning, space: MetricSpace, codes: Array, power: Array) -> Array:
    """Return each row's core distance, (n,). Its copies count in the mean, but add nothing."""

    def visit(reduced: Array, own: Array, weight: Array) -> Array:
        distances = space.distance(reduced)
        weights = jnp.where(own[:, None] == codes[None], space.weights[None], 0)
        distances = jnp.where((weights > 0) & (distances > 0), distances, jnp.inf)
        # In units of the nearest, the powers stay in range for any number of features.
        nearest = distances.min(1)
        total = (weights * (nearest[:, None] / distances) ** power).sum(1)
        others = weights.sum(1) - jnp.minimum(weight, 1)
        return jnp.where(nearest < jnp.inf, nearest * (others / total) ** (1 / power), 0)

    return space.scan_blocks(tuning, visit, codes, space.weights)


def _spanning_trees(space: MetricSpace, groups: Groups, cores: Array) -> tuple[Array, Array]:
    """Run Prim's algorithm in all clusters at once, each from its first row.

    Returns the height of the edge that reached each row, and its other end, or -1; each (n,).
    """
    rows, codes, slots = jnp.arange(space.n, dtype=jnp.int32), groups.codes, groups.slots

    def grow(carry: Any) -> Any:
        heights, sources, is_open, step = carry
        lowest = groups.per_row(least_by_group(heights, is_open, codes, slots))
        is_lowest = is_open & (heights == lowest)
        newest = jnp.minimum(
            groups.per_row(least_by_group(rows, is_lowest, codes, slots)), rows[-1]
        )
        is_open &= rows != newest
        offers = jnp.maximum(space.paired(newest), jnp.maximum(cores, lookup(cores, newest)))
        gains = is_open & ((offers < heights) | ((offers == heights) & (newest < sources)))
        found = jnp.where(gains, offers, heights), jnp.where(gains, newest, sources)
        return *found, is_open, checkpoint(step + 1, rows=space.n)

    start = jnp.full_like(cores, jnp.inf), jnp.full_like(rows, -1), codes < slots, jnp.int32(0)
    heights, sources, *_ = while_loop(lambda carry: carry[2].any(), grow, start)
    return jnp.where(sources < 0, 0, heights), sources


@tuned
def _to_others(
    tuning: Tuning, space: MetricSpace, codes: Array, cores: Array, is_inner: Array
) -> Array:
    """Return each row's least mutual reachability to an inner row of another cluster, (n,)."""

    def visit(reduced: Array, own: Array) -> Array:
        reach = jnp.maximum(space.distance(reduced), cores[None])
        return jnp.where(is_inner[None] & (own[:, None] != codes[None]), reach, jnp.inf).min(1)

    return jnp.maximum(space.scan_blocks(tuning, visit, codes), cores)
