"""Tables with categories, such as pandas and polars frames, as arrays of floats.

A category becomes the place of its level, and whatever is missing becomes NaN.
"""

import dataclasses
import numbers
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.records import is_concrete
from emjax._base.rows import Rows
from emjax._inputs.arrays import (
    Data,
    SupportsArray,
    Template,
    as_numeric,
    as_rows,
    as_table,
    float_type,
    stacked,
)
from emjax._inputs.columns import Columns, matched, name_of, plain
from emjax._inputs.doubts import (
    index_of,
    warn_about_levels,
    warn_about_rows,
    warn_about_spellings,
    warn_if_reordered,
)
from emjax._inputs.frames import frame_of, numbers_of
from emjax._inputs.series import Series, UnreadableColumn, is_number, series_of
from emjax._inputs.sparse import is_sparse, refusal

# Some columns of a table: a name or a place, several of those, a flag for each column, or "all".
ColumnChoice: TypeAlias = str | int | Iterable[Any] | SupportsArray


class Split(NamedTuple):
    """A table as its columns, with their names or None, and the name of the table's library."""

    series: list[Series]
    names: tuple[Any, ...] | None
    library: str


@dataclasses.dataclass(frozen=True)
class Incomplete:
    """The `Domain` of rows that may have gaps, but must each have at least one value."""

    gaps: bool = True
    restricts: bool = True

    def admits(self, x: Array) -> Array:
        return ~jnp.isinf(x) & ~jnp.isnan(x).all(1, keepdims=True)

    def advice(self, value: float, column: int) -> str:
        return "The whole row is missing. " if np.isnan(value) else ""


def read_table(
    table: Data, sample_weight: Data | None, categorical: ColumnChoice | None
) -> tuple[Rows, Columns]:
    """Read a table, and return its rows and the `Columns` by which to read others alike.

    `categorical` names further columns that are categories, as in `kprototypes.fit`. An ordered
    category that it names loses its order.
    """
    if is_numeric(table, "table"):
        array = as_table(as_numeric(table, "table"), "table")
        flags = _named(categorical, None, array.shape[1]) | (array.dtype == bool)
        if not is_concrete(array) or _is_exact(np.asarray(array)[:, flags]):
            columns = Columns(tuple(flags.tolist()), (None,) * len(flags))
            return read_like(columns, array, sample_weight), columns
    series, names, library = split(table, "table", parses=categorical is not None)
    flags, levels, ordered = _named(categorical, names, len(series)), list[Any](), []
    for place, (column, is_named) in enumerate(zip(series, flags.tolist(), strict=True)):
        if column.kind == "time" and not is_named:
            raise UnreadableColumn(
                f"Column {column.name!r} holds dates or times. Make it a number, such as days "
                "since the first, or name it in `categorical`."
            )
        flags[place] |= column.kind == "category"
        if flags[place]:
            warn_about_levels(column, is_named)
        if (order := None if is_named else column.order) is not None:
            ordered.append(place)
            levels.append(tuple(order))
        else:
            levels.append(in_order(column.factors[1]) if flags[place] else None)
    columns = Columns(tuple(flags.tolist()), tuple(levels), names, library, tuple(ordered))
    coded = encoded(columns, series, "table")
    if names is not None:
        warn_about_rows(coded, names, flags)
    rows = rows_of(coded, columns, table, sample_weight, name="table")
    return rows.replace(domain=Incomplete()), columns


def read_like(
    columns: Columns | None,
    table: Data,
    sample_weight: Data | None,
    like: Template | None = None,
    name: str = "table",
) -> Rows:
    """Read a table with the same columns as a fitted one. New levels get numbers of their own."""
    if columns is None or (is_numeric(table, name) and not columns.has_levels):
        rows = as_rows(table, sample_weight, like=like, name=name).replace(columns=columns)
        return rows.replace(domain=Incomplete())
    if not is_concrete(table):
        raise TypeError(
            f"{name} is traced, but the model's levels came from a frame or from text. Fit on an "
            "array of numbers, with `categorical`."
        )
    array = encoded(columns, series_like(columns, table, name), name)
    rows = rows_of(array, columns, table, sample_weight, like=like, name=name)
    return rows.replace(domain=Incomplete())


def rows_of(
    array: Data, columns: Columns | None, table: Data, sample_weight: Data | None, **options: Any
) -> Rows:
    """Do as `as_rows` does, for the array that a table was encoded as."""
    warn_if_reordered(index_of(table), sample_weight, "sample_weight")
    rows = as_rows(array, sample_weight, columns=columns, **options)
    return rows.replace(columns=columns, index=index_of(table))


def split(table: Any, name: str, parses: bool, like: Columns | None = None) -> Split:
    """Split a frame, an array or a list of rows into its columns, in the order of `like`."""
    if (frame := frame_of(table, name)) is not None:
        frame = matched(like, frame, name)
        as_table(np.broadcast_to(False, frame.shape), name)
        if len(set(frame.names)) < len(frame.names) and like is None:
            twice = next(column for column in frame.names if frame.names.count(column) > 1)
            raise ValueError(f"{name} has two columns of one name, {twice!r}. Rename or drop one.")
        return Split(frame.series, frame.names, frame.library)
    if hasattr(table, "to_frame"):
        return split(table.to_frame(), name, parses)
    if (column := series_of(table, 0)) is not None:
        return Split([column], None, "numpy")
    is_list = isinstance(table, list | tuple)
    array = as_table(stacked(table, object) if is_list else np.asanyarray(table), name)
    cells = array if np.ma.isMaskedArray(array) else np.asarray(array)
    return Split([Series(one, place, parses) for place, one in enumerate(cells.T)], None, "numpy")


def series_like(columns: Columns, table: Data, name: str) -> list[Series]:
    """Return the columns of a table that match those of a fitted one, and warn of new spellings."""
    series = split(table, name, parses=True, like=columns).series
    if len(series) != len(columns.levels):
        raise ValueError(
            f"{name} has {len(series)} columns, but the model has {len(columns.levels)}. Pass the "
            "same columns."
        )
    for column, levels in zip(series, columns.levels, strict=True):
        if levels is None and column.kind == "category" and column.numbers() is None:
            other = next(value for value in column.factors[1] if not is_number(value))
            raise UnreadableColumn(
                f"Column {column.name!r} holds {other!r}, but it held numbers in the fit."
            )
        if levels is not None:
            known, found = (list(map(plain, each)) for each in (levels, column.factors[1]))
            warn_about_spellings(column.name, found, known)
    return series


def encoded(columns: Columns, series: Sequence[Series], name: str) -> np.ndarray:
    """Return the columns as one array of floats, (n, d), with each level replaced by its place."""
    found = []
    for place, (column, levels) in enumerate(zip(series, columns.levels, strict=True)):
        if levels is None:
            given = numbers_of(column, name)
            found.append(given.astype(np.float32 if given.dtype == np.float32 else float))
            continue
        codes, values = column.factors
        places = {plain(level): at for at, level in enumerate(levels)}
        table = np.array([places.setdefault(plain(value), len(places)) for value in values])
        if place in columns.ordered:
            # A new level has no place in the order, so it lies a whole range from every other.
            table = np.where(table < len(levels), table, len(levels) * (table - len(levels) + 2))
        found.append(np.append(table, np.nan).astype(np.float32)[codes])
    return np.array(found).T


def refuse_new_levels(
    columns: Columns,
    series: Sequence[Series],
    array: np.ndarray,
    present: np.ndarray,
    name: str,
    remedy: str,
) -> None:
    """Raise at a level of a `present` row that the columns lack. `array` is from `encoded`."""
    for place, levels in enumerate(columns.levels):
        for row in np.flatnonzero(present & (array[:, place] >= len(levels)))[:1] if levels else ():
            codes, values = series[place].factors
            raise ValueError(
                f"{name} holds {values[codes[row]]!r} at row {row}, column "
                f"{name_of(columns, place)}, but the model has the levels {levels!r:.200}. "
                f"{remedy}, or give their rows sample_weight 0."
            )


def in_order(values: Iterable[Any]) -> tuple[Any, ...]:
    """Return the distinct values sorted, by their text if they cannot be compared."""
    distinct = {plain(value): value for value in values}.values()
    try:
        return tuple(sorted(distinct))
    except TypeError:
        return tuple(sorted(distinct, key=str))


def is_numeric(table: Data, name: str) -> bool:
    """Tell whether a table is an array or a list that holds only numbers."""
    if is_sparse(table):
        raise refusal(name)
    if isinstance(table, list | tuple):
        return not is_concrete(table) or all(map(is_number, np.asarray(table, object).flat))
    return isinstance(table, jax.Array) or (
        isinstance(table, np.ndarray) and table.dtype.kind not in "OUSTMm"
    )


def _is_exact(values: np.ndarray) -> bool:
    """Return whether the numbers can stand for their own levels once they are made floats.

    They must stay distinct from each other, and from any other whole number.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        back = values.astype(float_type(values)).astype(values.dtype)
    is_large = np.isfinite(back) & (np.abs(back.astype(float)) >= 2**24)
    return np.array_equal(back, values, equal_nan=True) and not is_large.any()


def _named(categorical: Any, names: tuple[Any, ...] | None, d: int) -> np.ndarray:
    """Return a flag for each of the d columns: whether the user's `categorical` names it."""
    flags, known = np.zeros(d, bool), names or ()
    if categorical is None:
        return flags
    if isinstance(categorical, str) and categorical == "all" and "all" not in known:
        return ~flags
    is_many = isinstance(categorical, Iterable) and not isinstance(categorical, str)
    items = categorical.tolist() if hasattr(categorical, "tolist") and is_many else categorical
    items = list(items) if is_many else [items]
    if len(items) == d and all(isinstance(item, bool | np.bool_) for item in items):
        return np.array(items)
    for item in items:
        is_place = isinstance(item, numbers.Integral) and not isinstance(item, bool)
        if item not in known and not (is_place and -d <= item < d):
            choices = f"one of {list(known)!r:.200}, or " if known else ""
            raise ValueError(
                f"categorical names {item!r}, which is no column. Pass {choices}a place below {d}."
            )
        flags[known.index(item) if item in known else item] = True
    return flags
