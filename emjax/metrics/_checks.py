"""Checks and helpers that several scores share."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.records import is_concrete
from emjax._base.rows import Rows
from emjax._inputs.arrays import Data
from emjax._inputs.labels import Groups, as_groups
from emjax._inputs.padding import can_pad, padded, rounded_up


def as_clusters(labels: Data, rows: Rows, k: int | None) -> Groups:
    """Turn labels into `Groups`, and raise if there is one cluster or one for every row."""
    groups, names = as_groups(labels, "labels", rows.n, rows.weight, k, rows.index)
    if is_concrete((groups, rows.weight)):
        copies = rows.n if rows.weight is None else np.ceil(np.asarray(rows.weight)).sum()
        if len(names) == 1 or len(names) == copies > 0:
            raise ValueError(
                f"labels has {len(names)} clusters for {copies:g} rows, but this score needs from "
                "2 to one fewer than the rows."
            )
    return groups


def is_noise(names: Any) -> Any:
    """Flag the labels that are negative numbers."""
    return names < 0 if names.dtype.kind in "if" else np.zeros(len(names), bool)


def can_be_scored(rows: Rows, groups: Groups, sizes: Array) -> Array:
    """Return whether there are two or more clusters, not all of one row. It works under a trace."""
    count = (sizes > 0).sum(dtype=np.int32)
    several = (rows.present.sum(dtype=np.int32) > count) | (rows.weights > 1).any()
    return groups.valid & (count > 1) & several


def padded_with(rows: Rows, *groupings: Groups, width: int) -> tuple[Rows, list[Groups]]:
    """Pad the rows and their groups to a round length, where that is possible.

    `width` is the cost of one row in operations, which decides how round the length may be.
    """
    if not (can_pad(rows.x, rows.weight) and is_concrete(groupings)):
        return rows, list(groupings)
    length = rounded_up(rows.n, width)
    longer = [Groups(np.pad(each.codes, (0, length - rows.n)), each.slots) for each in groupings]  # type: ignore[arg-type]
    return padded(rows, length), longer


def inside_and_nearest(means: Array, labels: Array, sizes: Array) -> tuple[Array, Array]:
    """Return each row's mean distance to its own cluster and to the nearest other, each (b,).

    `means`, (k, b), holds the mean distances to all clusters. Empty clusters are left out.
    """
    is_own = labels[None] == jnp.arange(len(means), dtype=jnp.int32)[:, None]
    rivals = jnp.where(is_own | (sizes == 0)[:, None], jnp.inf, means)
    return jnp.where(is_own, means, 0).sum(0), rivals.min(0)
