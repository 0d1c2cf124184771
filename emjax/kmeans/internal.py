"""How other packages of emjax build on k-means, with rows that are already checked. Not for users.

A `Problem` comes from `as_problem`, and a `CenterSolver` such as `Lloyd` solves it.
"""

from emjax.kmeans._coreset import rough_sample
from emjax.kmeans._empty_clusters import is_empty, revive_empty
from emjax.kmeans._fit import MAX_ITER, check_options
from emjax.kmeans._missing import lloyd_with_gaps, nearest_with_gaps, seed_with_gaps
from emjax.kmeans._model import at_centers, midpoint, moved_to_means
from emjax.kmeans._overcluster import restarts_for, stored_width
from emjax.kmeans._seeding import DISTINCT_ROWS, SEEDINGS
from emjax.kmeans._solver import (
    CenterSolver,
    Init,
    ScaledProblem,
    as_problem,
    first_model,
    revived,
    seeded,
)
from emjax.kmeans._steps import in_safe_units, rows_for
from emjax.kmeans.algorithms.lloyd import Lloyd, lloyd
from emjax.kmeans.algorithms.online import BATCHES_IN_A_ROUND
from emjax.kmeans.algorithms.two_level import IN_CELLS, TwoLevel
