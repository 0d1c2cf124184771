"""One step of a beam search over sums of centres."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.rows import Rows
from emjax._kernels import native
from emjax._kernels.blocks import map_blocks
from emjax._kernels.centers.distances import product_distances
from emjax._kernels.dispatch import with_native
from emjax._kernels.hardware import Tuning, tuned


def _native_pairs(residuals: Array, count: Array, centers: Array) -> Array:
    result = native.shaped(np.int32, *residuals.shape[:2])
    return native.call("beam", [result], residuals, count, centers)[0]


@with_native(_native_pairs)
@tuned
def best_pairs(tuning: Tuning, residuals: Array, count: Array, centers: Array) -> Array:
    """Return, for each row, the b closest pairs of one of its residuals and a centre, (n, b).

    `residuals` is (n, b, d), and only the first `count` of each row are in use. A pair is numbered
    residual · k + centre. The closest comes first, and -1 fills in if there are fewer than b.
    """
    (n, b, d), k = residuals.shape, len(centers)
    is_open = jnp.arange(b * k, dtype=jnp.int32) < count * k

    def visit(part: Rows) -> Array:
        rows = Rows(part.x.reshape(-1, d)).about(centers.mean(0))
        errors = product_distances(rows, centers).T.reshape(part.n, b * k)
        best, chosen = lax.top_k(
            jnp.where(is_open[None] & (errors == errors), -errors, -jnp.inf), b
        )
        return jnp.where(jnp.isfinite(best), chosen, -1)

    return map_blocks(visit, Rows(residuals.reshape(n, -1)), block=tuning.block(b * (k + d)))
