"""What the centres and spreads of the clusters tell."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.control import jit
from emjax._base.linalg import safe_sqrt, squared_norms
from emjax._base.printing import aligned
from emjax._base.records import all_finite, is_concrete, nan_unless, quotient, record
from emjax._base.rows import Rows, lookup
from emjax._base.scaling import safe_scale, with_safe_weights
from emjax._inputs.arrays import Data, as_rows
from emjax._inputs.errors import raise_unless
from emjax._inputs.labels import Groups, as_groups
from emjax._kernels.blocks import map_blocks
from emjax._kernels.centers.sums import assigned_distances, group_sizes, group_totals
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.pairs.metric import Metric
from emjax._kernels.validity import check_values
from emjax.metrics._checks import as_clusters, can_be_scored, padded_with

_SHOWN = 4  # how many columns a printed `Summary` shows


@record
class Summary:
    """The k clusters of a clustering, in the order of their labels. It prints as a table.

    Attributes:
        labels: (k,).
        counts: The total weight of each cluster, (k,).
        shares: The counts over their sum.
        centers: The means, (k, d).
        minima: The least value of each column, (k, d).
        maxima: The greatest.
    """

    labels: Array
    counts: Array
    shares: Array
    centers: Array
    minima: Array
    maxima: Array

    def __str__(self) -> str:
        if not is_concrete(self) or np.ndim(self.counts) != 1:
            return repr(self)
        d = self.centers.shape[1]
        headings = [f"x{a}: mean (range)" for a in range(min(d, _SHOWN))]
        lines = [["label", "size", "share", *headings]]
        for label, size, share, *columns in zip(*map(np.asarray, vars(self).values()), strict=True):
            ranges = [f"{c:.4g} ({lo:.4g} to {hi:.4g})" for c, lo, hi in zip(*columns, strict=True)]
            lines.append([str(label), f"{size:g}", f"{share:.1%}", *ranges[:_SHOWN]])
        return aligned(lines) + f"\nand {d - _SHOWN} more columns" * (d > _SHOWN)


def summarize(
    x: Data, labels: Data, *, sample_weight: Data | None = None, k: int | None = None
) -> Summary:
    """The size, share, mean and range of each cluster of the rows x, (n, d), with `labels`, (n,).

    Traced labels need k, a bound on the number of clusters; the spare entries are then 0.

    Examples:
        >>> from emjax import metrics
        >>> print(metrics.summarize([0, 2, 4, 9], [7, 7, 7, -1]))
        label  size  share  x0: mean (range)
           -1     1  25.0%        9 (9 to 9)
            7     3  75.0%        2 (0 to 4)
    """
    rows = as_rows(x, sample_weight)
    if k is None and not is_concrete(labels):
        raise TypeError("Under a trace the clusters cannot be counted. Pass k.")
    groups, names = as_groups(labels, "labels", rows.n, rows.weight, k, rows.index)
    fields, valid = _summarize(rows, dataclasses.replace(groups, slots=max(1, len(names))))
    raise_unless(valid, rows)
    return Summary(names, *fields)


def calinski_harabasz(
    x: Data, labels: Data, *, sample_weight: Data | None = None, k: int | None = None
) -> Array:
    """(Between-cluster squares / (k - 1)) / (within-cluster squares / (n - k)); higher is better.

    x is (n, d), and the arguments are those of `silhouette`. As in scikit-learn, clusters without
    any spread score 1.

    Examples:
        >>> from emjax import metrics
        >>> float(metrics.calinski_harabasz([0, 2, 8, 10], [0, 0, 1, 1]))
        32.0
    """
    rows = as_rows(x, sample_weight)
    groups = as_clusters(labels, rows, k)
    if rows.weight is not None and is_concrete((groups, rows.weight)):
        count, weights = np.max(groups.codes) + 1, np.asarray(rows.weight)
        if weights.min() >= 0 and 0 < weights.sum() <= count:
            raise ValueError(
                f"sample_weight counts copies, so must add up to over {count}. Scale it."
            )
    rows, (groups,) = padded_with(rows, groups, width=8 * rows.d)
    score, valid = _calinski_harabasz(rows, groups)
    raise_unless(valid, rows)
    return score


def davies_bouldin(
    x: Data, labels: Data, *, sample_weight: Data | None = None, k: int | None = None
) -> Array:
    """The mean over clusters i of maxⱼ (sᵢ + sⱼ) / ‖cᵢ - cⱼ‖; lower is better.

    s is the mean distance of a cluster's rows from their mean c. x is (n, d), and the arguments are
    those of `silhouette`. As in scikit-learn, a pair with the same mean is left out.

    Examples:
        >>> from emjax import metrics
        >>> float(metrics.davies_bouldin([0, 2, 8, 10], [0, 0, 1, 1]))
        0.25
    """
    rows = as_rows(x, sample_weight)
    rows, (groups,) = padded_with(rows, as_clusters(labels, rows, k), width=8 * rows.d)
    score, valid = _davies_bouldin(rows, groups)
    raise_unless(valid, rows)
    return score


class _Spread(NamedTuple):
    """The clusters' means, and the spread of the rows about them, in safe units.

    Attributes:
        rows: The rows, with a scale and weights that cannot overflow.
        sizes: The weight of each cluster, (slots,).
        centers: The mean of each cluster, (slots, d).
        squares: Each row's squared distance from its cluster's mean, (n,).
        valid: Whether the rows and the labels are valid.
    """

    rows: Rows
    sizes: Array
    centers: Array
    squares: Array
    valid: Array


def _spread(rows: Rows, groups: Groups) -> _Spread:
    valid, magnitude = check_values(rows, least_rows=1)
    rows = with_safe_weights(rows)[0].replace(scale=safe_scale(magnitude))
    members = jnp.where(rows.present, jnp.arange(rows.n, dtype=jnp.int32), -1)
    x, sizes = rows.masked(rows.scaled(rows.x)), group_sizes(groups, rows.weights)
    anchors = lookup(x, jax.ops.segment_max(members, groups.codes, groups.slots))
    offsets = x - groups.per_row(anchors)
    shifts = quotient(group_totals(groups, offsets, rows.weight), sizes)
    squares = assigned_distances(Rows(offsets), shifts, groups.codes)
    return _Spread(rows, sizes, anchors + shifts, squares, valid & groups.valid)


@jit
def _summarize(rows: Rows, groups: Groups) -> tuple[tuple[Array, ...], Array]:
    spread, codes = _spread(rows, groups), jnp.where(rows.present, groups.codes, -1)
    ends = [end(rows.x, codes, groups.slots) for end in (jax.ops.segment_min, jax.ops.segment_max)]
    centers = spread.rows.unscaled(spread.centers)
    places = [jnp.where(spread.sizes[:, None] > 0, values, 0) for values in (centers, *ends)]
    fields = group_sizes(groups, rows.weights), spread.sizes / spread.sizes.sum(), *places
    return nan_unless(spread.valid, fields), spread.valid


@jit
def _calinski_harabasz(rows: Rows, groups: Groups) -> tuple[Array, Array]:
    scaled, sizes, centers, squares, valid = _spread(rows, groups)
    offsets = centers - centers[None, jnp.argmax(sizes)]
    offsets -= ((sizes / sizes.sum())[:, None] * offsets).sum(0, keepdims=True)
    between, within = (sizes * squared_norms(offsets)).sum(), scaled.total(squares)
    k = jnp.sign(sizes).sum()
    score = quotient(between, within) * (rows.weights.sum() - k) / (k - 1)
    score = jnp.where(within > 0, score, 1)
    valid &= can_be_scored(rows, groups, sizes) & (rows.weights.sum() > k) & all_finite(score)
    return nan_unless(valid, score), valid


@tuned
def _davies_bouldin(tuning: Tuning, rows: Rows, groups: Groups) -> tuple[Array, Array]:
    scaled, sizes, centers, squares, valid = _spread(rows, groups)
    radii = quotient(group_totals(groups, safe_sqrt(squares)[:, None], scaled.weight)[:, 0], sizes)

    def worst(part: Rows, part_radii: Array) -> Array:
        separations = jnp.where(sizes[None] > 0, Metric(None, "euclidean")(part.x, centers), 0)
        return quotient(part_radii[:, None] + radii[None], separations).max(1)

    ratios = map_blocks(worst, Rows(centers), radii, block=tuning.pair_block(groups.slots))
    score = jnp.where(sizes > 0, ratios, 0).sum() / jnp.sign(sizes).sum()
    valid &= can_be_scored(rows, groups, sizes)
    return nan_unless(valid, score), valid
