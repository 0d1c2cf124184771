"""Fitting DBSCAN, labelling new rows, and choosing eps."""

import functools

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.control import jit
from emjax._base.records import nan_unless, record
from emjax._base.rows import Rows, lookup
from emjax._base.status import HasStatus, Status, set_status
from emjax._engine.checked import checked_by_row
from emjax._engine.launch import launch
from emjax._inputs.arguments import as_count, as_positive, check_model
from emjax._inputs.arrays import Data, as_numeric, as_rows
from emjax._inputs.errors import raise_unless
from emjax._kernels.hardware import Effort
from emjax._kernels.pairs.metric import Metric
from emjax._kernels.pairs.neighbors import neighbors_of
from emjax._kernels.pairs.space import Distance, as_metric_rows, compared_by, effort_for, space_of
from emjax._kernels.pairs.union_find import NOWHERE
from emjax._kernels.validity import check_values, with_stand_ins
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

    rows: Array
    core_labels: Array
    eps: Array
    metric: Metric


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
    labels: Array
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
    sample_weight: Data = None,
) -> DBSCANFit:
    """Cluster by density. Row i is a *core* row if Σⱼ wⱼ [distance(xᵢ, xⱼ) ≤ eps] ≥ min_samples.

    Core rows within eps of each other share a cluster, and clusters are numbered by their first
    core row. Any other row joins the lowest cluster that has a core row within eps, or is noise.
    These are scikit-learn's labels. Memory is O(n·d), whatever eps is.

    Args:
        x: Rows, (n, d), or distances, (n, n).
        eps: The radius; `k_distances` helps to choose it.
        min_samples: The weight that a core row has within eps, its own included.
        metric, p: As in `emjax.pairwise`.
        sample_weight: Weights, (n,). Weight 0 means the row is absent, and 3 means three copies.

    Examples:
        >>> from emjax import dbscan
        >>> dbscan.fit([0, 1, 2, 10, 11, 50], eps=1.5, min_samples=2).labels.tolist()
        [0, 0, 0, 1, 1, -1]
    """
    x = as_numeric(x, "x")
    rows, distance = as_metric_rows(x, sample_weight, metric, p)
    eps = as_positive(eps, "eps", rows.dtype)
    least = as_positive(min_samples, "min_samples", rows.dtype)
    result, valid = launch(_fit, effort_for(rows, distance), rows, distance, eps, least)
    raise_unless(valid, rows)
    warn_if_eps_is_lost(x, rows, distance, eps)
    return result


def assign(model: DBSCAN, x: Data, *, sample_weight: Data = None) -> Array:
    """Give rows x, (m, d), the lowest cluster that has a core row within eps, or -1: (m,).

    With a precomputed metric, x is (m, n): the distances to the n rows that were fitted.

    Examples:
        >>> from emjax import dbscan
        >>> model = dbscan.fit([0, 1, 2, 10, 11, 50], eps=1.5, min_samples=2).model
        >>> dbscan.assign(model, [3, 6, 9]).tolist()
        [0, -1, 1]
    """
    check_model(model, DBSCAN)
    like = model.rows.T if model.metric.kind == "precomputed" else model.rows
    rows = as_rows(x, sample_weight, like=like, pad=len(model.rows))
    return _assign(model, compared_by(model.metric, rows))


def k_distances(
    x: Data,
    min_samples: int = 5,
    *,
    metric: Distance = "euclidean",
    p: ArrayLike | None = None,
    sample_weight: Data = None,
) -> Array:
    """The least eps that makes each row a core row, in ascending order, (n,).

    A good eps lies where this curve turns sharply upwards. The arguments are those of `fit`, but
    `min_samples` is static. Absent rows come last, as infinity; so does a row whose `min_samples`
    nearest rows, with weights below 1, do not weigh enough.

    Examples:
        >>> from emjax import dbscan
        >>> dbscan.k_distances([0, 1, 2, 10, 11, 50], 2).tolist()
        [1.0, 1.0, 1.0, 1.0, 1.0, 39.0]
    """
    rows, distance = as_metric_rows(x, sample_weight, metric, p)
    least = as_count(min_samples, "min_samples")
    curve, valid = launch(_k_distances, Effort.FULL, rows, distance, min_samples=least)
    raise_unless(valid, rows)
    return curve


@jit
def _fit(rows: Rows, metric: Metric, eps: Array, min_samples: Array) -> tuple[DBSCANFit, Array]:
    space, valid = space_of(lax.stop_gradient(rows), metric)
    valid &= (eps > 0) & (min_samples > 0)
    labels, core = cluster(space, eps, min_samples)
    kept = rows.x[:, :0] if metric.kind == "precomputed" else with_stand_ins(rows)[0]
    model = DBSCAN(kept, jnp.where(core, labels, -1), eps, metric)
    status = set_status(jnp.int32(Status.CONVERGED.value), ~valid, Status.INVALID_INPUT)
    return DBSCANFit(*nan_unless(valid, (model, labels, labels.max() + 1)), status), valid


@checked_by_row
def _assign(model: DBSCAN, rows: Rows) -> tuple[Array, Array]:
    core = model.core_labels >= 0
    if model.metric.kind == "precomputed":
        rows = rows.replace(x=jnp.where(core[None], rows.x, 0))
        offers = jnp.where(core[None] & (rows.x <= model.eps), model.core_labels[None], NOWHERE)
        labels = offers.min(1)
        is_reached = with_stand_ins(rows)[1] & rows.present & (labels < NOWHERE)
        return jnp.where(is_reached, labels, -1), check_values(rows)[0]
    x, usable = with_stand_ins(rows)
    weights = jnp.concatenate([usable & rows.present, core]).astype(rows.dtype)
    both = Rows(jnp.vstack([x, model.rows]), weights, directional=rows.directional)
    space, valid = space_of(lax.stop_gradient(both), model.metric, least_rows=0)
    labels = extend(space, model.eps, jnp.pad(model.core_labels, (rows.n, 0), constant_values=-1))
    return labels[: rows.n], valid & check_values(rows)[0]


@functools.partial(jit, static_argnames="min_samples")
def _k_distances(rows: Rows, metric: Metric, min_samples: int) -> tuple[Array, Array]:
    space, valid = space_of(rows, metric)
    reduced, index = neighbors_of(space, max(1, min(min_samples, rows.n) - 1))
    weights = jnp.hstack([space.weights[:, None], lookup(space.weights, index)])
    reached = (jnp.cumsum(weights, 1) >= min_samples) & space.present[:, None]
    least = jnp.where(reached, jnp.pad(reduced, ((0, 0), (1, 0))), jnp.inf).min(1)
    return nan_unless(valid, jnp.sort(space.distance(least))), valid
