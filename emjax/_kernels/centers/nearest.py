"""The nearest centre of every row, as differences would find it.

Labels take the lowest index on a tie, and are -1 for a row that is not finite.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.control import while_loop
from emjax._base.linalg import is_rounded
from emjax._base.rows import Centered, Rows, put
from emjax._kernels import hardware, native
from emjax._kernels.blocks import even_block_size, map_blocks
from emjax._kernels.centers.distances import (
    direct_distances,
    origin_norms,
    product_scores,
    rounding_margin,
)
from emjax._kernels.centers.sums import assigned_distances
from emjax._kernels.dispatch import with_native
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.queue import flagged_indices
from emjax._kernels.short_axis import first_minimum, lesser
from emjax._kernels.sparse import centers as sparse

_MOST_BLOCKS = 20  # rows that need more blocks than this get no `SearchCache`
_DOUBTFUL = -2  # the label of a row whose nearest centre must be found again from differences
_DOUBTFUL_SHARE = 256  # on ordinary data, fewer than one row in this many is doubtful


class SearchCache(NamedTuple):
    """What an accelerator reuses when it labels the same rows again and again.

    Attributes:
        blocks: The scaled rows less their origin, in blocks.
        norms: Their squared lengths, (n,).
    """

    blocks: list[Array]
    norms: Array


def nearest(rows: Rows, centers: Array, cache: SearchCache | None = None) -> Array:
    """Return the index of each row's nearest centre, (n,). Dense rows must have an `origin`.

    Under a lower `rows.precision`, the labels from a matrix product are not checked by differences.
    """
    return sparse.nearest(rows, centers) if rows.is_sparse else _nearest(rows, centers, cache)


def search_cache(rows: Centered, k: int) -> SearchCache | None:
    """Prepare a cache for searches among k centres, or return None if it would not pay or fit.

    Where the native body runs, nothing reads the cache, and XLA drops it.
    """
    if rows.is_sparse:
        return None
    tuning = hardware.CPU if hardware.ONLY_CPU.value else hardware.ACCELERATOR
    size = even_block_size(rows.n, max(1, (tuning.block_elements - rows.x.size) // k))
    if (
        not (tuning.launches and tuning.uses_products(rows.n, k, rows.d))
        or rows.n > size * _MOST_BLOCKS
    ):
        return None
    parts = (rows.scaled(rows.x[start : start + size]) for start in range(0, rows.n, size))
    blocks = [x - rows.origin[None] for x in parts]
    return SearchCache(blocks, assigned_distances(rows, rows.origin[None], None))


def _native_nearest(rows: Centered, centers: Array, cache: SearchCache | None) -> Array:
    labels = native.shaped(np.int32, rows.n)
    return native.call("nearest", [labels], *native.operands(rows), rows.origin, centers)[0]


@with_native(_native_nearest)
@tuned
def _nearest(tuning: Tuning, rows: Centered, centers: Array, cache: SearchCache | None) -> Array:
    rows, centers, cache = lax.stop_gradient((rows, centers, cache))
    block = tuning.block(len(centers) + rows.d)
    if not tuning.uses_products(rows.n, *centers.shape):
        return map_blocks(lambda part: _by_differences(part, centers), rows, block=block)
    cache = cache if tuning.launches else None  # its blocks are far too long for a CPU
    labels = _by_product(rows, centers - rows.origin[None], cache, block)
    if is_rounded(rows.precision, rows.dtype):
        return labels
    batch = min(block // 8, max(_DOUBTFUL_SHARE, rows.n // _DOUBTFUL_SHARE))
    if not tuning.launches:  # a CPU stores a batch's differences from every centre
        batch = min(batch, max(1, tuning.block_elements // centers.size))
    return _second_look(rows, centers, labels, batch)


def _by_product(rows: Centered, centers: Array, cache: SearchCache | None, block: int) -> Array:
    """Label the rows by a matrix product; `centers` are given relative to the rows' origin.

    A row whose two nearest centres could be swapped by rounding gets the label `_DOUBTFUL`.
    """

    def search(x: Array) -> tuple[Array, ...]:
        return _two_least(product_scores(x, centers, rows.precision))

    def decide(norms: Array, best: Array, labels: Array, second: Array) -> Array:
        if not is_rounded(rows.precision, rows.dtype):
            margin = rounding_margin(rows.d, norms, abs(best + norms))
            labels = jnp.where(second - best > 2 * margin, labels, _DOUBTFUL)
        return jnp.where(jnp.isfinite(norms), labels, -1)

    def visit(part: Centered) -> Array:
        return decide(origin_norms(part)[0], *search(part.x - part.origin[None]))

    if cache is None:
        return map_blocks(visit, rows, block=block)
    found: list[tuple[Array, ...]] = []
    for x in cache.blocks:
        x, found = lax.optimization_barrier((x, found))  # so that one product is held at a time
        found.append(search(x))
    return decide(cache.norms, *map(jnp.concatenate, zip(*found, strict=True)))


def _by_differences(part: Rows, centers: Array) -> Array:
    return first_minimum(direct_distances(part.x, centers))


def _second_look(rows: Rows, centers: Array, labels: Array, batch: int) -> Array:
    """Label the doubtful rows by differences, a batch at a time."""
    queue, count = flagged_indices(labels == _DOUBTFUL, rows.n + batch + 1)

    def look(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        done, labels = carry
        index = lax.dynamic_slice_in_dim(queue, done, batch, allow_negative_indices=False)
        return done + batch, put(labels, index, _by_differences(rows.subset(index), centers))

    # One batch is nearly always needed and enough. It runs before the loop, so that the host does
    # not wait for the loop's test first.
    return while_loop(lambda carry: carry[0] < count, look, look((jnp.int32(0), labels)))[1]


def _two_least(values: Array) -> tuple[Array, Array, Array]:
    """Return each row's least entry, its index and its second least, in one reading of (b, k)."""

    def merge(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return *lesser(a[:2], b[:2]), lax.min(lax.max(a[0], b[0]), lax.min(a[2], b[2]))

    inf, index = np.array(np.inf, values.dtype), lax.broadcasted_iota(np.int32, values.shape, 1)
    entries = jnp.where(jnp.isnan(values), inf, values), index, jnp.full_like(values, inf)
    return lax.reduce(entries, (inf, np.int32(-1), inf), merge, (1,))
