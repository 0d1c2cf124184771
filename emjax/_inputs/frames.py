"""The one reader of pandas, polars and Arrow tables. It goes by column.

Converting a whole frame at once would give its columns one type, which turns dates into numbers and
loses the nulls of categories.
"""

import abc
import dataclasses
import functools
import importlib
import re
from collections.abc import Sequence
from typing import Any, ClassVar, NoReturn

import numpy as np

from emjax._inputs.doubts import odd_one_among_numbers, warn_about_separators
from emjax._inputs.series import Series, UnreadableColumn, is_number, series_of

_STORED_INDEX = re.compile(r"__index_level_\d+__")  # Arrow's name for an index of pandas


@dataclasses.dataclass
class Frame(abc.ABC):
    """A `table` with named columns."""

    table: Any
    library: ClassVar[str]

    @functools.cached_property
    def names(self) -> tuple[Any, ...]:
        return tuple(self.table.columns)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.table), len(self.names)

    @functools.cached_property
    def series(self) -> list[Series]:
        return list(map(series_of, self._columns(), self.names))  # type: ignore[arg-type]

    def numbers(self, name: str, parses: bool = False) -> np.ndarray:
        """Return the table as one array, (n, d), with NaN in its gaps, or raise at another value.

        `name` is the argument's name in messages. With `parses`, text may spell a number.
        """
        columns = [numbers_of(column, name, parses) for column in self.series]
        return np.array(columns).T if columns else np.zeros(self.shape)

    @abc.abstractmethod
    def select(self, places: Sequence[int]) -> "Frame":
        """Return the columns at these places."""

    @abc.abstractmethod
    def with_column(self, place: int, values: Any, keeps_type: bool) -> "Frame":
        """Return a copy with other values in one column, which may keep its type."""

    @abc.abstractmethod
    def _columns(self) -> Sequence[Any]: ...

    def _index_columns(self) -> list[Any]:
        """Name the columns that only hold the index of a pandas frame that was converted."""
        return [n for n in self.names if isinstance(n, str) and _STORED_INDEX.fullmatch(n)]


class _Pandas(Frame):
    library = "pandas"

    @functools.cached_property
    def names(self) -> tuple[Any, ...]:
        return tuple(self.table.columns.tolist())

    def numbers(self, name: str, parses: bool = False) -> np.ndarray:
        # pandas holds plain numbers in blocks, which it hands over far faster than their columns.
        types = set(self.table.dtypes.values)
        if types and all(isinstance(one, np.dtype) and one.kind in "biuf" for one in types):
            return self.table.to_numpy(np.result_type(*types))
        return super().numbers(name, parses)

    def select(self, places: Sequence[int]) -> Frame:
        return _Pandas(self.table.iloc[:, list(places)])

    def with_column(self, place: int, values: Any, keeps_type: bool) -> Frame:
        table, dtype = self.table.copy(deep=False), self.table.dtypes.iloc[place]
        if keeps_type:
            pandas = importlib.import_module("pandas")
            if dtype.name == "category":
                new = [value for value in dict.fromkeys(values) if value not in dtype.categories]
                dtype = pandas.CategoricalDtype([*dtype.categories, *new], dtype.ordered)
            values = pandas.Series(values, table.index, dtype)
        table.isetitem(place, values)
        return _Pandas(table)

    def _columns(self) -> Sequence[Any]:
        return [column for _, column in self.table.items()]


class _Polars(Frame):
    library = "polars"

    def select(self, places: Sequence[int]) -> Frame:
        return _Polars(self.table[:, list(places)])

    def with_column(self, place: int, values: Any, keeps_type: bool) -> Frame:
        dtype = self.table.dtypes[place] if keeps_type else None
        column = importlib.import_module("polars").Series(self.names[place], values, dtype)
        return _Polars(self.table.with_columns(column))

    def _columns(self) -> Sequence[Any]:
        return self.table.get_columns()


class _Arrow(Frame):
    library = "pyarrow"

    @functools.cached_property
    def names(self) -> tuple[Any, ...]:
        return tuple(self.table.schema.names)

    def select(self, places: Sequence[int]) -> Frame:
        return _Arrow(self.table.select(list(places)))

    def with_column(self, place: int, values: Any, keeps_type: bool) -> Frame:
        dtype = self.table.schema.types[place] if keeps_type else None
        column = importlib.import_module("pyarrow").array(values, dtype)
        return _Arrow(self.table.set_column(place, self.names[place], column))

    def _columns(self) -> Sequence[Any]:
        return self.table.columns

    def _index_columns(self) -> list[Any]:
        named = (self.table.schema.pandas_metadata or {}).get("index_columns", [])
        return [name for name in self.names if name in named] + super()._index_columns()


def frame_of(table: Any, name: str = "x") -> Frame | None:
    """Wrap a pandas, polars or Arrow table. For any other value, return None."""
    frame: Frame
    if isinstance(table, Frame):
        return table
    if hasattr(table, "obsm") and hasattr(table, "X"):
        raise TypeError(
            f"{name} is an AnnData, which holds several tables. Pass one, such as adata.X, "
            "adata.obsm['X_pca'] or adata.to_df()."
        )
    if hasattr(table, "iloc") and getattr(table, "ndim", None) == 2:
        frame = _Pandas(table)
    elif hasattr(table, "get_columns"):
        frame = _Polars(table)
    elif hasattr(table, "collect_schema"):
        raise TypeError(f"{name} is a lazy frame. Pass {name}.collect().")
    elif hasattr(table, "schema") and hasattr(table, "num_columns"):
        frame = _Arrow(table)
    else:
        return None
    warn_about_separators(frame.names)
    if index := frame._index_columns():
        return frame.select([at for at, column in enumerate(frame.names) if column not in index])
    return frame


def numbers_of(column: Series, name: str, parses: bool = False) -> np.ndarray:
    """Return a column of the argument `name` as numbers, or raise and say what else it holds."""
    found = column.numbers()
    if found is None and parses and column.kind != "time":
        found = column.parsed()
    return _refuse(column, name) if found is None else found


def _refuse(column: Series, name: str) -> NoReturn:
    if column.kind == "time":
        where = "" if column.name is None else f" in column {column.name!r}"
        raise UnreadableColumn(
            f"{name} holds dates or times{where}, but must hold real numbers. Drop that column, or "
            "make it a number, such as days since the first."
        )
    codes, values = column.factors
    others = [value for value in values if not (is_number(value) or isinstance(value, bool))]
    if (odd := odd_one_among_numbers(values)) is None:
        odd, remedy = others[0], "Drop that column or encode it as numbers."
        remedy += " Or use kprototypes or metric='gower', which take categories." * (name == "x")
    else:
        remedy = (
            "That column looks like numbers that were read as text. Convert it, or read the file "
            "again with its decimal mark and its marks for missing values."
        )
    where = f"row {np.argmax(codes == values.index(odd))}"
    where += "" if column.name is None else f", column {column.name!r}"
    what = "text" if isinstance(odd, str) else "a non-numeric value"
    raise UnreadableColumn(f"{name} holds {what} at {where}: {odd!r:.60}. {remedy}")
