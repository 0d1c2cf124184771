"""From checked arguments to fitted centres: units, seeding, restarts and the report."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from emjax._base.control import jit
from emjax._base.linalg import unit_length
from emjax._base.records import Size, all_finite, nan_unless
from emjax._base.rows import Centered, Rows
from emjax._base.scaling import with_safe_weights
from emjax._base.shards import across
from emjax._base.unused import keep_first
from emjax._engine.compile.launch import launch_fit, on_devices
from emjax._engine.implicit import FixedPoint, implicitly
from emjax._engine.loop import Run, Stopping, finalize
from emjax._engine.problem import Problem, as_centers, make_problem, resolve_init
from emjax._inputs.arrays import Data, as_rows
from emjax._inputs.errors import raise_or_warn, raise_unless
from emjax._inputs.padding import trimmed
from emjax._kernels.centers.distances import for_distances
from emjax._kernels.centers.intervals import best_means
from emjax._kernels.centers.sums import inertia_and_counts, sum_offsets
from emjax._kernels.hardware import most_small_centers, warn_if_slow
from emjax._kernels.random.keys import solver_key
from emjax._kernels.random.sampling import sampled, sampler
from emjax._kernels.sparse.products import unit_rows
from emjax._kernels.validity import check_values
from emjax.kmeans._coreset import FEW_FEATURES, sample_size, seed_on_sample
from emjax.kmeans._empty_clusters import revive_empty
from emjax.kmeans._model import KMeans, KMeansFit, at_centers, moved_to_means
from emjax.kmeans._seeding import DISTINCT_ROWS, SEEDINGS, kmeans_plus_plus
from emjax.kmeans.algorithms.lloyd import Solution, lloyd

_REACH, _SETTLING_UPDATES = 0.1, 5

Init = str | Data | KMeans | Callable[..., Data | KMeans]


def _lloyd(key: Array, model: KMeans, rows: Centered, stopping: Stopping, valid: Array) -> Solution:
    return lloyd(model, rows, stopping, valid)


LLOYD = Partial(_lloyd)


class ScaledProblem(NamedTuple):
    """A problem whose rows are ready for distances, in units that cannot overflow.

    Attributes:
        factor: What the weights were multiplied by.
    """

    problem: Problem
    rows: Centered
    factor: Array
    valid: Array

    def seed(self, key: Array) -> KMeans:
        rows, size = self.rows, self.problem.seeding_rows
        chosen = resolve_init(self.problem, key, as_centers)
        if 0 < size < rows.n:
            key, sample_key = jax.random.split(key)
            rows = sampled(rows, sampler(rows)(sample_key, size))
        is_named = isinstance(chosen, str)
        centers = seeded(key, rows, self.problem, chosen, self.valid) if is_named else chosen
        if is_named and rows.is_sparse and rows is not self.rows:
            return _settled_on_sample(centers, rows, self.valid)
        centers = unit_length(centers) if rows.directional else centers
        model = at_centers(centers if is_named else self.rows.scaled(centers))
        if self.problem.revives and not (is_named and chosen in DISTINCT_ROWS):
            return revive_empty(model, rows)
        return model

    def in_given_units(self, squares: Any) -> Any:
        """Convert a tree of weighted sums of squared lengths."""
        return jax.tree.map(lambda value: self.rows.unscaled(value, 2) / self.factor, squares)

    def make_result(
        self, run: Run[KMeans, Any], labels: Array, measured: tuple[Array, Array] | None = None
    ) -> tuple[KMeansFit, tuple[Array]]:
        """The result of one restart, and its cost."""
        rows = self.rows
        cost, counts = measured or inertia_and_counts(rows, run.model.centers, labels)
        # Between unit vectors, 1 - cos is half the squared distance.
        costs = jax.tree.map(lambda value: value / (1 + rows.directional), (cost, run.history))
        inertia, history = self.in_given_units(costs)
        model = KMeans(rows.unscaled(run.model.centers), counts / self.factor)
        fit = KMeansFit(model, labels, inertia, run.n_iter, run.status, history)
        return finalize(fit, inertia), (cost,)

    def best_of(self, attempt: Callable[[Array], tuple[Any, Any]], n_init: int) -> Any:
        return self.problem.best_of(attempt, n_init, self.rows.n * (self.problem.k + self.rows.d))


def as_problem(
    key: Array,
    x: Data,
    k: int,
    init: Init,
    sample_weight: Data,
    parallel: bool = False,
    sparse: bool = False,
) -> Problem:
    rows = as_rows(x, sample_weight, parallel=parallel and not callable(init), sparse=sparse)
    problem = make_problem(key, rows, k, init, SEEDINGS, as_centers)
    warn_if_slow(rows.n, problem.k, rows.d)
    return problem


def seeded(key: Array, rows: Centered, problem: Problem, name: str, valid: Array) -> Array:
    """Scaled centres, by the seeding of that name."""
    k, used = problem.k, problem.used
    if name == "exact":
        return best_means(rows, Size(k))[:, None]
    if name != "k-means++":
        return keep_first(SEEDINGS[name](key, rows, k), used)
    if sample_size(rows, k):
        return seed_on_sample(key, rows, k, used, valid)
    return keep_first(kmeans_plus_plus(key, rows, k, used=used), used)


def scale_problem(problem: Problem) -> ScaledProblem:
    rows = problem.rows
    valid, magnitude = check_values(rows, problem.k, problem.start.given)
    if rows.directional:
        rows, magnitude = rows.replace(x=unit_rows(rows.x)), jnp.ones_like(magnitude)
    rows, factor = with_safe_weights(rows)
    return ScaledProblem(problem, for_distances(rows, magnitude), factor, valid)


def first_model(problem: Problem) -> KMeans:
    model, valid = _first_model(problem)
    raise_unless(valid, problem.rows, problem.k, init=problem.start)
    return model


def fit_centers(
    problem: Problem, solver: Partial, stopping: Stopping, n_init: int | None
) -> KMeansFit:
    """The best restart of `solver(key, model, rows, stopping, valid) -> (run, labels)`."""
    rows, method = problem.rows, problem.start.method
    is_native = solver.func is LLOYD.func and method in (None, "k-means++", "exact")
    is_native = is_native and not rows.directional
    result = launch_fit(
        best_fit,
        problem,
        solver,
        stopping,
        n_init=problem.restarts(n_init),
        most_clusters=most_small_centers(rows.d) if is_native else None,
        has_spares=method not in (None, "exact"),
        is_lean=method is not None and _is_seeded_at_length(rows),
    )
    result = trimmed_fit(result, rows.n, problem.k)
    raise_or_warn(result, result.model.counts, problem.rows, problem.start)
    return result


def _settled_on_sample(seeds: Array, sample: Centered, valid: Array) -> KMeans:
    """For mini-batches of documents. The mean of a few is far from all others, and starves.

    So the seeds are drawn in towards the mean, and start with the counts of a whole sample.
    """
    brief = Stopping(jnp.int32(_SETTLING_UPDATES), jnp.zeros((), sample.dtype))
    seeds = sample.origin[None] + _REACH * (seeds - sample.origin[None])
    return lloyd(at_centers(seeds), sample, brief, valid)[0].model


def _is_seeded_at_length(rows: Rows) -> bool:
    """With few features, many rows are seeded by a long program that does little with each."""
    return rows.d <= FEW_FEATURES and rows.weight is None and rows.shards.mesh is None


def trimmed_fit(fit: KMeansFit, n: int, k: int) -> KMeansFit:
    model = jax.tree.map(lambda leaf: trimmed(leaf, k), fit.model)
    return dataclasses.replace(fit, model=model, labels=trimmed(fit.labels, n))


@jit
def _first_model(problem: Problem) -> tuple[KMeans, Array]:
    ready = scale_problem(problem)
    model = at_centers(ready.rows.unscaled(ready.seed(problem.key).centers))
    valid = ready.valid & all_finite(model)
    return nan_unless(valid, model), valid


@functools.partial(jit, static_argnames="n_init")
def best_fit(problem: Problem, solver: Partial, stopping: Stopping, n_init: int) -> KMeansFit:
    """Run the restarts on the devices of the rows. Derivatives come from `_near`."""
    return implicitly(on_devices(_best_restart, n_init), _near)(problem, solver, stopping)


def _near(fit: KMeansFit) -> FixedPoint:
    """Labels are locally constant, so the centres are the means of fixed sets of rows."""

    def describe(_: None, problem: Problem, *rest: Any) -> KMeansFit:
        return across(problem.rows.shards, _with_labels_held, fit, problem)

    return FixedPoint(None, lambda *_: None, describe, coupled=False)


def _with_labels_held(fit: KMeansFit, problem: Problem) -> KMeansFit:
    ready = scale_problem(problem.replace(rows=problem.rows.cleared()))
    rows, centers = ready.rows, jax.lax.stop_gradient(ready.rows.scaled(fit.model.centers))
    sums = sum_offsets(rows, centers, fit.labels)
    offsets, counts = sums[:, :-1], sums[:, -1]
    means = moved_to_means(centers, sums).centers
    means = unit_length(means) if rows.directional else means
    # The values are the fit's own, which may have stopped short of these means.
    moves = means - jax.lax.stop_gradient(means)
    # The inertia about the moved centres, by cluster: by row, its gradient would be a scatter.
    cost = inertia_and_counts(rows, centers, fit.labels)[0]
    cost += (moves * (counts[:, None] * moves - 2 * offsets)).sum()
    run = Run(at_centers(centers + moves), None, fit.n_iter, fit.status, None)
    held, _ = ready.make_result(run, fit.labels, (cost, counts))
    return dataclasses.replace(held, history=fit.history)


def _best_restart(n_init: int, problem: Problem, solver: Partial, stopping: Stopping) -> KMeansFit:
    ready = scale_problem(problem)
    rows = ready.rows

    def attempt(key: Array) -> tuple[KMeansFit, tuple[Array]]:
        model = ready.seed(key)
        valid = ready.valid & stopping.valid & all_finite(model)
        return ready.make_result(*solver(solver_key(key), model, rows, stopping, valid))

    return ready.best_of(attempt, n_init)
