"""Spherical k-means: cluster rows by direction, with centres of length 1.

A row of zeros has no direction, and is an error unless its weight is 0.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from emjax._base.linalg import unit_length
from emjax._base.records import nan_unless, record
from emjax._base.rows import Centered, Rows
from emjax._base.scaling import with_safe_weights
from emjax._engine.compile.policy import Work
from emjax._engine.driver import solve
from emjax._engine.loop import Run, as_stopping
from emjax._engine.problem import Problem, Start
from emjax._engine.queries import checked, checked_by_row
from emjax._inputs.arguments import as_option
from emjax._inputs.arrays import Data, as_labels, labels_in_range
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.centers.partition import Partition
from emjax._kernels.sparse.products import unit_rows
from emjax._kernels.validity import check_values
from emjax.kmeans import KMeans, KMeansFit
from emjax.kmeans.internal import (
    IN_CELLS,
    MAX_ITER,
    CenterSolver,
    Init,
    Lloyd,
    ScaledProblem,
    TwoLevel,
    as_problem,
    check_options,
    first_model,
    midpoint,
    restarts_for,
    rows_for,
)

__all__ = ["assign", "fit", "init", "refit"]


def init(
    key: Array, x: Data, k: int, *, init: Init = "overcluster", sample_weight: Data | None = None
) -> KMeans:
    """`kmeans.init` on the directions xᵢ/‖xᵢ‖ of rows x, (n, d); the centres have length 1.

    Examples:
        >>> import jax
        >>> from emjax import spherical_kmeans
        >>> sorted(spherical_kmeans.init(jax.random.key(0), [[3, 0], [0, 5]], 2).centers.tolist())
        [[0.0, 1.0], [1.0, 0.0]]
    """
    return first_model(_Spherical(), _as_problem(key, x, k, init, sample_weight))


def assign(model: KMeans, x: Data, *, sample_weight: Data | None = None) -> Array:
    """Label rows x, (n, d), by argmaxⱼ cos(xᵢ, cⱼ): (n,).

    Examples:
        >>> import jax
        >>> from emjax import spherical_kmeans
        >>> axes = [[1, 0], [0, 1]]
        >>> model = spherical_kmeans.init(jax.random.key(0), axes, 2, init=axes)
        >>> spherical_kmeans.assign(model, [[9, 8], [0.1, 0.2]]).tolist()
        [0, 1]
    """
    rows = rows_for(model, x, sample_weight, pad=True, sparse=True)
    return _assign(model, rows.replace(directional=True))


def refit(model: KMeans, x: Data, labels: Data, *, sample_weight: Data | None = None) -> KMeans:
    """Set cⱼ ∝ Σᵢ wᵢ xᵢ/‖xᵢ‖ over the rows of x, (n, d), with labelsᵢ = j.

    Examples:
        >>> import jax
        >>> from emjax import spherical_kmeans
        >>> x = [[1, 1], [5, -5]]
        >>> model = spherical_kmeans.init(jax.random.key(0), x, 1)
        >>> spherical_kmeans.refit(model, x, [0, 0]).centers.round(3).tolist()
        [[1.0, 0.0]]
    """
    rows = rows_for(model, x, sample_weight, sparse=True).replace(directional=True)
    return _refit(model, rows, as_labels(labels, rows, len(model.centers)))


def fit(
    key: Array,
    x: Data,
    k: int,
    *,
    init: Init = "auto",
    n_init: int | None = None,
    algorithm: str = "lloyd",
    sample_weight: Data | None = None,
    max_iter: ArrayLike | None = None,
    tol: ArrayLike = 1e-4,
    max_size: ArrayLike | None = None,
    history: bool = False,
    progress: bool = False,
) -> KMeansFit:
    """Find k directions for rows x, (n, d), that minimise Σᵢ wᵢ minⱼ (1 - cos(xᵢ, cⱼ)).

    That sum is the result's `inertia`. The arguments are those of `kmeans.fit`, including
    `progress`, which shows a bar. `algorithm` is "lloyd", or for thousands of centres "two-level".
    For "lloyd" the default `init` is "overcluster", which gets past the poor optima in which its
    steps stall among short documents; "k-means++" takes about a third of the time.

    Examples:
        >>> import jax
        >>> from emjax import spherical_kmeans
        >>> fit = spherical_kmeans.fit(jax.random.key(0), [[1, 0], [9, 0], [0, 2], [0, 7]], 2)
        >>> sorted(fit.model.centers.tolist()), float(fit.inertia)
        ([[0.0, 1.0], [1.0, 0.0]], 0.0)
    """
    check_options(as_option(algorithm, "algorithm", ("lloyd", "two-level")), x, max_size)
    starts_itself = isinstance(init, str) and init == "auto"
    problem = _as_problem(key, x, k, "overcluster" if starts_itself else init, sample_weight)
    limit = MAX_ITER if max_iter is None else max_iter
    stopping = as_stopping(limit, tol, history, problem.rows.dtype, progress)
    solver: CenterSolver = _Spherical()
    if algorithm == "two-level":
        problem = problem.replace(start=Start(method=IN_CELLS)) if starts_itself else problem
        solver = _SphericalTwoLevel.of(problem, max_iter is None, max_size)
    return solve(solver, problem, stopping, restarts_for(problem, n_init))


def _as_problem(key: Array, x: Data, k: int, init: Init, sample_weight: Data | None) -> Problem:
    problem = as_problem(key, x, k, init, sample_weight, sparse=True)
    return problem.replace(rows=problem.rows.replace(directional=True))


class _OnSphere(CenterSolver):
    """A solver on rows of length 1, whose means are brought back to the sphere."""

    def embedded(self, rows: Rows, magnitude: Array) -> tuple[Rows, Array]:
        return rows.replace(x=unit_rows(rows.x)), jnp.ones_like(magnitude)

    def projected(self, centers: Array, last: Array | None = None) -> Array:
        if last is not None:  # rows that cancel out are served equally well by any direction
            centers = jnp.where((centers != 0).any(1, keepdims=True), centers, last)
        return unit_length(centers)

    def described(
        self, run: Run, labels: Array, cost: Array, counts: Array, problem: ScaledProblem
    ) -> KMeansFit:
        # Between unit vectors, 1 - cos is half the squared distance.
        cost, history = jax.tree.map(lambda squares: squares / 2, (cost, run.history))
        run = dataclasses.replace(run, history=history)
        return super().described(run, labels, cost, counts, problem)

    def _work(self, problem: Problem) -> Work:
        return Work.on_rows(problem)


@record
class _Spherical(_OnSphere, Lloyd):
    """Lloyd's algorithm on the sphere."""

    def refit(self, model: KMeans, rows: Rows, partition: Partition) -> tuple[KMeans, Partition]:
        means, partition = super().refit(model, rows, partition)
        centers = self.projected(means.centers, model.centers)
        centers = jnp.where(partition.repaired, means.centers, centers)
        return KMeans(centers, means.counts), partition


@record
class _SphericalTwoLevel(_OnSphere, TwoLevel):
    """The two-level algorithm on the sphere."""


def _directions(model: KMeans, rows: Rows) -> tuple[KMeans, Centered]:
    model = KMeans(unit_length(model.centers), model.counts)
    return model, rows.replace(x=unit_rows(rows.x)).about(midpoint(model))


@checked_by_row
def _assign(model: KMeans, rows: Rows) -> tuple[Array, Array]:
    model, directions = _directions(model, rows)
    return nearest(directions, model.centers), check_values(rows)[0]


@checked
def _refit(model: KMeans, rows: Rows, labels: Array) -> tuple[KMeans, Array]:
    valid = check_values(rows, least_rows=1)[0] & labels_in_range(labels, rows, len(model.centers))
    rows, factor = with_safe_weights(rows)
    model, rows = _directions(model, rows)
    model, _ = _Spherical().refit(model, rows, Partition.of(rows, model.centers, labels))
    return nan_unless(valid, KMeans(model.centers, model.counts / factor)), valid
