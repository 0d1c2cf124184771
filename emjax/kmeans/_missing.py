"""k-means on rows with gaps, by their distances over the columns that they have."""

import jax.numpy as jnp
from jax import Array

from emjax._base.rows import Rows
from emjax._base.spare import is_spare
from emjax._engine.loop import Stopping, iterate
from emjax._kernels.blocks import map_blocks, scan_blocks
from emjax._kernels.centers.missing import observed_means, partial_distances
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.random.kmeans_plus_plus import spread_rows, trial_of
from emjax._kernels.short_axis import first_minimum


def seed_with_gaps(key: Array, rows: Rows, filled: Rows, k: int) -> Array:
    """Return k centres by greedy k-means++, taken from `filled`: the rows with no gaps left."""
    trial = trial_of(rows.weights, lambda index: _distances(rows, filled.take(index)), rows.shards)
    return filled.take(spread_rows(key, rows.weights, k, trial, shards=rows.shards))


def lloyd_with_gaps(rows: Rows, centers: Array, stopping: Stopping, valid: Array) -> Array:
    """Run Lloyd's algorithm on rows with gaps until no label changes, and return the centres."""

    def step(centers: Array, previous: Array) -> tuple[Array, Array, Array, Array]:
        labels = nearest_with_gaps(rows, centers)
        settled = ~rows.shards.any((labels != previous) & rows.present)
        return observed_means(rows, labels, centers), labels, jnp.zeros(()), settled

    return iterate(step, centers, jnp.full(rows.n, -1, jnp.int32), stopping, valid).model


@tuned
def nearest_with_gaps(tuning: Tuning, rows: Rows, centers: Array) -> Array:
    def visit(part: Rows) -> Array:
        # A spare centre is far away in one column only, which a row may lack.
        distances = partial_distances(part.x, centers)
        return first_minimum(jnp.where(is_spare(centers)[:, None], jnp.inf, distances))

    return map_blocks(visit, rows, block=tuning.block(centers.size))


@tuned
def _distances(tuning: Tuning, rows: Rows, centers: Array) -> Array:
    def visit(part: Rows) -> tuple[None, Array]:
        return None, partial_distances(part.x, centers)

    return scan_blocks(visit, rows, block=tuning.block(centers.size), axis=1)[1]
