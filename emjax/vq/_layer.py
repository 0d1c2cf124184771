"""A codebook inside a network (van den Oord et al., 2017), as two pure functions."""

import itertools
from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec
from jax.typing import ArrayLike

from emjax._base.control import cond, jit, scan, varying_axes
from emjax._base.records import (
    PerRow,
    all_finite,
    cast,
    choose,
    is_concrete,
    is_float,
    nan_unless,
    quotient,
)
from emjax._base.rows import Rows, lookup
from emjax._base.shards import Shards
from emjax._engine.queries import checked
from emjax._inputs.arguments import as_amount, as_key
from emjax._inputs.arrays import Data, as_numeric
from emjax._kernels.centers.sums import assigned_distances, sum_offsets
from emjax._kernels.random.keys import fold_in, gumbel, uniform_at
from emjax.kmeans import KMeans
from emjax.vq._codebooks import (
    AnyCodebook,
    Codebook,
    ResidualQuantizer,
    books_of,
    codes_of,
    compact,
    in_safe_units,
    rows_for,
    shape_of,
    terms_of,
    vectors_of,
    with_books,
)

Axes = Hashable | Sequence[Hashable]

_GRACE = 2  # a revived code starts at this multiple of the count at which it would die


def quantize(
    model: Codebook, z: Data, *, sample_weight: Data | None = None, axis_name: Axes = None
) -> tuple[Array, Array, Array]:
    """Replace each vector by its nearest in the codebook, and let gradients pass straight through.

    The codebook gets no gradient: `update` trains it.

    Args:
        model: A codebook of vectors of length d.
        z: Vectors, (..., d). bfloat16 and float16 ones are compared in float32.
        sample_weight: Their weights in the loss, (...); 0 masks one.
        axis_name: The axes of a `pmap`, a `vmap` or a `shard_map` that split the batch. A
            `shard_map` that checks its types needs none, and nor does a sharded array.

    Returns:
        codes: (...), or (..., m), as from `encode`.
        quantized: q = decode(codes), with the shape and the type of z; ∂q/∂z is the identity.
        loss: The commitment loss, the mean of (z - q)² over the whole batch with q held,
            which draws z to the codebook. Add a multiple, such as 0.25, to the network's loss.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> from emjax import kmeans, vq
        >>> model = kmeans.KMeans(jnp.array([[0.0], [8.0]]), jnp.zeros(2))
        >>> codes, quantized, loss = vq.quantize(model, [[1.0], [5.0]])
        >>> codes.tolist(), quantized.tolist(), float(loss)
        ([0, 1], [[0.0], [8.0]], 5.0)
    """
    z = as_numeric(z, "z")
    rows = _as_rows(model, z, sample_weight, axis_name)
    codes, vectors = _quantize(model, rows).values
    codes = codes.reshape(*z.shape[:-1], -1)
    codes = codes[..., 0] if isinstance(model, KMeans) else codes
    return codes, *_straight_through(rows, vectors, z)


def update(
    key: Array,
    model: AnyCodebook,
    z: Data,
    *,
    decay: ArrayLike = 0.99,
    revive_below: ArrayLike = 0.05,
    sample_weight: Data | None = None,
    axis_name: Axes = None,
) -> AnyCodebook:
    """Move the codebook towards one more batch, by moving averages, and revive its dead codes.

    With nⱼ and sⱼ the weight and the sum of the vectors nearest to cⱼ, and N the model's counts:
    Nⱼ' = γ Nⱼ + (1 - γ) nⱼ, and cⱼ' = (γ Nⱼ cⱼ + (1 - γ) sⱼ) / Nⱼ'. It has no derivative.

    Args:
        key: A new JAX random key, the same on every device.
        model: As in `quantize`. Keep it in float32. Its counts are those of one batch: after a
            fit, scale them by a batch's share of the rows, or they will hold it back for long.
        z, sample_weight, axis_name: As in `quantize`.
        decay: γ, from 0 up to, but not including, 1.
        revive_below: A code whose count is under this share of the mean count is dead, and moves
            to a vector of the batch, drawn with odds of its squared error. 0 revives none.

    Returns:
        The model after the whole batch, on every device. Under a trace, invalid input gives NaN.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> from emjax import kmeans, vq
        >>> model = kmeans.KMeans(jnp.array([[0.0], [99.0]]), jnp.array([1.0, 0.0]))
        >>> vq.update(jax.random.key(0), model, [[4.0]], decay=0.5).centers.tolist()
        [[2.0], [4.0]]
    """
    key, rows = as_key(key), _as_rows(model, as_numeric(z, "z"), sample_weight, axis_name)
    settings = {"decay": decay, "revive_below": revive_below}
    amounts = [as_amount(value, name, rows.dtype) for name, value in settings.items()]
    for name, amount in zip(settings, amounts, strict=True):
        if is_concrete(amount) and amount >= 1:
            raise ValueError(f"{name} must be below 1, but got {amount}.")
    new = _update(model, rows, key, *amounts)
    return cast(new, jnp.result_type(model.centers)) if is_float(model.centers) else new


def _as_rows(model: Codebook, z: Array, sample_weight: Data | None, axis_name: Axes) -> Rows:
    """Flatten vectors, (..., d), to `Rows` that know the mapped axes which split the batch."""
    if z.shape[-1:] != shape_of(model)[2:]:
        raise ValueError(
            f"z has shape {z.shape}, but its last axis must be the codebook's {shape_of(model)[2]} "
            "features. Move the channels there."
        )
    if sample_weight is not None:
        sample_weight = as_numeric(sample_weight, "sample_weight")
        if sample_weight.shape != z.shape[:-1]:
            raise ValueError(
                f"sample_weight has shape {sample_weight.shape}, but needs one value for each "
                f"vector of z: {z.shape[:-1]}."
            )
        sample_weight = _by_first_axis(sample_weight).reshape(-1)
    x = _by_first_axis(z.reshape(1, -1) if z.ndim == 1 else z).reshape(-1, z.shape[-1])
    rows = rows_for(model, x, sample_weight, "z", parallel=True)
    if axis_name is None:
        axis_name = sorted(varying_axes(rows.x) - varying_axes(model.centers), key=str)
    axes = tuple(axis_name) if isinstance(axis_name, list | tuple) else (axis_name,)
    return rows.replace(shards=Shards(axes=axes, inside=True)) if axes else rows


def _by_first_axis(array: Array) -> Array:
    """Reshard an array so that only its first axis is split over a mesh's explicit axes.

    JAX cannot merge the array's axes in a reshape otherwise.
    """
    if not isinstance(array, Array) or not any((sharding := jax.typeof(array).sharding).spec[1:]):
        return array
    return jax.reshard(array, NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0])))


@checked
def _quantize(model: Codebook, rows: Rows) -> tuple[PerRow, Array]:
    model, rows = lax.stop_gradient((model, rows.local))
    scaled, rows, valid = in_safe_units(model, rows)
    codes = nan_unless(all_finite(model), codes_of(scaled, rows))
    return PerRow((compact(model, codes, rows), vectors_of(model, codes))), valid


@jit
def _straight_through(rows: Rows, vectors: Array, z: Array) -> tuple[Array, Array]:
    errors = (rows.masked(rows.x - vectors) ** 2).mean(1)
    loss = quotient(*rows.shards.sum((rows.local.total(errors), rows.weights.sum())))
    # The usual z + stop_gradient(q - z) would round q; this form adds an exact 0 to it.
    passed = vectors + (rows.x - lax.stop_gradient(rows.x))
    return passed.reshape(z.shape).astype(z.dtype if is_float(z) else rows.dtype), loss


@checked
def _update(
    model: AnyCodebook, rows: Rows, key: Array, decay: Array, revive_below: Array
) -> tuple[AnyCodebook, Array]:
    # Only sums cross the devices, since only their results are known to be the same on all.
    shards, (model, rows) = rows.shards, lax.stop_gradient((model, rows.local))
    scaled, rows, valid = in_safe_units(model, rows)
    codes, books = codes_of(scaled, rows), books_of(model)

    def learn(_: None, stage: tuple[Array, KMeans, Array, Array]) -> tuple[None, KMeans]:
        place, book, x, labels = stage
        part, centers = rows.replace(x=x), rows.scaled(book.centers)
        sums = sum_offsets(part, centers, labels)
        offsets, weights = shards.sum((rows.unscaled(sums[:, :-1]), sums[:, -1]))
        counts = decay * book.counts + (1 - decay) * weights
        moved = KMeans(book.centers + quotient((1 - decay) * offsets, counts), counts)
        least = revive_below * counts.mean()

        def revive() -> KMeans:
            logs = jnp.log(assigned_distances(part, centers, labels)) - 2 * jnp.log(
                rows.scaled(jnp.ones_like(least))
            )
            odds = jnp.where(rows.present, logs + jnp.log(rows.weights), -jnp.inf)
            return _revived(fold_in(key, place), moved, least, x, odds, shards)

        return None, cond((counts < least).any(), revive, lambda: moved)

    places = jnp.arange(len(books.centers), dtype=jnp.int32)
    _, books = scan(learn, None, (places, books, _inputs(model, rows.x, codes), codes.T))
    valid &= (decay >= 0) & (decay < 1) & (revive_below >= 0) & (revive_below < 1)
    valid = (shards.sum((~valid).astype(jnp.int32)) == 0) & all_finite(books)
    return nan_unless(valid, with_books(model, books)), valid


def _inputs(model: Codebook, x: Array, codes: Array) -> Array:
    """Return the vectors that each codebook was asked to quantise, (m, n, width)."""
    if not isinstance(model, ResidualQuantizer):
        return jnp.moveaxis(x.reshape(*codes.shape, -1), 1, 0)
    terms = terms_of(model, codes)[:-1]
    return jnp.stack(list(itertools.accumulate(terms, jnp.subtract, initial=x)))


def _revived(
    key: Array, book: KMeans, least: Array, x: Array, odds: Array, shards: Shards
) -> KMeans:
    """Move the codes whose count is under `least` to distinct rows of x, drawn by log `odds`.

    If too few rows have odds above -inf, the remaining dead codes stay where they are.
    """
    scores = odds + gumbel(uniform_at(key, shards.numbers(len(x)))).astype(odds.dtype)
    scores, index = lax.top_k(scores, min(len(x), len(book.centers)))
    devices = jnp.arange(shards.count, dtype=jnp.int32)
    scores = shards.from_shard(devices, jnp.broadcast_to(scores, (shards.count, len(index))))
    best, chosen = lax.top_k(scores.ravel(), min(scores.size, len(book.centers)))
    drawn = shards.from_shard(chosen // len(index), x[index[chosen % len(index)]])
    dead = book.counts < least
    ranks = jnp.cumsum(dead, dtype=jnp.int32) - 1
    moves = dead & (ranks < (best > -jnp.inf).sum(dtype=jnp.int32))
    return choose(
        moves, KMeans(lookup(drawn, ranks), jnp.full_like(book.counts, _GRACE * least)), book
    )
