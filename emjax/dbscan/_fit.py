"""Fitting DBSCAN, labelling new rows, and choosing eps."""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.control import jit
from emjax._base.fits import HasStatus
from emjax._base.records import PerRow, nan_unless, per_row, record
from emjax._base.rows import Rows, lookup
from emjax._base.status import Status, set_status
from emjax._engine.compile.launch import launch_padded
from emjax._engine.compile.policy import Work
from emjax._engine.predict import predicts
from emjax._engine.queries import checked_by_row
from emjax._inputs.arguments import as_count, as_positive, check_model
from emjax._inputs.arrays import Data
from emjax._inputs.columns import Columns
from emjax._inputs.errors import raise_unless
from emjax._kernels.pairs.cores import Listing, neighborhoods
from emjax._kernels.pairs.metric import Distance, Metric
from emjax._kernels.pairs.space import (
    as_metric_rows,
    as_new_rows,
    finite_part,
    kept_rows,
    space_of,
    space_with_new,
)
from emjax._kernels.pairs.stored import Links, least_by_group
from emjax._kernels.pairs.union_find import NOWHERE
from emjax.dbscan._passes import cluster, extend
from emjax.dbscan._rounding import warn_if_eps_is_lost


@record
class DBSCAN:
    """What it takes to label new rows.

    Attributes:
        rows: The rows that were fitted, (n, d); (n, 0) under a precomputed metric.
        core_labels: The cluster of each core row, and -1 for the others, (n,).
        eps: The radius.
        metric: The distance.
    """

    rows: Array = per_row()
    core_labels: Array = per_row()
    eps: Array
    metric: Metric

    @property
    def columns(self) -> Columns | None:
        """The names and levels of the frame that was fitted, which the metric keeps."""
        return self.metric.columns


@record
class DBSCANFit(HasStatus):
    """The result of `dbscan.fit`.

    Attributes:
        model: For `assign`.
        labels: The cluster of each row, (n,); -1 for noise, and for a row of weight 0.
        n_clusters: How many clusters there are.
        status: `CONVERGED`, or under a trace `INVALID_INPUT`.
    """

    model: DBSCAN
    labels: Array = per_row()
    n_clusters: Array
    status: Array

    @property
    def core(self) -> Array:
        """Which rows are core rows, (n,)."""
        return self.model.core_labels >= 0


def fit(
    x: Data,
    eps: ArrayLike,
    min_samples: ArrayLike = 5,
    *,
    metric: Distance = "euclidean",
    p: ArrayLike | None = None,
    sample_weight: Data | None = None,
    progress: bool = False,
) -> DBSCANFit:
    """Cluster by density. Row i is a *core* row if Σⱼ wⱼ [distance(xᵢ, xⱼ) ≤ eps] ≥ min_samples.

    Core rows within eps of each other share a cluster, and clusters are numbered by their first
    core row. Any other row joins the lowest cluster that has a core row within eps, or is noise.
    These are scikit-learn's labels. Memory is O(n·d), whatever eps is.

    Args:
        x: Rows, (n, d), or distances, (n, n), in which infinity, or no entry in a sparse matrix,
            means that two rows are not neighbours.
        eps: The radius; `k_distances` helps to choose it.
        min_samples: The weight that a core row has within eps, its own included.
        metric, p: As in `emjax.pairwise`.
        sample_weight: Weights, (n,). Weight 0 means the row is absent, and 3 means three copies.
        progress: Whether to show a bar. It appears only on CPU, and outside a trace.

    Examples:
        >>> from emjax import dbscan
        >>> dbscan.fit([0, 1, 2, 10, 11, 50], eps=1.5, min_samples=2).labels.tolist()
        [0, 0, 0, 1, 1, -1]
    """
    rows, distance = as_metric_rows(x, sample_weight, metric, p, partial=True)
    eps = as_positive(eps, "eps", rows.dtype)
    least = as_positive(min_samples, "min_samples", rows.dtype)
    work = Work.on_pairs(rows, distance)
    result, valid = launch_padded(_fit, work, rows, distance, eps, least, progress=progress)
    raise_unless(valid, rows)
    warn_if_eps_is_lost(x, rows, distance, eps)
    return result


@predicts(DBSCAN)
def assign(model: DBSCAN, x: Data, *, sample_weight: Data | None = None) -> Array:
    """Give rows x, (m, d), the lowest cluster that has a core row within eps, or -1: (m,).

    With a precomputed metric, x is (m, n): the distances to the n rows that were fitted.

    Examples:
        >>> from emjax import dbscan
        >>> model = dbscan.fit([0, 1, 2, 10, 11, 50], eps=1.5, min_samples=2).model
        >>> dbscan.assign(model, [3, 6, 9]).tolist()
        [0, -1, 1]
    """
    check_model(model, DBSCAN)
    return _assign(model, as_new_rows(x, sample_weight, model.rows, model.metric))


def k_distances(
    x: Data,
    min_samples: int = 5,
    *,
    metric: Distance = "euclidean",
    p: ArrayLike | None = None,
    sample_weight: Data | None = None,
) -> Array:
    """The least eps that makes each row a core row, in ascending order, (n,).

    A good eps lies where this curve turns sharply upwards. The arguments are those of `fit`, but
    `min_samples` is static. Absent rows come last, as infinity.

    Examples:
        >>> from emjax import dbscan
        >>> dbscan.k_distances([0, 1, 2, 10, 11, 50], 2).tolist()
        [1.0, 1.0, 1.0, 1.0, 1.0, 39.0]
    """
    rows, distance = as_metric_rows(x, sample_weight, metric, p, partial=True)
    listing = Listing.of(as_count(min_samples, "min_samples"), rows.weight, rows.n)
    work = Work.on_pairs(rows, distance)
    curve, valid = launch_padded(_k_distances, work, rows, distance, listing=listing)
    raise_unless(valid, rows)
    return curve.values


@jit
def _fit(rows: Rows, metric: Metric, eps: Array, min_samples: Array) -> tuple[DBSCANFit, Array]:
    space, valid = space_of(lax.stop_gradient(rows), metric)
    valid &= (eps > 0) & (min_samples > 0)
    labels, core = cluster(space, eps, min_samples)
    model = DBSCAN(kept_rows(rows, metric), jnp.where(core, labels, -1), eps, metric)
    status = set_status(jnp.int32(Status.CONVERGED.value), ~valid, Status.INVALID_INPUT)
    return DBSCANFit(*nan_unless(valid, (model, labels, labels.max() + 1)), status), valid


@functools.partial(checked_by_row, parameters=finite_part)
def _assign(model: DBSCAN, rows: Rows) -> tuple[Array, Array]:
    core = (model.core_labels >= 0).astype(rows.dtype)
    space, usable, valid = space_with_new(lax.stop_gradient(rows), model.rows, core, model.metric)
    if space.matrix is not None:
        offers = jnp.where(core > 0, model.core_labels, NOWHERE)
        if rows.is_sparse:
            sources, targets, lengths = Links.of(space.matrix)
            is_near = (lengths <= model.eps) & (targets < len(offers))
            labels = least_by_group(lookup(offers, targets), is_near, sources, rows.n)
        else:
            labels = jnp.where(space.matrix <= model.eps, offers[None], NOWHERE).min(1)
        return jnp.where(usable & (labels < NOWHERE), labels, -1), valid
    space = dataclasses.replace(space, weights=jnp.append(usable.astype(rows.dtype), core))
    labels = extend(space, model.eps, jnp.pad(model.core_labels, (rows.n, 0), constant_values=-1))
    return labels[: rows.n], valid


@functools.partial(jit, static_argnames="listing")
def _k_distances(rows: Rows, metric: Metric, listing: Listing) -> tuple[PerRow, Array]:
    space, valid = space_of(rows, metric)
    cores = jnp.where(space.present, neighborhoods(space, listing).cores, jnp.inf)
    return PerRow(nan_unless(valid, jnp.sort(space.distance(cores)))), valid
