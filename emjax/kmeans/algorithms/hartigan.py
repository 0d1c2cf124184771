"""Hartigan's method: move one row at a time, whenever that lowers the inertia.

Taking a row of weight w out of a cluster of weight N saves w·N/(N - w)·D², and adding it to one
costs w·N/(N + w)·D², because the centres follow. Its optima are a subset of Lloyd's.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from emjax._base.linalg import squared_norms
from emjax._base.records import all_finite, record
from emjax._base.rows import Rows, lookup
from emjax._base.spare import is_spare
from emjax._engine.loop import Run, Stopping
from emjax._engine.solver import State
from emjax._kernels.centers.distances import runner_up_distances
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.centers.sums import assigned_distances, inertia_and_counts, sum_offsets
from emjax._kernels.queue import revisit_singly
from emjax.kmeans._empty_clusters import fill_empty
from emjax.kmeans._model import KMeans, moved_to_means
from emjax.kmeans._solver import CenterSolver, ScaledProblem

_SCREEN_MARGIN = 1e-3  # covers the error of the distances that pick the rows to examine


class _Sweep(NamedTuple):
    """This is the state of one sweep of single-row moves.

    Centres are held as offsets from where the sweep began, so that rounding loses no small move.
    """

    offsets: Array
    counts: Array
    labels: Array
    moved: Array


@record
class Hartigan(CenterSolver[ScaledProblem]):
    """Sweep over the rows until none moves. Its memory is their labels."""

    def start(self, key: Array, problem: ScaledProblem) -> State:
        seeds, rows = self.seed(key, problem), problem.rows
        centers, labels, sums = fill_empty(rows, seeds.centers, nearest(rows, seeds.centers))
        return State(moved_to_means(centers, sums), memory=labels, valid=all_finite(seeds))

    def step(self, state: State, problem: ScaledProblem) -> State:
        centers, labels, rows = state.model.centers, state.memory, problem.rows
        sums = sum_offsets(rows, centers, labels)
        counts = sums[:, -1]
        offsets = sums[:, :-1] / jnp.where(counts > 0, counts, 1)[:, None]
        sweep = revisit_singly(
            lambda sweep, row: _try_move(sweep, row, rows, centers),
            _Sweep(offsets, counts, labels, jnp.bool_(False)),
            _promising(rows, centers + offsets, counts, labels),
        )
        inertia, _ = inertia_and_counts(rows, centers, labels)  # compiled only for a history
        moved = KMeans(centers + sweep.offsets, sweep.counts)
        return State(moved, inertia, sweep.labels, ~sweep.moved)


def polish(
    model: KMeans, labels: Array, rows: Rows, stopping: Stopping, valid: Array
) -> Run[KMeans, Array]:
    """Run Hartigan's method inside another, from any labels. The memory is the last labels."""
    problem = ScaledProblem.on(rows, len(model.centers), stopping, valid)
    return Hartigan().run_from(State(model, memory=labels, valid=valid), problem)


def _saving(distance: Array, count: Array, weight: Array) -> Array:
    """Return what a row saves, per unit of weight, by leaving its cluster; 0 if it is alone."""
    rest = count - weight
    alone = rest <= 8 * jnp.finfo(rest.dtype).eps * count
    return jnp.where(alone, 0, distance * count / jnp.where(alone, 1, rest))


def _promising(rows: Rows, centers: Array, counts: Array, labels: Array) -> Array:
    """Find, in one pass, the few rows that are worth examining one by one."""
    saving = _saving(
        assigned_distances(rows, centers, labels), lookup(counts, labels), rows.weights
    )
    cost = runner_up_distances(rows, centers, labels, counts)
    return rows.present & (cost < saving * (1 + _SCREEN_MARGIN))


def _try_move(sweep: _Sweep, row: Array, rows: Rows, anchors: Array) -> _Sweep:
    weight = jnp.ones((), rows.dtype) if rows.weight is None else rows.weight[row]
    source, counts = sweep.labels[row], sweep.counts
    differences = rows.take(row)[None] - anchors - sweep.offsets
    distances, clusters = squared_norms(differences), jnp.arange(len(anchors), dtype=jnp.int32)

    costs = distances * counts / (counts + weight)
    costs = jnp.where((clusters == source) | is_spare(anchors), jnp.inf, costs)
    target = jnp.argmin(costs).astype(jnp.int32)
    # A gain within rounding could be undone by the next move, forever.
    saving = _saving(distances[source], counts[source], weight)
    moves = costs[target] < saving * (1 - 16 * jnp.finfo(rows.dtype).eps)

    change = jnp.where(clusters == target, weight, jnp.where(clusters == source, -weight, 0))
    change = jnp.where(moves, change, 0)
    counts += change
    offsets = sweep.offsets + differences * (change / jnp.where(counts > 0, counts, 1))[:, None]
    labels = sweep.labels.at[row].set(jnp.where(moves, target, source))
    return _Sweep(offsets, counts, labels, sweep.moved | moves)
