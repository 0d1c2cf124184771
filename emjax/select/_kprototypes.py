"""Choosing k for k-prototypes."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from emjax._base.control import jit
from emjax._engine.compile.launch import launch_fit
from emjax._engine.driver import best_fit
from emjax._engine.loop import as_stopping
from emjax._engine.problem import Problem, count_restarts
from emjax._engine.progress import counted_scan
from emjax._engine.restarts import Restarts
from emjax._inputs.arguments import as_count, as_option
from emjax._inputs.arrays import Data
from emjax._inputs.tables import ColumnChoice
from emjax._kernels.pairs.metric import Metric, as_gower
from emjax._kernels.random.keys import row_keys
from emjax.kprototypes.internal import PrototypeSolver, pose, warn_if_drowned
from emjax.select._partitions import (
    as_tried,
    best_sound,
    delivered,
    elbows,
    mean_silhouettes,
    sampled,
)
from emjax.select._selection import Selection


def kprototypes(
    key: Array,
    table: Data,
    ks: Sequence[int],
    *,
    criterion: str = "silhouette",
    categorical: ColumnChoice | None = None,
    standardize: bool = False,
    gamma: ArrayLike | None = None,
    n_init: int | None = None,
    algorithm: str = "huang",
    sample_weight: Data | None = None,
    max_iter: ArrayLike = 100,
    max_levels: int = 256,
    sample_size: int = 2000,
    progress: bool = False,
) -> Selection:
    """Fit k-prototypes to a table, (n, d), for each k in `ks`, and keep the best.

    The arguments not listed are those of `kprototypes.fit`. A fit with an empty cluster is never
    chosen.

    Args:
        criterion: "silhouette" takes the highest mean silhouette under Gower's distance, in which
            every column counts alike; it is taken as 0 for k=1. "elbow" takes the k at which the
            log of the cost lies farthest below the line between its ends.
        sample_size: With more rows than this, the silhouette is of a random sample of so many.
        progress: Whether to show a bar.

    Returns:
        A selection whose table has the criterion, "cost" and "elbow".

    Examples:
        >>> import jax, pandas as pd
        >>> from emjax import select
        >>> pets = pd.DataFrame({"kind": 3 * ["cat"] + 3 * ["dog"], "kg": [3, 4, 5, 28, 30, 34]})
        >>> int(select.kprototypes(jax.random.key(0), pets, range(1, 5), standardize=True).k)
        2
    """
    criterion = as_option(criterion, "criterion", ("silhouette", "elbow"))
    tried = as_tried(ks, criterion)
    options = categorical, standardize, gamma, "k-means++", algorithm, sample_weight, max_levels
    solver, problem = pose(key, table, int(tried[-1]), *options)
    problem = problem.replace(stopping=as_stopping(max_iter, 0, False, problem.rows.dtype))
    static: dict[str, Any] = {"criterion": criterion, "shown": bool(progress)}
    static["sample_size"] = as_count(sample_size, "sample_size", 3)
    count, work = count_restarts(problem, n_init), solver._work(problem)
    gower = as_gower(problem.rows, problem.rows.columns)
    chosen, objectives = launch_fit(
        _sweep, work, problem, count, solver, tried, gower, progress=progress, **static
    )
    chosen = delivered(chosen, objectives, count, problem.rows, solver.convergence_remedy)
    warn_if_drowned(chosen.best, solver, problem.rows)
    return chosen


@functools.partial(jit, static_argnames=("criterion", "sample_size", "shown"))
def _sweep(
    problem: Problem,
    restarts: Restarts,
    solver: PrototypeSolver,
    counts: Array | np.ndarray,
    gower: Metric,
    criterion: str,
    sample_size: int,
    shown: bool,
) -> tuple[Selection, Array]:
    def fit(_: None, k: Array) -> tuple[None, Any]:
        return None, best_fit(problem.replace(used=k), restarts, solver)[:2]

    fits, objectives = counted_scan(fit, None, counts, "fit", shown)[1]
    table = {"cost": fits.cost, "elbow": elbows(fits.cost, counts)}
    if criterion == "silhouette":
        keys = row_keys(problem.key, problem.rows)
        rows, labels = sampled(keys, problem.rows, fits.labels, sample_size)
        table[criterion] = mean_silhouettes(rows, gower, labels, problem.k)
    return best_sound(fits, objectives, counts, table, criterion)
