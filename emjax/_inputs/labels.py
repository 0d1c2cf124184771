"""Labels of any kind, as numbers from 0."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.control import jit
from emjax._base.records import is_concrete, record, static
from emjax._base.rows import lookup
from emjax._base.shards import gathered
from emjax._inputs.arguments import as_count
from emjax._inputs.arrays import Data, HostArray, present_mask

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
    labels: Data, name: str, n: int | None, weight: Array | None, k: int | None = None
) -> tuple[Groups, Array | HostArray]:
    """Number the distinct labels of the present rows, and return the `Groups` and those labels.

    `name` is the argument's name in messages, and n the length that it must have, if any. Traced
    labels cannot be counted, so they get k slots, or one for each row if k is None.
    """
    if hasattr(labels, "labels"):
        raise TypeError(f"{name} is the result of a fit. Pass fit.labels.")
    labels = np.asarray(labels) if is_concrete(labels) else gathered(jnp.asarray(labels))
    if labels.ndim != 1 or not len(labels) or len(labels) != (n or len(labels)):
        raise ValueError(
            f"{name} has shape {labels.shape}, but needs one label for each of the "
            f"{n or 'one or more'} rows."
        )
    k = None if k is None else as_count(k, "k")
    if not is_concrete((labels, weight)):
        is_known = isinstance(labels, np.ndarray) and k is None
        if labels.dtype.kind in "OUST" or (is_known and (labels == labels).all()):
            return as_groups(labels, name, n, None, k)
        return _traced_groups(labels, gathered(weight), k or len(labels))
    present = present_mask(weight, len(labels))
    for row in np.flatnonzero(present & _is_missing(labels))[:1]:
        raise ValueError(f"{name} is missing at row {row}. Give that row sample_weight 0.")
    names, found = np.unique(labels[present], return_inverse=True)
    if k is not None and len(names) > k:
        raise ValueError(f"{name} has {len(names)} different values, more than k={k}. Leave k out.")
    codes = np.zeros(len(labels), np.int32)
    codes[present] = found
    # A power of two lets similar clusterings share a compilation.
    return Groups(codes, k or max(_LEAST_SLOTS, 1 << (len(names) - 1).bit_length())), names  # type: ignore[arg-type]


def _is_missing(labels: HostArray) -> np.ndarray:
    if labels.dtype == object:
        return np.array([repr(item) in ("None", "nan", "<NA>") for item in labels])
    return labels != labels


@functools.partial(jit, static_argnames="slots")
def _traced_groups(labels: Array, weight: Array | None, slots: int) -> tuple[Groups, Array]:
    if weight is not None:
        labels = jnp.where(weight > 0, labels, jnp.asarray(labels)[jnp.argmax(weight)])
    names, codes = jnp.unique(labels, return_inverse=True, size=len(labels), fill_value=0)
    codes = jnp.where(labels == labels, codes.astype(jnp.int32), -1)
    return Groups(codes, slots), jnp.resize(names, (slots,))
