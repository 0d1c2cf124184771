"""What Lloyd's algorithm remembers about the rows, so that the next iteration can do less."""

import dataclasses
from typing import Self

import jax.numpy as jnp
from jax import Array, lax

from emjax._core.nearest import nothing_known, update_nearest
from emjax._core.platform import Tuning, tuned
from emjax._core.pytree import record
from emjax._core.rows import Rows, lookup
from emjax._core.selection import revisit
from emjax._core.slack import Radii, remaining_slack
from emjax.kmeans._model import KMeans, is_parked
from emjax.kmeans._passes import move_centers, offset_adder, shifted

_MOST_TRANSFERRED = 1 / 8  # of the rows; beyond that, adding all up again is faster
_MOST_TRANSFERS_IN_A_ROW = 8


@record
class Partition:
    """Labels, and the slack that lets most rows keep theirs unexamined."""

    labels: Array
    slack: Array | None
    radii: Radii | None

    @classmethod
    def blank(cls, rows: Rows, k: int) -> Self:
        labels, slack = nothing_known(rows, k)
        return cls(labels, slack, None if slack is None else Radii.unknown(rows))

    def assign(self, model: KMeans, rows: Rows) -> Self:
        labels, slack = update_nearest(rows, model.centers, self.labels, self.slack)
        return dataclasses.replace(self, labels=labels, slack=slack)

    def refit(self, model: KMeans, rows: Rows) -> tuple[KMeans, Self]:
        moved, _ = move_centers(model, rows, self.labels)
        return moved, self.after_move(model, moved, rows)

    def after_move(self, old: KMeans, new: KMeans, rows: Rows) -> Self:
        if self.slack is None:
            return self
        known = self.labels, self.slack, self.radii
        slack, radii = remaining_slack(rows, old.centers, new.centers, *known)
        return dataclasses.replace(self, slack=slack, radii=radii)


@record
class TrackedPartition(Partition):
    """Also refits by transferring only the rows that changed cluster.

    Rounding cannot build up: the means are added up afresh at regular intervals, whenever a
    cluster loses half its weight, and when the labels settle.

    Attributes:
        members: The labels of which the model's centres are the means.
        transfers: How many refits have passed since the means were added up afresh.
    """

    members: Array
    transfers: Array

    @classmethod
    def blank(cls, rows: Rows, k: int) -> Self:
        plain = Partition.blank(rows, k)
        return cls(
            plain.labels,
            plain.slack,
            plain.radii,
            plain.labels,
            jnp.int32(_MOST_TRANSFERS_IN_A_ROW),
        )

    def refit(self, model: KMeans, rows: Rows) -> tuple[KMeans, Self]:
        changed = (self.labels != self.members) & rows.present
        count = rows.shards.sum(changed.sum(dtype=jnp.int32))
        transfer = (count > 0) & (count <= int(_MOST_TRANSFERRED * rows.n * rows.shards.count))
        transfer &= self.transfers < _MOST_TRANSFERS_IN_A_ROW
        sums = _net_offsets(rows, model.centers, self.members, self.labels, changed & transfer)
        counts = model.counts + sums[:, -1]
        transfer &= ((counts > model.counts / 2) | is_parked(model.centers)).all()
        moved, members = lax.cond(
            transfer,
            lambda: (shifted(model.centers, sums[:, :-1], counts), self.labels),
            lambda: move_centers(model, rows, self.labels),
        )
        transfers = jnp.where(transfer, self.transfers + 1, 0)
        return moved, dataclasses.replace(
            self.after_move(model, moved, rows), members=members, transfers=transfers
        )


@tuned
def _net_offsets(
    tuning: Tuning, rows: Rows, centers: Array, old: Array, new: Array, changed: Array
) -> Array:
    """The offsets that the changed rows bring to their new clusters, less those they take away."""

    def transfer(sums: Array, index: Array) -> Array:
        part = rows.subset(index)
        return sums + (add(part, lookup(new, index)) - add(part, lookup(old, index)))

    add, (k, d) = offset_adder(tuning, centers), centers.shape
    sums = revisit(transfer, jnp.zeros((k, d + 1), rows.dtype), changed, 8 * tuning.sparse_block)
    return rows.shards.sum(sums)
