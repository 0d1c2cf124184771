"""Escape local optima by moving centres from where they help least to where they help most.

A trial adds a few centres inside costly clusters, runs Lloyd, removes as many of the least useful,
and runs Lloyd again; it is kept if the inertia fell. The first trials choose greedily, as breathing
k-means does (Fritzke, arXiv:2006.15666). Later ones choose at random, in the spirit of random swap.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import cond, fori_loop, scan
from emjax._base.linalg import squared_norms
from emjax._base.records import choose, record, static
from emjax._base.rows import Centered, Rows
from emjax._base.spare import is_spare, mark_spare
from emjax._base.status import Status, succeeded
from emjax._engine.loop import Run, Stopping
from emjax._engine.problem import Problem
from emjax._engine.solver import State
from emjax._kernels.centers.distances import runner_up_distances
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.centers.sums import assigned_distances, by_cluster, inertia_and_counts
from emjax._kernels.random.keys import gumbel, solver_key, split, uniform
from emjax._kernels.random.sampling import draw, uniforms
from emjax.kmeans._model import KMeans, at_centers
from emjax.kmeans._solver import CenterSolver, ScaledProblem
from emjax.kmeans.algorithms.hartigan import polish
from emjax.kmeans.algorithms.lloyd import lloyd

_DEPTH = 5  # the most centres that a trial moves
_FINAL_SWEEPS = 1000
_WORTHWHILE_GAIN = 1e-4
_FEWEST_FAILURES, _MOST_FAILURES = 10, 40
_BUDGET = 2**26  # failed trials times the work of a pass
_SMALL_CLUSTERS = 100  # rows; in larger ones Hartigan's moves gain little over Lloyd's


class _Search(NamedTuple):
    key: Array
    labels: Array
    inertia: Array
    failures: Array


@record
class SplitMerge(CenterSolver[ScaledProblem]):
    """Make trials until several in a row gain nothing. The model has room for the added centres.

    Attributes:
        polishes: Whether each trial ends with Hartigan's moves.
        settling_updates: The most updates that Lloyd's algorithm makes in a trial.
    """

    polishes: bool = static()
    settling_updates: int = static(default=300)

    @classmethod
    def for_problem(cls, problem: Problem) -> "SplitMerge":
        return cls(problem.rows.n <= _SMALL_CLUSTERS * problem.k)

    def start(self, key: Array, problem: ScaledProblem) -> State:
        return _first_state(solver_key(key), self.seed(key, problem), problem.rows)

    def step(self, state: State, problem: ScaledProblem) -> State:
        best, search, rows = state.model, state.memory, problem.rows
        depth, settling = min(_DEPTH, problem.k), problem.stopping.inner(self.settling_updates)
        key, split_key, merge_key = split(search.key, 3)
        # The first trial moves nothing, and so only settles the start.
        count = jnp.where(jnp.isinf(search.inertia), 0, depth - search.failures % depth)
        chance = (search.failures >= depth).astype(rows.dtype)

        def move_and_settle(last: tuple[Array, Array], merging: Array) -> tuple[tuple, None]:
            centers = cond(
                merging,
                lambda: _merge(merge_key, rows, *last, count, chance),
                lambda: _split(split_key, rows, *last, count, chance, depth),
            )
            run, labels = lloyd(at_centers(centers), rows, settling, jnp.bool_(True))
            return (run.model.centers, labels), None

        old = best.centers, search.labels
        (centers, labels), _ = scan(move_and_settle, old, jnp.array([False, True]))
        if self.polishes:
            run = polish(at_centers(centers), labels, rows, settling, jnp.bool_(True))
            centers, labels = run.model.centers, run.memory

        inertia, _ = inertia_and_counts(rows, centers, labels)
        has_failed = inertia >= search.inertia * (1 - _WORTHWHILE_GAIN)
        failures = search.failures + has_failed.astype(jnp.int32)
        better = inertia < search.inertia * (1 - 8 * jnp.finfo(rows.dtype).eps)
        centers, labels, inertia = choose(
            better, (centers, labels, inertia), (*old, search.inertia)
        )
        before, _ = inertia_and_counts(rows, *old)  # compiled only for a history
        is_over = failures >= _patience(rows, problem.k)
        return State(at_centers(centers), before, _Search(key, labels, inertia, failures), is_over)

    def run(self, key: Array, problem: ScaledProblem) -> Run:
        """Make the trials, and then Hartigan's moves until none is left."""
        run, stopping = super().run(key, problem), problem.stopping
        sweeps = stopping.inner(_FINAL_SWEEPS * jnp.sign(stopping.max_iter))
        model = at_centers(run.model.centers[: problem.k])
        last = polish(model, run.memory.labels, problem.rows, sweeps, succeeded(run.status))
        status = jnp.where(run.status == Status.CONVERGED.value, last.status, run.status)
        return dataclasses.replace(run, model=last.model, status=status)


def improve_seeds(
    key: Array, seeds: Array, rows: Centered, stopping: Stopping, valid: Array, updates: int
) -> Array:
    """Make trials from the seeds until `stopping`, with at most so many `updates` in each."""
    problem = ScaledProblem.on(rows, len(seeds), stopping, valid)
    first = _first_state(key, at_centers(seeds), rows)._replace(valid=valid)
    return SplitMerge(False, updates).run_from(first, problem).model.centers[: len(seeds)]


def _first_state(key: Array, model: KMeans, rows: Centered) -> State:
    k = len(model.centers)
    depth = min(_DEPTH, k)
    centers = mark_spare(jnp.pad(model.centers, ((0, depth), (0, 0))), jnp.arange(k + depth) >= k)
    search = _Search(key, nearest(rows, centers), jnp.full((), jnp.inf, rows.dtype), jnp.int32(0))
    return State(at_centers(centers), memory=search)


def _patience(rows: Rows, k: int) -> Array | int:
    """Count the failed trials that end the search: more of them, the cheaper a trial is."""
    affordable = _BUDGET // (k * (rows.d + 8)) // rows.n_unpadded
    if isinstance(affordable, int):
        return min(_MOST_FAILURES, max(_FEWEST_FAILURES, affordable))
    return jnp.clip(affordable, _FEWEST_FAILURES, _MOST_FAILURES)


def _split(
    key: Array, rows: Rows, centers: Array, labels: Array, count: Array, chance: Array, depth: int
) -> Array:
    """Fill `count` of the spare slots with a far row from each of as many costly clusters."""
    choice_key, row_key = split(key)
    distances = assigned_distances(rows, centers, labels)
    errors = by_cluster(rows, distances, labels, len(centers))
    _, costly = lax.top_k(_shaken(choice_key, errors, chance), depth)

    def far_row(cluster: Array, randoms: Array) -> Array:
        odds = jnp.where(rows.present & (labels == cluster), rows.weights * distances, 0)
        return jnp.where(
            rows.shards.any(odds > 0),
            rows.take(draw(odds, randoms, rows.shards)[0]),
            centers[cluster],
        )

    added = jax.vmap(far_row)(costly, uniforms(row_key, depth, 1))
    return centers.at[-depth:].set(mark_spare(added, jnp.arange(depth, dtype=jnp.int32) >= count))


def _merge(
    key: Array, rows: Rows, centers: Array, labels: Array, count: Array, chance: Array
) -> Array:
    """Remove the `count` centres whose rows would lose least, and move the rest to the front."""
    losses = runner_up_distances(rows, centers, labels, None) - assigned_distances(
        rows, centers, labels
    )
    utility = -_shaken(
        key, 1 / jnp.maximum(by_cluster(rows, losses, labels, len(centers)), 0), chance
    )

    def remove_one(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        removed, protected = carry
        # Two close centres both look useless, but each is needed once the other has gone.
        victim = jnp.lexsort((utility, protected, removed))[0]
        removed = removed.at[victim].set(True)
        distances = jnp.where(removed, jnp.inf, squared_norms(centers - centers[None, victim]))
        return removed, protected.at[jnp.argmin(distances)].set(True)

    spare = is_spare(centers)
    removed, _ = fori_loop(jnp.int32(0), count, remove_one, (spare, jnp.zeros_like(spare)))
    return mark_spare(centers, removed)[jnp.argsort(removed, stable=True)]


def _shaken(key: Array, odds: Array, chance: Array) -> Array:
    """Return scores that rank as the `odds` do at chance 0, and as a draw by them at chance 1."""
    return jnp.log(odds) + chance * gumbel(uniform(key, len(odds))).astype(odds.dtype)
