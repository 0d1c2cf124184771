"""Redrawing an image in a few colours."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from emjax import kmeans
from emjax._base.control import jit
from emjax._base.fits import HasStatus
from emjax._base.records import record
from emjax._base.rows import Rows
from emjax._inputs.arrays import Data, as_numeric
from emjax._kernels.centers.sums import inertia_and_counts
from emjax.kmeans import KMeansFit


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


def quantize_image(
    key: Array, image: Data, k: int, *, sample_weight: Data | None = None, **options: Any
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
