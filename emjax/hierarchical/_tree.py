"""Delivering a linkage matrix from merges, and cutting it."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from emjax._base.control import fori_loop, jit
from emjax._base.records import axes, is_concrete, nan_unless, record
from emjax._base.rows import Rows
from emjax._engine.compile.launch import launch
from emjax._engine.compile.policy import Work, length_for
from emjax._inputs.arguments import as_amount, as_count, as_limit
from emjax._inputs.arrays import Data, HostArray, as_numeric, as_type, float_type
from emjax._inputs.errors import raise_unless
from emjax._inputs.padding import trimmed
from emjax._kernels.pairs.merges import (
    LinkageMatrix,
    Merges,
    dendrogram_of,
    numbered_without_padding,
)
from emjax._kernels.pairs.union_find import number_in_order, roots_of


def check_enough_rows(rows: Rows) -> None:
    few = rows.weight is not None and is_concrete(rows) and np.count_nonzero(rows.weight) == 1
    if rows.n < 2 or few:
        raise ValueError("A tree needs at least 2 rows with a positive weight. Pass more rows.")


@record
class Tree:
    """A linkage matrix, (n - 1, 4), and whether the rows that it was built from are valid."""

    matrix: LinkageMatrix = axes("m")
    valid: Array


def delivered(tree: Tree, rows: Rows) -> LinkageMatrix:
    """Raise for invalid rows, and give the matrix in SciPy's type unless it is traced."""
    raise_unless(tree.valid, rows)
    return np.array(tree.matrix, np.float64) if is_concrete(tree) else tree.matrix


def tree_of(merges: Merges, rows: Rows, present: Array, valid: Array) -> Tree:
    """Make the matrix of the merges, in their order, followed by those of the absent rows."""
    found, is_whole = dendrogram_of(merges, present.astype(merges.heights.dtype))
    matrix = numbered_without_padding(found, rows).matrix
    return Tree(nan_unless(valid & is_whole, matrix), valid & is_whole)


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
    if k is not None and is_concrete((k, tree)):
        rows = np.isfinite(np.asarray(tree)[:, 2]).sum() + 1
        if as_count(k, "k") > rows:
            raise ValueError(f"k={k} is more than the {rows} rows of the tree. Lower k.")
    count = None if k is None else as_limit(k, "k")
    limit = None if height is None else as_amount(height, "height", tree.dtype)
    n, work = len(tree) + 1, Work.on_tree(len(tree))
    if is_concrete((count, limit)) and (length := length_for(work, n, tree)):
        tree = _with_absent_rows(np.asarray(tree), length)
    return trimmed(launch(_cut, work, tree, count, limit), n)


def _with_absent_rows(tree: np.ndarray, length: int) -> np.ndarray:
    """Extend a tree to `length` rows, of which the new ones join it last, at infinity."""
    n = len(tree) + 1
    added = np.arange(n, length)
    joins = np.stack([added, added + length - 2, np.full(len(added), np.inf), added + 1], 1)
    longer = np.vstack([tree, joins.astype(tree.dtype)])
    longer[: n - 1, :2] += (tree[:, :2] >= n) * (length - n)
    return longer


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


def is_tree(tree: Array | HostArray) -> Array:
    n, xp = len(tree) + 1, tree.__array_namespace__()
    numbers = xp.arange(2 * n - 2, dtype=tree.dtype)
    once_each = (xp.sort(tree[:, :2].ravel()) == numbers).all()
    return once_each & (tree[:, :2].max(1) < n + numbers[: n - 1]).all() & (tree[:, 2] >= 0).all()


def children_of(tree: Array) -> Array:
    return jnp.where(is_tree(tree), tree[:, :2], 0).astype(jnp.int32)


def present_in(tree: Array) -> Array:
    """Flag the rows that take part in a merge of finite height, (n,)."""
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
    return number_in_order(roots_of(parents)[:n], present & valid, len(nodes))
