"""Lloyd's algorithm. `kmeans.assign` and `kmeans.refit` check their input, and call these steps."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from emjax._base.linalg import is_rounded
from emjax._base.records import record
from emjax._base.rows import Centered, Rows
from emjax._engine.compile.policy import Work
from emjax._engine.loop import Run, Stopping
from emjax._engine.problem import Problem
from emjax._engine.solver import State
from emjax._kernels.centers.nearest import SearchCache, nearest, search_cache
from emjax._kernels.centers.partition import Partition, reassign
from emjax._kernels.centers.sums import inertia_and_counts
from emjax.kmeans._empty_clusters import repair
from emjax.kmeans._model import KMeans, moved_to_means
from emjax.kmeans._solver import CenterSolver, ScaledProblem, settling_rule

FEW_FEATURES = 8  # up to which many rows are seeded by a long search on a sample of them


def assign(
    model: KMeans, rows: Centered, last: Partition | None = None, cache: SearchCache | None = None
) -> Partition:
    """Label each row with its nearest centre. After the `last` partition, few need a search."""
    if last is None:
        return Partition.of(rows, model.centers, nearest(rows, model.centers))
    return reassign(rows.local, model.centers, last, cache)


def refit(model: KMeans, rows: Rows, partition: Partition) -> tuple[KMeans, Partition]:
    """Move each centre to the mean of its rows, once every empty cluster has been given some."""
    centers, sums, partition = repair(rows, model.centers, partition)
    return moved_to_means(centers, sums), partition


@record
class CachedProblem(ScaledProblem):
    """A problem with what the searches for the nearest centres can reuse from step to step."""

    cache: SearchCache | None = dataclasses.field(kw_only=True)


@record
class Lloyd(CenterSolver[CachedProblem]):
    """Assign and refit, until no label changes or the centres have settled.

    Its memory is the last partition, and the lowest inertia so far.
    """

    def prepare(self, problem: Problem) -> CachedProblem:
        return _cached(super().prepare(problem))

    def start(self, key: Array, problem: CachedProblem) -> State:
        return _first_state(self.seed(key, problem), problem.rows)

    def step(self, state: State, problem: CachedProblem) -> State:
        model, (last, lowest), rows = state.model, state.memory, problem.rows
        partition = assign(model, rows, last, problem.cache)
        inertia, _ = inertia_and_counts(rows, model.centers, partition.labels)  # free if unused
        moved, partition = self.refit(model, rows, partition)
        converged = ~rows.shards.any(partition.changed) | problem.settled(model, moved)
        converged &= ~last.repaired
        if is_rounded(rows.precision, rows.dtype):
            # Such labels can go round in circles. -inf marks an inertia that has stopped falling.
            falling = jnp.where(inertia < lowest, inertia, -jnp.inf)
            lowest = jnp.where(last.repaired, lowest, falling)
            converged |= lowest == -jnp.inf
        return State(moved, inertia, (partition, lowest), converged & ~partition.repaired)

    def refit(self, model: KMeans, rows: Rows, partition: Partition) -> tuple[KMeans, Partition]:
        return refit(model, rows, partition)

    def labels(self, run: Run, problem: CachedProblem) -> Array:
        return assign(run.model, problem.rows.exact, run.memory[0], problem.cache).labels

    def _is_midway(self, memory: tuple[Partition, Array]) -> Array:
        return memory[0].repaired

    def _work(self, problem: Problem) -> Work:
        seeding = problem.start.method
        if seeding not in (None, "k-means++", "exact"):  # the others loop over rows in plain JAX
            return Work.on_rows(problem)
        is_long = seeding is not None and problem.rows.d <= FEW_FEATURES
        return Work.on_centers(problem).replace(
            takes_spares=seeding == "k-means++", is_long=is_long
        )


def lloyd(
    model: KMeans,
    rows: Centered,
    stopping: Stopping,
    valid: Array,
    settled: Callable[[KMeans, KMeans], Array] | None = None,
) -> tuple[Run[KMeans, Any], Array]:
    """Run Lloyd's algorithm inside another method. Returns the run, and its last model's labels."""
    scaled = ScaledProblem.on(rows, len(model.centers), stopping, valid)
    problem = _cached(scaled.replace(settled=settled or settling_rule(rows, stopping)))
    run = Lloyd().run_from(_first_state(model, rows)._replace(valid=valid), problem)
    return run, Lloyd().labels(run, problem)


def _cached(problem: ScaledProblem) -> CachedProblem:
    return problem.extended(CachedProblem, cache=search_cache(problem.rows, problem.k))


def _first_state(model: KMeans, rows: Centered) -> State:
    lowest = jnp.full((), jnp.inf, rows.dtype)
    return State(model, memory=(Partition.blank(rows, model.centers), lowest))
