"""Leader clustering: a distance threshold in place of k, in one pass.

A row that is farther than the threshold from every leader so far becomes a leader. The result
depends on the order of the rows, and on weights only through which are 0.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from emjax._base.control import jit, while_loop
from emjax._base.fits import HasStatus
from emjax._base.records import is_concrete, nan_unless, per_row, record
from emjax._base.rows import Rows
from emjax._base.spare import mark_spare
from emjax._base.status import ConvergenceWarning, Status, set_status, succeeded, warn
from emjax._engine.compile.launch import launch_padded
from emjax._engine.compile.policy import Work
from emjax._engine.loop import finalize
from emjax._engine.predict import predicts
from emjax._engine.queries import checked, checked_by_row
from emjax._inputs.arguments import as_amount, as_count
from emjax._inputs.arrays import Data, as_rows
from emjax._inputs.columns import Model
from emjax._inputs.errors import raise_unless
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.centers.sums import assigned_distances, inertia_and_counts
from emjax._kernels.checkpoint import checkpoint
from emjax.kmeans import KMeans
from emjax.kmeans.internal import in_safe_units, rows_for

__all__ = ["LeaderFit", "Leaders", "assign", "fit", "update"]


@record
class Leaders(Model):
    """A leader model.

    Attributes:
        centers: (max_clusters, d). The first `n_clusters` are the leaders; the rest are zeros.
        counts: The total weight of the rows in each cluster, (max_clusters,).
        n_clusters: How many leaders there are.
        threshold: The distance beyond which a row belongs to no leader.
    """

    centers: Array
    counts: Array
    n_clusters: Array
    threshold: Array


@record
class LeaderFit(HasStatus):
    """The result of `leader.fit`.

    Attributes:
        model: The leaders.
        labels: The nearest leader of each row, (n,); -1 if none is within the threshold.
        inertia: Σᵢ wᵢ ‖xᵢ - centers[labelsᵢ]‖² over the rows that have a leader.
        n_iter: 1, for the one pass.
        status: `CONVERGED`, or `CAP_REACHED` if some rows were left without a leader.
    """

    model: Leaders
    labels: Array = per_row()
    inertia: Array
    n_iter: Array
    status: Array

    @property
    def n_clusters(self) -> Array:
        """How many leaders there are."""
        return self.model.n_clusters

    @property
    def objective(self) -> Array:
        """The `inertia`, of which lower is better. The one pass does not minimise it."""
        return self.inertia


def fit(
    x: Data,
    threshold: ArrayLike,
    *,
    max_clusters: int = 256,
    sample_weight: Data | None = None,
    progress: bool = False,
) -> LeaderFit:
    """Choose leaders, in order, so that minⱼ ‖xᵢ - leaderⱼ‖ ≤ threshold for every row.

    Args:
        x: Rows, (n, d).
        threshold: A Euclidean distance.
        max_clusters: The room for leaders, which fixes the shapes. If it runs out, the status is
            `Status.CAP_REACHED`, and concrete input warns.
        sample_weight: Weights, (n,). A row of weight 0 is absent.
        progress: Whether to show a bar. It appears only on CPU, and outside a trace.

    Examples:
        >>> from emjax import leader
        >>> fit = leader.fit([0, 1, 8, 9, 4], 2)
        >>> int(fit.n_clusters), fit.labels.tolist()
        (3, [0, 0, 1, 1, 2])
    """
    rows = as_rows(x, sample_weight)
    threshold = as_amount(threshold, "threshold", rows.dtype)
    room = as_count(max_clusters, "max_clusters")
    result = launch_padded(_fit, Work(), rows, threshold, progress=progress, max_clusters=room)
    return _reported(result, rows)


def update(model: Leaders, batch: Data, *, sample_weight: Data | None = None) -> Leaders:
    """Continue the pass over more rows, (b, d): one with minⱼ ‖xᵢ - leaderⱼ‖ > threshold leads.

    Running out of room warns. Under a trace, `assign` shows the rows that were left out.

    Examples:
        >>> from emjax import leader
        >>> model = leader.update(leader.fit([0, 1], 2).model, [8, 9, 1.5])
        >>> model.counts[: model.n_clusters].tolist()
        [3.0, 2.0]
    """
    rows = rows_for(model, batch, sample_weight, Leaders)
    return _reported(_update(model, rows), rows).model


@predicts(Leaders)
def assign(model: Leaders, x: Data, *, sample_weight: Data | None = None) -> Array:
    """Label rows x, (n, d), by argminⱼ ‖xᵢ - leaderⱼ‖, or -1 beyond the threshold: (n,).

    Examples:
        >>> from emjax import leader
        >>> leader.assign(leader.fit([0, 8], 2).model, [1, 4, 9]).tolist()
        [0, -1, 1]
    """
    return _assign(model, rows_for(model, x, sample_weight, Leaders, pad=True))


def _reported(result: LeaderFit, rows: Rows) -> LeaderFit:
    if is_concrete(result.status):
        status = jax.device_get(result.status)
        raise_unless(succeeded(status), rows)
        if status == Status.CAP_REACHED:
            warn(
                f"All max_clusters={len(result.model.counts)} leaders were taken, and the rows "
                "that needed another are labelled -1. Raise max_clusters or the threshold.",
                ConvergenceWarning,
            )
    return result


def _in_use(model: Leaders, rows: Rows) -> tuple[Array, Array, Rows, Array]:
    """Return the centres, with spare ones marked, and the squared threshold, in safe units."""
    scaled, rows, valid = in_safe_units(KMeans(model.centers, model.counts), rows)
    spare = jnp.arange(len(model.counts), dtype=jnp.int32) >= model.n_clusters
    return mark_spare(scaled.centers, spare), rows.scaled(model.threshold) ** 2, rows, valid


def _followed(rows: Rows, centers: Array, size: Array, reach: Array) -> Array:
    labels = nearest(rows, centers)
    return jnp.where(
        (labels < size) & (assigned_distances(rows, centers, labels) <= reach), labels, -1
    )


@checked_by_row
def _assign(model: Leaders, rows: Rows) -> tuple[Array, Array]:
    centers, reach, rows, valid = _in_use(model, rows)
    return _followed(rows, centers, model.n_clusters, reach), valid


@checked
def _update(model: Leaders, rows: Rows) -> tuple[LeaderFit, Array]:
    centers, reach, rows, valid = _in_use(model, rows)
    valid &= model.threshold >= 0

    # The next leader is the first row that none covers, so a pass a leader replaces a step a row.
    def add_leader(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        centers, size, uncovered = carry
        row = rows.take(jnp.argmax(uncovered))
        uncovered &= assigned_distances(rows, row[None], None) > reach
        return centers.at[size].set(row), checkpoint(size + 1, rows=rows.n), uncovered

    uncovered = valid & rows.present & (_followed(rows, centers, model.n_clusters, reach) < 0)
    centers, size, uncovered = while_loop(
        lambda carry: carry[2].any() & (carry[1] < len(centers)),
        add_leader,
        (centers, model.n_clusters, uncovered),
    )

    labels = _followed(rows, centers, size, reach)
    led = rows.replace(weight=jnp.where(labels >= 0, rows.weights, 0))
    cost, counts = inertia_and_counts(led, centers, labels)
    in_use = jnp.arange(len(centers), dtype=jnp.int32)[:, None] < size
    centers, inertia = jnp.where(in_use, rows.unscaled(centers), 0), rows.unscaled(cost, 2)
    status = set_status(jnp.int32(Status.CONVERGED.value), uncovered.any(), Status.CAP_REACHED)
    status = set_status(status, ~valid, Status.INVALID_INPUT)
    model = Leaders(centers, model.counts + counts, size, model.threshold)
    return finalize(LeaderFit(model, labels, inertia, jnp.int32(1), status), inertia), valid


@functools.partial(jit, static_argnames="max_clusters")
def _fit(rows: Rows, threshold: Array, max_clusters: int) -> LeaderFit:
    centers = jnp.zeros((max_clusters, rows.d), rows.dtype)
    # With no rows at all, the threshold is made invalid.
    threshold = nan_unless(rows.present.any(), threshold)
    return _update(Leaders(centers, centers[:, 0], jnp.int32(0), threshold), rows)
