"""Reading a table for a mixture, whose family says which of its columns are categories."""

from typing import Any, NamedTuple

import numpy as np

from emjax._base.records import is_readable
from emjax._base.status import TableWarning, warn
from emjax._inputs.arrays import Data, as_per_row, present_mask
from emjax._inputs.columns import Columns, columns_of, names_of
from emjax._inputs.doubts import warn_about_levels, warn_about_rows
from emjax._inputs.frames import frame_of, numbers_of
from emjax._inputs.series import Series, UnreadableColumn, is_number
from emjax._inputs.sparse import is_sparse
from emjax._inputs.tables import (
    encoded,
    in_order,
    is_numeric,
    refuse_new_levels,
    series_like,
    split,
)
from emjax.mixture._family import Family
from emjax.mixture.families.bernoulli import Bernoulli
from emjax.mixture.families.categorical import MOST_INFERRED, Categorical
from emjax.mixture.families.product import Product

_FEWEST_NAMES = 16  # from so many rows on, a new level in each makes a column one of names


class Coded(NamedTuple):
    """A table as numbers, (n, d), with codes for levels; and whether it is a frame with gaps."""

    x: np.ndarray
    columns: Columns
    has_gaps: bool


def takes_levels(family: Family, x: Data) -> bool:
    """Tell whether x is read by column, since it is no array of numbers and need not be one."""
    if is_sparse(x) or not isinstance(family, Categorical | Bernoulli | Product):
        return False
    if isinstance(x, np.ndarray | list | tuple):
        return not is_numeric(x, "x")
    return frame_of(x) is not None or hasattr(x, "to_frame")


def with_places(family: Family, x: Data, columns: Columns | None) -> Family:
    """Replace the names in a `Product` by their places in x, or in the `columns` of a model."""
    if not isinstance(family, Product):
        return family
    frame = frame_of(x)
    return family._placed(names_of(columns) or (None if frame is None else frame.names))


def families_by_column(family: Family, d: int) -> list[Family]:
    """Return for each of d columns the family that models it, looking inside any `Product`."""
    if not isinstance(family, Product):
        return d * [family]
    found = list[Family](d * [family])
    for part, places in family.parts:
        for place, inner in zip(places, families_by_column(part, len(places)), strict=True):
            if place < d:  # a table of another width is refused later
                found[place] = inner
    return found


def categorical_columns(model: Any, d: int) -> list[bool]:
    """Flag the columns that a mixture or any other model takes for categories, if it has d."""
    if (columns := columns_of(model)) is not None and any(columns.categorical):
        return list(columns.categorical) if len(columns.categorical) == d else d * [False]
    families = families_by_column(model.family, d) if hasattr(model, "family") else d * [None]
    return [isinstance(family, Categorical | Bernoulli) for family in families]


def read_new(family: Family, x: Data, sample_weight: Data | None, like: Columns | None) -> Coded:
    """Read a table to fit, in the order of `like`. The levels are those of the present rows."""
    series, names, library = split(x, "x", parses=True, like=like)
    present, families = _present(sample_weight, series), families_by_column(family, len(series))
    flags = tuple(isinstance(one, Categorical | Bernoulli) for one in families)
    levels = tuple(
        _levels_of(column, one, present) if flag else None
        for column, one, flag in zip(series, families, flags, strict=True)
    )
    ordered = tuple(at for at, one in enumerate(series) if levels[at] and one.order is not None)
    columns = Columns(flags, levels, names, library, ordered)
    array = encoded(columns, series, "x")
    if names is not None:
        warn_about_rows(array, names, [one is not None for one in levels])
    return Coded(array, columns, names is not None and bool(np.isnan(array[present]).any()))


def read_like(columns: Columns | None, x: Data, sample_weight: Data | None, name: str) -> Coded:
    """Read a table for a fitted model, and refuse a level that the model does not have."""
    if columns is None:
        series, names, library = split(x, name, parses=True)
        columns = Columns((False,) * len(series), (None,) * len(series), names, library)
    else:
        series = series_like(columns, x, name)
    array, present = encoded(columns, series, name), _present(sample_weight, series)
    refuse_new_levels(columns, series, array, present, name, "Make such values missing")
    has_gaps = frame_of(x) is not None and bool(np.isnan(array[present]).any())
    return Coded(array, columns, has_gaps)


def has_numeric_levels(columns: Columns | None) -> bool:
    """Tell whether some levels are numbers other than their codes, as 1 and 2 for a Bernoulli."""
    return columns is not None and any(levels and is_number(levels[0]) for levels in columns.levels)


def _present(sample_weight: Data | None, series: list[Series]) -> np.ndarray:
    n = len(series[0].values)
    is_known = sample_weight is not None and is_readable(sample_weight)
    return present_mask(as_per_row(sample_weight, "sample_weight", n) if is_known else None, n)  # type: ignore[arg-type]


def _levels_of(column: Series, family: Family, present: np.ndarray) -> tuple[Any, ...] | None:
    """Return the levels of a discrete column, or None if its numbers are codes already."""
    if column.kind == "time":
        numbers_of(column, "x")  # which raises
    codes, values = column.factors
    found = [values[code] for code in np.unique(codes[present & (codes >= 0)])]
    is_binary = isinstance(family, Bernoulli)
    if found and all(isinstance(value, bool | np.bool_) for value in found):
        return False, True
    if all(map(is_number, found)):
        limit = 2 if is_binary else MOST_INFERRED
        are_codes = all(0 <= value < limit and value == int(value) for value in found)
        # Codes beyond a given `n_categories`, and a Bernoulli's third number, are refused later.
        if are_codes or (len(found) != 2 if is_binary else getattr(family, "n_categories", None)):
            return None
    if is_binary and len(found) > 2:
        raise UnreadableColumn(
            f"Column {column.name!r} has the {len(found)} levels {in_order(found)!r:.200}, but "
            "Bernoulli takes two. Use Categorical for it, and None for what is missing."
        )
    warn_about_levels(column, is_named=True)
    if len(found) >= max(_FEWEST_NAMES, present.sum() / 2):
        warn(
            f"Column {column.name!r} has {len(found)} levels in {present.sum()} rows, each with "
            "a parameter in every component. If it holds names or measurements, it is no category.",
            TableWarning,
        )
    order = column.order
    return in_order(found) if order is None else tuple(level for level in order if level in found)
