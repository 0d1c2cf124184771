"""Padding the arguments of a program and trimming its result, by the `axes` that records declare.

Both are done on the host, where they compile nothing.
"""

from typing import Any, TypeVar

import jax
import numpy as np

from emjax._base.records import axes_of
from emjax._base.rows import Rows
from emjax._inputs.padding import can_trim, padded, placed_like

T = TypeVar("T")


def count_rows(table: Any) -> int:
    """Count the rows of the `Rows` in a tree, or else of its first per-row field."""
    for node in jax.tree.leaves(table, is_leaf=lambda node: isinstance(node, Rows)):
        if isinstance(node, Rows):
            return node.n
    fields = zip(jax.tree.leaves(table), axes_of(table), strict=True)
    return next(len(leaf) for leaf, letters in fields if letters.startswith("n"))


def with_padding(tree: T, length: int, is_square: bool = False) -> T:
    """Lengthen the `Rows` in a tree with absent rows, and its other per-row fields with zeros."""

    def lengthen(node: Any, letters: str) -> Any:
        if isinstance(node, Rows):
            return padded(node, length, is_square=is_square)
        if "n" not in letters or not np.ndim(node):
            return node
        sizes = zip(letters.ljust(node.ndim, "."), node.shape, strict=True)
        widths = [(0, length - size if letter == "n" else 0) for letter, size in sizes]
        return placed_like(np.pad(np.asarray(node), widths), node)

    nodes, structure = jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, Rows))
    # With a plain leaf in the place of each `Rows`, there is one string of letters for each node.
    outline = jax.tree.unflatten(structure, [0 if isinstance(n, Rows) else n for n in nodes])
    return jax.tree.unflatten(structure, map(lengthen, nodes, axes_of(outline)))


def without_padding(tree: T, n: int | None, k: int | None = None) -> T:
    """Keep the first n rows and the first k clusters of each field; None keeps them all."""
    sizes = {"n": n, "m": n and n - 1, "k": k}
    leaves, structure = jax.tree.flatten(tree)
    cuts = {
        place: tuple(slice(sizes.get(letter)) for letter in letters)
        for place, (leaf, letters) in enumerate(zip(leaves, axes_of(tree), strict=True))
        if any(
            size > (sizes.get(a) or size) for a, size in zip(letters, np.shape(leaf), strict=False)
        )
    }
    if not cuts:
        return tree
    like = leaves[min(cuts)]
    if can_trim(like):
        copies = {place: np.asarray(leaves[place])[cut].copy() for place, cut in cuts.items()}
        shorter = placed_like(copies, like)
    else:
        shorter = {place: leaves[place][cut] for place, cut in cuts.items()}
    return jax.tree.unflatten(structure, map(shorter.get, range(len(leaves)), leaves))
