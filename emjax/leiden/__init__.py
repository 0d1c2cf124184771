"""Leiden: connected communities of a graph, or of the nearest neighbours of rows, with no k."""

from emjax.leiden._fit import fit
from emjax.leiden._model import Leiden, LeidenFit
from emjax.leiden._queries import assign, confidence

__all__ = ["Leiden", "LeidenFit", "assign", "confidence", "fit"]
