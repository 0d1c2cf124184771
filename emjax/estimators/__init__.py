"""scikit-learn estimators over emjax, with its names and defaults. Needs the `sklearn` extra.

They compute in float32 if X is float32, and in float64 otherwise.
"""

try:
    import sklearn  # noqa: F401
except ImportError as error:
    raise ImportError(
        "emjax.estimators needs scikit-learn: pip install 'emjax[sklearn]'."
    ) from error

from emjax.estimators._affinity_propagation import AffinityPropagation
from emjax.estimators._agglomerative import AgglomerativeClustering
from emjax.estimators._bayesian import BayesianGaussianMixture
from emjax.estimators._convert import from_sklearn, to_sklearn
from emjax.estimators._density import DBSCAN, HDBSCAN, OPTICS
from emjax.estimators._mean_shift import MeanShift
from emjax.estimators._mixture import GaussianMixture
from emjax.estimators._neighbors import KNeighborsTransformer, Leiden
from emjax.estimators._partitions import KMeans, KMedoids
from emjax.estimators._spectral import SpectralClustering
from emjax.estimators._variants import BisectingKMeans, MiniBatchKMeans

__all__ = [
    "DBSCAN",
    "HDBSCAN",
    "OPTICS",
    "AffinityPropagation",
    "AgglomerativeClustering",
    "BayesianGaussianMixture",
    "BisectingKMeans",
    "GaussianMixture",
    "KMeans",
    "KMedoids",
    "KNeighborsTransformer",
    "Leiden",
    "MeanShift",
    "MiniBatchKMeans",
    "SpectralClustering",
    "from_sklearn",
    "to_sklearn",
]
