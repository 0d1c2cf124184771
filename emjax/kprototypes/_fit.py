"""Fitting k-prototypes."""

import functools
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from emjax._base.records import is_readable
from emjax._base.rows import Rows
from emjax._base.status import TableWarning, warn
from emjax._engine.driver import solve
from emjax._engine.loop import as_stopping
from emjax._engine.problem import Problem, as_centers, make_problem
from emjax._inputs.arguments import as_amount, as_count, as_option
from emjax._inputs.arrays import Data, present_mask, present_rows
from emjax._inputs.columns import Columns, name_of
from emjax._inputs.errors import check_observed
from emjax._inputs.tables import ColumnChoice, read_like, read_table
from emjax.kprototypes._levels import levels_of
from emjax.kprototypes._model import KPrototypes, KPrototypesFit
from emjax.kprototypes._solver import PrototypeSolver

_STARTS = ("k-means++", "random")
_LARGE_DEVIATION = 2  # the mean over the numbers; standardised ones have 1
_MOST_UNEXPLAINED = 0.5  # of the mismatches from the overall modes, in a fit that heeds them


def fit(
    key: Array,
    table: Data,
    k: int,
    *,
    categorical: ColumnChoice | None = None,
    standardize: bool = False,
    gamma: ArrayLike | None = None,
    init: str | Data | KPrototypes = "k-means++",
    n_init: int | None = None,
    algorithm: str = "huang",
    sample_weight: Data | None = None,
    max_iter: ArrayLike = 100,
    max_levels: int = 256,
    history: bool = False,
    progress: bool = False,
) -> KPrototypesFit:
    """Find k prototypes that minimise Σᵢ wᵢ minⱼ (Σ (xᵢ - cⱼ)² + γ Σ [xᵢ ≠ cⱼ]).

    The first sum is over the numbers and the second over the categories, so a prototype holds
    means and modes. Both leave out the entries that are missing. The other arguments are those of
    `kmeans.fit`.

    Args:
        table: A pandas, polars or Arrow table, or an array, (n, d). Text, category and bool columns
            are categories. None and NaN are missing.
        categorical: Further columns that are categories: names, places, a mask, or "all".
        standardize: Divide each column of numbers by its standard deviation, in costs. The model
            keeps those as `scales`, and its prototypes stay in the table's own units.
        gamma: γ. None takes half the mean standard deviation of the numbers, or 1 without any.
        init: "k-means++", "random" (rows), a table of k prototypes, or a model.
        algorithm: "huang" moves one row at a time and updates the prototypes at once, as the
            `kmodes` package does. "lloyd" moves all rows together, which suits accelerators.
        max_levels: Under a trace, the most levels in a column; more make the input invalid.
        progress: Whether to show a bar.

    Examples:
        >>> import jax, pandas as pd
        >>> from emjax import kprototypes
        >>> pets = pd.DataFrame({"kind": ["cat", "cat", "dog", None], "kg": [4, 5, 30, 34]})
        >>> kprototypes.fit(jax.random.key(0), pets, 2).prototypes.sort_values("kg").to_dict("list")
        {'kind': ['cat', 'dog'], 'kg': [4.5, 32.0]}
    """
    options = categorical, standardize, gamma, init, algorithm, sample_weight, max_levels
    solver, problem = pose(key, table, k, *options)
    stopping = as_stopping(max_iter, 0, history, problem.rows.dtype, progress)
    result = solve(solver, problem, stopping, n_init)
    warn_if_drowned(result, solver, problem.rows)
    return result


def pose(
    key: Array,
    table: Data,
    k: int,
    categorical: ColumnChoice | None,
    standardize: bool,
    gamma: ArrayLike | None,
    init: str | Data | KPrototypes,
    algorithm: str,
    sample_weight: Data | None,
    max_levels: int,
) -> tuple[PrototypeSolver, Problem]:
    """Read the table, and check the arguments of `fit`."""
    rows, columns = read_table(table, sample_weight, categorical)
    if callable(init):
        raise TypeError("init must be a name, a table of prototypes or a model, not a function.")
    problem = make_problem(key, rows, k, init, _STARTS, functools.partial(_as_start, columns))
    check_observed(rows)
    levels = levels_of(rows, columns, as_count(max_levels, "max_levels"))
    gamma = None if gamma is None else as_amount(gamma, "gamma", rows.dtype)
    row_by_row = as_option(algorithm, "algorithm", ("huang", "lloyd")) == "huang"
    return PrototypeSolver(levels, gamma, row_by_row, bool(standardize)), problem


def warn_if_drowned(fit: KPrototypesFit, solver: PrototypeSolver, rows: Rows) -> None:
    """Warn if the units of the numbers have left the categories no say in a concrete fit.

    The default γ grows with the numbers' deviation, but their cost with its square.
    """
    flags = np.array(rows.columns.categorical)
    if solver.standardize or solver.gamma is not None or flags.all() or not flags.any():
        return
    if not is_readable((fit, rows)) or 2 * float(fit.model.gamma) < _LARGE_DEVIATION:
        return
    x, labels = present_rows(rows), np.asarray(fit.labels)[present_mask(rows.weight, rows.n)]
    levels, deviations = x[:, flags], np.where(flags, 0, np.nanstd(x, 0, float))
    is_seen = ~np.isnan(levels)
    after = (is_seen & (levels != np.asarray(fit.model.centers)[labels][:, flags])).sum()
    counts = (np.unique(one[~np.isnan(one)], return_counts=True)[1] for one in levels.T)
    before = is_seen.sum() - sum(one.max() for one in counts)
    is_outweighed = len(x) * (deviations**2).sum() > float(fit.model.gamma) * before
    if is_outweighed and after > _MOST_UNEXPLAINED * before and len(fit.model.counts) > 1:
        widest = name_of(rows.columns, int(deviations.argmax()))
        warn(
            f"The numbers drown the categories: column {widest} has a standard deviation of "
            f"{deviations.max():.3g} in its own units. Pass standardize=True, or set gamma.",
            TableWarning,
        )


def _as_start(columns: Columns, given: Any, rows: Rows, k: int) -> Array:
    if isinstance(given, KPrototypesFit):
        raise TypeError("init is the result of a fit. Pass fit.model to start from it.")
    table = given.prototypes if isinstance(given, KPrototypes) else given
    return as_centers(read_like(columns, table, None, name="init").x, rows, k)
