"""A table of covariates as a matrix of numbers, with indicators in place of its categories."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from emjax._base.records import is_readable
from emjax._inputs.arrays import Data, HostArray, as_numeric, as_table, as_type
from emjax._inputs.columns import Columns, name_of, plain
from emjax._inputs.doubts import warn_about_levels
from emjax._inputs.series import Series, UnreadableColumn
from emjax._inputs.tables import (
    encoded,
    in_order,
    is_numeric,
    refuse_new_levels,
    series_like,
    split,
)

INTERCEPT = "intercept"

_SAMPLED_ROWS = 2**14
_PART = 0.05  # of the largest entry in a dependence, from which a column takes part in it


class Term(NamedTuple):
    """One column of the matrix: its place in the table, and for an indicator its level's code."""

    place: int
    code: int | None


def terms_of(columns: Columns | None, p: int, intercept: bool) -> list[Term]:
    """List the p columns of the matrix that is made from a table with these `columns`."""
    if columns is None:
        return [Term(place, None) for place in range(p)]
    return list(_terms(columns, intercept))


def term_names(columns: Columns | None, p: int, intercept: bool) -> list[str]:
    """Name the coefficients of p covariates: "intercept", "age", "sex=male", or "x0" in arrays."""
    names = [INTERCEPT] * intercept
    for place, code in terms_of(columns, p, intercept):
        name = f"x{place}" if columns is None or columns.names is None else columns.names[place]
        levels: Any = None if columns is None else columns.levels[place]
        names.append(str(name) if code is None else f"{name}={levels[code]}")
    return names


def read_covariates(
    table: Data,
    name: str,
    present: np.ndarray,
    dtype: DTypeLike,
    intercept: bool,
    like: Columns | None,
) -> tuple[HostArray, Columns | None]:
    """Return the matrix, (n, p), and the columns by which to read another table alike.

    `present`, (n,), flags the rows that are known to count. `like` are the columns of a fitted
    model. An array of numbers is always taken for the matrix itself.
    """
    if is_numeric(table, name):
        matrix: HostArray = as_table(as_numeric(table, name), name)
        columns = like
        check_length(matrix, name, len(present))
        if like is not None and is_readable(matrix):
            _check_indicators(np.asarray(matrix), name, present, terms_of(like, 0, intercept))
        coded, named = matrix, None
    else:
        series = split(table, name, True).series if like is None else series_like(like, table, name)
        check_length(series[0].values, name, len(present))
        named = columns = like or _columns_of(table, name, series, present)
        coded = encoded(columns, series, name)
        refuse_new_levels(columns, series, coded, present, name, "Drop such values")
        terms = terms_of(columns, 0, intercept)
        parts = [coded[:, at] if code is None else coded[:, at] == code for at, code in terms]
        matrix = np.stack(parts, 1)
    check_finite(as_type(coded, dtype), name, present, named)
    return as_type(matrix, dtype), columns


def check_length(values: Any, name: str, n: int) -> None:
    if len(values) != n:
        raise ValueError(f"{name} has {len(values)} rows, but x has {n}. Pass one for each row.")


def check_finite(
    values: HostArray, name: str, present: np.ndarray, columns: Columns | None = None
) -> None:
    """Refuse a gap or an infinity in the present rows of values, (n, ...), if they can be read."""
    if not is_readable(values):
        return
    table = np.asarray(values).reshape(len(present), -1)
    with np.errstate(over="ignore", invalid="ignore"):
        suspects = np.flatnonzero(~np.isfinite(table @ np.zeros_like(table[0])) & present)
    for row in suspects[:1]:
        column = np.flatnonzero(~np.isfinite(table[row]))[0]
        what = "a gap" if np.isnan(table[row, column]) else "infinity"
        where = f", column {name_of(columns, column)}" if np.ndim(values) == 2 else ""
        raise ValueError(
            f"{name} has {what} at row {row}{where}, and {len(suspects)} such rows in all. What a "
            "model is conditioned on must be known. Fill it in, drop those rows, or give them "
            "sample_weight 0."
        )


def check_independent(
    matrix: HostArray,
    name: str,
    present: np.ndarray,
    intercept: bool,
    columns: Columns | None,
    least: float,
) -> None:
    """Refuse covariates, (n, p), whose correlation matrix has an eigenvalue below `least`."""
    if not (is_readable(matrix) and matrix.shape[1] and present.any()):
        return
    matrix, index = np.asarray(matrix), np.flatnonzero(present)
    names = term_names(columns, matrix.shape[1], intercept)[intercept:]
    if len(index) < len(names) + intercept:
        raise ValueError(
            f"{name} needs {len(names) + intercept} coefficients, but has only {len(index)} rows. "
            "Use fewer columns, or categories with fewer levels."
        )
    # Columns that are independent in some rows are so in all, and a sample is quicker to check.
    if not _dependent(matrix[index[:: 1 + len(index) // _SAMPLED_ROWS]], intercept, least):
        return
    found = [names[place] for place in _dependent(matrix[index], intercept, least)]
    if len(found) == 1:
        added = " An intercept is added already." * intercept
        raise ValueError(f"The column {found[0]!r} of {name} is constant.{added} Drop that column.")
    if found:
        raise ValueError(
            f"The columns {found!r:.200} of {name} are collinear, to within the rounding of "
            f"{matrix.dtype}, so their coefficients cannot be told apart. Drop one. If they are "
            "powers or products, centre the columns before you multiply them."
        )


def _dependent(matrix: np.ndarray, intercept: bool, least: float) -> list[int]:
    """Return the places of a constant column or of some collinear ones, or no places."""
    table = matrix.astype(float)
    if intercept:
        table -= table[0].copy()
        table -= table.mean(0)
    gram = table.T @ table
    if not (sizes := np.sqrt(gram.diagonal())).all():
        return [int(sizes.argmin())]
    values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
    parts = np.abs(vectors[:, 0])
    return np.flatnonzero((parts > _PART * parts.max()) & (values[0] < least)).tolist()


def _terms(columns: Columns, intercept: bool) -> Iterator[Term]:
    """Leave out each category's first level, except that one category can replace the intercept."""
    has_reference = intercept
    for place, levels in enumerate(columns.levels):
        if levels is None:
            yield Term(place, None)
        else:
            yield from (Term(place, code) for code in range(has_reference, len(levels)))
            has_reference = True


def _columns_of(table: Data, name: str, series: list[Series], present: np.ndarray) -> Columns:
    present = present if present.any() else ~present
    levels = tuple(_levels_of(column, name, present) for column in series)
    _, names, library = split(table, name, True)
    return Columns(tuple(one is not None for one in levels), levels, names, library)


def _levels_of(column: Series, name: str, present: np.ndarray) -> tuple[Any, ...] | None:
    """Return the levels that the present rows of a category have, or None for a number."""
    if column.kind == "time":
        raise UnreadableColumn(
            f"Column {column.name!r} of {name} holds dates or times. Make it a number, such as "
            "days since the first."
        )
    if column.kind != "category":
        return None
    warn_about_levels(column, is_named=False)
    codes, values = column.factors
    seen = {plain(values[code]) for code in np.unique(codes[present & (codes >= 0)])}
    if len(seen) < 2:
        raise ValueError(
            f"The column {column.name!r} of {name} is constant: it has no second level. Drop it."
        )
    return tuple(one for one in column.declared_levels or in_order(values) if plain(one) in seen)


def _check_indicators(
    matrix: np.ndarray, name: str, present: np.ndarray, terms: list[Term]
) -> None:
    places = [place for place, term in enumerate(terms) if term.code is not None]
    if matrix.shape[1] == len(terms) and not np.isin(matrix[present][:, places], (0, 1)).all():
        raise ValueError(
            f"{name} is an array, so its columns {places} must be the indicators, 0 or 1, of the "
            "model's categories. Pass a frame to have the levels coded."
        )
