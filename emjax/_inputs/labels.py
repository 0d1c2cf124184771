"""Labels of any kind, as numbers from 0."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.control import jit
from emjax._base.records import is_concrete, record, static
from emjax._base.rows import lookup
from emjax._base.shards import gathered
from emjax._inputs.arguments import as_count
from emjax._inputs.arrays import Data, HostArray, present_mask, stacked
from emjax._inputs.doubts import warn_if_reordered
from emjax._inputs.series import Series, series_of

_LEAST_SLOTS = 16  # clusterings with fewer groups all get this many slots, and share a program


@record
class Groups:
    """A partition of the rows.

    Attributes:
        codes: The group of each row, (n,), in the order of the labels' values.
        slots: The length of an array with an entry for each group; at least the number of groups.
    """

    codes: Array
    slots: int = static()

    @property
    def valid(self) -> Array:
        return ((self.codes >= 0) & (self.codes < self.slots)).all()

    def per_row(self, values: Array) -> Array:
        """Give each row its group's entry of `values`, (slots, ...)."""
        return lookup(values, self.codes)


def as_groups(
    labels: Data,
    name: str,
    n: int | None,
    weight: Array | None,
    k: int | None = None,
    index: object = None,
) -> tuple[Groups, Array | HostArray]:
    """Number the distinct labels of the present rows, and return the `Groups` and those labels.

    `name` is the argument's name in messages, and n the length that it must have, if any. Traced
    labels cannot be counted, so they get k slots, or one for each row if k is None. `index` is
    that of the rows, if they came from pandas.
    """
    if hasattr(labels, "labels"):
        raise TypeError(f"{name} is the result of a fit. Pass fit.labels.")
    warn_if_reordered(index, labels, name)
    given, is_missing = labels, np.False_
    if is_concrete(labels):
        labels, is_missing = _read(labels, name)
    else:
        labels = gathered(jnp.asarray(labels))
    if labels.ndim != 1 or not len(labels) or len(labels) != (n or len(labels)):
        raise ValueError(
            f"{name} has shape {labels.shape}, but needs one label for each of the "
            f"{n or 'one or more'} rows."
        )
    k = None if k is None else as_count(k, "k")
    if not is_concrete((labels, weight)):
        is_known = isinstance(labels, np.ndarray) and k is None
        if labels.dtype.kind in "OUST" or (is_known and not is_missing.any()):
            return as_groups(given, name, n, None, k)
        labels = np.where(is_missing, np.nan, labels) if is_missing.any() else labels
        return _traced_groups(labels, gathered(weight), k or len(labels))
    present = present_mask(weight, len(labels))
    for row in np.flatnonzero(present & is_missing)[:1]:
        raise ValueError(f"{name} is missing at row {row}. Give that row sample_weight 0.")
    try:
        names, found = np.unique(labels[present], return_inverse=True)
    except TypeError:
        raise TypeError(f"{name} mixes text and other values. Give all labels one type.") from None
    if k is not None and len(names) > k:
        raise ValueError(f"{name} has {len(names)} different values, more than k={k}. Leave k out.")
    codes = np.zeros(len(labels), np.int32)
    codes[present] = found
    # A power of two lets similar clusterings share a compilation.
    return Groups(codes, k or max(_LEAST_SLOTS, 1 << (len(names) - 1).bit_length())), names  # type: ignore[arg-type]


def _read(labels: Any, name: str) -> tuple[HostArray, HostArray]:
    """Return concrete labels as a NumPy array, and flag those that are missing."""
    if (column := series_of(labels, name)) is not None and column.kind == "category":
        codes, values = column.factors
        if (codes < 0).any():  # NumPy would put a number, or another level, in the gaps
            return np.fromiter([*values, None], object)[codes], codes < 0
        return np.asarray(labels), codes < 0
    is_list = isinstance(labels, list | tuple)
    array = stacked(labels) if is_list else np.ma.getdata(np.asanyarray(labels))
    if array.ndim == 1 and (array.dtype.kind in "OT" or (is_list and array.dtype.kind in "US")):
        # In a list with text, NumPy makes NaN text too.
        cells = stacked(labels, object) if is_list else array
        return array, (Series(cells, name).factors[0] < 0) | np.ma.getmask(labels)
    return array, (array != array) | np.ma.getmask(labels)


@functools.partial(jit, static_argnames="slots")
def _traced_groups(labels: Array, weight: Array | None, slots: int) -> tuple[Groups, Array]:
    if weight is not None:
        labels = jnp.where(weight > 0, labels, jnp.asarray(labels)[jnp.argmax(weight)])
    names, codes = jnp.unique(labels, return_inverse=True, size=len(labels), fill_value=0)
    codes = jnp.where(labels == labels, codes.astype(jnp.int32), -1)
    return Groups(codes, slots), jnp.resize(names, (slots,))
