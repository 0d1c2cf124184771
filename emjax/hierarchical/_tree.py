"""Building a linkage matrix from merges, and cutting it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from emjax._base.control import fori_loop, jit, scan, while_loop
from emjax._base.records import is_concrete, nan_unless
from emjax._base.rows import Rows
from emjax._engine.launch import launch
from emjax._inputs.arguments import as_amount, as_count, as_limit
from emjax._inputs.arrays import Data, as_numeric, as_type, float_type
from emjax._inputs.errors import raise_unless
from emjax._kernels.hardware import effort_for_tree
from emjax._kernels.pairs.union_find import find, number_in_order


class Merges(NamedTuple):
    """A row of each of the two clusters, (n - 1, 2), and the heights; infinity where unused."""

    pairs: Array
    heights: Array

    @classmethod
    def blank(cls, n: int, dtype: DTypeLike) -> "Merges":
        return cls(jnp.zeros((n - 1, 2), jnp.int32), jnp.full(n - 1, jnp.inf, dtype))

    def record(self, step: Array, first: Array, second: Array, height: Array) -> "Merges":
        pairs = self.pairs.at[step].set(jnp.stack([first, second]))
        return Merges(pairs, self.heights.at[step].set(height))

    def by_height(self) -> "Merges":
        order = jnp.argsort(self.heights, stable=True)
        return Merges(self.pairs[order], self.heights[order])


def check_enough_rows(rows: Rows) -> None:
    few = rows.weight is not None and is_concrete(rows) and np.count_nonzero(rows.weight) == 1
    if rows.n < 2 or few:
        raise ValueError("A tree needs at least 2 rows with a positive weight. Pass more rows.")


def delivered(result: tuple[Array, Array], rows: Rows) -> Data:
    tree, valid = result
    raise_unless(valid, rows)
    return np.array(tree, np.float64) if is_concrete(tree) else tree


def tree_of(merges: Merges, present: Array, valid: Array) -> tuple[Array, Array]:
    """The matrix of the merges, in their order, followed by the absent rows; and its validity."""
    n = len(present)
    steps, rows = jnp.arange(n - 1, dtype=jnp.int32), jnp.argsort(~present, stable=True)
    real = steps < present.sum(dtype=jnp.int32) - 1
    valid &= (jnp.isfinite(merges.heights) | ~real).all()
    leftovers = jnp.stack([jnp.full(n - 1, rows[0]), rows[1:]], 1).astype(jnp.int32)

    # A union-find by size. A row's entries are its parent, its cluster's number and its size.
    def join(table: Array, merge: tuple[Array, Array]) -> tuple[Array, Array]:
        step, pair = merge
        roots = while_loop(lambda at: (table[at, 0] != at).any(), lambda at: table[at, 0], pair)
        numbers, sizes = table[roots, 1], table[roots, 2]
        root = jnp.where(sizes[0] < sizes[1], roots[1], roots[0])
        joined = jnp.stack([root, n + step, sizes.sum(dtype=jnp.int32)])
        table = table.at[roots].set(jnp.stack([joined, joined]))
        return table, jnp.stack([numbers.min(), numbers.max(), joined[2]])

    own = jnp.arange(n, dtype=jnp.int32)
    table = jnp.stack([own, own, jnp.ones_like(own)], 1)
    pairs = jnp.where((real & valid)[:, None], merges.pairs, leftovers)
    found = scan(join, table, (steps, pairs))[1].astype(merges.heights.dtype)
    tree = jnp.column_stack([found[:, :2], jnp.where(real, merges.heights, jnp.inf), found[:, 2]])
    return nan_unless(valid, tree), valid


def cut(tree: Data, k: ArrayLike | None = None, *, height: ArrayLike | None = None) -> Array:
    """The flat clustering with exactly k clusters, or with no merge above `height`.

    Args:
        tree: A linkage matrix, (n - 1, 4).
        k: Undo the last k - 1 merges. It may be traced.
        height: Or else keep the clusters within which no merge is higher than this.

    Returns:
        Labels, (n,), numbered by each cluster's first row; -1 for a row of weight 0, and under a
        trace for all rows if the input is invalid.

    Examples:
        >>> from emjax import hierarchical
        >>> tree = [[0, 1, 1, 2], [2, 3, 4, 3]]
        >>> hierarchical.cut(tree, 2).tolist(), hierarchical.cut(tree, height=0.5).tolist()
        ([0, 0, 1], [0, 1, 2])
    """
    tree = as_tree(tree)
    if (k is None) == (height is None):
        raise TypeError("Pass either k or height=, to say where to cut.")
    effort = effort_for_tree(len(tree))
    if k is None:
        return launch(_cut, effort, tree, None, as_amount(height, "height", tree.dtype))
    if is_concrete((k, tree)):
        rows = np.isfinite(np.asarray(tree)[:, 2]).sum() + 1
        if as_count(k, "k") > rows:
            raise ValueError(f"k={k} is more than the {rows} rows of the tree. Lower k.")
    return launch(_cut, effort, tree, as_limit(k, "k"), None)


def as_tree(tree: Data) -> Array:
    tree = as_numeric(tree, "tree")
    if tree.ndim != 2 or tree.shape[1] != 4 or not len(tree):
        raise ValueError(f"tree has shape {tree.shape}, but a linkage matrix is (n - 1, 4).")
    tree = as_type(tree, float_type(tree))
    if is_concrete(tree) and not is_tree(np.asarray(tree)):
        raise ValueError(
            "tree is not a linkage matrix: each row must join two earlier clusters that no other "
            "row joins, at a height that is not negative. Pass the result of linkage."
        )
    return tree


def is_tree(tree: Data) -> Array:
    n, xp = len(tree) + 1, tree.__array_namespace__()
    numbers = xp.arange(2 * n - 2, dtype=tree.dtype)
    once_each = (xp.sort(tree[:, :2].ravel()) == numbers).all()
    return once_each & (tree[:, :2].max(1) < n + numbers[: n - 1]).all() & (tree[:, 2] >= 0).all()


def children_of(tree: Array) -> Array:
    return jnp.where(is_tree(tree), tree[:, :2], 0).astype(jnp.int32)


def present_in(tree: Array) -> Array:
    """Which rows take part in a merge of finite height, (n,)."""
    finite = jnp.repeat(jnp.isfinite(tree[:, 2]), 2)
    return jnp.zeros(len(tree) + 1, bool).at[children_of(tree).ravel()].set(finite, mode="drop")


@jit
def _cut(tree: Array, k: Array | None, height: Array | None) -> Array:
    n, children, present = len(tree) + 1, children_of(tree), present_in(tree)
    nodes, valid = jnp.arange(2 * n - 1, dtype=jnp.int32), is_tree(tree)
    if k is not None:
        count = present.sum(dtype=jnp.int32)
        kept, valid = nodes[: n - 1] < count - k, valid & (k >= 1) & (k <= count)
    else:
        limit = jnp.asarray(height)

        # A centroid tree may merge lower than it did before, so the merges below count too.
        def judge(step: Array, low: Array) -> Array:
            return low.at[n + step].set(low[children[step]].all() & (tree[step, 2] <= limit))

        kept = fori_loop(0, n - 1, judge, nodes < n)[n:]
        valid &= limit >= 0
    parents = nodes.at[children].set(jnp.where((kept & valid)[:, None], nodes[n:, None], children))
    return number_in_order(find(parents, nodes)[1][:n], present & valid, len(nodes))
