"""The ways to partition the rows, among which a start by name chooses."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from emjax._base.control import cond
from emjax._engine.problem import Problem
from emjax._kernels.centers.sums import sum_offsets
from emjax._kernels.random.keys import solver_key
from emjax.kmeans.internal import moved_to_means
from emjax.mixture._family import Family
from emjax.mixture._model import Box
from emjax.mixture._start import annealing, dense_rows, merging
from emjax.mixture._start.partition import StartRows

_UNEVEN = 2  # from this ratio of two columns' ranges on, the units may mislead k-means
_PROBES = 6  # a cut through overlapping clusters looks worse than it ends
_KMEANS_ONCE_IN = 4  # restarts, where the others start from a random model


class Ways(NamedTuple):
    """Numbered ways to partition the rows.

    Attributes:
        partition: From a key and the number of a way to centres and labels. The label k is noise.
        tried: The first restart tries so many ways, from 0 on, and keeps the likeliest model.
        draw: From 32 random bits to the one way that a later restart takes.
        probes: The most trial steps of EM by which a way is judged; None if `tried` is always 1.
        on_sample: Whether the rows are a small sample. Trial steps are then cheap, and so they go
            on for longer, and the fit starts where they end.
    """

    partition: Callable[[Array, Array], tuple[Array, Array]]
    tried: Array
    draw: Callable[[Array], Array]
    probes: int | None
    on_sample: bool = False


def by_kmeans(
    problem: Problem, box: Box | None, stretches: bool, merges: bool, valid: Array, data: StartRows
) -> Ways:
    """Offer up to four ways to use k-means.

    It sees the columns as they are or, if `stretches`, scaled so that they have one range. It finds
    k clusters or, if `merges`, more that are then merged down to k.
    """
    name, rows, k = str(problem.start.method), data.space, problem.k
    to_one_range = data.stretches() if stretches else jnp.ones(rows.d, rows.dtype)

    def partition(key: Array, way: Array) -> tuple[Array, Array]:
        stretched, fine = jnp.divmod(way, 1 + merges)
        factors, is_fine = jnp.where(stretched > 0, to_one_range, 1), fine > 0
        if not merges:
            return data.stretched_partition(key, problem, name, factors, valid)
        brief = dataclasses.replace(data, updates=jnp.where(is_fine, merging.UPDATES, data.updates))
        finer = merging.for_cells(problem, rows, is_fine)
        centers, labels = brief.stretched_partition(key, finer, name, factors, valid, is_fine)
        merged = functools.partial(merging.merged, problem, rows, centers, labels, box)
        return cond(is_fine, merged, lambda: (centers[:k], labels))

    def draw(bits: Array) -> Array:
        return (bits % 4).astype(jnp.int32) % count

    count = (1 + (to_one_range.max() > _UNEVEN).astype(jnp.int32)) * (1 + merges)
    return Ways(partition, count, draw, _PROBES if merges else 1)


def by_kmeans_or_chance(problem: Problem, data: StartRows, family: Family, valid: Array) -> Ways:
    """Offer k-means, and a random model.

    On discrete rows k-means has few outcomes, and so its restarts reach few of the optima.
    """

    def partition(key: Array, way: Array) -> tuple[Array, Array]:
        def by_chance() -> tuple[Array, Array]:
            centers = jnp.broadcast_to(data.filled.origin, (problem.k, data.filled.d))
            return centers, annealing.random_partition(key, problem, data.rows, family)

        return cond(way > 0, by_chance, lambda: data.partition(key, problem, "kmeans", valid))

    def draw(bits: Array) -> Array:
        return (bits % _KMEANS_ONCE_IN > 0).astype(jnp.int32)

    if not annealing.is_wide(family, data.rows.d):
        return Ways(partition, jnp.int32(1), draw, None)
    tried = 1 + annealing.has_few_rows(problem, family).astype(jnp.int32)
    return Ways(partition, tried, draw, _PROBES)


def among_noise(problem: Problem, data: StartRows, ways_for: Callable[[StartRows], Ways]) -> Ways:
    """Offer each way on all the rows, and on those that are left after each round of trimming."""
    survived = dense_rows.rounds_survived(solver_key(problem.key), data.rows, problem.k)
    plain, stages = ways_for(data), 1 + dense_rows.ROUNDS

    def partition(key: Array, way: Array) -> tuple[Array, Array]:
        rounds, inner = jnp.divmod(way, plain.tried)
        centers, labels = ways_for(data.only(survived >= rounds)).partition(key, inner)
        return centers, jnp.where(survived >= rounds, labels, problem.k)

    def draw(bits: Array) -> Array:
        return ((bits >> 16) % stages).astype(jnp.int32) * plain.tried + plain.draw(bits)

    return Ways(partition, stages * plain.tried, draw, _PROBES)


def unless_hinted(ways: Ways, problem: Problem, data: StartRows, hint: Array) -> Ways:
    """Offer only the labels `hint`, (n,), unless they are all -1."""
    is_hinted = ((hint >= 0) & data.rows.present).any()

    def hinted() -> tuple[Array, Array]:
        origins = jnp.broadcast_to(data.filled.origin, (problem.k, data.filled.d))
        return moved_to_means(origins, sum_offsets(data.filled, origins, hint)).centers, hint

    def partition(key: Array, way: Array) -> tuple[Array, Array]:
        return cond(is_hinted, hinted, lambda: ways.partition(key, way))

    return ways._replace(partition=partition, tried=jnp.where(is_hinted, 1, ways.tried))
