"""The pass of soft k-means and of fuzzy c-means, in which each row pulls on all centres."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.records import Size
from emjax._base.rows import Centered, Rows
from emjax._kernels import native
from emjax._kernels.blocks import sum_blocks
from emjax._kernels.centers.distances import squared_distances
from emjax._kernels.centers.sums import shared_offsets
from emjax._kernels.dispatch import with_native
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.short_axis import first_minimum, least, posterior


def soft_sums(rows: Centered, centers: Array, beta: Array) -> tuple[Array, Array]:
    """Return the `sum_offsets` under shares softmax(-β ‖x - c‖²), and the free energy."""
    return rows.shards.sum(_pulled_sums(rows.local, centers, beta, Size(False)))


def fuzzy_sums(rows: Centered, centers: Array, m: Array) -> tuple[Array, Array]:
    """Return the `sum_offsets` under pulls uᵐ, for fuzzy memberships u, and Σ w uᵐ ‖x - c‖²."""
    return rows.shards.sum(_pulled_sums(rows.local, centers, m, Size(True)))


def soft_shares(distances: Array, beta: Array) -> tuple[Array, Array]:
    """Return the responsibilities, (k, b), for squared distances, and each row's free energy."""
    closest = least(distances)
    # XLA may round two copies of a distance differently, which a large β would blow up.
    is_nearest = jax.nn.one_hot(first_minimum(distances), len(distances), dtype=bool, axis=0)
    excess = jnp.where(
        is_nearest,
        distances - jax.lax.stop_gradient(distances),
        jnp.maximum(distances - closest[None], 0),
    )
    shares, log_total = posterior(-beta * excess)
    return shares, closest - log_total / beta


def _fuzzy_pulls(distances: Array, m: Array) -> tuple[Array, Array]:
    # The floor gives a row that lies on a centre wholly to it.
    logs = jnp.log(jnp.maximum(distances, jnp.finfo(distances.dtype).tiny))
    pulls = jnp.exp(m * jax.nn.log_softmax((least(logs)[None] - logs) / (m - 1), axis=0))
    return pulls, (pulls * distances).sum(0)


def _native_pulled_sums(
    rows: Rows, centers: Array, setting: Array, is_fuzzy: Size
) -> tuple[Array, ...]:
    results = native.shaped(rows.dtype, len(centers), rows.d + 1), native.shaped(rows.dtype)
    given = *native.operands(rows), centers, setting.astype(rows.dtype), np.int32(is_fuzzy)
    return tuple(native.call("soft_sums", results, *given))


@with_native(_native_pulled_sums)
@tuned
def _pulled_sums(
    tuning: Tuning, rows: Centered, centers: Array, setting: Array, is_fuzzy: Size
) -> tuple[Array, Array]:
    def visit(part: Centered) -> tuple[Array, Array]:
        distances = squared_distances(tuning, part, centers)
        pulls, terms = (_fuzzy_pulls if is_fuzzy else soft_shares)(distances, setting)
        sums = shared_offsets(tuning, part, centers, pulls, first_minimum(distances))
        return sums, part.total(terms)

    return sum_blocks(visit, rows, block=tuning.block(3 * len(centers) + 2 * rows.d))
