"""Kernel k-means: k-means among the images φ(x) of the rows, where φ(a)·φ(b) = kernel(a, b)."""

from emjax.kernel_kmeans._fit import assign, fit, init, refit
from emjax.kernel_kmeans._kernels import Kernel
from emjax.kernel_kmeans._model import KernelKMeans, KernelKMeansFit

__all__ = ["Kernel", "KernelKMeans", "KernelKMeansFit", "assign", "fit", "init", "refit"]
