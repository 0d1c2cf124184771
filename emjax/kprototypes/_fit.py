"""Fitting k-prototypes."""

import dataclasses
import functools
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from emjax._base.rows import Rows
from emjax._engine.driver import solve
from emjax._engine.loop import as_stopping
from emjax._engine.problem import as_centers, make_problem
from emjax._inputs.arguments import as_amount, as_count, as_option
from emjax._inputs.arrays import Data
from emjax._inputs.errors import check_observed
from emjax._inputs.tables import ColumnChoice, Columns, read_like, read_table
from emjax.kprototypes._levels import levels_of
from emjax.kprototypes._model import KPrototypes, KPrototypesFit
from emjax.kprototypes._solver import PrototypeSolver

_STARTS = ("k-means++", "random")


def fit(
    key: Array,
    table: Data,
    k: int,
    *,
    categorical: ColumnChoice | None = None,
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
    means and modes. Both leave out the entries that are missing. Numbers are taken in their own
    units: standardise them if those differ. The other arguments are those of `kmeans.fit`.

    Args:
        table: A pandas or polars frame, or an array, (n, d). Text, category and bool columns are
            categories. None and NaN are missing.
        categorical: Further columns that are categories: names, places, a mask, or "all".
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
    rows, columns = read_table(table, sample_weight, categorical)
    if callable(init):
        raise TypeError("init must be a name, a table of prototypes or a model, not a function.")
    problem = make_problem(key, rows, k, init, _STARTS, functools.partial(_as_start, columns))
    check_observed(rows, lambda place: repr(columns.names[place] if columns.names else place))
    levels = levels_of(rows, columns, as_count(max_levels, "max_levels"))
    gamma = None if gamma is None else as_amount(gamma, "gamma", rows.dtype)
    stopping = as_stopping(max_iter, 0, history, rows.dtype, progress)
    row_by_row = as_option(algorithm, "algorithm", ("huang", "lloyd")) == "huang"
    result = solve(PrototypeSolver(levels, gamma, row_by_row), problem, stopping, n_init)
    return dataclasses.replace(result, model=dataclasses.replace(result.model, columns=columns))


def _as_start(columns: Columns, given: Any, rows: Rows, k: int) -> Array:
    if isinstance(given, KPrototypesFit):
        raise TypeError("init is the result of a fit. Pass fit.model to start from it.")
    table = given.prototypes if isinstance(given, KPrototypes) else given
    return as_centers(read_like(columns, table, None, name="init").x, rows, k)
