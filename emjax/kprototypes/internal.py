"""What other packages of emjax may use of k-prototypes beside its public names. Not for users."""

from emjax.kprototypes._fit import pose, warn_if_drowned
from emjax.kprototypes._solver import PrototypeSolver
