"""How faithfully a tree keeps the distances."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.control import fori_loop, jit, scan
from emjax._base.records import is_concrete, nan_unless, quotient
from emjax._base.rows import Rows
from emjax._base.scaling import with_safe_weights
from emjax._inputs.arrays import Data
from emjax._inputs.errors import raise_unless
from emjax._kernels.pairs.metric import Distance, Metric
from emjax._kernels.pairs.space import as_metric_rows, space_of
from emjax.hierarchical._tree import as_tree, children_of, is_tree, present_in

_ROUNDING_VARIANCE = 1e2  # a variance under this many eps² is rounding, and counts as none


def cophenetic_correlation(
    tree: Data,
    x: Data,
    *,
    metric: Distance = "euclidean",
    p: ArrayLike | None = None,
    sample_weight: Data | None = None,
) -> Array:
    """The correlation, over pairs of rows, of their distance with the height that joins them.

    It needs O(n·d) memory. x is (n, d), and the other arguments are those that made the tree; a
    pair counts by the product of its weights.

    Examples:
        >>> from emjax import hierarchical
        >>> tree = hierarchical.linkage([0, 1, 5], method="single")
        >>> round(float(hierarchical.cophenetic_correlation(tree, [0, 1, 5])), 3)
        0.971
    """
    tree, (rows, distance) = as_tree(tree), as_metric_rows(x, sample_weight, metric, p)
    if rows.n != len(tree) + 1:
        raise ValueError(
            f"tree joins {len(tree) + 1} rows, but x has {rows.n}. Pass the same rows."
        )
    correlation, valid = _correlation(tree, rows, distance)
    raise_unless(valid, rows)
    if is_concrete(correlation) and not jnp.isfinite(correlation):
        raise ValueError(
            "All the distances, or all the heights, are equal: they have no correlation."
        )
    return correlation


def _leaf_order(tree: Array) -> tuple[Array, Array]:
    """Return each row's place among the leaves of the dendrogram, and a merge for each place.

    That merge is the one that joins the place to the place before it. Both results are (n,).
    """
    n, children = len(tree) + 1, children_of(tree)

    def count(step: Array, sizes: Array) -> Array:
        return sizes.at[n + step].set(sizes[children[step]].sum(dtype=jnp.int32))

    def place(back: Array, starts: Array) -> Array:
        step = n - 2 - back
        (left, right), start = children[step], starts[n + step]
        return starts.at[left].set(start).at[right].set(start + sizes[left])

    sizes = fori_loop(0, n - 1, count, jnp.ones(2 * n - 1, jnp.int32))
    starts = fori_loop(0, n - 1, place, jnp.zeros_like(sizes))
    steps = jnp.arange(n - 1, dtype=jnp.int32)
    return starts[:n], jnp.zeros(n, jnp.int32).at[starts[children[:, 1]]].set(steps)


@jit
def _correlation(tree: Array, rows: Rows, metric: Metric) -> tuple[Array, Array]:
    space, valid = space_of(with_safe_weights(lax.stop_gradient(rows))[0], metric)
    places, adjacent_merges = _leaf_order(tree)
    weights = jnp.where(present_in(tree), space.weights, 0)
    heights = jnp.where(jnp.isfinite(tree[:, 2]), tree[:, 2], 0).astype(rows.dtype)

    def against_earlier(joins: Array, row: Array) -> tuple[Array, Any]:
        """Return the moments of distance and height over the pairs of `row` and earlier leaves.

        `joins` holds the merge that joins each earlier leaf to the leaf before `row`.
        """
        earlier = places < places[row]
        joins = jnp.where(earlier, jnp.maximum(joins, adjacent_merges[places[row]]), 0)
        values = jnp.stack([space.distance(space.from_row(row)), heights[joins]]) / heights.max()
        return joins, _moments(values, jnp.where(earlier, weights * weights[row], 0))

    _, (totals, means, scatters) = scan(against_earlier, 0 * places, jnp.argsort(places))
    scatter = scatters.sum(0) + _moments(means.T, totals)[2]
    varies = (
        scatter.diagonal() > _ROUNDING_VARIANCE * jnp.finfo(rows.dtype).eps ** 2 * totals.sum()
    ).all()
    correlation = scatter[0, 1] / jnp.sqrt(scatter.diagonal()).prod()
    return nan_unless(valid & is_tree(tree) & varies, correlation), valid


def _moments(values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return the total weight, means, (2,), and scatter, (2, 2), of two variables, (2, m)."""
    means = quotient((values * weights[None]).sum(1), weights.sum())
    offsets = values - means[:, None]
    return weights.sum(), means, (offsets[:, None] * (offsets * weights[None])[None]).sum(2)
