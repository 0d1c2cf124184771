"""Vector quantisation: the centres of a k-means model as a codebook."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax import kmeans
from emjax._base.control import jit
from emjax._base.records import is_concrete, nan_unless, record
from emjax._base.rows import Rows
from emjax._base.scaling import with_safe_weights
from emjax._base.shards import ALONE, across, gathered, shards_of
from emjax._base.status import HasStatus
from emjax._engine.checked import checked
from emjax._inputs.arguments import check_model
from emjax._inputs.arrays import Data, as_numeric
from emjax._kernels.centers.nearest import nearest
from emjax._kernels.centers.sums import inertia_and_counts
from emjax.kmeans import KMeans, KMeansFit
from emjax.kmeans.internal import in_safe_units, rows_for

__all__ = [
    "QuantizedImage",
    "bits_per_vector",
    "decode",
    "encode",
    "quantize_image",
    "reconstruction_error",
]


@record
class QuantizedImage(HasStatus):
    """The result of `quantize_image`.

    Attributes:
        image: `palette[codes]`, with the shape of the input, and its type if that is integer.
        palette: The k colours, (k, channels), rounded for an integer image.
        codes: (height, width).
        error: The mean squared distance between a pixel and its colour.
        bits_per_pixel: log₂ k, plus the palette's bits shared over the pixels.
        status: That of the k-means fit.
    """

    image: Array
    palette: Array
    codes: Array
    error: Array
    bits_per_pixel: Array
    status: Array


def encode(model: KMeans, x: Data, *, sample_weight: Data = None) -> Array:
    """The code argminⱼ ‖xᵢ - cⱼ‖ of each row of x, (n, d): `kmeans.assign` by its usual name here.

    Examples:
        >>> import jax
        >>> from emjax import kmeans, vq
        >>> model = kmeans.init(jax.random.key(0), [0, 8], 2, init=[0, 8])
        >>> vq.encode(model, [1, 7]).tolist()
        [0, 1]
    """
    return kmeans.assign(model, x, sample_weight=sample_weight)


def decode(model: KMeans, codes: Data) -> Array:
    """The vectors centers[codes], (..., d). Under a trace, a code out of range gives NaN.

    Examples:
        >>> import jax
        >>> from emjax import kmeans, vq
        >>> model = kmeans.init(jax.random.key(0), [0, 8], 2, init=[0, 8])
        >>> vq.decode(model, [1, 1, 0]).tolist()
        [[8.0], [8.0], [0.0]]
    """
    codes = _as_codes(model, codes)
    shards = shards_of(codes) if codes.ndim else ALONE
    return across(shards, _decode, model, {"by_row": codes})["by_row"]


def reconstruction_error(model: KMeans, x: Data, *, sample_weight: Data = None) -> Array:
    """Σᵢ wᵢ minⱼ ‖xᵢ - cⱼ‖² / Σᵢ wᵢ for rows x, (n, d): the mean squared error of a vector.

    Examples:
        >>> import jax
        >>> from emjax import kmeans, vq
        >>> model = kmeans.init(jax.random.key(0), [0, 8], 2, init=[0, 8])
        >>> float(vq.reconstruction_error(model, [1, 5]))
        5.0
    """
    return _error(model, rows_for(model, x, sample_weight, pad=True))


def bits_per_vector(model: KMeans, codes: Data = None) -> Array:
    """log₂ k; or, given `codes` of any shape, their entropy -Σⱼ pⱼ log₂ pⱼ, an ideal coder's rate.

    Examples:
        >>> import jax
        >>> from emjax import kmeans, vq
        >>> model = kmeans.init(jax.random.key(0), [0, 1, 2, 3], 4)
        >>> float(vq.bits_per_vector(model)), float(vq.bits_per_vector(model, [0, 3, 3, 0]))
        (2.0, 1.0)
    """
    check_model(model, KMeans)
    if codes is None:
        return jnp.asarray(math.log2(len(model.centers)), model.centers.dtype)
    return _entropy(model, gathered(_as_codes(model, codes)))


def quantize_image(
    key: Array, image: Data, k: int, *, sample_weight: Data = None, **options: Any
) -> QuantizedImage:
    """Redraw an image in the k colours that minimise Σ ‖pixel - colour‖².

    Args:
        key: A JAX random key.
        image: (height, width, channels), or (height, width) for grey.
        k: The number of colours.
        sample_weight: A weight for each pixel, (height, width); it counts in `error` too.
        **options: For `kmeans.fit`.

    Examples:
        >>> import jax, numpy as np
        >>> from emjax import vq
        >>> grey = np.uint8([[0, 2], [200, 250]])
        >>> vq.quantize_image(jax.random.key(0), grey, 2).image.tolist()
        [[1, 1], [225, 225]]
    """
    image = as_numeric(image, "image")
    if image.ndim not in (2, 3):
        raise ValueError(
            f"image has shape {image.shape}, but must be (height, width, channels) or "
            "(height, width). Use jax.vmap for a batch."
        )
    pixels = image.reshape(math.prod(image.shape[:2]), math.prod(image.shape[2:]))
    if sample_weight is not None:
        sample_weight = as_numeric(sample_weight, "sample_weight").reshape(-1)
    fit = kmeans.fit(key, pixels, k, sample_weight=sample_weight, **options)
    return _redraw(fit, image, sample_weight)


def _as_codes(model: KMeans, codes: Data) -> Array:
    check_model(model, KMeans)
    codes, k = as_numeric(codes, "codes"), len(model.centers)
    if not jnp.issubdtype(codes.dtype, jnp.integer):
        raise TypeError(f"codes has type {codes.dtype}. Pass integers, such as encode gives.")
    if is_concrete(codes):
        flat = np.ravel(codes)
        for place in np.flatnonzero((flat < 0) | (flat >= k))[:1]:
            raise ValueError(f"codes is {flat[place]} at {place}, but must be from 0 to {k - 1}.")
    return codes.astype(np.int32)


@jit
def _decode(model: KMeans, codes: dict[str, Array]) -> dict[str, Array]:
    found = model.centers.at[codes["by_row"]]
    return {"by_row": found.get(mode="fill", wrap_negative_indices=False)}


@jit
def _entropy(model: KMeans, codes: Array) -> Array:
    k = len(model.centers)
    shares = jnp.bincount(codes.ravel(), length=k).astype(model.centers.dtype) / codes.size
    entropy = jax.scipy.special.entr(shares).sum() / math.log(2)
    return nan_unless(((codes >= 0) & (codes < k)).all(), entropy)


@checked
def _error(model: KMeans, rows: Rows) -> tuple[Array, Array]:
    model, rows, valid = in_safe_units(model, rows, least_rows=1)
    rows, _ = with_safe_weights(rows)
    total, counts = inertia_and_counts(rows, model.centers, nearest(rows, model.centers))
    return nan_unless(valid, rows.unscaled(total / counts.sum(), 2)), valid


@jit
def _redraw(fit: KMeansFit, image: Array, weight: Array | None) -> QuantizedImage:
    palette, (k, channels) = fit.model.centers, fit.model.centers.shape
    if not jnp.issubdtype(image.dtype, jnp.floating):
        palette = jnp.round(palette)
    weight = None if weight is None else weight.astype(palette.dtype)
    rows = Rows(image.reshape(-1, channels).astype(palette.dtype), weight)
    error = inertia_and_counts(rows, palette, fit.labels)[0] / rows.weights.sum()
    bits = jnp.asarray(math.log2(k) + palette.size * 8 * image.dtype.itemsize / rows.n, error.dtype)
    palette = palette.astype(image.dtype)
    redrawn, codes = palette[fit.labels].reshape(image.shape), fit.labels.reshape(image.shape[:2])
    return QuantizedImage(redrawn, palette, codes, error, bits, fit.status)
