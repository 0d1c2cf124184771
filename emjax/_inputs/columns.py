"""What a model remembers of the table that it was fitted to, and matching new tables to that."""

import collections
import dataclasses
import functools
import importlib
from typing import Any, TypeAlias

import numpy as np
from jax import Array

from emjax._base.records import carried, record
from emjax._base.status import TableWarning, warn
from emjax._inputs.frames import Frame

# A table of the kind that was read: a pandas, polars or Arrow table, or an array. Which it is, and
# so what it can do, is known only at run time.
DecodedTable: TypeAlias = Any


@dataclasses.dataclass(frozen=True, eq=False)
class Columns:
    """The names and levels of a table's columns. A model keeps them as `columns`.

    Attributes:
        categorical: Whether each column is a category.
        levels: Each column's levels, in order. None for numbers, and for categories that are
            numbers and stand for themselves.
        names: A frame's column names, by which those of another frame are matched.
        library: "pandas", "polars" or "pyarrow" for a frame, and else "numpy".
        ordered: The places of the categories whose levels have an order.

    Examples:
        >>> import jax, pandas as pd
        >>> from emjax import kmeans
        >>> frame = pd.DataFrame({"kg": [4, 5, 30], "cm": [25, 24, 60]})
        >>> kmeans.fit(jax.random.key(0), frame, 2).model.columns.names
        ('kg', 'cm')
    """

    categorical: tuple[bool, ...]
    levels: tuple[tuple[Any, ...] | None, ...]
    names: tuple[Any, ...] | None = None
    library: str = "numpy"
    ordered: tuple[int, ...] = ()

    @classmethod
    def of_numbers(cls, names: tuple[Any, ...], library: str = "pandas") -> "Columns":
        """Describe a frame whose columns are all numbers."""
        return cls((False,) * len(names), (None,) * len(names), names, library)

    @property
    def has_levels(self) -> bool:
        """Whether some column's values were replaced by the places of its levels."""
        return any(levels is not None for levels in self.levels)

    def decode(self, rows: Array | np.ndarray) -> DecodedTable:
        """Turn rows of numbers, (m, d), such as `centers`, into a table of the original kind."""
        if not self.has_levels and self.library == "numpy":
            return rows
        columns = [self.values_of(place, codes) for place, codes in enumerate(np.asarray(rows).T)]
        if self.names is None:
            return np.array([np.fromiter(column, object) for column in columns], object).T
        library = importlib.import_module(self.library)
        build = library.table if self.library == "pyarrow" else library.DataFrame
        return build(dict(zip(self.names, columns, strict=True)))

    def values_of(self, place: int, codes: np.ndarray) -> Any:
        """Turn the numbers of one column, (m,), into its own values, with None for a gap."""
        if (levels := self.levels[place]) is None:
            return codes
        return [levels[int(code)] if 0 <= code < len(levels) else None for code in codes]

    def select(self, places: tuple[int, ...]) -> "Columns":
        """Return the columns at these places."""
        flags = tuple(self.categorical[at] for at in places)
        levels = tuple(self.levels[at] for at in places)
        names = self.names and tuple(self.names[at] for at in places)
        ordered = tuple(new for new, old in enumerate(places) if old in self.ordered)
        return Columns(flags, levels, names, self.library, ordered)

    def plain(self) -> "Columns":
        """Return a copy with text in place of values that a file cannot hold, such as dates."""
        levels = tuple(column and tuple(map(plain, column)) for column in self.levels)
        names = self.names and tuple(map(plain, self.names))
        return dataclasses.replace(self, levels=levels, names=names)

    @functools.cached_property
    def _unnamed(self) -> "Columns":
        return dataclasses.replace(self, names=None, library="numpy")

    @functools.cached_property
    def _text(self) -> str:
        """The text by which two `Columns` are compared.

        The levels themselves will not do: True equals 1, and some values refuse to be compared.
        """
        return repr((self.categorical, self.levels, self.names, self.library, self.ordered))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Columns) and self._text == other._text

    def __hash__(self) -> int:
        return hash(self._text)

    def __repr__(self) -> str:
        count = sum(self.categorical)
        return f"Columns({len(self.categorical) - count} numeric, {count} categorical)"


@record
class Model:
    """A base for a model that remembers the columns of the frame that it was fitted to.

    A fit fills `columns` in, and a query then matches a frame's columns to them by name. They are
    no leaf and no part of the tree's structure, so they never cause a compilation.

    Attributes:
        columns: The names and levels, as `Columns`; None after a fit to an array.

    Examples:
        >>> import jax.numpy as jnp
        >>> from emjax import engine
        >>> @engine.record
        ... class Medians(engine.Model):
        ...     centers: jnp.ndarray
        >>> Medians(jnp.zeros((3, 2))).columns is None
        True
    """

    columns: Columns | None = carried(default=None, kw_only=True)


def without_names(columns: Columns) -> Columns:
    """Return the part of `columns` that a model with categories cannot do without."""
    return columns._unnamed


def columns_of(model: Any) -> Columns | None:
    """Return the columns that a model remembers, or None for any other value."""
    columns = getattr(model, "columns", None)
    return columns if isinstance(columns, Columns) else None


def names_of(columns: Columns | None) -> tuple[Any, ...] | None:
    return None if columns is None else columns.names


def name_of(columns: Columns | None, place: int) -> str:
    """Return how a message calls a column: by its name in quotes, or else by its number."""
    names = names_of(columns) or ()
    return repr(names[place]) if place < len(names) else str(place)


def as_choices(columns: Any) -> list[Any]:
    """Return one column's name or number, or several, as a list."""
    if isinstance(columns, str):
        return [columns]
    return np.ravel(np.asarray(columns, object)).tolist()


def places_of(columns: Any, names: tuple[Any, ...] | None) -> list[Any]:
    """Replace each text among some columns by its place in `names`. A number is a place already."""
    choices = as_choices(columns)
    for choice in choices:
        if isinstance(choice, str) and choice not in (names or ()):
            known = "Names need a frame" if names is None else f"Choose from {list(names)!r:.200}"
            raise ValueError(f"There is no column {choice!r}. {known}, or pass column numbers.")
    return [names.index(one) if names and isinstance(one, str) else one for one in choices]


def matching_places(
    columns: Columns | None, frame: Frame, name: str, warns: bool = True
) -> list[int] | None:
    """Find where a frame has each of a model's columns. None means that it is taken by place."""
    if columns is None or columns.names is None or columns.names == frame.names:
        return None
    wanted, given = (list(map(plain, names)) for names in (columns.names, frame.names))
    if wanted == given:
        return None
    places = {column: place for place, column in enumerate(given)}
    counts = collections.Counter(given) | collections.Counter(wanted)
    for column in (column for column in wanted if counts[column] > 1):
        raise ValueError(
            f"Two columns are called {column!r}, so those of {name} cannot be matched to the "
            "model's by name. Rename one, or pass the same columns in the same order."
        )
    lacking = [column for column in wanted if column not in places]
    if not lacking:
        return [places[column] for column in wanted]
    is_in_place = all(places.get(column, at) == at for at, column in enumerate(wanted))
    if len(given) != len(wanted) or not is_in_place:
        raise ValueError(
            f"{name} lacks the column {lacking[0]!r}. Pass the columns that were fitted, "
            f"{wanted!r:.200}, or an array to have them taken by place."
        )
    if warns:
        warn(
            f"{name} has the column {given[wanted.index(lacking[0])]!r} where the model has "
            f"{lacking[0]!r}, so its columns are taken by place. Rename them, or pass an array.",
            TableWarning,
        )
    return None


def matched(columns: Columns | None, frame: Frame, name: str) -> Frame:
    """Return the columns of a frame that a model has, in the model's order."""
    places = matching_places(columns, frame, name)
    return frame if places is None else frame.select(places)


def plain(value: Any) -> Any:
    """Return the value as a bool, int, float or str, using its text for any other type."""
    if isinstance(value, np.generic) and value.dtype.kind not in "Mm":
        value = value.item()
    return value if type(value) in (bool, int, float, str) else str(value)
