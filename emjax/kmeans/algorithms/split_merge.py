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
from emjax._base.records import choose
from emjax._base.rows import Centered, Rows
from emjax._base.status import Status
from emjax._base.unused import is_unused, mark_unused
from emjax._engine.loop import Run, Stopping, iterate
from emjax._kernels.centers.distances import runner_up_distances
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.centers.sums import by_cluster, inertia_and_counts, own_distances
from emjax._kernels.random.keys import gumbel, split, uniform
from emjax._kernels.random.sampling import draw, uniforms
from emjax.kmeans._model import KMeans, at_centers
from emjax.kmeans.algorithms.hartigan import polish
from emjax.kmeans.algorithms.lloyd import Solution, lloyd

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


def split_merge(
    key: Array, model: KMeans, rows: Centered, stopping: Stopping, valid: Array
) -> Solution:
    polishes = rows.n <= _SMALL_CLUSTERS * len(model.centers)
    run = search(key, model, rows, stopping, valid, stopping.inner(), polishes)
    sweeps = stopping.inner(_FINAL_SWEEPS * jnp.sign(stopping.max_iter))
    last = polish(run.model, run.memory.labels, rows, sweeps, valid)
    status = jnp.where(run.status == Status.CONVERGED.value, last.status, run.status)
    run = dataclasses.replace(run, model=last.model, status=status)
    return run, nearest(rows, last.model.centers)


def search(
    key: Array,
    model: KMeans,
    rows: Centered,
    stopping: Stopping,
    valid: Array,
    settling: Stopping,
    polishes: bool,
) -> Run[KMeans, _Search]:
    """Trials until `stopping`; in each, Lloyd's algorithm runs until `settling`."""
    k = len(model.centers)
    depth = min(_DEPTH, k)
    patience = min(_MOST_FAILURES, max(_FEWEST_FAILURES, _BUDGET // (rows.n * k * (rows.d + 8))))

    def trial(best: KMeans, search: _Search) -> tuple[KMeans, _Search, Array, Array]:
        key, split_key, merge_key = split(search.key, 3)
        # The first trial moves nothing, and so only settles the start.
        is_first = jnp.isinf(search.inertia)
        count = jnp.where(is_first, 0, depth - search.failures % depth)
        chance = (search.failures >= depth).astype(rows.dtype)

        def move_and_settle(state: tuple[Array, Array], merging: Array) -> tuple[tuple, None]:
            centers = cond(
                merging,
                lambda: _merge(merge_key, rows, *state, count, chance),
                lambda: _split(split_key, rows, *state, count, chance, depth),
            )
            run, labels = lloyd(at_centers(centers), rows, settling, jnp.bool_(True))
            return (run.model.centers, labels), None

        state = (best.centers, search.labels)
        (centers, labels), _ = scan(move_and_settle, state, jnp.array([False, True]))
        if polishes:
            run = polish(at_centers(centers), labels, rows, settling, jnp.bool_(True))
            centers, labels = run.model.centers, run.memory

        inertia, _ = inertia_and_counts(rows, centers, labels)
        failures = search.failures + (inertia >= search.inertia * (1 - _WORTHWHILE_GAIN)).astype(
            jnp.int32
        )
        better = inertia < search.inertia * (1 - 8 * jnp.finfo(rows.dtype).eps)
        kept = choose(
            better, (centers, labels, inertia), (best.centers, search.labels, search.inertia)
        )
        before, _ = inertia_and_counts(
            rows, best.centers, search.labels
        )  # compiled only for a history
        return at_centers(kept[0]), _Search(key, *kept[1:], failures), before, failures >= patience

    centers = mark_unused(jnp.pad(model.centers, ((0, depth), (0, 0))), jnp.arange(k + depth) >= k)
    start = _Search(key, nearest(rows, centers), jnp.full((), jnp.inf, rows.dtype), jnp.int32(0))
    run = iterate(trial, at_centers(centers), start, stopping, valid)
    return dataclasses.replace(run, model=at_centers(run.model.centers[:k]))


def _split(
    key: Array, rows: Rows, centers: Array, labels: Array, count: Array, chance: Array, depth: int
) -> Array:
    """Fill `count` of the spare slots with a far row from each of as many costly clusters."""
    choice_key, row_key = split(key)
    gaps = own_distances(rows, centers, labels)
    errors = by_cluster(rows, gaps, labels, len(centers))
    _, costly = lax.top_k(_shaken(choice_key, errors, chance), depth)

    def far_row(cluster: Array, randoms: Array) -> Array:
        odds = jnp.where(rows.present & (labels == cluster), rows.weights * gaps, 0)
        return jnp.where(
            rows.shards.any(odds > 0),
            rows.take(draw(odds, randoms, rows.shards)[0]),
            centers[cluster],
        )

    added = jax.vmap(far_row)(costly, uniforms(row_key, depth, 1))
    return centers.at[-depth:].set(mark_unused(added, jnp.arange(depth, dtype=jnp.int32) >= count))


def _merge(
    key: Array, rows: Rows, centers: Array, labels: Array, count: Array, chance: Array
) -> Array:
    """Remove the `count` centres whose rows would lose least, and move the rest to the front."""
    losses = runner_up_distances(rows, centers, labels, None) - own_distances(rows, centers, labels)
    utility = -_shaken(
        key, 1 / jnp.maximum(by_cluster(rows, losses, labels, len(centers)), 0), chance
    )

    def remove_one(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        removed, spared = carry
        # Two close centres both look useless, but each is needed once the other has gone.
        victim = jnp.lexsort((utility, spared, removed))[0]
        removed = removed.at[victim].set(True)
        distances = jnp.where(removed, jnp.inf, squared_norms(centers - centers[None, victim]))
        return removed, spared.at[jnp.argmin(distances)].set(True)

    unused = is_unused(centers)
    removed, _ = fori_loop(jnp.int32(0), count, remove_one, (unused, jnp.zeros_like(unused)))
    return mark_unused(centers, removed)[jnp.argsort(removed, stable=True)]


def _shaken(key: Array, odds: Array, chance: Array) -> Array:
    """Scores whose ranking is that of `odds` at chance 0, and a draw by those odds at chance 1."""
    return jnp.log(odds) + chance * gumbel(uniform(key, len(odds))).astype(odds.dtype)
