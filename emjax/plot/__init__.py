"""Pictures, by matplotlib. Needs the `plot` extra.

Each function draws on `ax`, or on a new figure, and returns the axes. Rows with more than two
columns are shown along their first two principal components. Colours are Okabe and Ito's, which
are safe for colour-blind readers; beyond seven clusters `clusters` changes the markers too.
"""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("emjax.plot needs matplotlib: pip install 'emjax[plot]'.") from error

from emjax.plot._density import condensed_tree, reachability
from emjax.plot._diagnostics import convergence, dendrogram, selection, silhouettes
from emjax.plot._mixtures import density, ellipses, responsibilities, steps
from emjax.plot._models import class_profiles, regressions
from emjax.plot._partitions import clusters, voronoi

__all__ = [
    "class_profiles",
    "clusters",
    "condensed_tree",
    "convergence",
    "dendrogram",
    "density",
    "ellipses",
    "reachability",
    "regressions",
    "responsibilities",
    "selection",
    "silhouettes",
    "steps",
    "voronoi",
]
