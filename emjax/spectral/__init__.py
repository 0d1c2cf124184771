"""Spectral clustering: k-means on the smoothest functions over a graph of similarities."""

from emjax.spectral._affinity import graph
from emjax.spectral._fit import Embedding, SpectralFit, cut_value, embed, fit
from emjax.spectral._graph import Graph

__all__ = ["Embedding", "Graph", "SpectralFit", "cut_value", "embed", "fit", "graph"]
