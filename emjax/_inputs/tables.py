"""Tables with categories, such as pandas and polars frames, as arrays of floats.

A category becomes the place of its level, and whatever is missing becomes NaN.
"""

import dataclasses
import functools
import importlib
import numbers
from collections.abc import Iterable
from typing import Any, TypeAlias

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
)
from emjax._inputs.series import Series, is_number, series_of
from emjax._inputs.sparse import is_sparse, refusal

# Some columns of a table: a name or a place, several of those, a flag for each column, or "all".
ColumnChoice: TypeAlias = str | int | Iterable[Any] | SupportsArray

# A table of the kind that was read: a pandas frame, a polars frame or an array. Which it is, and so
# what it can do, is known only at run time.
DecodedTable: TypeAlias = Any


@dataclasses.dataclass(frozen=True, eq=False)
class Columns:
    """How the columns of a table with categories were read.

    Attributes:
        categorical: Whether each column is a category.
        levels: Each column's levels, in order. None for numbers, and for the categories of an
            array of numbers, which stand for themselves.
        names: A frame's column names, by which those of another frame are matched.
        library: "pandas" or "polars" for a frame, and else "numpy".
    """

    categorical: tuple[bool, ...]
    levels: tuple[tuple[Any, ...] | None, ...]
    names: tuple[Any, ...] | None = None
    library: str = "numpy"

    def decode(self, rows: Array | np.ndarray) -> DecodedTable:
        """Turn rows of numbers, (m, d), such as `centers`, into a table of the original kind."""
        if all(column_levels is None for column_levels in self.levels) and self.library == "numpy":
            return rows
        columns = [
            values if levels is None else [_level(levels, code) for code in values]
            for values, levels in zip(np.asarray(rows).T, self.levels, strict=True)
        ]
        if self.names is not None:
            frame = importlib.import_module(self.library).DataFrame
            return frame(dict(zip(self.names, columns, strict=True)))
        return np.array([np.fromiter(column, object) for column in columns], object).T

    def plain(self) -> "Columns":
        """Return a copy with text in place of values that a file cannot hold, such as dates."""
        levels = tuple(column and tuple(map(_plain, column)) for column in self.levels)
        names = self.names and tuple(map(_plain, self.names))
        return dataclasses.replace(self, levels=levels, names=names)

    @functools.cached_property
    def _text(self) -> str:
        """The text by which JAX's caches compare two `Columns`.

        The levels themselves will not do: True equals 1, and some values refuse to be compared.
        """
        return repr((self.categorical, self.levels, self.names, self.library))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Columns) and self._text == other._text

    def __hash__(self) -> int:
        return hash(self._text)

    def __repr__(self) -> str:
        count = sum(self.categorical)
        return f"Columns({len(self.categorical) - count} numeric, {count} categorical)"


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

    `categorical` names further columns that are categories, as in `kprototypes.fit`.
    """
    if _is_numeric(table):
        array = as_table(as_numeric(table, "table"), "table")
        flags = _named(categorical, None, array.shape[1]) | (array.dtype == bool)
        if not is_concrete(array) or _is_exact(np.asarray(array)[:, flags]):
            columns = Columns(tuple(flags.tolist()), (None,) * len(flags))
            return read_like(columns, array, sample_weight), columns
    series, names, library = series_of(table, parses=categorical is not None)
    flags, levels = _named(categorical, names, len(series)), list[tuple[Any, ...] | None]()
    for place, column in enumerate(series):
        if column.kind == "time" and not flags[place]:
            raise TypeError(
                f"Column {column.name!r} holds dates or times. Make it a number, such as days "
                "since the first, or name it in `categorical`."
            )
        flags[place] |= column.kind == "category"
        levels.append(_in_order(column.factors[1]) if flags[place] else None)
    columns = Columns(tuple(flags.tolist()), tuple(levels), names, library)
    return _rows(_encoded(columns, series), sample_weight, None, "table"), columns


def read_like(
    columns: Columns,
    table: Data,
    sample_weight: Data | None,
    like: Template | None = None,
    name: str = "table",
) -> Rows:
    """Read a table with the same columns as a fitted one. New levels get the next numbers."""
    has_levels = any(levels is not None for levels in columns.levels)
    if _is_numeric(table) and not has_levels:
        return _rows(table, sample_weight, like, name)
    if not is_concrete(table):
        raise TypeError(
            f"{name} is traced, but the model's levels came from a frame or from text. Fit on an "
            "array of numbers, with `categorical`."
        )
    series, names, _ = series_of(table, parses=True)
    if names is not None and columns.names is not None:
        by_name = dict(zip(map(_plain, names), series, strict=True))
        if lacking := [wanted for wanted in columns.names if _plain(wanted) not in by_name]:
            raise ValueError(f"{name} lacks the column {lacking[0]!r}. Pass the same columns.")
        series = [by_name[_plain(wanted)] for wanted in columns.names]
    if len(series) != len(columns.levels):
        raise ValueError(
            f"{name} has {len(series)} columns, but the model has {len(columns.levels)}. Pass the "
            "same columns."
        )
    return _rows(_encoded(columns, series), sample_weight, like, name)


def _rows(array: Data, sample_weight: Data | None, like: Template | None, name: str) -> Rows:
    return as_rows(array, sample_weight, like=like, name=name).replace(domain=Incomplete())


def _is_numeric(table: Data) -> bool:
    if is_sparse(table):
        raise refusal("table")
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


def _encoded(columns: Columns, series: list[Series]) -> np.ndarray:
    """Return the columns as one array of floats, (n, d), with each level replaced by its place."""
    found = []
    for column, levels in zip(series, columns.levels, strict=True):
        if levels is None:
            found.append(column.numbers())
            continue
        codes, values = column.factors
        places = {_plain(level): place for place, level in enumerate(levels)}
        table = [places.setdefault(_plain(value), len(places)) for value in values]
        found.append(np.array([*table, np.nan], np.float32)[codes])
    has_numbers = any(levels is None for levels in columns.levels)
    return np.array(found, np.result_type(*found) if has_numbers else np.float32).T


def _in_order(values: list[Any]) -> tuple[Any, ...]:
    """Return the distinct values sorted, by their text if they cannot be compared."""
    distinct = {_plain(value): value for value in values}.values()
    try:
        return tuple(sorted(distinct))
    except TypeError:
        return tuple(sorted(distinct, key=str))


def _plain(value: Any) -> Any:
    """Return the value as a bool, int, float or str, using its text for any other type."""
    value = (
        value.item() if isinstance(value, np.generic) and value.dtype.kind not in "Mm" else value
    )
    return value if type(value) in (bool, int, float, str) else str(value)


def _level(levels: tuple[Any, ...], code: float) -> Any:
    return levels[int(code)] if 0 <= code < len(levels) else None
