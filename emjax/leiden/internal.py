"""What other packages of emjax may use of `leiden` beside its public names. Not for users."""

from emjax.leiden._fit import MAX_ITER, TOL, fit_of, warn_if_degenerate
from emjax.leiden._solver import Objective, Partition, optimize
