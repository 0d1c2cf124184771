"""Choosing rows as first centres, for k-means and for any solver that starts from centres."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from emjax._base.rows import Rows
from emjax._base.scaling import with_safe_weights
from emjax._engine.problem import Problem, as_centers, resolve_init
from emjax._kernels.centers.distances import for_distances
from emjax._kernels.random.kmeans_plus_plus import (
    add_center,
    add_center_by_trial,
    distinct_rows,
    greedy_draws,
    grow_seeds,
)
from emjax._kernels.validity import check_values


def kmeans_plus_plus(
    key: Array, rows: Rows, k: int, candidate_factor: int = 1, used: Array | None = None
) -> Array:
    """Seed by greedy k-means++, with `candidate_factor` times the usual number of candidates.

    With `used`, only that many of the first centres count, and the rest are spare.
    """
    add = add_center if rows.shards.count == 1 else add_center_by_trial
    step = functools.partial(add, lax.stop_gradient(rows))
    return rows.take(
        grow_seeds(step, greedy_draws(key, k, candidate_factor, used), rows.weights, used)
    )


def random_rows(key: Array, rows: Rows, k: int) -> Array:
    return rows.take(distinct_rows(key, rows.weights, k, rows.shards))


SEED_BY_NAME = {"k-means++": kmeans_plus_plus, "random": random_rows}


def seed(key: Array, problem: Problem) -> Array:
    """Choose k first centres, (k, d), as the caller's `init` asks. A solver's `start` calls it.

    By default they are rows, drawn by greedy k-means++: each with odds wᵢ minⱼ ‖xᵢ - cⱼ‖².
    The manual's page "Write your own method" has an example.
    """
    if not problem.k:
        raise TypeError("seed needs the number of centres. Pass k to engine.fit.")
    chosen = resolve_init(problem, key, as_centers)
    if not isinstance(chosen, str):
        return jnp.asarray(chosen)
    if key is None:
        raise TypeError("seed draws rows at random. Pass jax.random.key(seed) to engine.fit.")
    rows = with_safe_weights(problem.rows)[0]
    rows = for_distances(rows, check_values(rows)[1])
    return rows.unscaled(SEED_BY_NAME[chosen](key, rows, problem.k))
