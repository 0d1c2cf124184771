"""Principal components, layouts, codes from a fitted model, and a pipeline for images."""

from emjax.features._codes import one_hot, soft, triangle
from emjax.features._images import encode_images, extract_patches, pool, sample_patches
from emjax.features._layout import layout
from emjax.features._pca import PCA, fit_pca, project
from emjax.features._whitening import Whitening, fit_whitening, normalize_contrast, whiten

__all__ = [
    "PCA",
    "Whitening",
    "encode_images",
    "extract_patches",
    "fit_pca",
    "fit_whitening",
    "layout",
    "normalize_contrast",
    "one_hot",
    "pool",
    "project",
    "sample_patches",
    "soft",
    "triangle",
    "whiten",
]
