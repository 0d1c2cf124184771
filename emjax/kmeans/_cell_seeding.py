"""The seeding for many centres: cut the rows into coarse cells, and run k-means++ inside each.

Plain k-means++ reads all rows for each of k seeds. Here a seed reads only its cell, one of about
√k. Seeds are dealt to the cells in a few rounds, by the cost that each has left, which is how
k-means++ spreads them too.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from emjax._base.control import while_loop
from emjax._base.records import quotient
from emjax._base.rows import Centered
from emjax._engine.loop import Stopping
from emjax._engine.seeding import kmeans_plus_plus
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.queue import flagged_indices
from emjax._kernels.random.cell_seeds import Cells, seed_cells
from emjax._kernels.random.keys import split, uniform
from emjax._kernels.random.kmeans_plus_plus import Seeds
from emjax.kmeans._coreset import rough_sample
from emjax.kmeans._model import at_centers
from emjax.kmeans.algorithms.lloyd import lloyd

_ROWS_PER_CELL, _COARSE_UPDATES = 32, 5  # of the sample on which the cells are found
_ROUNDS = 4


def seeds_in_cells(
    key: Array, rows: Centered, k: int, candidates: int, valid: Array
) -> tuple[Array, Array]:
    """Choose k rows, each the best of so many `candidates`.

    Returns them, (k, d), and the closest of them in each row's cell, (n,). If there are fewer
    distinct rows, the centres that are left over copy the first.
    """
    rows, (cell_key, seed_key) = lax.stop_gradient(rows), split(key)
    cells = _cells(cell_key, rows, math.ceil(math.sqrt(k)), valid)
    randoms, m = uniform(seed_key, k, candidates), len(cells.centers)

    def add_round(carry: tuple[Array, Seeds, Array]) -> tuple[Array, Seeds, Array]:
        count, seeds, _ = carry
        places, left = flagged_indices(seeds.chosen < 0, k + 1)
        costs = sum_by_label(rows.weights * rows.masked(seeds.costs), cells.labels, m)
        starts = _dealt(costs, jnp.minimum(left, -(-k // _ROUNDS)))
        grown = seed_cells(rows, cells, starts, places[:k], randoms, seeds)
        unfilled = (grown.chosen < 0).sum(dtype=jnp.int32)
        return count + 1, grown, (unfilled > 0) & (unfilled < left)

    none = jnp.full(k, -1, jnp.int32), jnp.full(rows.n, jnp.inf, rows.dtype)
    start = jnp.int32(0), Seeds(*none, jnp.full(rows.n, -1, jnp.int32)), valid
    seeds = while_loop(lambda carry: carry[2] & (carry[0] < k), add_round, start)[1]
    chosen = jnp.where(seeds.chosen < 0, seeds.chosen[0], seeds.chosen)
    return rows.take(jnp.maximum(chosen, 0)), seeds.owners


def _cells(key: Array, rows: Centered, m: int, valid: Array) -> Cells:
    sample_key, seed_key = split(key)
    sample = rough_sample(sample_key, rows, m, _ROWS_PER_CELL * m)
    stopping = Stopping(jnp.int32(_COARSE_UPDATES), jnp.zeros((), rows.dtype))
    run, _ = lloyd(at_centers(kmeans_plus_plus(seed_key, sample, m)), sample, stopping, valid)
    return Cells(run.model.centers, nearest(rows, run.model.centers))


def _dealt(costs: Array, count: Array) -> Array:
    """Deal `count` seeds to m cells by their costs, and return where each one's start, (m + 1,).

    While some cells have no seed, and so an infinite cost, each of those gets one instead.
    """
    is_new = costs == jnp.inf
    ends = jnp.cumsum(jnp.where(is_new, 0, costs))
    # Rounding must neither reverse the order nor give a seed to a cell that costs nothing.
    ends = lax.cummax(jnp.where(costs > 0, ends, 0))
    by_cost = jnp.round(quotient(ends, ends[-1]) * count.astype(costs.dtype)).astype(jnp.int32)
    return jnp.pad(jnp.where(is_new.any(), jnp.cumsum(is_new, dtype=jnp.int32), by_cost), (1, 0))
