"""The rules that choose flat clusters from a condensed tree. Each flags the chosen ones."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.records import record, static
from emjax._base.rows import lookup, put
from emjax.hdbscan._condensed import CondensedTree, last_exits, nearest_flagged, stabilities, upward


@record
class ByStability:
    """The rule of scikit-learn: choose clusters by excess of mass, or take the leaves."""

    epsilon: Array
    max_size: Array | np.ndarray
    allows_root: Array | np.bool_
    takes_leaves: bool = static()

    def choose(self, tree: CondensedTree, weights: Array) -> tuple[Array, Array, Array]:
        """Return the flags, the distance beyond which cluster 0 holds no row, and validity."""
        numbers = jnp.arange(len(tree.parents), dtype=jnp.int32)
        is_born = (numbers > 0) & (numbers < tree.count)
        if self.takes_leaves:
            flags = put(is_born, tree.parents, jnp.bool_(False))
        else:
            may_win = (is_born | ((numbers == 0) & self.allows_root)) & (
                tree.sizes <= self.max_size
            )
            flags = _with_excess_of_mass(tree, stabilities(tree, weights), may_win)
        # A cluster that is born below epsilon gives way to its first ancestor that is not.
        stands = (tree.births >= self.epsilon) | ((tree.parents == 0) & ~self.allows_root)
        targets = jnp.where(flags, nearest_flagged(tree, stands), len(flags))
        flags = put(jnp.zeros_like(flags), targets, jnp.bool_(True))
        is_covered = lookup(flags, lookup(nearest_flagged(tree, flags), tree.parents)) & is_born
        limit = jnp.where(self.epsilon > 0, self.epsilon, last_exits(tree, -1)[0])
        return flags & ~is_covered, limit, (self.epsilon >= 0) & (self.max_size > 0)


@record
class ByCount:
    """The rule that chooses k clusters, by the k - 1 splits whose weaker side lasts longest."""

    k: Array

    def choose(self, tree: CondensedTree, weights: Array) -> tuple[Array, Array, Array]:
        """Return what `ByStability.choose` does. It is valid if the tree has k leaves or more."""
        totals = upward(
            tree, stabilities(tree, weights, in_logs=True), lambda _, total, a, b: total + a + b
        )
        splits = jnp.arange(len(totals) // 2, dtype=jnp.int32)
        strengths = jnp.where(splits < tree.count // 2, totals[1:].reshape(-1, 2).min(1), -1)
        # A tie goes to the higher split. So the split that parts two kept ones is kept too.
        _, order = lax.sort((-strengths, splits), num_keys=2)
        kept = put(jnp.zeros(len(splits), bool), order, splits < self.k - 1)
        flags = jnp.append(self.k == 1, jnp.repeat(kept, 2))
        above = jnp.where(flags & (self.k > 1), tree.parents, len(flags))
        is_divided = put(jnp.zeros_like(flags), above, jnp.bool_(True))
        is_divided = upward(tree, is_divided, lambda _, flag, a, b: flag | a | b)
        return flags & ~is_divided, tree.births[0], (self.k >= 1) & (self.k <= tree.count // 2 + 1)


def _with_excess_of_mass(tree: CondensedTree, stability: Array, may_win: Array) -> Array:
    """Flag the clusters that are at least as stable as the best choice of their descendants."""

    def best_of(cluster: Array, stability: Array, left: Array, right: Array) -> Array:
        return jnp.where(
            lookup(may_win, cluster), jnp.maximum(stability, left + right), left + right
        )

    return may_win & (stability >= upward(tree, jnp.where(may_win, stability, 0), best_of))
