"""The pass of Lloyd's algorithm: the nearest centre of each row, and each cluster's sums."""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.records import record
from emjax._base.rows import Centered, Rows
from emjax._kernels import native
from emjax._kernels.centers.nearest import SearchCache, nearest
from emjax._kernels.centers.sums import sum_offsets
from emjax._kernels.dispatch import with_native


class _Bounds(NamedTuple):
    """What lets the native body skip most rows, and add up only those that change cluster.

    Attributes:
        centers: The centres of the last pass, (k, d).
        residues: What rounding dropped from that pass's sums, (k, d + 1).
        upper: An upper bound on each row's distance to its centre, (n,).
        lower: A lower bound on its distance to any other centre, (n,).
    """

    centers: Array
    residues: Array
    upper: Array
    lower: Array


@record
class Partition:
    """One shard's rows, divided among some centres.

    Attributes:
        labels: The nearest centre of each row, (n,).
        sums: Each cluster's sum of offsets from its centre, and then its weight, (k, d + 1).
        changed: Whether a row that is present had another label in the partition before.
        repaired: Whether an empty cluster was just given rows. The next pass then keeps the labels
            and only adds up again.
        bounds: Inside a loop, what the native body keeps from one pass for the next.
    """

    labels: Array
    sums: Array
    changed: Array
    repaired: Array
    bounds: _Bounds | None

    @classmethod
    def blank(cls, rows: Rows, centers: Array) -> Self:
        """Return the partition that a loop starts from, in which no row has a label yet."""
        sums = jnp.zeros((len(centers), rows.d + 1), rows.dtype)
        bounds = _Bounds(centers, sums, *jnp.zeros((2, rows.n), rows.dtype))
        return cls(jnp.full(rows.n, -1, jnp.int32), sums, jnp.bool_(True), jnp.bool_(False), bounds)

    @classmethod
    def of(cls, rows: Rows, centers: Array, labels: Array) -> Self:
        """Return the partition with the given labels, for use outside a loop: it has no bounds."""
        sums = sum_offsets(rows.local, centers, labels)
        return cls(labels, sums, jnp.bool_(True), jnp.bool_(False), None)


def _native_reassign(
    rows: Centered, centers: Array, last: Partition, cache: SearchCache | None
) -> Partition:
    if rows.is_sparse:
        return NotImplemented
    old = last.bounds
    assert old is not None
    by_row = last.labels, old.upper, old.lower
    given = *native.operands(rows), rows.origin, centers, old.centers, last.sums, old.residues
    scratch = native.shaped(np.int32, rows.n, 2)
    labels, upper, lower, sums, residues, changed, _ = native.call(
        "reassign",
        [*by_row, last.sums, old.residues, native.shaped(np.int32), scratch],
        *given,
        *by_row,
        in_place={len(given) + place: place for place in range(len(by_row))},
    )
    bounds = _Bounds(centers, residues, upper, lower)
    return Partition(labels, sums, changed > 0, last.repaired, bounds)


@with_native(_native_reassign, overwrites=2)
def reassign(rows: Rows, centers: Array, last: Partition, cache: SearchCache | None) -> Partition:
    """Label each row with its nearest centre, and add up each cluster."""
    labels = jnp.where(last.repaired, last.labels, nearest(rows, centers, cache))
    changed = ((labels != last.labels) & rows.present).any()
    sums = sum_offsets(rows, centers, labels)
    return dataclasses.replace(last, labels=labels, sums=sums, changed=changed)
