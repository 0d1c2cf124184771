"""Divisive clustering. All the clusters of one depth are split at once, down to single rows.

A cluster is named by its first row, so `slots`, (n,), indexes arrays with an entry for each row.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.control import jit, scan, while_loop
from emjax._base.linalg import squared_norms
from emjax._base.records import choose, quotient
from emjax._base.rows import Rows
from emjax._engine.compile.launch import launch_padded
from emjax._engine.compile.policy import Work
from emjax._inputs.arguments import as_key
from emjax._inputs.arrays import Data
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.checkpoint import checkpoint
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.pairs.merges import LinkageMatrix, Merges
from emjax._kernels.pairs.metric import Distance, Metric
from emjax._kernels.pairs.space import MetricSpace, as_metric_rows, space_of
from emjax._kernels.random.keys import row_keys
from emjax.hierarchical._tree import Tree, check_enough_rows, delivered, tree_of

_TRIALS, _MOST_UPDATES = 3, 50


def bisecting_kmeans(
    key: Array, x: Data, *, sample_weight: Data | None = None, progress: bool = False
) -> LinkageMatrix:
    """Split each cluster by 2-means, the best of three starts, in O(n·d) memory.

    A cluster's height is √(2 Σᵢ wᵢ ‖xᵢ - mean‖²), so `cut(tree, k)` has always split the cluster
    with the greatest inertia.

    Args:
        key: A JAX random key.
        x: Rows, (n, d).
        sample_weight: Weights, (n,). Weight 0 means the row is absent.
        progress: Whether to show a bar. It appears only on CPU, and outside a trace.

    Returns:
        A tree, (n - 1, 4), as from `linkage`.

    Examples:
        >>> import jax
        >>> from emjax import hierarchical
        >>> tree = hierarchical.bisecting_kmeans(jax.random.key(0), [0, 1, 9])
        >>> hierarchical.cut(tree, 2).tolist()
        [0, 0, 1]
    """
    key, (rows, metric) = as_key(key), as_metric_rows(x, sample_weight, "euclidean", None)
    check_enough_rows(rows)
    return delivered(launch_padded(_bisecting, Work(), rows, key, metric, progress=progress), rows)


def diana(
    x: Data,
    *,
    metric: Distance = "euclidean",
    p: ArrayLike | None = None,
    sample_weight: Data | None = None,
    progress: bool = False,
) -> LinkageMatrix:
    """Kaufman and Rousseeuw's divisive analysis, in O(n·d) memory and O(n²) time for each depth.

    The row that is on average farthest from its cluster leaves it. Others follow one at a time,
    while they are on average nearer to those that left. A cluster's height is its diameter.

    Args:
        x: Rows, (n, d), or distances, (n, n).
        metric, p: As in `emjax.pairwise`.
        sample_weight: Weights, (n,), in those averages. Weight 0 means the row is absent.
        progress: Whether to show a bar. It appears only on CPU, and outside a trace.

    Returns:
        A tree, (n - 1, 4), as from `linkage`.

    Examples:
        >>> from emjax import hierarchical
        >>> hierarchical.diana([0, 1, 9]).tolist()
        [[0.0, 1.0, 1.0, 2.0], [2.0, 3.0, 9.0, 3.0]]
    """
    rows, distance = as_metric_rows(x, sample_weight, metric, p)
    check_enough_rows(rows)
    work = Work.on_all_pairs(is_square=distance.kind == "precomputed")
    return delivered(launch_padded(_diana, work, rows, distance, progress=progress), rows)


def _divide(space: MetricSpace, split: Callable[[Array, Array], tuple[Array, Array]]) -> Merges:
    """Split all clusters at once, level by level, and return the splits as merges.

    `slots`, (n,), names each row's cluster by its first row. `split(depth, slots)` returns the side
    that each row takes, and the height of the split of each cluster.
    """
    n = space.n
    rows = jnp.arange(n, dtype=jnp.int32)

    def deepen(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        depth, slots, ceilings, parents, heights, depths = carry
        sides, found = split(depth, slots)
        ceilings = jnp.minimum(ceilings, found[slots])
        leaves = sides != sides[slots]
        # Rows that nothing tells apart are split down the middle.
        middle = (slots + jax.ops.segment_max(rows, slots, n)[slots]) // 2
        leaves = jnp.where(_any(leaves, slots) & (ceilings > 0), leaves, rows > middle)
        new = jnp.where(leaves, _first(leaves, slots), slots)
        born = leaves & (new == rows)
        noted = choose(
            born, (slots, ceilings, jnp.full_like(rows, depth)), (parents, heights, depths)
        )
        # Each split makes one more cluster, which is named by its first row.
        count = checkpoint((new == rows).sum(dtype=jnp.int32), n, n)
        return depth + jnp.sign(count), new, ceilings, *noted

    slots = jnp.where(space.present, lax.argmax(space.present, 0, jnp.int32), rows)
    never = jnp.full_like(space.weights, jnp.inf)
    start: tuple[Array, ...] = (jnp.int32(0), slots, never, rows, never, 0 * rows)
    *_, parents, heights, depths = while_loop(lambda c: (c[1] != rows).any(), deepen, start)
    order = jnp.lexsort((-depths, heights))[:-1]
    return Merges(jnp.stack([parents, rows], 1)[order], heights[order])


def _total(values: Array, slots: Array) -> Array:
    """Give each row the sum of `values` over its cluster."""
    return sum_by_label(values, slots, len(slots))[slots]


def _any(flags: Array, slots: Array) -> Array:
    return jax.ops.segment_max(flags.astype(jnp.int32), slots, len(slots))[slots] > 0


def _first(flags: Array, slots: Array) -> Array:
    """Give each row the first flagged row of its cluster, or n - 1 if there is none."""
    n = len(slots)
    return jax.ops.segment_min(jnp.where(flags, jnp.arange(n, dtype=jnp.int32), n - 1), slots, n)[
        slots
    ]


def _best(scores: Array, slots: Array) -> Array:
    return _first(scores >= jax.ops.segment_max(scores, slots, len(slots))[slots], slots)


@jit
def _bisecting(rows: Rows, key: Array, metric: Metric) -> Tree:
    space, valid = space_of(lax.stop_gradient(rows), metric, least_rows=2)
    x, weights, keys = space.points.T, space.weights, row_keys(key, rows)

    def means(values: Array, groups: Array, size: int) -> Array:
        sums = sum_by_label(weights[:, None] * values, groups, size)
        return quotient(sums, sum_by_label(weights, groups, size))

    def split(depth: Array, slots: Array) -> tuple[Array, Array]:
        offsets = x - x[slots]
        offsets -= means(offsets, slots, space.n)[slots]

        def update(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            count, _, sides, _ = carry
            centers = means(offsets, 2 * slots + sides.astype(jnp.int32), 2 * space.n)
            costs = squared_norms(offsets[:, None] - centers.reshape(space.n, 2, -1)[slots])
            closer = costs[:, 1] < costs[:, 0]
            return (
                checkpoint(count + 1, rows=space.n),
                (closer != sides).any(),
                closer,
                costs.min(1),
            )

        def attempt(best: tuple[Array, Array], trial: Array) -> tuple[tuple[Array, Array], None]:
            def draw(key: Array) -> Array:
                trial_key = jax.random.fold_in(key, depth * _TRIALS + trial)
                return jax.random.gumbel(trial_key, (2,), jnp.float32).astype(x.dtype)

            noise = jax.vmap(draw)(keys) + jnp.log(weights)[:, None]
            to_first = squared_norms(x - x[_best(noise[:, 0], slots)])
            to_second = squared_norms(x - x[_best(noise[:, 1] + jnp.log(to_first), slots)])
            start: tuple[Array, ...] = (
                jnp.int32(0),
                jnp.bool_(True),
                to_second < to_first,
                to_first,
            )
            *_, sides, costs = while_loop(lambda c: c[1] & (c[0] < _MOST_UPDATES), update, start)
            cost = _total(weights * costs, slots)
            return choose(cost < best[1], (sides, cost), best), None

        worst = jnp.zeros(space.n, bool), jnp.full_like(weights, jnp.inf)
        (sides, _), _ = scan(attempt, worst, jnp.arange(_TRIALS, dtype=jnp.int32))
        return sides, space.distance(2 * _total(weights * squared_norms(offsets), slots))

    return tree_of(_divide(space, split), rows, space.present, valid)


@jit
def _diana(rows: Rows, metric: Metric) -> Tree:
    space, valid = space_of(lax.stop_gradient(rows), metric, least_rows=2)
    weights, index = space.weights, jnp.arange(space.n, dtype=jnp.int32)

    def split(_: Array, slots: Array) -> tuple[Array, Array]:
        sums, farthest = _within(space, slots)

        def move(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            gone, to_gone, _ = carry
            left, staying = (_total(jnp.where(part, weights, 0), slots) for part in (gone, ~gone))
            gains = quotient(sums - to_gone, staying - weights) - quotient(to_gone, left)
            gains = jnp.where(gone | (_total((~gone).astype(jnp.int32), slots) < 2), 0, gains)
            mover = _best(gains, slots)
            moves = (gains[mover] > 0) & (slots[mover] == slots)
            to_gone += jnp.where(moves, weights[mover] * space.paired(mover), 0)
            return (
                gone | (moves & (mover == index)),
                to_gone,
                checkpoint(moves.sum(dtype=jnp.int32), rows=space.n) > 0,
            )

        start: tuple[Array, ...] = (jnp.zeros(space.n, bool), jnp.zeros_like(sums), jnp.bool_(True))
        gone, *_rest = while_loop(lambda carry: carry[2], move, start)
        return gone, jax.ops.segment_max(farthest, slots, space.n)

    return tree_of(_divide(space, split), rows, space.present, valid)


@tuned
def _within(tuning: Tuning, space: MetricSpace, slots: Array) -> tuple[Array, Array]:
    """Return the weighted sum and the maximum of each row's distances within its cluster."""

    def visit(reduced: Array, block_slots: Array) -> tuple[Array, Array]:
        distances = jnp.where(block_slots[:, None] == slots[None], space.distance(reduced), 0)
        return (distances * space.weights[None]).sum(1), distances.max(1)

    return space.scan_blocks(tuning, visit, slots)
