"""What the scores that compare clusters with the data share."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.records import is_concrete
from emjax._base.rows import Rows
from emjax._inputs.arrays import Data
from emjax._inputs.labels import Groups, as_groups
from emjax._inputs.padding import can_pad, padded, rounded_up


def as_clusters(labels: Data, rows: Rows, k: int | None) -> Groups:
    """Groups that can be scored: at least two, and not all single rows."""
    groups, names = as_groups(labels, "labels", rows.n, rows.weight, k)
    if is_concrete((groups, rows.weight)):
        copies = rows.n if rows.weight is None else np.ceil(np.asarray(rows.weight)).sum()
        if len(names) == 1 or len(names) == copies > 0:
            raise ValueError(
                f"labels has {len(names)} clusters for {copies:g} rows, but this score needs from "
                "2 to one fewer than the rows."
            )
    return groups


def can_be_scored(rows: Rows, groups: Groups, sizes: Array) -> Array:
    count = (sizes > 0).sum(dtype=np.int32)
    several = (rows.present.sum(dtype=np.int32) > count) | (rows.weights > 1).any()
    return groups.valid & (count > 1) & several


def padded_with(rows: Rows, *groupings: Groups, width: int) -> tuple[Rows, list[Groups]]:
    """The rows and their groups, padded where that is possible; `width` is as in `rounded_up`."""
    if not (can_pad(rows.x, rows.weight) and is_concrete(groupings)):
        return rows, list(groupings)
    length = rounded_up(rows.n, width)
    longer = [Groups(np.pad(own.codes, (0, length - rows.n)), own.slots) for own in groupings]  # type: ignore[arg-type]
    return padded(rows, length), longer


def own_and_nearest(means: Array, own: Array, sizes: Array) -> tuple[Array, Array]:
    """Of the mean distances to the clusters, (k, b)."""
    is_own = own[None] == jnp.arange(len(means), dtype=jnp.int32)[:, None]
    rivals = jnp.where(is_own | (sizes == 0)[:, None], jnp.inf, means)
    return jnp.where(is_own, means, 0).sum(0), rivals.min(0)
