"""From vectors to codes and back, and what that costs."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax import kmeans
from emjax._base.control import jit
from emjax._base.linalg import squared_norms
from emjax._base.records import PerRow, all_finite, is_readable, nan_unless
from emjax._base.rows import Rows
from emjax._base.scaling import with_safe_weights
from emjax._base.shards import ALONE, across, gathered, shards_of
from emjax._engine.predict import predicts
from emjax._engine.queries import checked, checked_by_row
from emjax._inputs.arguments import MAX_MEMORY, check_memory
from emjax._inputs.arrays import Data, as_numeric
from emjax._kernels.blocks import map_blocks, scan_blocks
from emjax._kernels.centers.sums import inertia_and_counts
from emjax._kernels.hardware import Tuning, tuned
from emjax._kernels.pairs.metric import pair_squares
from emjax.kmeans import KMeans
from emjax.vq._codebooks import (
    Codebook,
    ProductQuantizer,
    ResidualQuantizer,
    books_of,
    codes_of,
    compact,
    in_safe_units,
    rows_for,
    shape_of,
    vectors_of,
)


@predicts(ProductQuantizer, ResidualQuantizer)
def encode(model: Codebook, x: Data, *, sample_weight: Data | None = None) -> Array:
    """The codes of rows x, (n, d): in each codebook, argminⱼ ‖xᵢ - cⱼ‖, or a beam's choice.

    A k-means model gives int32, (n,), as `kmeans.assign` does. The others give (n, m): uint8 for
    k up to 256, and uint16 up to 65,536. Under a trace, a row that is not finite gets -1, which
    an unsigned type holds as its largest value. At k = 256 that is a real code, so check such rows
    yourself, or by `reconstruction_error`, which is then NaN.

    Examples:
        >>> import jax
        >>> from emjax import kmeans, vq
        >>> model = kmeans.init(jax.random.key(0), [0, 8], 2, init=[0, 8])
        >>> vq.encode(model, [1, 7]).tolist()
        [0, 1]
    """
    if isinstance(model, KMeans):
        return kmeans.assign(model, x, sample_weight=sample_weight)
    return _encode(model, rows_for(model, x, sample_weight, parallel=True, pad=True))


def decode(model: Codebook, codes: Data) -> Array:
    """The vectors, (..., d), of codes, (...) or (..., m). Traced codes out of range give NaN.

    Examples:
        >>> import jax
        >>> from emjax import kmeans, vq
        >>> model = kmeans.init(jax.random.key(0), [0, 8], 2, init=[0, 8])
        >>> vq.decode(model, [1, 1, 0]).tolist()
        [[8.0], [8.0], [0.0]]
    """
    codes = _as_codes(model, codes)
    shards = shards_of(codes) if codes.ndim > 1 else ALONE
    return across(shards, _decode, model, PerRow(codes)).values


def reconstruction_error(model: Codebook, x: Data, *, sample_weight: Data | None = None) -> Array:
    """Σᵢ wᵢ ‖xᵢ - decode(encode(xᵢ))‖² / Σᵢ wᵢ for rows x, (n, d): a vector's mean squared error.

    Examples:
        >>> import jax
        >>> from emjax import kmeans, vq
        >>> model = kmeans.init(jax.random.key(0), [0, 8], 2, init=[0, 8])
        >>> float(vq.reconstruction_error(model, [1, 5]))
        5.0
    """
    rows = rows_for(model, x, sample_weight, pad=True, sparse=isinstance(model, KMeans))
    return _error(model, rows)


def bits_per_vector(model: Codebook, codes: Data | None = None) -> Array:
    """m log₂ k; or, given `codes`, their entropy -Σⱼ pⱼ log₂ pⱼ, added over the m codebooks.

    Examples:
        >>> import jax
        >>> from emjax import kmeans, vq
        >>> model = kmeans.init(jax.random.key(0), [0, 1, 2, 3], 4)
        >>> float(vq.bits_per_vector(model)), float(vq.bits_per_vector(model, [0, 3, 3, 0]))
        (2.0, 1.0)
    """
    m, k, _ = shape_of(model)
    if codes is None:
        return jnp.asarray(m * math.log2(k), model.centers.dtype)
    return _entropy(model, gathered(_as_codes(model, codes)))


def squared_distances(
    model: Codebook, queries: Data, codes: Data, *, max_memory: int = MAX_MEMORY
) -> Array:
    """‖queryᵢ - decode(codesⱼ)‖², (q, n), for queries, (q, d), and the codes of n vectors.

    Each query is compared with the codebooks once, and a code then costs m lookups. A residual
    quantiser's codes are decoded, a block at a time. `max_memory` limits the result's bytes.

    Examples:
        >>> import jax
        >>> from emjax import vq
        >>> fit = vq.fit_product(jax.random.key(0), [[0, 0], [3, 4]], 2, parts=2)
        >>> vq.squared_distances(fit.model, [[0, 4]], fit.codes).tolist()
        [[16.0, 9.0]]
    """
    rows, codes = rows_for(model, queries, None, "queries"), gathered(_as_codes(model, codes))
    if codes.ndim != 2 or not len(codes):
        raise ValueError("codes must be those of one or more rows, as encode gives them.")
    check_memory((rows.n, len(codes)), rows.dtype, max_memory, "pass fewer queries at a time")
    return _distances(model, rows, codes)


def _as_codes(model: Codebook, codes: Data) -> Array:
    """Check the codes, and return them with a last axis of m, even if m is 1."""
    (m, k, _), codes = shape_of(model), as_numeric(codes, "codes")
    if not jnp.issubdtype(codes.dtype, jnp.integer):
        raise TypeError(f"codes has type {codes.dtype}. Pass integers, such as encode gives.")
    if not isinstance(model, KMeans) and codes.shape[-1:] != (m,):
        raise ValueError(f"codes has shape {codes.shape}, but a vector has {m} codes: (..., {m}).")
    if (
        is_readable(codes)
        and (flat := np.ravel(codes)).size
        and not 0 <= flat.min() <= flat.max() < k
    ):
        place = np.flatnonzero((flat < 0) | (flat >= k))[0]
        raise ValueError(f"codes is {flat[place]} at {place}, but must be from 0 to {k - 1}.")
    return codes[..., None] if isinstance(model, KMeans) else codes


@checked_by_row
def _encode(model: Codebook, rows: Rows) -> tuple[Array, Array]:
    model, rows, valid = in_safe_units(model, rows)
    return compact(model, nan_unless(all_finite(model), codes_of(model, rows)), rows), valid


@jit
def _decode(model: Codebook, codes: PerRow) -> PerRow:
    return PerRow(vectors_of(model, codes.values))


@jit
def _entropy(model: Codebook, codes: Array) -> Array:
    m, k, _ = shape_of(model)
    codes = codes.reshape(-1, m).astype(jnp.int32)
    counts = jax.vmap(lambda column: jnp.bincount(column, length=k), 1)(codes)
    entropy = jax.scipy.special.entr(counts.astype(model.centers.dtype) / len(codes)).sum()
    return nan_unless(((codes >= 0) & (codes < k)).all(), entropy / math.log(2))


@checked
def _error(model: Codebook, rows: Rows) -> tuple[Array, Array]:
    model, rows, valid = in_safe_units(model, rows, least_rows=1)
    rows, _ = with_safe_weights(rows)
    codes = codes_of(model, rows)
    if isinstance(model, KMeans):
        total, _ = inertia_and_counts(rows, model.centers, codes[:, 0])
    else:
        total = rows.total(
            squared_norms(rows.masked(rows.scaled(rows.x) - vectors_of(model, codes)))
        )
    return nan_unless(valid, rows.unscaled(total / rows.weights.sum(), 2)), valid


@checked
def _distances(model: Codebook, queries: Rows, codes: Array) -> tuple[Array, Array]:
    model, queries, valid = in_safe_units(model, queries)
    found = _scaled_distances(model, queries.scaled(queries.x), codes.astype(jnp.int32))
    return nan_unless(valid, queries.unscaled(found, 2)), valid


@tuned
def _scaled_distances(tuning: Tuning, model: Codebook, queries: Array, codes: Array) -> Array:
    books, (m, _, d) = books_of(model).centers, shape_of(model)
    if isinstance(model, ResidualQuantizer):
        return scan_blocks(
            lambda part: (None, pair_squares(queries.T, vectors_of(model, part.x).T, None)),
            Rows(codes),
            block=tuning.pair_block(len(queries) + d),
            axis=1,
        )[1]

    def visit(part: Rows) -> Array:
        pieces = jnp.moveaxis(part.x.reshape(part.n, m, -1), 1, 0)
        tables = jax.lax.map(lambda pair: pair_squares(pair[0].T, pair[1].T, None), (pieces, books))
        found = (
            table.at[:, book_codes].get(mode="fill", wrap_negative_indices=False)
            for table, book_codes in zip(tables, codes.T, strict=True)
        )
        return functools.reduce(jnp.add, found)

    return map_blocks(visit, Rows(queries), block=tuning.pair_block(len(codes) + books.size // d))
