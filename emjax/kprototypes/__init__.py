"""k-prototypes for tables of numbers and categories; k-modes if all columns are categories."""

from emjax._inputs.columns import Columns
from emjax.kprototypes._fit import fit
from emjax.kprototypes._model import KPrototypes, KPrototypesFit
from emjax.kprototypes._queries import assign, transform

__all__ = ["Columns", "KPrototypes", "KPrototypesFit", "assign", "fit", "transform"]
