"""The Linde-Buzo-Gray algorithm: grow a codebook from the mean by splitting its centres."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from emjax._base.control import scan
from emjax._base.records import record, zeros_like
from emjax._base.spare import is_spare, mark_spare
from emjax._engine.loop import Run
from emjax._kernels.centers.sums import assigned_distances, by_cluster, mean_square
from emjax._kernels.random.keys import normals, solver_key
from emjax.kmeans._model import KMeans, at_centers
from emjax.kmeans.algorithms.lloyd import CachedProblem, Lloyd, lloyd

_SEPARATION = 0.1  # of the cluster's standard deviation
_LARGEST_LAST_STEP = 1e-2  # of the variance within the clusters


_Solution = tuple[Run[KMeans, Any], Array]  # a run, and the labels of its last model


@record
class LBG(Lloyd):
    """Double the centres and run Lloyd, until there are k. The last round splits the costliest."""

    def run(self, key: Array, problem: CachedProblem) -> Run:
        k, rows, stopping, key = problem.k, problem.rows, problem.stopping, solver_key(key)
        slots = jnp.arange(k, dtype=jnp.int32)
        first = mark_spare(jnp.broadcast_to(rows.origin, (k, rows.d)), slots > 0)

        @jax.jit  # traced once, for the shapes and the loop alike
        def grow(centers: Array, labels: Array, key: Array) -> _Solution:
            errors = by_cluster(rows, assigned_distances(rows, centers, labels), labels, k)
            counts = by_cluster(rows, jnp.ones(rows.n, rows.dtype), labels, k)
            size = (~is_spare(centers)).sum(dtype=jnp.int32)
            ranking = jnp.argsort(jnp.where(slots < size, -errors, jnp.inf))
            parents = ranking[jnp.maximum(slots - size, 0)]
            is_new = ((slots >= size) & (slots < 2 * size))[:, None]

            deviations = jnp.sqrt(errors / jnp.where(counts > 0, counts, 1) / rows.d)
            noise = normals(key, centers.shape, rows.dtype)
            nudges = jnp.where(is_new, _SEPARATION * deviations[parents][:, None] * noise, 0)
            recoils = jnp.zeros_like(nudges).at[jnp.where(is_new[:, 0], parents, k)].set(nudges)
            centers = jnp.where(is_new, centers[parents] + nudges, centers - recoils)
            # `tol` follows the variance of all the data, beside which a new split barely moves.
            within = errors.sum() / counts.sum() / mean_square(rows)
            tol = jnp.fmin(stopping.tol, _LARGEST_LAST_STEP * within)
            return lloyd(
                at_centers(centers), rows, dataclasses.replace(stopping, tol=tol), problem.valid
            )

        def level(
            carry: tuple[Array, _Solution], key: Array
        ) -> tuple[tuple[Array, _Solution], None]:
            centers, (_, labels) = carry
            run, labels = grow(centers, labels, key)
            return (run.model.centers, (run, labels)), None

        blank = zeros_like(grow.eval_shape(first, jnp.zeros(rows.n, jnp.int32), key))
        keys = jax.random.split(key, max(1, (k - 1).bit_length()))
        run, labels = scan(level, (first, blank), keys)[0][1]
        return dataclasses.replace(run, memory=labels)

    def labels(self, run: Run, problem: CachedProblem) -> Array:
        return run.memory
