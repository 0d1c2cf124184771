"""What the solvers that move k centres share: safe units, seeding, the result and derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array

from emjax._base.control import jit
from emjax._base.records import Size, all_finite, nan_unless, record
from emjax._base.rows import Centered, Rows
from emjax._base.scaling import with_safe_weights
from emjax._base.shards import across
from emjax._base.spare import keep_first
from emjax._engine.compile.launch import launch_fit
from emjax._engine.compile.policy import Work
from emjax._engine.implicit import FixedPoint
from emjax._engine.loop import Run, Stopping, finalize
from emjax._engine.problem import Problem, as_centers, make_problem, resolve_init
from emjax._engine.restarts import Restarts
from emjax._engine.seeding import kmeans_plus_plus
from emjax._engine.solver import Solver
from emjax._inputs.arrays import Data, as_rows
from emjax._inputs.columns import columns_of
from emjax._inputs.errors import raise_or_warn, raise_unless
from emjax._kernels.centers.distances import for_distances
from emjax._kernels.centers.intervals import best_means
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.centers.sums import inertia_and_counts, mean_square, sum_offsets
from emjax._kernels.hardware import warn_if_slow
from emjax._kernels.validity import check_values
from emjax.kmeans._empty_clusters import revive_empty
from emjax.kmeans._model import KMeans, KMeansFit, at_centers, moved_to_means
from emjax.kmeans._seeding import DISTINCT_ROWS, SEEDINGS

Init = str | Data | KMeans | Callable[..., Data | KMeans]


@record
class ScaledProblem(Problem):
    """A problem whose rows are ready for distances, in units in which those cannot overflow.

    Attributes:
        given: The problem as the caller posed it.
        factor: What the weights were multiplied by.
        settled: Tells whether the centres of an old and a new model are close enough to stop.
    """

    rows: Centered
    _: dataclasses.KW_ONLY
    given: Problem
    factor: Array | float
    settled: Callable[[KMeans, KMeans], Array]

    @staticmethod
    def on(rows: Any, k: int, stopping: Stopping, valid: Array) -> "ScaledProblem":
        """Pose a problem on rows that are ready, for a solver that runs inside another."""
        given = Problem.of(rows).replace(k=k, stopping=stopping, valid=valid)
        return given.extended(ScaledProblem, given=given, factor=1.0, settled=None)

    def in_given_units(self, squares: Any) -> Any:
        """Convert a tree of weighted sums of squared lengths."""
        return jax.tree.map(lambda value: self.rows.unscaled(value, 2) / self.factor, squares)


Scaled = TypeVar("Scaled", bound=ScaledProblem)


class CenterSolver(Solver[Scaled]):
    """A solver whose model is a `KMeans` in the units of a `ScaledProblem`.

    A subclass adds `start` and `step`. Unless it overrides `result`, it lowers the inertia.
    """

    def prepare(self, problem: Problem) -> Scaled:
        scaled = self.scaled(problem)
        return scaled.replace(settled=settling_rule(scaled.rows, problem.stopping))  # type: ignore[return-value]

    def scaled(self, problem: Problem) -> ScaledProblem:
        """Check the values, and choose the units. That is all of `prepare` that a seeding needs."""
        valid, magnitude = check_values(problem.rows, problem.k, problem.start.given)
        rows, magnitude = self.embedded(problem.rows, magnitude)
        rows, factor = with_safe_weights(rows)
        fields = {"rows": for_distances(rows, magnitude), "factor": factor, "settled": None}
        return problem.requiring(valid).extended(ScaledProblem, given=problem, **fields)

    def embedded(self, rows: Rows, magnitude: Array) -> tuple[Rows, Array]:
        """Return the rows as the method compares them, and the largest magnitude in those."""
        return rows, magnitude

    def projected(self, centers: Array, last: Array | None = None) -> Array:
        """Return the nearest centres that the method allows; where all are as near, the `last`."""
        return centers

    def seed(self, key: Array, problem: ScaledProblem) -> KMeans:
        """Choose the first centres, as the caller's `init` asks."""
        chosen = resolve_init(problem.given, key, as_centers)
        if isinstance(chosen, str):
            centers = seeded(key, problem.rows, problem, chosen, problem.valid)
            return at_centers(self.projected(centers))
        return at_centers(problem.rows.scaled(self.projected(chosen)))

    def labels(self, run: Run, problem: Scaled) -> Array:
        return nearest(problem.rows, run.model.centers)

    def result(self, run: Run, problem: Scaled) -> Any:
        labels = self.labels(run, problem)
        cost, counts = inertia_and_counts(problem.rows, run.model.centers, labels)
        # Restarts are ranked in the safe units, in which the inertia cannot underflow.
        return self.described(run, labels, cost, counts, problem), (cost,)

    def described(
        self, run: Run, labels: Array, cost: Array, counts: Array, problem: ScaledProblem
    ) -> KMeansFit:
        """Make a fit in the caller's units."""
        inertia, history = problem.in_given_units((cost, run.history))
        model = KMeans(problem.rows.unscaled(run.model.centers), counts / problem.factor)
        return KMeansFit(model, labels, inertia, run.n_iter, run.status, history)

    def _work(self, problem: Problem) -> Work:
        return Work.on_rows(problem)

    def _report(self, fit: Any, problem: Problem) -> None:
        raise_or_warn(fit, fit.model.counts, problem.rows, problem.start)

    @staticmethod
    def _fixed_point(fit: KMeansFit) -> FixedPoint:
        """Describe the centres as the means of fixed sets of rows, to give the fit derivatives.

        That is exact, since a small change of the input changes no label.
        """

        def describe(_: None, problem: Problem, solver: CenterSolver, *rest: Any) -> KMeansFit:
            return across(problem.rows.shards, _with_labels_held, fit, problem, solver)

        return FixedPoint(None, lambda *_: None, describe, coupled=False)


def as_problem(
    key: Array,
    x: Data,
    k: int,
    init: Init,
    sample_weight: Data | None,
    parallel: bool = False,
    sparse: bool = False,
) -> Problem:
    parallel = parallel and not callable(init)
    rows = as_rows(x, sample_weight, columns=columns_of(init), parallel=parallel, sparse=sparse)
    problem = make_problem(key, rows, k, init, SEEDINGS, as_centers)
    warn_if_slow(rows.n, problem.k, rows.d)
    return problem


def seeded(key: Array, rows: Centered, problem: Problem, name: str, valid: Array) -> Array:
    """Choose centres, in the units of the rows, by the seeding of that name."""
    # Seeding many rows runs k-means on a sample of them, so that module imports this one.
    from emjax.kmeans._coreset import sample_size, seed_on_sample

    k, used = problem.k, problem.used
    if name == "exact":
        return best_means(rows, Size(k))[:, None]
    if name != "k-means++":
        return keep_first(SEEDINGS[name](key, rows, k), used)
    if sample_size(rows, k):
        return seed_on_sample(key, rows, k, used, valid)
    return keep_first(kmeans_plus_plus(key, rows, k, used=used), used)


def revived(model: KMeans, rows: Rows, problem: Problem) -> KMeans:
    """Move the first centres that no row is nearest to, unless the seeding leaves none such."""
    return model if problem.start.method in DISTINCT_ROWS else revive_empty(model, rows)


def settling_rule(rows: Centered, stopping: Stopping) -> Callable[[Any, Any], Array]:
    """Make the test that the centres moved by at most `tol` times a column's mean variance."""
    limit = stopping.tol * mean_square(rows) / rows.d
    return lambda old, new: ((new.centers - old.centers) ** 2).sum() <= limit


def first_model(solver: CenterSolver, problem: Problem) -> KMeans:
    """Return the centres that the solver's first restart starts from."""
    model, valid = launch_fit(_first_model, Work(), problem, 1, solver)
    raise_unless(valid, problem.rows, problem.k, init=problem.start)
    return model


@jit
def _first_model(problem: Problem, _: Restarts, solver: CenterSolver) -> tuple[KMeans, Array]:
    scaled = solver.scaled(problem)
    model = at_centers(scaled.rows.unscaled(solver.seed(problem.key, scaled).centers))
    valid = scaled.valid & all_finite(model)
    return nan_unless(valid, model), valid


def _with_labels_held(fit: KMeansFit, problem: Problem, solver: CenterSolver) -> KMeansFit:
    scaled = solver.scaled(problem.replace(rows=problem.rows.cleared()))
    rows, centers = scaled.rows, jax.lax.stop_gradient(scaled.rows.scaled(fit.model.centers))
    sums = sum_offsets(rows, centers, fit.labels)
    offsets, counts = sums[:, :-1], sums[:, -1]
    means = solver.projected(moved_to_means(centers, sums).centers)
    # The values are the fit's own, which may have stopped short of these means.
    moves = means - jax.lax.stop_gradient(means)
    # The inertia about the moved centres is taken by cluster: by row, its gradient is a scatter.
    cost = inertia_and_counts(rows, centers, fit.labels)[0]
    cost += (moves * (counts[:, None] * moves - 2 * offsets)).sum()
    run = Run(at_centers(centers + moves), None, fit.n_iter, fit.status, None)
    held = solver.described(run, fit.labels, cost, counts, scaled)
    return dataclasses.replace(finalize(held, held.inertia), history=fit.history)
