"""Fitting mean shift, and labelling new rows."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.fits import HasStatus
from emjax._base.records import Size, all_finite, is_concrete, nan_unless, per_row, record, static
from emjax._base.rows import Rows
from emjax._base.scaling import safe_scale
from emjax._base.spare import keep_first
from emjax._base.status import ConvergenceWarning, Status, set_status, succeeded, warn
from emjax._engine.compile.policy import Work
from emjax._engine.driver import solve
from emjax._engine.loop import Run, as_stopping
from emjax._engine.predict import predicts
from emjax._engine.problem import Problem
from emjax._engine.queries import checked_by_row
from emjax._engine.solver import Solver, State
from emjax._inputs.arguments import as_count, as_option, as_positive, check_model
from emjax._inputs.arrays import Data, as_rows, as_type
from emjax._inputs.columns import Model
from emjax._inputs.errors import raise_unless
from emjax._inputs.padding import trimmed
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.centers.sums import assigned_distances
from emjax._kernels.pairs.metric import EUCLIDEAN
from emjax._kernels.pairs.space import MetricSpace, space_of
from emjax._kernels.validity import check_values
from emjax.mean_shift._bandwidth import QUANTILE, mean_radius
from emjax.mean_shift._climb import binned, peaks, shift


@record
class MeanShift(Model):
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
    labels: Array = per_row()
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
    seeds: Data | None = None,
    bin_seeding: bool = False,
    min_bin_freq: ArrayLike = 1,
    cluster_all: bool = True,
    max_clusters: int | None = None,
    max_iter: ArrayLike = 300,
    tol: ArrayLike = 1e-3,
    sample_weight: Data | None = None,
    progress: bool = False,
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
        progress: Whether to show a bar.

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
        given = as_rows(seeds, like=rows.x, columns=rows.columns, name="seeds")
        seeds = as_type(given.x, rows.dtype)
    least = as_positive(min_bin_freq, "min_bin_freq", rows.dtype) if bin_seeding else None
    is_gaussian = as_option(kernel, "kernel", ("flat", "gaussian")) == "gaussian"
    room = None if max_clusters is None else as_count(max_clusters, "max_clusters")
    solver = _Climb(width, seeds, least, is_gaussian, bool(cluster_all), room)
    stopping = as_stopping(max_iter, tol, False, rows.dtype, progress)
    result = solve(solver, Problem.of(rows), stopping, 1)
    if room is not None or not is_concrete(result):
        return result
    model, k = result.model, int(result.n_clusters)
    model = dataclasses.replace(
        model, centers=trimmed(model.centers, k), counts=trimmed(model.counts, k)
    )
    return dataclasses.replace(result, model=model)


@predicts(MeanShift)
def assign(model: MeanShift, x: Data, *, sample_weight: Data | None = None) -> Array:
    """Label rows x, (m, d), by argminⱼ ‖xᵢ - centersⱼ‖, or -1 as `cluster_all` has it: (m,).

    Examples:
        >>> from emjax import mean_shift
        >>> model = mean_shift.fit([0, 1, 2, 10, 12], bandwidth=3, cluster_all=False).model
        >>> mean_shift.assign(model, [3, 6, 9]).tolist()
        [0, -1, 1]
    """
    check_model(model, MeanShift)
    like, columns = model.centers, model.columns
    return _assign(model, as_rows(x, sample_weight, like=like, columns=columns, pad=like.size))


@record
class _InSpace(Problem):
    """A problem whose rows are ready to be compared, with the bandwidth in the caller's units."""

    _: dataclasses.KW_ONLY
    space: MetricSpace
    bandwidth: Array

    @property
    def width(self) -> Array:
        """The bandwidth in the units of the space."""
        return self.bandwidth * self.space.scale


@record
class _Climb(Solver[_InSpace]):
    """Move seeds, (d, count), uphill. Its memory is which still move, and the weight near each.

    Attributes:
        least_in_bin: If it is given, seeds start in the bins of a grid that weigh at least this.
        room: How many peaks the model has room for; by default, as many as there are seeds.
    """

    bandwidth: Array | None
    seeds: Array | None
    least_in_bin: Array | None
    is_gaussian: bool = static()
    cluster_all: bool = static()
    room: int | None = static()

    def prepare(self, problem: Problem) -> _InSpace:
        rows, bandwidth = lax.stop_gradient((problem.rows, self.bandwidth))
        space, valid = space_of(rows, EUCLIDEAN)
        valid &= all_finite((self.seeds, bandwidth)) & (bandwidth is None or bandwidth > 0)
        if bandwidth is None:
            bandwidth = mean_radius(space, QUANTILE, rows.n_unpadded) / (1 + self.is_gaussian)
        return problem.requiring(valid).extended(_InSpace, space=space, bandwidth=bandwidth)

    def start(self, key: Array, problem: _InSpace) -> State:
        space = problem.space
        if self.seeds is not None:
            seeds = lax.stop_gradient(self.seeds).T * space.scale
            used = jnp.ones(len(self.seeds), bool)
        elif self.least_in_bin is not None:
            seeds, used = binned(space, problem.width, self.least_in_bin)
        else:
            seeds, used = space.points, space.present
        return State(seeds, memory=(used, used.astype(seeds.dtype)), valid=problem.valid)

    def step(self, state: State, problem: _InSpace) -> State:
        seeds, (moving, masses), width = state.model, state.memory, problem.width
        moved, nearby = shift(problem.space, seeds, moving, width, self.is_gaussian)
        masses = jnp.where(moving, nearby, masses)
        moving &= ((moved - seeds) ** 2).sum(0) > (problem.stopping.tol * width) ** 2
        return State(moved, masses.sum(), (moving, masses), ~moving.any())

    def result(self, run: Run, problem: _InSpace) -> MeanShiftFit:
        space, width, room = problem.space, problem.width, self.room or run.model.shape[1]
        found = peaks(space, run.model, run.memory[1], width, Size(room))
        centers, count, labels, squares, is_cut_short = found
        labels = jnp.where(space.present & (self.cluster_all | (squares <= width**2)), labels, -1)
        counts = sum_by_label(space.weights, jnp.where(labels < 0, room, labels), room)
        model = MeanShift(centers / space.scale, counts, count, problem.bandwidth, self.cluster_all)
        status = set_status(run.status, succeeded(run.status) & is_cut_short, Status.CAP_REACHED)
        has_overflowed = succeeded(status) & ~jnp.isfinite(problem.bandwidth)
        status = set_status(status, has_overflowed, Status.NON_FINITE)
        status = set_status(status, count == 0, Status.INVALID_INPUT)
        return MeanShiftFit(model, labels, run.n_iter, status)

    def _work(self, problem: Problem) -> Work:
        return Work.on_pairs(problem.rows, EUCLIDEAN, has_long_loops=self.bandwidth is None)

    def _report(self, result: MeanShiftFit, problem: Problem) -> None:
        if not is_concrete((result, problem, self)):
            return
        status = np.asarray(result.status)
        if not succeeded(status):
            valid = check_values(problem.rows, 1)[0] & all_finite(self.seeds)
            raise_unless(valid, problem.rows, seeds=self.seeds)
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


@checked_by_row
def _assign(model: MeanShift, rows: Rows) -> tuple[Array, Array]:
    valid, magnitude = check_values(rows, 0, model.centers)
    rows = rows.replace(scale=safe_scale(magnitude))
    centers = keep_first(rows.scaled(model.centers), model.n_clusters)
    labels = nearest(rows.about(centers[0]), centers)
    is_near = assigned_distances(rows, centers, labels) <= rows.scaled(model.bandwidth) ** 2
    return nan_unless(all_finite(model), jnp.where(model.cluster_all | is_near, labels, -1)), valid
