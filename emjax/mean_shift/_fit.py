"""Fitting mean shift, and labelling new rows."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.control import jit, while_loop
from emjax._base.records import all_finite, is_concrete, nan_unless, record, static
from emjax._base.rows import Rows
from emjax._base.scaling import safe_scale
from emjax._base.status import ConvergenceWarning, HasStatus, Status, set_status, succeeded, warn
from emjax._base.unused import keep_first
from emjax._engine.compile.launch import launch
from emjax._engine.loop import Stopping, as_stopping, finalize
from emjax._engine.queries import checked_by_row
from emjax._inputs.arguments import as_count, as_option, as_positive, check_model
from emjax._inputs.arrays import Data, as_rows, as_type
from emjax._inputs.errors import raise_unless
from emjax._inputs.padding import trimmed
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.centers.sums import own_distances
from emjax._kernels.pairs.metric import EUCLIDEAN
from emjax._kernels.pairs.space import MetricSpace, effort_for, space_of
from emjax._kernels.validity import check_values
from emjax.mean_shift._bandwidth import QUANTILE, mean_radius
from emjax.mean_shift._climb import binned, climb


@record
class MeanShift:
    """The peaks of a density.

    Attributes:
        centers: The peaks, highest first, (k, d). Any beyond `n_clusters` are zeros.
        counts: The total weight of the rows in each cluster, (k,).
        n_clusters: How many peaks there are.
        bandwidth: The one that was given or found.
        cluster_all: Whether a row beyond the bandwidth of every peak gets the nearest all the same.
    """

    centers: Array
    counts: Array
    n_clusters: Array
    bandwidth: Array
    cluster_all: bool = static()


@record
class MeanShiftFit(HasStatus):
    """The result of `mean_shift.fit`.

    Attributes:
        model: The peaks.
        labels: The nearest peak of each row, (n,); -1 for weight 0, or as `cluster_all` has it.
        n_iter: The most steps that a seed took.
        status: A `Status` value; `CAP_REACHED` if there were more peaks than `max_clusters`.
    """

    model: MeanShift
    labels: Array
    n_iter: Array
    status: Array

    @property
    def n_clusters(self) -> Array:
        """How many peaks there are."""
        return self.model.n_clusters


def fit(
    x: Data,
    bandwidth: ArrayLike | None = None,
    *,
    kernel: str = "flat",
    seeds: Data = None,
    bin_seeding: bool = False,
    min_bin_freq: ArrayLike = 1,
    cluster_all: bool = True,
    max_clusters: int | None = None,
    max_iter: ArrayLike = 300,
    tol: ArrayLike = 1e-3,
    sample_weight: Data = None,
) -> MeanShiftFit:
    """Move seeds uphill, by s ← Σᵢ wᵢ K(xᵢ - s) xᵢ / Σᵢ wᵢ K(xᵢ - s), and keep the peaks.

    A peak within the bandwidth h of a higher one is dropped. With the flat kernel, the result is
    scikit-learn's.

    Args:
        x: Rows, (n, d).
        bandwidth: h. By default `estimate_bandwidth`, or half of that for the Gaussian kernel.
        kernel: "flat" is 1 within h, and 0 beyond. "gaussian" is exp(-‖xᵢ - s‖² / 2h²).
        seeds: Where to start, (s, d). By default, at every row.
        bin_seeding: Start instead at the corners of a grid of step h, which is far faster.
        min_bin_freq: The least weight of the rows that are nearest to such a corner.
        cluster_all: If False, a row that is beyond h from every peak is labelled -1.
        max_clusters: The room for peaks, which fixes the shapes. By default there is as much as is
            needed, and under a trace, one place for each seed.
        max_iter: The most steps.
        tol: A seed stops once it moves at most this times h.
        sample_weight: Weights, (n,). Weight 0 means the row is absent, and 3 means three copies.

    Examples:
        >>> from emjax import mean_shift
        >>> fit = mean_shift.fit([0, 1, 2, 10, 12], bandwidth=3)
        >>> fit.model.centers.tolist(), fit.labels.tolist()
        ([[1.0], [11.0]], [0, 0, 0, 1, 1])
    """
    rows = as_rows(x, sample_weight)
    width = None if bandwidth is None else as_positive(bandwidth, "bandwidth", rows.dtype)
    if seeds is not None:
        if bin_seeding:
            raise ValueError("seeds and bin_seeding both say where to start. Leave one out.")
        seeds = as_type(as_rows(seeds, like=rows.x, name="seeds").x, rows.dtype)
    least = as_positive(min_bin_freq, "min_bin_freq", rows.dtype) if bin_seeding else None
    room = rows.n if seeds is None else len(seeds)
    result, valid = launch(
        _fit,
        effort_for(rows, EUCLIDEAN, has_long_loops=bandwidth is None),
        *(rows, width, seeds, least, as_stopping(max_iter, tol, False, rows.dtype)),
        is_gaussian=as_option(kernel, "kernel", ("flat", "gaussian")) == "gaussian",
        cluster_all=bool(cluster_all),
        room=room if max_clusters is None else as_count(max_clusters, "max_clusters"),
    )
    raise_unless(valid, rows, seeds=seeds)
    if not is_concrete(result):
        return result
    _report(result)
    if max_clusters is not None:
        return result
    model, k = result.model, int(result.n_clusters)
    model = dataclasses.replace(
        model, centers=trimmed(model.centers, k), counts=trimmed(model.counts, k)
    )
    return dataclasses.replace(result, model=model)


def assign(model: MeanShift, x: Data, *, sample_weight: Data = None) -> Array:
    """Label rows x, (m, d), by argminⱼ ‖xᵢ - centersⱼ‖, or -1 as `cluster_all` has it: (m,).

    Examples:
        >>> from emjax import mean_shift
        >>> model = mean_shift.fit([0, 1, 2, 10, 12], bandwidth=3, cluster_all=False).model
        >>> mean_shift.assign(model, [3, 6, 9]).tolist()
        [0, -1, 1]
    """
    check_model(model, MeanShift)
    return _assign(model, as_rows(x, sample_weight, like=model.centers, pad=model.centers.size))


def _report(result: MeanShiftFit) -> None:
    status = np.asarray(result.status)
    if not succeeded(status):
        raise ValueError(
            "No seed has a row within the bandwidth, or the arithmetic overflowed. Raise the "
            "bandwidth, lower min_bin_freq or pass other seeds; else rescale the data."
        )
    if status == Status.CAP_REACHED:
        warn(
            "There are more peaks than max_clusters. Raise it, or the bandwidth.",
            ConvergenceWarning,
        )
    if status == Status.MAX_ITER:
        warn(
            f"Some seeds still moved after {result.n_iter} steps. Raise max_iter or tol.",
            ConvergenceWarning,
        )


@functools.partial(jit, static_argnames=("is_gaussian", "cluster_all", "room"))
def _fit(
    rows: Rows,
    bandwidth: Array | None,
    seeds: Array | None,
    least: Array | None,
    stopping: Stopping,
    is_gaussian: bool,
    cluster_all: bool,
    room: int,
) -> tuple[MeanShiftFit, Array]:
    rows, bandwidth, seeds = lax.stop_gradient((rows, bandwidth, seeds))
    space, valid = space_of(rows, EUCLIDEAN)
    valid &= stopping.valid & all_finite((seeds, bandwidth)) & (bandwidth is None or bandwidth > 0)
    bandwidth = mean_radius(space, QUANTILE) / (1 + is_gaussian) if bandwidth is None else bandwidth
    width = bandwidth * space.scale
    if seeds is not None:
        start = seeds.T * space.scale, jnp.ones(len(seeds), bool)
    else:
        start = (space.points, space.present) if least is None else binned(space, width, least)
    run = climb(space, *start, width, is_gaussian, stopping, valid)
    centers, count, labels, squares, is_cut_short = _peaks(
        space, run.model, run.memory[1], width, room
    )
    labels = jnp.where(space.present & (cluster_all | (squares <= width**2)), labels, -1)
    counts = sum_by_label(space.weights, jnp.where(labels < 0, room, labels), room)
    model = MeanShift(centers / space.scale, counts, count, bandwidth, cluster_all)
    status = set_status(run.status, succeeded(run.status) & is_cut_short, Status.CAP_REACHED)
    status = set_status(status, count == 0, Status.INVALID_INPUT)
    return finalize(MeanShiftFit(model, labels, run.n_iter, status), bandwidth), valid


def _peaks(
    space: MetricSpace, seeds: Array, masses: Array, width: Array, room: int
) -> tuple[Array, ...]:
    """Take the highest seed, drop those within `width` of it, and so on.

    Returns the peaks and their number; each row's nearest, and its squared distance; and whether
    the room ran out.
    """

    def take(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        centers, count, labels, squares, masses = carry
        # A tie goes to the greater first coordinate, whatever the order of the rows.
        place = jnp.where(masses >= masses.max(), seeds[0], -jnp.inf).argmax()
        peak = seeds[:, place]
        own, gaps = (((points - peak[:, None]) ** 2).sum(0) for points in (space.points, seeds))
        labels, masses = (
            jnp.where(own < squares, count, labels),
            jnp.where(gaps > width**2, masses, 0),
        )
        return centers.at[count].set(peak), count + 1, labels, jnp.minimum(own, squares), masses

    centers, far = jnp.zeros((room, len(seeds)), seeds.dtype), jnp.full_like(space.weights, jnp.inf)
    start: tuple[Array, ...] = centers, jnp.int32(0), jnp.zeros(space.n, jnp.int32), far, masses
    *found, masses = while_loop(lambda carry: (carry[4] > 0).any() & (carry[1] < room), take, start)
    return *found, (masses > 0).any()


@checked_by_row
def _assign(model: MeanShift, rows: Rows) -> tuple[Array, Array]:
    valid, magnitude = check_values(rows, 0, model.centers)
    rows = rows.replace(scale=safe_scale(magnitude))
    centers = keep_first(rows.scaled(model.centers), model.n_clusters)
    labels = nearest(rows.about(centers[0]), centers)
    is_near = own_distances(rows, centers, labels) <= rows.scaled(model.bandwidth) ** 2
    return nan_unless(all_finite(model), jnp.where(model.cluster_all | is_near, labels, -1)), valid
