"""The search among many centres that compares a row only with those near its own."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.linalg import squared_norms
from emjax._base.rows import Rows, lookup
from emjax._kernels import native
from emjax._kernels.blocks import map_blocks
from emjax._kernels.dispatch import with_native
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.pairs.metric import EUCLIDEAN
from emjax._kernels.pairs.neighbors import neighbors_of
from emjax._kernels.pairs.space import MetricSpace
from emjax._kernels.short_axis import first_minimum


def nearby_centers(centers: Array, m: int) -> Array:
    """List the m nearest others of each centre, (k, m). If they are too few, it lists itself."""
    if len(centers) == 1:
        return jnp.zeros((1, m), jnp.int32)
    ones = jnp.ones(len(centers), centers.dtype)
    return neighbors_of(MetricSpace(centers.T, ones, EUCLIDEAN, ones[0], None), m)[1]


def _native_nearest_listed(
    rows: Rows, centers: Array, lists: Array, moved: Array, labels: Array
) -> Array:
    given = *native.operands(rows), centers, lists, moved.astype(np.int32)
    return native.call("nearest_listed", [labels], *given, labels, in_place={len(given): 0})[0]


@with_native(_native_nearest_listed, overwrites=4)
@tuned
def nearest_listed(
    tuning: Tuning, rows: Rows, centers: Array, lists: Array, moved: Array, labels: Array
) -> Array:
    """Give each row the nearest of its own centre and the `lists`, (k, m), of that: (n,).

    A listed centre is passed over if neither it nor the row's own is flagged as `moved`, (k,). A
    tie goes to the row's own centre, and then to the earliest listed. Absent rows keep their
    labels.
    """
    rows, centers = lax.stop_gradient((rows, centers))
    lists = jnp.hstack([jnp.arange(len(lists), dtype=jnp.int32)[:, None], lists])
    lists = jnp.where(moved[:, None] | lookup(moved, lists), lists, lists[:, :1])

    def visit(part: Rows, labels: Array) -> Array:
        listed = lookup(lists, labels)
        places = first_minimum(squared_norms(part.x[:, None] - lookup(centers, listed)).T)
        return jnp.take_along_axis(listed, jnp.maximum(places, 0)[:, None], 1)[:, 0]

    # An accelerator reads each listed centre as it subtracts it, and a CPU stores them all first.
    width = lists.shape[1] * (2 if tuning.launches else rows.d)
    found = map_blocks(visit, rows, labels, block=tuning.block(width))
    return jnp.where(rows.present & (labels >= 0), found, labels)
