"""Ordering the rows, and reading clusters from that order."""

import dataclasses
import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from emjax._base.control import jit
from emjax._base.fits import HasStatus
from emjax._base.records import is_concrete, nan_unless, per_row, record
from emjax._base.rows import Rows, lookup, put
from emjax._base.status import Status, set_status, succeeded
from emjax._engine.compile.launch import launch, launch_padded
from emjax._engine.compile.policy import Work
from emjax._inputs.arguments import as_amount, as_count, as_option, as_positive, check_fit
from emjax._inputs.arrays import Data
from emjax._inputs.errors import check_min_samples, raise_invalid_model, raise_unless
from emjax._kernels.pairs.cores import Listing, neighborhoods
from emjax._kernels.pairs.metric import Distance, Metric
from emjax._kernels.pairs.space import as_metric_rows, space_of
from emjax._kernels.pairs.spanning import optics_walk
from emjax.optics._valleys import innermost, valleys


@record
class OPTICSFit(HasStatus):
    """The result of `optics.fit`. `reachability[ordering]` is the reachability plot.

    Attributes:
        labels: The cluster of each row, (n,), numbered along the order; -1 for noise or weight 0.
        n_clusters: How many clusters there are.
        ordering: The rows in the order of their visits, (n,). Those of weight 0 come last.
        reachability: The distance at which each row was reached, (n,); infinity for a fresh start.
        core_distances: The least radius about each row that holds `min_samples`, (n,).
        predecessors: The row that each was reached from, or -1, (n,).
        hierarchy: All nested clusters of the xi rule, each after those within it, as their first
            and last places in the order, (n, 2). The entries left over are -1.
        weights, min_samples, max_eps: As they were fitted.
        status: `CONVERGED`, or under a trace `INVALID_INPUT`.
    """

    labels: Array = per_row()
    n_clusters: Array
    ordering: Array = per_row()
    reachability: Array = per_row()
    core_distances: Array = per_row()
    predecessors: Array = per_row()
    hierarchy: Array = per_row()
    weights: Array = per_row()
    min_samples: Array
    max_eps: Array
    status: Array


class _Steepness(NamedTuple):
    xi: Array
    min_cluster_size: Array
    corrects: Array | np.bool_


def fit(
    x: Data,
    min_samples: int = 5,
    *,
    max_eps: ArrayLike = np.inf,
    cluster_method: str | None = None,
    xi: ArrayLike = 0.05,
    min_cluster_size: ArrayLike | None = None,
    predecessor_correction: bool = True,
    eps: ArrayLike | None = None,
    metric: Distance = "euclidean",
    p: ArrayLike | None = None,
    sample_weight: Data | None = None,
    progress: bool = False,
) -> OPTICSFit:
    """Visit next the row j with the least reachability, minᵢ max(cᵢ, distance(xᵢ, xⱼ)).

    The minimum is over the rows visited so far, and cᵢ is the core distance. A tie goes to the
    first row. The order and the labels are scikit-learn's, unless rounding decides between equal
    distances, as on a decimal grid. Memory is O(n·(d + min_samples)).

    Args:
        x: Rows, (n, d), or distances, (n, n), in which infinity, or no entry in a sparse matrix,
            means that two rows are not neighbours.
        min_samples: The weight that a core distance holds, the row's own included. It is static.
        max_eps: No row is reached over a greater distance.
        cluster_method: "xi", or "dbscan" for a cut at `eps`, by default at `max_eps`. Without it,
            "dbscan" if `eps` is given.
        xi, min_cluster_size, predecessor_correction, eps: As in `cut`.
        metric, p: As in `emjax.pairwise`.
        sample_weight: Weights, (n,), which count in core distances and in the sizes of clusters.
            Weight 0 means absent.
        progress: Whether to show a bar. It appears only on CPU, and outside a trace.

    Examples:
        >>> from emjax import optics
        >>> fit = optics.fit([0, 10, 1, 11, 2, 12], min_samples=2)
        >>> fit.labels.tolist(), fit.reachability[fit.ordering].tolist()
        ([0, 1, 0, 1, 0, 1], [inf, 1.0, 1.0, 8.0, 1.0, 1.0])
    """
    rows, distance = as_metric_rows(x, sample_weight, metric, p, partial=True)
    count, limit = (
        as_count(min_samples, "min_samples", 2),
        _as_radius(max_eps, "max_eps", rows.dtype),
    )
    check_min_samples(count, rows)
    if cluster_method is not None:
        if as_option(cluster_method, "cluster_method", ("xi", "dbscan")) == "dbscan":
            eps = max_eps if eps is None else eps
        elif eps is not None:
            raise ValueError("eps has no meaning with cluster_method='xi'. Leave one out.")
    least = count if min_cluster_size is None else min_cluster_size
    rule = _as_rule(xi, least, predecessor_correction, eps, limit)
    listing, work = Listing.of(count, rows.weight, rows.n), Work.on_pairs(rows, distance)
    arguments = rows, distance, limit, rule
    result, valid = launch_padded(_fit, work, *arguments, progress=progress, listing=listing)
    raise_unless(valid, rows)
    return result


def cut(
    fit: OPTICSFit,
    *,
    xi: ArrayLike = 0.05,
    min_cluster_size: ArrayLike | None = None,
    predecessor_correction: bool = True,
    eps: ArrayLike | None = None,
) -> OPTICSFit:
    """Other clusters from the same order: the innermost valleys of the plot, or a level cut.

    Args:
        fit: The result of `fit`.
        xi: A valley's sides are steep: from one row to the next, lower ≤ (1 - xi) · higher.
        min_cluster_size: Its least weight, or up to 1, its share of all. By default `min_samples`.
        predecessor_correction: Whether to drop rows at its end that were reached from outside it
            (Schubert and Gertz, 2018).
        eps: Cut at this distance instead. The core rows then have DBSCAN's clusters.

    Examples:
        >>> from emjax import optics
        >>> optics.cut(optics.fit([0, 1, 2, 5, 6, 20], 2), eps=3.5).labels.tolist()
        [0, 0, 0, 0, 0, -1]
    """
    check_fit(fit, OPTICSFit)
    if is_concrete(fit) and not succeeded(np.asarray(fit.status)):
        raise_invalid_model("fit")
    least = fit.min_samples if min_cluster_size is None else min_cluster_size
    rule = _as_rule(xi, least, predecessor_correction, eps, fit.max_eps)
    return launch(_labelled, Work.on_tree(len(fit.labels)), fit, rule)


def _as_radius(value: ArrayLike, name: str, dtype: DTypeLike) -> Array:
    if is_concrete(value) and np.ndim(value) == 0 and np.asarray(value) == np.inf:
        return np.full((), np.inf, dtype)  # type: ignore[return-value]
    return as_amount(value, name, dtype)


def _as_rule(
    xi: ArrayLike, least: ArrayLike, corrects: bool, eps: ArrayLike | None, limit: Array
) -> _Steepness | Array:
    if eps is not None:
        radius = _as_radius(eps, "eps", limit.dtype)
        if is_concrete((radius, limit)) and radius > np.asarray(limit):
            raise ValueError(f"eps={eps} is more than max_eps={limit}. Fit with a greater max_eps.")
        return radius
    steepness = as_amount(xi, "xi", limit.dtype)
    if is_concrete(steepness) and not 0 < steepness < 1:
        raise ValueError(f"xi must be between 0 and 1, but got {xi}.")
    size = as_positive(least, "min_cluster_size", limit.dtype)
    return _Steepness(steepness, size, np.bool_(corrects))


@functools.partial(jit, static_argnames="listing")
def _fit(
    rows: Rows, metric: Metric, max_eps: Array, rule: _Steepness | Array, listing: Listing
) -> tuple[OPTICSFit, Array]:
    space, valid = space_of(*lax.stop_gradient((rows, metric)))
    cores, limit = neighborhoods(space, listing).cores, metric.threshold(max_eps, space.scale)
    valid &= space.matrix is not None or (jnp.isfinite(cores) | ~space.present).all()
    valid &= max_eps >= 0
    cores = jnp.where(space.present & (cores <= limit), cores, jnp.inf)
    order, heights, sources = optics_walk(space, cores, limit)
    found = order, space.distance(heights), space.distance(cores), sources
    given = space.weights, jnp.asarray(listing.min_samples, rows.dtype), max_eps
    status = set_status(jnp.int32(Status.CONVERGED.value), ~valid, Status.INVALID_INPUT)
    noise = jnp.full((rows.n, 2), -1, jnp.int32)
    return _labelled(
        OPTICSFit(noise[:, 0], jnp.int32(0), *found, noise, *given, status), rule
    ), valid


@jit
def _labelled(fit: OPTICSFit, rule: _Steepness | Array) -> OPTICSFit:
    order, places = fit.ordering, jnp.arange(len(fit.labels), dtype=jnp.int32)
    plot, weights = lookup(fit.reachability, order), lookup(fit.weights, order)
    if isinstance(rule, _Steepness):
        sources = lookup(put(places, order, places), lookup(fit.predecessors, order))
        sources = jnp.where(rule.corrects, jnp.where(plot < jnp.inf, sources, -1), len(places))
        least = rule.min_cluster_size
        least = jnp.where(least <= 1, jnp.maximum(2, jnp.floor(least * weights.sum())), least)
        hierarchy = valleys(plot, weights, sources, 1 - rule.xi, fit.min_samples, least)
        labels, valid = (
            innermost(hierarchy),
            (rule.xi > 0) & (rule.xi < 1) & (rule.min_cluster_size > 0),
        )
    else:
        eps = jnp.minimum(rule, jnp.finfo(plot.dtype).max)
        is_far, is_core = plot > eps, lookup(fit.core_distances, order) <= eps
        labels = jnp.where(is_far & ~is_core, -1, jnp.cumsum(is_far & is_core, dtype=jnp.int32) - 1)
        hierarchy, valid = jnp.full_like(fit.hierarchy, -1), (rule >= 0) & (rule <= fit.max_eps)
    labels = put(places, order, labels)
    fit = dataclasses.replace(fit, labels=labels, n_clusters=labels.max() + 1, hierarchy=hierarchy)
    status = set_status(fit.status, ~valid, Status.INVALID_INPUT)
    return dataclasses.replace(nan_unless(succeeded(status), fit), status=status)
