"""What other packages of emjax may use of `spectral` beside its public names. Not for users."""

from emjax.spectral._fit import fit_built
from emjax.spectral._labels import by_pivots, by_rotation
from emjax.spectral._linking import exponential_strengths, mean_listed
from emjax.spectral._network import GraphSource, Network, as_graph_source
