"""One column of a pandas, polars or Arrow table or of an array, read without importing any."""

import dataclasses
import functools
import importlib
import numbers
from typing import Any

import numpy as np


class UnreadableColumn(TypeError, ValueError):
    """A column holds what a method cannot take. scikit-learn's callers expect a ValueError."""


@dataclasses.dataclass
class Series:
    """A column of a NumPy array, which may be masked. Subclasses read those of frames.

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
            if any(map(_is_time, self.factors[1])):
                return "time"
            return "number" if all(map(is_number, self.factors[1])) else "category"
        if code in "UST" and self.parses:
            return "category" if self.parsed() is None else "number"
        return "number" if code in "iuf" else "time" if code in "Mm" else "category"

    @property
    def is_declared(self) -> bool:
        """Whether the column's own type says that it is a category, as pandas' `category` does."""
        return False

    @property
    def order(self) -> list[Any] | None:
        """All the levels of an ordered category, from the lowest; None for any other column."""
        return None

    @property
    def declared_levels(self) -> list[Any] | None:
        """All the levels as the column's type lists them, ordered or not; or None."""
        return self.order

    @functools.cached_property
    def factors(self) -> tuple[np.ndarray, list[Any]]:
        """Each row's index among the distinct values, or -1 for a gap; and the list of them."""
        try:
            return self._factorize()
        except TypeError as error:
            raise UnreadableColumn(
                f"Column {self.name!r} holds values that cannot be levels ({error}). Drop it, or "
                "make them text."
            ) from None

    def numbers(self) -> np.ndarray | None:
        """Return the column as numbers, with NaN in its gaps; None if it holds anything else.

        Booleans count as numbers, and so do categories whose levels are numbers.
        """
        if self.kind == "time":
            return None
        if (stored := self._stored()) is not None:
            return stored
        if self.kind == "number" and self.values.dtype.kind in "UST":
            return self.parsed()
        codes, values = self.factors
        if not all(is_number(value) or isinstance(value, bool | np.bool_) for value in values):
            return None
        return np.array([*values, np.nan], float)[codes]

    def parsed(self) -> np.ndarray | None:
        """Return the column as floats if Python can read all of its text as such, or else None."""
        codes, values = self.factors
        try:
            return np.array([*map(float, values), np.nan])[codes]
        except (TypeError, ValueError):
            return None

    def _stored(self) -> np.ndarray | None:
        """Return the numbers of a column whose type is numeric, without factorising it."""
        return without_mask(self.values) if self.values.dtype.kind in "biuf" else None

    def _factorize(self) -> tuple[np.ndarray, list[Any]]:
        cells = np.ma.getdata(self.values)
        if cells.dtype.kind in "OT":
            places: dict[Any, int] = {}
            items = (None if item is np.ma.masked else item for item in cells.tolist())
            codes = np.array([places.setdefault(item, len(places)) for item in items], np.int64)
            values = list(places)
        else:
            distinct, codes = np.unique(cells, return_inverse=True)
            values = list(distinct) if distinct.dtype.kind in "Mm" else distinct.tolist()
        return _observed(np.where(np.ma.getmask(self.values), -1, codes), values)


class _Pandas(Series):
    @functools.cached_property
    def kind(self) -> str:
        return "category" if self.is_declared else super().kind

    @property
    def is_declared(self) -> bool:
        return self.values.dtype.name == "category"

    @property
    def order(self) -> list[Any] | None:
        return self.declared_levels if self.is_declared and self.values.dtype.ordered else None

    @property
    def declared_levels(self) -> list[Any] | None:
        return self.values.dtype.categories.tolist() if self.is_declared else None

    def _stored(self) -> np.ndarray | None:
        dtype = self.values.dtype
        if dtype.kind not in "biuf":
            return None
        if isinstance(dtype, np.dtype):
            return self.values.to_numpy()
        if hasattr(dtype, "numpy_dtype") and not self.values.hasnans:
            return self.values.to_numpy(dtype.numpy_dtype)
        is_narrow = dtype.name.lower() == "float32"
        return self.values.to_numpy(np.float32 if is_narrow else float, na_value=np.nan)

    def _factorize(self) -> tuple[np.ndarray, list[Any]]:
        codes, values = self.values.array.factorize()
        return codes, [value.item() if _is_numpy_number(value) else value for value in values]


class _Polars(Series):
    @functools.cached_property
    def kind(self) -> str:
        dtype = self.values.dtype
        return "number" if dtype.is_numeric() else "time" if dtype.is_temporal() else "category"

    @property
    def is_declared(self) -> bool:
        return type(self.values.dtype).__name__ in ("Categorical", "Enum")

    @property
    def order(self) -> list[Any] | None:
        dtype = self.values.dtype
        return dtype.categories.to_list() if type(dtype).__name__ == "Enum" else None

    def _stored(self) -> np.ndarray | None:
        column, name = self.values, str(self.values.dtype)
        if self.kind != "number" and name != "Boolean":
            return None
        is_foreign = column.dtype.is_decimal() or name.endswith("128")  # NumPy has no such types
        needs_floats = is_foreign or (column.null_count() and not column.dtype.is_float())
        return (column.cast(float) if needs_floats else column).to_numpy()

    def _factorize(self) -> tuple[np.ndarray, list[Any]]:
        if self.values.dtype.is_nested() or str(self.values.dtype) == "Object":
            return _factorize_objects(self.values.to_list())
        if self.values.null_count() == len(self.values):
            return np.full(len(self.values), -1), []
        ranks = self.values.to_physical().rank("dense").fill_null(0).to_numpy()
        examples = np.zeros(ranks.max() + 1, np.int64)
        examples[ranks] = np.arange(len(ranks))
        return _observed(ranks.astype(np.int64) - 1, self.values.gather(examples[1:]).to_list())


class _Arrow(Series):
    @functools.cached_property
    def kind(self) -> str:
        if self._has_type("integer", "floating", "decimal", "null"):
            return "number"
        return "time" if self._has_type("temporal") else "category"

    @property
    def is_declared(self) -> bool:
        return self._has_type("dictionary")

    @property
    def order(self) -> list[Any] | None:
        is_ordered = self.is_declared and self.values.type.ordered
        return self._whole.dictionary.drop_null().to_pylist() if is_ordered else None

    @functools.cached_property
    def _whole(self) -> Any:
        """The column as one array. The dictionaries of its chunks are merged."""
        return self.values.combine_chunks() if hasattr(self.values, "chunks") else self.values

    def _has_type(self, *kinds: str) -> bool:
        types = importlib.import_module("pyarrow.types")
        return any(getattr(types, f"is_{kind}")(self.values.type) for kind in kinds)

    def _stored(self) -> np.ndarray | None:
        if self.kind != "number" and not self._has_type("boolean"):
            return None
        column = self._whole
        if self._has_type("decimal", "null") or (column.null_count and self._has_type("boolean")):
            column = column.cast("float64")
        return column.to_numpy(zero_copy_only=False)

    def _factorize(self) -> tuple[np.ndarray, list[Any]]:
        try:
            coded = self._whole if self.is_declared else self._whole.dictionary_encode()
        except NotImplementedError:
            return _factorize_objects(self.values.to_pylist())
        codes = coded.indices.cast("int64").fill_null(-1).to_numpy()
        return _observed(codes, coded.dictionary.to_pylist())


def series_of(column: Any, name: Any = None) -> Series | None:
    """Wrap one column of pandas, polars or Arrow. For any other value, return None."""
    if hasattr(column, "iloc") and getattr(column, "ndim", None) == 1:
        if hasattr(column.dtype, "pyarrow_dtype"):
            return _Arrow(column.array.__arrow_array__(), name)
        return _Pandas(column, name)
    if hasattr(column, "null_count") and hasattr(column, "to_physical"):
        return _Polars(column, name)
    if hasattr(column, "null_count") and hasattr(column, "dictionary_encode"):
        return _Arrow(column, name)
    return None


def without_mask(array: np.ndarray) -> np.ndarray:
    """Put NaN in the masked entries of an array of numbers, or None in those of any other."""
    if not np.ma.is_masked(array):
        return np.ma.getdata(array)
    cells = np.ma.getdata(array)
    if cells.dtype.kind in "Mm":
        return np.where(np.ma.getmask(array), np.array("NaT", cells.dtype), cells)
    return np.where(np.ma.getmask(array), np.nan if cells.dtype.kind in "biuf" else None, cells)  # type: ignore[arg-type]


def is_number(value: Any) -> bool:
    is_other = isinstance(value, bool | complex | np.complexfloating | np.timedelta64)
    return isinstance(value, numbers.Number) and not is_other


def _is_numpy_number(value: Any) -> bool:
    return isinstance(value, np.generic) and value.dtype.kind not in "Mm"


def _is_time(value: Any) -> bool:
    is_numpy = isinstance(value, np.datetime64 | np.timedelta64)
    return is_numpy or hasattr(value, "strftime") or hasattr(value, "days")


def _factorize_objects(items: list[Any]) -> tuple[np.ndarray, list[Any]]:
    return Series(np.fromiter(items, object), None)._factorize()


def _observed(codes: np.ndarray, values: list[Any]) -> tuple[np.ndarray, list[Any]]:
    """Drop the `values` that are missing or that no code names, and renumber `codes` to match."""
    is_named = np.bincount(codes + 1, minlength=len(values) + 1)[1:] > 0
    is_value = [type(v).__name__ not in ("NoneType", "NAType") and v == v for v in values]
    kept = is_named & np.array(is_value, bool)
    places = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1).astype(np.int64)
    return places[codes], [value for value, is_kept in zip(values, kept, strict=True) if is_kept]
