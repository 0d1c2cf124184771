"""How other packages of emjax run k-means on rows that are already checked. Not for users.

A `Problem` comes from `as_problem`, and `fit_centers` solves it. The rest are its parts.
"""

from emjax.kmeans._coreset import rough_sample
from emjax.kmeans._empty_clusters import is_empty
from emjax.kmeans._missing import lloyd_with_gaps, nearest_with_gaps, seed_with_gaps
from emjax.kmeans._model import at_centers, midpoint
from emjax.kmeans._seeding import DISTINCT_ROWS, SEEDINGS
from emjax.kmeans._solver import (
    LLOYD,
    as_problem,
    best_fit,
    fit_centers,
    scale_problem,
    seeded,
    trimmed_fit,
)
from emjax.kmeans._steps import rows_for
from emjax.kmeans.algorithms.lloyd import lloyd
from emjax.kmeans.algorithms.online import BATCHES_IN_A_ROUND
