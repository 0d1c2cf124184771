"""Renaming the clusters of one clustering after those of another."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.control import jit
from emjax._base.records import is_concrete, nan_unless
from emjax._base.rows import lookup
from emjax._inputs.arguments import MAX_MEMORY
from emjax._inputs.arrays import Data
from emjax._kernels.by_label import sum_by_label
from emjax._kernels.matching import cheapest_matching
from emjax.metrics._agreement import Pair, as_named_pair
from emjax.metrics._checks import is_noise


def align(
    reference: Data, labels: Data, *, sample_weight: Data | None = None, k: int | None = None
) -> Any:
    """Rename `labels`, (n,), one to one, so that they equal `reference` on the most rows: (n,).

    The mean of `align(truth, labels) == truth` is the accuracy of a clustering. A negative label is
    noise: it becomes -1, and is matched with nothing. Clusters that are left over get the numbers
    after the last of `reference`; if that is text, names such as "unmatched 0" and "noise".

    Args:
        sample_weight: Weights, (n,). A row of weight 0 has no say, and counts as noise.
        k: A bound on the number of labels in either, noise included. Traced labels need it.

    Examples:
        >>> from emjax import metrics
        >>> metrics.align([5, 5, 7, 7, 7, 7], [1, 1, 0, 0, 2, -1]).tolist()
        [5, 5, 7, 7, 8, -1]
    """
    if k is None and not is_concrete((reference, labels, sample_weight)):
        raise TypeError("Under a trace the clusters cannot be counted. Pass k.")
    pair, wanted, given = as_named_pair(reference, labels, sample_weight, k)
    slots = max(pair.first.slots, pair.second.slots)
    if 4 * slots**2 > MAX_MEMORY:
        raise ValueError(f"There are too many labels to match: {max(len(wanted), len(given)):,}.")
    xp: Any = np if is_concrete((pair, wanted)) else jnp
    noise = (xp.pad(is_noise(names), (0, slots - len(names))) for names in (wanted, given))
    codes = xp.asarray(_matched(pair, *noise))[: np.shape(reference)[0]]
    if wanted.dtype.kind not in "iuf":
        extra = [f"unmatched {number}" for number in range(max(0, int(codes.max()) + 1 - slots))]
        names = np.array(
            [*wanted.tolist(), *[None] * (slots - len(wanted)), *extra, "noise"], object
        )
        return names[codes]
    if wanted.dtype.kind == "u" or wanted.dtype.itemsize < 4:  # which may not hold the new numbers
        wanted = wanted.astype(np.int64 if xp is np else np.int32)
    spare = xp.maximum(wanted.max(), -1) + 1 + (codes - slots).astype(wanted.dtype)
    found = xp.where(codes < slots, xp.take(wanted, codes, mode="clip"), spare)
    return xp.where(codes < 0, -1, found)


@jit
def _matched(pair: Pair, first_noise: Array, second_noise: Array) -> Array:
    """Give each row the first grouping's code that its second is matched with, or -1 for noise.

    Groups without a match get codes from the number of slots on.
    """
    slots = len(first_noise)
    cells = pair.second.codes * slots + pair.first.codes
    shares = pair.weights / pair.weights.max()
    overlaps = sum_by_label(shares, cells, slots * slots).reshape(slots, slots)
    is_first, is_second = overlaps.any(0) & ~first_noise, overlaps.any(1) & ~second_noise
    # Any match of two real groups is worth a row more than none, so none is left out needlessly.
    worths = jnp.where(is_second[:, None] & is_first[None], overlaps + 1, 0)
    matches = cheapest_matching(-jnp.where(pair.valid, worths, 0))
    is_left = is_second & ~lookup(is_first, matches)
    codes = jnp.where(is_left, slots + jnp.cumsum(is_left, dtype=jnp.int32) - 1, matches)
    codes = pair.second.per_row(jnp.where(is_second, codes, -1))
    return nan_unless(pair.valid, jnp.where(pair.weights > 0, codes, -1))
