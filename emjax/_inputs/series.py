"""One column of a pandas frame, a polars frame or an array, read without importing either."""

import dataclasses
import functools
import numbers
from typing import Any

import numpy as np

from emjax._inputs.arrays import as_table


@dataclasses.dataclass
class Series:
    """A column of a NumPy array. Subclasses read those of frames.

    Attributes:
        parses: Whether text that reads as numbers counts as numbers. `numpy.array` turns the
            numbers of a mixed table into such text.
    """

    values: Any
    name: Any
    parses: bool = False

    @functools.cached_property
    def kind(self) -> str:
        """What the column holds: a "number", a "category" or a "time"."""
        code = self.values.dtype.kind
        if code == "O":
            if any(
                hasattr(value, "strftime") or hasattr(value, "days")
                for value in self.factors[1][:1]
            ):
                return "time"
            return "number" if all(map(is_number, self.factors[1])) else "category"
        if code in "UST" and self.parses:
            return "category" if self._parsed() is None else "number"
        return "number" if code in "iuf" else "time" if code in "Mm" else "category"

    @functools.cached_property
    def factors(self) -> tuple[np.ndarray, list[Any]]:
        """Each row's index among the distinct values, or -1 for a gap; and the list of them."""
        try:
            return self._factorize()
        except TypeError as error:
            raise TypeError(
                f"Column {self.name!r} holds values that cannot be levels ({error}). Drop it, or "
                "make them text."
            ) from None

    def _factorize(self) -> tuple[np.ndarray, list[Any]]:
        if self.values.dtype.kind == "O":
            places: dict[Any, int] = {}
            codes = np.array(
                [places.setdefault(value, len(places)) for value in self.values.tolist()]
            )
            return _without_missing(codes, list(places))
        values, codes = np.unique(self.values, return_inverse=True)
        return _without_missing(
            codes, list(values) if values.dtype.kind in "Mm" else values.tolist()
        )

    def numbers(self) -> np.ndarray:
        """Return the column as floats, with NaN in its gaps, or raise if it holds other things."""
        if self.kind == "number":
            return self._floats()
        codes, values = self.factors
        if others := [value for value in values if not isinstance(value, numbers.Real)]:
            raise TypeError(
                f"Column {self.name!r} holds {others[0]!r}, but it held numbers in the fit."
            )
        return np.array([*values, np.nan])[codes]

    def _floats(self) -> np.ndarray:
        if self.values.dtype.kind != "O":
            return self.values.astype(np.float32 if self.values.dtype == np.float32 else float)
        codes, values = self.factors
        return np.array([*values, np.nan], float)[codes]

    def _parsed(self) -> np.ndarray | None:
        try:
            return self.values.astype(float)
        except ValueError:
            return None


class _Pandas(Series):
    @functools.cached_property
    def kind(self) -> str:
        return "category" if self.values.dtype.name == "category" else super().kind

    def _factorize(self) -> tuple[np.ndarray, list[Any]]:
        codes, values = self.values.array.factorize()
        return codes, [value.item() if isinstance(value, np.generic) else value for value in values]

    def _floats(self) -> np.ndarray:
        dtype = np.float32 if self.values.dtype.name.lower() == "float32" else float
        return self.values.to_numpy(dtype, na_value=np.nan)


class _Polars(Series):
    @functools.cached_property
    def kind(self) -> str:
        dtype = self.values.dtype
        return "number" if dtype.is_numeric() else "time" if dtype.is_temporal() else "category"

    def _factorize(self) -> tuple[np.ndarray, list[Any]]:
        if self.values.dtype.is_nested() or str(self.values.dtype) == "Object":
            return Series(np.fromiter(self.values.to_list(), object), self.name)._factorize()
        if self.values.null_count() == len(self.values):
            return np.full(len(self.values), -1), []
        ranks = self.values.to_physical().rank("dense").fill_null(0).to_numpy()
        examples = np.zeros(ranks.max() + 1, np.int64)
        examples[ranks] = np.arange(len(ranks))
        codes = ranks.astype(np.int64) - 1
        return _without_missing(codes, self.values.gather(examples[1:]).to_list())

    def _floats(self) -> np.ndarray:
        is_narrow = str(self.values.dtype) == "Float32"
        return (self.values if is_narrow else self.values.cast(float)).to_numpy()


def series_of(table: Any, parses: bool) -> tuple[list[Series], tuple[Any, ...] | None, str]:
    """Return a table's columns, their names or None, and the name of the table's library."""
    table = table.to_frame() if hasattr(table, "to_frame") else table
    if hasattr(table, "collect_schema") and not hasattr(table, "get_columns"):
        raise TypeError("table is a lazy frame. Pass table.collect().")
    if not (hasattr(table, "iloc") or hasattr(table, "get_columns")):
        is_list = isinstance(table, list | tuple)
        if isinstance(table, np.ma.MaskedArray):
            table = np.where(np.ma.getmaskarray(table), np.array(None), table.data)
        array = as_table(np.asarray(table, object if is_list else None), "table")
        return [Series(cells, place, parses) for place, cells in enumerate(array.T)], None, "numpy"
    names = tuple(table.columns)
    as_table(np.broadcast_to(False, table.shape), "table")
    if len(set(names)) < len(names):
        raise ValueError("table has two columns of one name. Rename or drop one.")
    if hasattr(table, "iloc"):
        return [_Pandas(column, name) for name, column in table.items()], names, "pandas"
    return [_Polars(column, column.name) for column in table.get_columns()], names, "polars"


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number) and not isinstance(value, bool | complex)


def _without_missing(codes: np.ndarray, values: list[Any]) -> tuple[np.ndarray, list[Any]]:
    """Drop None, NA and NaN from the distinct `values`, and renumber `codes`, with -1 for them."""
    kept = [
        type(value).__name__ not in ("NoneType", "NAType") and value == value for value in values
    ]
    places = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1).astype(np.int64)
    return places[codes], [value for value, is_kept in zip(values, kept, strict=True) if is_kept]
