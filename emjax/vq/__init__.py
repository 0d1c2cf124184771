"""Vector quantisation: codebooks, the codes of vectors, and a layer for networks.

A codebook is a `kmeans.KMeans`, with one code a vector; or a `ProductQuantizer` or a
`ResidualQuantizer`, with m codes a vector.
"""

from emjax.vq._codebooks import ProductQuantizer, QuantizerFit, ResidualQuantizer
from emjax.vq._codes import bits_per_vector, decode, encode, reconstruction_error, squared_distances
from emjax.vq._fit import fit_product, fit_residual
from emjax.vq._image import QuantizedImage, quantize_image
from emjax.vq._layer import quantize, update

__all__ = [
    "ProductQuantizer",
    "QuantizedImage",
    "QuantizerFit",
    "ResidualQuantizer",
    "bits_per_vector",
    "decode",
    "encode",
    "fit_product",
    "fit_residual",
    "quantize",
    "quantize_image",
    "reconstruction_error",
    "squared_distances",
    "update",
]
