"""Lloyd's algorithm. `kmeans.assign` and `kmeans.refit` check their input, and call these steps."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from emjax._base.linalg import is_rounded
from emjax._base.rows import Centered, Rows
from emjax._engine.loop import Run, Stopping, iterate
from emjax._kernels.centers.nearest import SearchCache, nearest, search_cache
from emjax._kernels.centers.partition import Partition, reassign
from emjax._kernels.centers.sums import inertia_and_counts, mean_square
from emjax.kmeans._empty_clusters import repair
from emjax.kmeans._model import KMeans, moved_to_means

Solution = tuple[Run[KMeans, Any], Array]  # a run, and the labels of its last model
_Memory = tuple[Partition, Array]  # the last partition, and the lowest inertia so far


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


def lloyd(
    model: KMeans,
    rows: Centered,
    stopping: Stopping,
    valid: Array,
    refit: Callable = refit,
    settled: Callable[[KMeans, KMeans], Array] | None = None,
) -> Solution:
    """Assign and refit, until no label changes or the centres have `settled`."""
    settled = settled or settling_rule(rows, stopping)
    cache = search_cache(rows, len(model.centers))

    def step(model: KMeans, memory: _Memory) -> tuple[KMeans, _Memory, Array, Array]:
        last, lowest = memory
        partition = assign(model, rows, last, cache)
        inertia, _ = inertia_and_counts(rows, model.centers, partition.labels)  # free if unused
        moved, partition = refit(model, rows, partition)
        converged = (~rows.shards.any(partition.changed) | settled(model, moved)) & ~last.repaired
        if is_rounded(rows.precision, rows.dtype):
            # Such labels can go round in circles. -inf marks an inertia that has stopped falling.
            falling = jnp.where(inertia < lowest, inertia, -jnp.inf)
            lowest = jnp.where(last.repaired, lowest, falling)
            converged |= lowest == -jnp.inf
        return moved, (partition, lowest), inertia, converged & ~partition.repaired

    memory = Partition.blank(rows, model.centers), jnp.full((), jnp.inf, rows.dtype)
    run = iterate(step, model, memory, stopping, valid, midway=lambda own: own[0].repaired)
    return run, assign(run.model, rows.exact, run.memory[0], cache).labels


def settling_rule(rows: Centered, stopping: Stopping) -> Callable[[Any, Any], Array]:
    """Whether the centres of two models are within `tol` times the mean variance of a column."""
    limit = stopping.tol * mean_square(rows) / rows.d
    return lambda old, new: ((new.centers - old.centers) ** 2).sum() <= limit
