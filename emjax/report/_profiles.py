"""Each column of a table in each cluster, from the rows or from a model. It is all on the host."""

import dataclasses
from typing import Any

import numpy as np

from emjax._inputs.arrays import Data, as_rows
from emjax._inputs.columns import Columns, columns_of, plain
from emjax._inputs.series import Series
from emjax._inputs.sparse import is_sparse, stored_entries
from emjax._inputs.tables import in_order, split
from emjax.mixture import ConditionalFamily, Mixture
from emjax.mixture.internal import categorical_columns, marginals

_NEVER = 1e-12  # a probability below this is the floor of a code that does not occur


@dataclasses.dataclass(frozen=True, eq=False)
class Profile:
    """One column, in each of a report's groups: the clusters, and then perhaps all the rows.

    Attributes:
        name: The column's name, or its number.
        typical: The mean of a number, or the most frequent level of a category, (groups,).
        deviations: The standard deviation of a number, (groups,), or None if it is not known.
        levels: Those of a category, or None.
        shares: Each level's share of the values that were observed, (groups, levels), or None.
    """

    name: Any
    typical: np.ndarray
    deviations: np.ndarray | None = None
    levels: tuple[Any, ...] | None = None
    shares: np.ndarray | None = None

    @property
    def is_category(self) -> bool:
        """Whether `typical` holds levels, and not numbers."""
        return self.typical.dtype == object

    @classmethod
    def of_shares(cls, name: Any, levels: tuple[Any, ...], shares: np.ndarray) -> "Profile":
        """Describe a category by the shares of its levels, which are NaN where none was seen."""
        modes = np.fromiter([*levels, None], object)
        ranked = np.column_stack([np.nan_to_num(shares), np.full(len(shares), _NEVER)])
        return cls(name, modes[ranked.argmax(1)], None, levels, shares)


@dataclasses.dataclass(frozen=True)
class Grouping:
    """Weighted rows in `count` groups; `codes`, (n,), says which. A last group holds them all."""

    codes: np.ndarray
    weights: np.ndarray
    count: int

    def totals(self, values: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        """Add up the weights times the `values` of some `rows`, in each group: (count + 1,)."""
        sums = np.bincount(self.codes[rows], self.weights[rows] * values, self.count)
        return np.append(sums, sums.sum())

    def crossed(self, rows: np.ndarray, places: np.ndarray, values: Any, m: int) -> np.ndarray:
        """Do as `totals` does, apart for each of m `places`: (count + 1, m)."""
        slots = self.codes[rows] * m + places
        sums = np.bincount(slots, self.weights[rows] * values, self.count * m).reshape(-1, m)
        return np.vstack([sums, sums.sum(0)])


def from_rows(x: Data, groups: Grouping, model: Any) -> list[Profile]:
    """Describe every column of x, which need not be one that the model was fitted to."""
    if is_sparse(x):
        return _of_sparse(x, groups)
    series, names, _ = split(x, "x", parses=True)
    flags, columns = categorical_columns(model, len(series)), columns_of(model)
    if names is None and columns is not None and len(series) == len(columns.levels):
        names = columns.names
    elif names is not None and columns is not None and columns.names is not None:
        fitted = dict(zip(map(plain, columns.names), columns.categorical, strict=True))
        flags = [fitted.get(plain(name), False) for name in names]
    names = tuple(range(len(series))) if names is None else names
    return [
        _of_levels(name, column, groups)
        if flag or column.kind == "category"
        else _of_numbers(name, column, groups)
        for name, column, flag in zip(names, series, flags, strict=True)
        if flag or column.kind != "time"
    ]


def from_model(model: Any, k: int) -> list[Profile]:
    """Describe the columns by a model's own estimates. One without centres gives none."""
    columns, centers = columns_of(model), getattr(model, "centers", ())
    if isinstance(model, Mixture) and isinstance(model.family, ConditionalFamily):
        return []
    if isinstance(model, Mixture):
        found = marginals(model.family, model.components)
        return [_of_marginal(columns, place, *one) for place, one in enumerate(found)]
    is_given = getattr(getattr(model, "metric", None), "kind", None) == "precomputed"
    if np.ndim(centers) != 2 or is_given:
        return []
    profiles = []
    for place, values in enumerate(np.asarray(centers, float)[:k].T):
        if columns is not None and columns.categorical[place]:
            values = np.fromiter(map(_whole, columns.values_of(place, values)), object)
        profiles.append(Profile(_name(columns, place), values))
    return profiles


def _of_numbers(name: Any, column: Series, groups: Grouping) -> Profile:
    values = np.asarray(column.numbers(), float)
    rows = np.flatnonzero(~np.isnan(values) & (groups.weights > 0))
    values, masses = values[rows], groups.totals(np.ones(len(rows)), rows)
    with np.errstate(invalid="ignore"):  # a group with no value gets NaN
        means = groups.totals(values, rows) / masses
        squares = groups.totals((values - means[groups.codes[rows]]) ** 2, rows)
        squares[-1] = groups.weights[rows] @ (values - means[-1]) ** 2
        return Profile(name, means, np.sqrt(squares / masses))


def _of_levels(name: Any, column: Series, groups: Grouping) -> Profile:
    codes, values = column.factors
    rows = np.flatnonzero((codes >= 0) & (groups.weights > 0))
    seen = {plain(values[code]): code for code in np.unique(codes[rows]).tolist()}
    levels = [level for level in column.order or in_order(values) if plain(level) in seen]
    counts = groups.crossed(rows, codes[rows], 1, max(len(values), 1))
    counts = counts[:, [seen[plain(level)] for level in levels]]
    with np.errstate(invalid="ignore"):
        shares = counts / counts.sum(1, keepdims=True)
    return Profile.of_shares(name, tuple(map(_whole, levels)), shares)


def _of_sparse(x: Any, groups: Grouping) -> list[Profile]:
    table: Any = as_rows(x, sparse=True).x
    rows, places, values = stored_entries(table)
    values = np.where(groups.weights[rows] > 0, values, 0).astype(float)
    masses = groups.totals(np.ones(len(groups.codes)))[:, None]
    with np.errstate(invalid="ignore"):
        means, squares = (groups.crossed(rows, places, values**p, table.d) / masses for p in (1, 2))
    deviations = np.sqrt(np.maximum(squares - means**2, 0))
    return list(map(Profile, range(table.d), means.T, deviations.T))


def _of_marginal(
    columns: Columns | None,
    place: int,
    means: np.ndarray,
    deviations: np.ndarray,
    shares: np.ndarray | None,
) -> Profile:
    name = _name(columns, place)
    if shares is None:
        return Profile(name, means, None if np.isnan(deviations).all() else deviations)
    codes = np.flatnonzero(shares.max(0) > _NEVER)
    levels = codes.tolist() if columns is None else columns.values_of(place, codes)
    return Profile.of_shares(name, tuple(map(_whole, levels)), shares[:, codes])


def _name(columns: Columns | None, place: int) -> Any:
    return place if columns is None or columns.names is None else columns.names[place]


def _whole(level: Any) -> Any:
    """Return a level that is a whole number as an int, since 2.0 would read as a measurement."""
    is_whole = isinstance(level, float | np.floating | np.integer) and float(level).is_integer()
    return int(level) if is_whole else level
