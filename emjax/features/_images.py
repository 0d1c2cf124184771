"""From images to patches, and from the codes of patches back to one vector an image."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.control import jit
from emjax._base.records import is_concrete
from emjax._inputs.arguments import as_count, as_key, as_option
from emjax._inputs.arrays import Data, as_numeric, as_type, float_type
from emjax.features._codes import triangle
from emjax.features._whitening import Whitening, normalize_contrast, whiten

_REDUCTIONS: dict[str, Callable[..., Array]] = {"sum": jnp.sum, "mean": jnp.mean, "max": jnp.max}
_PATCHES_AT_ONCE = 2**13  # `encode_images` takes as many images as hold about this many patches


def extract_patches(images: Data, size: int, *, stride: int = 1) -> Array:
    """Every square patch: out[i, r, c] = `images[i, r·stride :, c·stride :][:size, :size]`.ravel().

    Args:
        images: (n, height, width, channels), or (n, height, width) for grey.
        size: The side of a patch.
        stride: The step between patches.

    Returns:
        (n, rows, columns, size·size·channels).

    Examples:
        >>> import numpy as np
        >>> from emjax import features
        >>> features.extract_patches(np.zeros((5, 8, 8, 3)), 4, stride=2).shape
        (5, 3, 3, 48)
    """
    return _extract(*_as_images(images, size, "images", "size"), as_count(stride, "stride"))


def sample_patches(key: Array, images: Data, size: int, n: int) -> Array:
    """n patches, (n, size·size·channels), from uniformly random places in `images`.

    Examples:
        >>> import jax, numpy as np
        >>> from emjax import features
        >>> features.sample_patches(jax.random.key(0), np.zeros((5, 8, 8)), 4, 100).shape
        (100, 16)
    """
    return _sample(as_key(key), *_as_images(images, size, "images", "size"), as_count(n, "n"))


def pool(codes: Data, *, grid: int = 2, reduction: str = "sum") -> Array:
    """Reduce codes, (n, rows, columns, k), over a grid of nearly equal regions: (n, grid²·k).

    `reduction` is "sum", "mean" or "max". Regions come in reading order, each with its k values.

    Examples:
        >>> import numpy as np
        >>> from emjax import features
        >>> features.pool(np.ones((1, 4, 4, 1))).tolist()
        [[4.0, 4.0, 4.0, 4.0]]
    """
    codes, grid = _as_images(codes, grid, "codes", "grid")
    return _pool(codes, grid, as_option(reduction, "reduction", _REDUCTIONS))


def encode_images(
    model: Any,
    images: Data,
    size: int,
    *,
    whitening: Whitening | None = None,
    normalize: Callable[[Array], Array] | None = normalize_contrast,
    code: Callable[[Any, Array], Array] = triangle,
    stride: int = 1,
    grid: int = 2,
    reduction: str = "sum",
) -> Array:
    """pool(code(model, whiten(normalize(patches)))) for each image, a few images at a time.

    Args:
        model: Fitted to patches that were prepared in the same way.
        images, size, stride: As in `extract_patches`.
        whitening: From `fit_whitening`, or None for none.
        normalize: Applied to the patches first, or None for nothing.
        code: `triangle`, `soft`, `one_hot`, or a function like them.
        grid, reduction: As in `pool`.

    Returns:
        (n, grid²·k).

    Examples:
        >>> import jax
        >>> from emjax import features, kmeans
        >>> key = jax.random.key(0)
        >>> images = 255 * jax.random.uniform(key, (20, 8, 8))
        >>> patches = features.normalize_contrast(features.sample_patches(key, images, 3, 500))
        >>> whitening = features.fit_whitening(patches)
        >>> model = kmeans.init(key, features.whiten(whitening, patches), 10)
        >>> features.encode_images(model, images, 3, whitening=whitening).shape
        (20, 40)
    """
    images, size = _as_images(images, size, "images", "size")
    settings = (size, as_count(stride, "stride"), as_count(grid, "grid"), reduction)
    return _encode(model, images, whitening, normalize, code, *settings)


def _as_images(value: Data, side: int, name: str, side_name: str) -> tuple[Array, int]:
    """Check images, and the side of a square that must fit in them, and return both.

    The images come back as floats, (n, height, width, channels). The names are for messages.
    """
    images, side = as_numeric(value, name), as_count(side, side_name)
    if images.ndim not in (3, 4) or images.size == 0:
        raise ValueError(
            f"{name} has shape {images.shape}, but must be (n, height, width, channels) or "
            f"(n, height, width). For a single one, pass {name}[None]."
        )
    if side > min(images.shape[1:3]):
        raise ValueError(
            f"{side_name}={side} does not fit in {name} of height and width "
            f"{images.shape[1:3]}. Lower it. The first axis counts the images."
        )
    images = as_type(images, float_type(images))
    if is_concrete(images):
        for index in np.flatnonzero(~np.isfinite(images).reshape(len(images), -1).all(1))[:1]:
            raise ValueError(f"{name}[{index}] holds NaN or infinity. Drop or mend it.")
    return images.reshape(*images.shape[:3], -1), side


@functools.partial(jit, static_argnums=(1, 2))
def _extract(images: Array, size: int, stride: int) -> Array:
    tops, lefts = (np.arange(0, side - size + 1, stride) for side in images.shape[1:3])
    within = np.arange(size)
    down = (tops[:, None] + within)[:, None, :, None]
    across = (lefts[:, None] + within)[None, :, None, :]
    return images[:, down, across].reshape(len(images), len(tops), len(lefts), -1)


@functools.partial(jit, static_argnums=(2, 3))
def _sample(key: Array, images: Array, size: int, n: int) -> Array:
    count, height, width, channels = images.shape
    limits = jnp.array([[count, height - size + 1, width - size + 1, 1]], jnp.int32)
    corners = jax.random.randint(key, (n, 4), 0, limits, jnp.int32)
    cut = functools.partial(lax.dynamic_slice, images, slice_sizes=(1, size, size, channels))
    return jax.vmap(cut)(corners).reshape(n, -1)


@functools.partial(jit, static_argnums=(1, 2))
def _pool(codes: Array, grid: int, reduction: str) -> Array:
    regions = [
        _REDUCTIONS[reduction](region, axis=(1, 2))
        for band in jnp.array_split(codes, grid, axis=1)
        for region in jnp.array_split(band, grid, axis=2)
    ]
    return jnp.hstack(regions)


@functools.partial(jit, static_argnums=range(3, 9))
def _encode(
    model: Any,
    images: Array,
    whitening: Whitening | None,
    normalize: Callable[[Array], Array] | None,
    code: Callable[[Any, Array], Array],
    size: int,
    stride: int,
    grid: int,
    reduction: str,
) -> Array:
    def encode_batch(batch: Array) -> Array:
        patches = _extract(batch, size, stride)
        rows = patches.reshape(-1, patches.shape[-1])
        rows = rows if normalize is None else normalize(rows)
        rows = rows if whitening is None else whiten(whitening, rows)
        codes = code(model, rows).reshape(*patches.shape[:3], -1)
        return pool(codes, grid=grid, reduction=reduction)

    n, height, width, _ = images.shape
    at_once = min(n, max(1, _PATCHES_AT_ONCE * stride**2 // (height * width)))
    batches = jnp.arange(n + -n % at_once).reshape(-1, at_once) % n
    return lax.map(lambda index: encode_batch(images[index]), batches).reshape(batches.size, -1)[:n]
