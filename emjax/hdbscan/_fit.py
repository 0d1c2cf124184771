"""Fitting HDBSCAN, and choosing other clusters from the same tree."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from emjax._base.control import jit
from emjax._base.records import is_concrete, nan_unless
from emjax._base.rows import Rows, lookup
from emjax._base.status import Status, set_status, succeeded
from emjax._engine.compile.launch import launch, launch_padded
from emjax._engine.compile.policy import Work
from emjax._inputs.arguments import as_amount, as_count, as_limit, as_option, as_positive, check_fit
from emjax._inputs.arrays import Data
from emjax._inputs.errors import check_min_samples, raise_invalid_model, raise_unless
from emjax._inputs.precomputed import stores_diagonal
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.hardware import extra_neighbors
from emjax._kernels.pairs.cores import Listing, less_rounding, neighborhoods
from emjax._kernels.pairs.merges import (
    Merges,
    dendrogram_of,
    joined_at_infinity,
    numbered_without_padding,
)
from emjax._kernels.pairs.metric import Distance, Metric
from emjax._kernels.pairs.space import as_metric_rows, kept_rows, space_of
from emjax._kernels.pairs.spanning import approximate_tree, gains_from_approximation, spanning_tree
from emjax._kernels.pairs.union_find import number_in_order
from emjax.hdbscan._condensed import CondensedTree, condense, last_exits, nearest_flagged, upward
from emjax.hdbscan._doubts import warn_if_misled
from emjax.hdbscan._model import HDBSCAN, HDBSCANFit
from emjax.hdbscan._selection import ByCount, ByStability


def fit(
    x: Data,
    min_cluster_size: ArrayLike = 5,
    min_samples: int | None = None,
    *,
    cluster_selection_method: str = "eom",
    cluster_selection_epsilon: ArrayLike = 0.0,
    allow_single_cluster: bool = False,
    max_cluster_size: ArrayLike | None = None,
    alpha: ArrayLike = 1.0,
    metric: Distance = "euclidean",
    p: ArrayLike | None = None,
    approximate: bool = False,
    sample_weight: Data | None = None,
    progress: bool = False,
) -> HDBSCANFit:
    """Find clusters of any shape and density, and noise, with no k and no radius.

    Row i has the core distance cᵢ, the least radius about it that holds `min_samples`. The tree is
    the exact single linkage under max(cᵢ, cⱼ, distance(xᵢ, xⱼ) / alpha). The partition is
    scikit-learn's but for ties, in which a row goes with the nearer side here. Memory is
    O(n·(d + min_samples)).

    Args:
        x: Rows, (n, d); the result of `pairwise.nearest_neighbors`; or distances, (n, n), in which
            infinity, or no entry in a sparse matrix, means that two rows are not linked.
        min_cluster_size: The least weight of a cluster, at least 2.
        min_samples: It is static, and by default `min_cluster_size`. It counts the row itself,
            unless a sparse matrix has no diagonal, as in scikit-learn.
        cluster_selection_method: "eom" takes the clusters with the greatest sum of stabilities,
            Σᵢ wᵢ (1 / exitᵢ - 1 / birth). "leaf" takes those that never split.
        cluster_selection_epsilon: Splits below this distance are ignored.
        allow_single_cluster: Whether the cluster of all rows may be chosen.
        max_cluster_size: "eom" chooses no cluster that weighs more.
        alpha: Above 1, it makes links between rows cheaper.
        metric, p: As in `emjax.pairwise`.
        approximate: Whether to build the tree from approximate neighbours, and from a sample that
            joins their components. With many rows and features that is much faster.
        sample_weight: Weights, (n,). Weight 0 means the row is absent, and 3 means three copies.
        progress: Whether to show a bar. It appears only on CPU, and outside a trace.

    Examples:
        >>> from emjax import hdbscan
        >>> hdbscan.fit([0, 1, 2, 10, 11, 12, 50], min_cluster_size=3).labels.tolist()
        [0, 0, 0, 1, 1, 1, -1]
    """
    rows, distance = as_metric_rows(x, sample_weight, metric, p, partial=True)
    least, alpha = _as_least(min_cluster_size, rows.dtype), as_positive(alpha, "alpha", rows.dtype)
    options = cluster_selection_epsilon, allow_single_cluster, max_cluster_size
    rule = _as_rule(cluster_selection_method, *options, rows.dtype)
    name = "min_samples" if min_samples is not None else "min_samples, by default min_cluster_size,"
    count = as_count(min_cluster_size if min_samples is None else min_samples, name)
    count += not stores_diagonal(rows)
    check_min_samples(count, rows)
    listing = Listing.of(count, rows.weight, rows.n, extra_neighbors(rows.d))
    listing = listing._replace(approximate=bool(approximate))
    work, arguments = Work.on_pairs(rows, distance), (rows, distance, alpha, least, rule)
    result, valid = launch_padded(_fit, work, *arguments, progress=progress, listing=listing)
    raise_unless(valid, rows)
    warn_if_misled(result)
    return result


def reselect(
    fit: HDBSCANFit,
    min_cluster_size: ArrayLike | None = None,
    *,
    cluster_selection_method: str = "eom",
    cluster_selection_epsilon: ArrayLike = 0.0,
    allow_single_cluster: bool = False,
    max_cluster_size: ArrayLike | None = None,
) -> HDBSCANFit:
    """What `fit` gives with these arguments and the same `min_samples`, without a new tree.

    `min_cluster_size` is by default that of the fit; the others have their own defaults.

    Examples:
        >>> from emjax import hdbscan
        >>> fit = hdbscan.fit([0, 1, 5, 6, 30, 31, 35, 36], min_cluster_size=2)
        >>> fit.labels.tolist(), hdbscan.reselect(fit, 3).labels.tolist()
        ([0, 0, 1, 1, 2, 2, 3, 3], [0, 0, 0, 0, 1, 1, 1, 1])
    """
    least = _least_for(fit, min_cluster_size)
    options = cluster_selection_epsilon, allow_single_cluster, max_cluster_size
    rule = _as_rule(cluster_selection_method, *options, least.dtype)
    return launch(_selected, Work.on_tree(len(fit.labels)), fit, least, rule)


def cut(fit: HDBSCANFit, k: ArrayLike, *, min_cluster_size: ArrayLike | None = None) -> HDBSCANFit:
    """Exactly k clusters, and noise, from the tree of a fit.

    It keeps the k - 1 splits whose weaker side lasts longest, by Σᵢ wᵢ log(split / exitᵢ) over its
    rows, so the clusters may lie at different densities. k may be traced.

    Examples:
        >>> from emjax import hdbscan
        >>> fit = hdbscan.fit([0, 1, 5, 6, 30, 31, 39, 40], min_cluster_size=2)
        >>> hdbscan.cut(fit, 3).labels.tolist()
        [0, 0, 0, 0, 1, 1, 2, 2]
    """
    least = _least_for(fit, min_cluster_size)
    rule = ByCount(as_limit(as_count(k, "k") if is_concrete(k) else k, "k"))
    result = launch(_selected, Work.on_tree(len(fit.labels)), fit, least, rule)
    if is_concrete(result) and not succeeded(np.asarray(result.status)):
        most = int(condensed_tree(fit, least).count) // 2 + 1
        raise ValueError(
            f"k={k} is more than the {most} clusters that the tree has with min_cluster_size="
            f"{float(least):g}. Lower k or min_cluster_size, or fit with a lower min_samples."
        )
    return result


def condensed_tree(fit: HDBSCANFit, min_cluster_size: ArrayLike | None = None) -> CondensedTree:
    """The tree of clusters that a fit chose from, or that of another `min_cluster_size`.

    Examples:
        >>> from emjax import hdbscan
        >>> tree = hdbscan.condensed_tree(hdbscan.fit([0, 1, 2, 10, 11, 12, 50], 3))
        >>> tree.sizes[: tree.count].tolist(), tree.births[: tree.count].tolist()
        ([7.0, 3.0, 3.0], [inf, 8.0, 8.0])
    """
    least = _least_for(fit, min_cluster_size)
    return launch(_condensed, Work.on_tree(len(fit.labels)), fit, least)


def _as_least(min_cluster_size: ArrayLike, dtype: DTypeLike) -> Array:
    least = as_amount(min_cluster_size, "min_cluster_size", dtype)
    if is_concrete(least) and least < 2:
        raise ValueError(f"min_cluster_size must be at least 2, but got {min_cluster_size}.")
    return least


def _least_for(fit: HDBSCANFit, min_cluster_size: ArrayLike | None) -> Array:
    check_fit(fit, HDBSCANFit)
    if is_concrete(fit) and not succeeded(np.asarray(fit.status)):
        raise_invalid_model("fit")
    fitted = fit.min_cluster_size
    return fitted if min_cluster_size is None else _as_least(min_cluster_size, fitted.dtype)


def _as_rule(
    method: str, epsilon: ArrayLike, allows_root: bool, max_size: ArrayLike | None, dtype: DTypeLike
) -> ByStability:
    unlimited = np.full((), np.inf, dtype)
    return ByStability(
        as_amount(epsilon, "cluster_selection_epsilon", dtype),
        unlimited if max_size is None else as_positive(max_size, "max_cluster_size", dtype),
        np.bool_(allows_root),
        as_option(method, "cluster_selection_method", ("eom", "leaf")) == "leaf",
    )


@functools.partial(jit, static_argnames="listing")
def _fit(
    rows: Rows, metric: Metric, alpha: Array, least: Array, rule: ByStability, listing: Listing
) -> tuple[HDBSCANFit, Array]:
    rows, metric, alpha = lax.stop_gradient((rows, metric, alpha))
    space, valid = space_of(rows, metric)
    near = neighborhoods(space, listing)
    cores = jnp.where(space.present, space.distance(near.cores), 0)
    # Dividing the distances is the same as multiplying the core distances, and then dividing all.
    raised = jnp.where(alpha == 1, near.cores, metric.threshold(alpha * cores, space.scale))
    is_rough = listing.approximate and gains_from_approximation(space)
    build = approximate_tree if is_rough else spanning_tree
    pairs, heights = build(space, near._replace(cores=raised))
    edges, is_given = Merges(pairs, space.distance(heights) / alpha), space.matrix is not None
    edges = joined_at_infinity(edges, space.weights) if is_given else edges
    merges, is_whole = dendrogram_of(edges, space.weights)
    # Given distances may be infinite. Others are so only by overflow, or for want of weight.
    valid &= space.weights.sum() >= less_rounding(listing.min_samples, cores)
    valid &= is_given or (is_whole & jnp.isfinite(cores).all())
    valid &= jnp.isfinite(merges.masses[-1]) & (alpha > 0)
    status = set_status(jnp.int32(Status.CONVERGED.value), ~valid, Status.INVALID_INPUT)
    noise, zeros = jnp.full(rows.n, -1, jnp.int32), jnp.zeros_like(cores)
    kept = kept_rows(rows, metric), space.weights
    model = HDBSCAN(*kept, noise, cores, zeros, zeros, alpha, metric, listing.min_samples)
    all_noise = HDBSCANFit(model, noise, zeros, zeros, jnp.int32(0), merges, least, status)
    fit = _selected(all_noise, least, rule)
    return dataclasses.replace(
        fit, dendrogram=numbered_without_padding(fit.dendrogram, rows)
    ), valid


@jit
def _condensed(fit: HDBSCANFit, least: Array) -> CondensedTree:
    # Any children will do for a failed fit, if they make no ring.
    children = jnp.maximum(fit.dendrogram.children, 0)
    merges = dataclasses.replace(fit.dendrogram, children=children)
    return condense(merges, fit.model.weights, fit.model.core_distances, least)


@jit
def _selected(fit: HDBSCANFit, least: Array, rule: ByStability | ByCount) -> HDBSCANFit:
    tree, weights = _condensed(fit, least), fit.model.weights
    chosen, root_limit, is_possible = rule.choose(tree, weights)
    owners, exits = lookup(nearest_flagged(tree, chosen), tree.row_clusters), tree.row_exits
    births = jnp.where(owners == 0, root_limit, lookup(tree.births, owners))
    belongs = lookup(chosen, owners) & ((owners > 0) | (exits <= root_limit)) & (weights > 0)
    belongs &= exits < jnp.inf
    labels = number_in_order(owners, belongs, len(chosen))

    # Copies last down to a distance of 0, beside which every other row would count for nothing.
    deaths = last_exits(tree, 0)
    peaks = upward(tree, deaths, lambda _, death, a, b: jnp.minimum(death, jnp.minimum(a, b)))
    # In a cluster that is mostly copies, though, every other row is an outlier.
    copies = sum_by_label(jnp.where(exits == 0, weights, 0), tree.row_clusters, len(peaks))
    is_mostly_copies = 2 * copies > tree.sizes
    deaths, peaks = (
        lookup(deaths, owners),
        lookup(jnp.where(is_mostly_copies, 0, peaks), tree.row_clusters),
    )
    result = dataclasses.replace(
        fit,
        model=dataclasses.replace(fit.model, labels=labels, births=births, deaths=deaths),
        labels=labels,
        probabilities=jnp.where(belongs, jnp.where(exits > deaths, deaths / exits, 1), 0),
        outlier_scores=jnp.where((exits > peaks) & (weights > 0), 1 - peaks / exits, 0),
        n_clusters=labels.max() + 1,
        min_cluster_size=least,
    )
    status = set_status(fit.status, ~(is_possible & (least >= 2)), Status.INVALID_INPUT)
    return dataclasses.replace(nan_unless(succeeded(status), result), status=status)
