"""Reading the measurement errors and the groups that come with a table's rows."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from emjax._base.records import is_readable
from emjax._base.shards import gathered
from emjax._inputs.arrays import Data, HostArray, as_numeric, as_per_row, as_type
from emjax._inputs.covariates import check_finite, check_length
from emjax._inputs.padding import rounded_up
from emjax._inputs.tables import is_numeric, split

_ROUNDING = 1e-4  # of a correlation


def read_vector(values: Data, name: str, present: np.ndarray, dtype: DTypeLike) -> Array:
    """Read one finite number for each row."""
    vector = as_type(as_per_row(values, name, len(present)), dtype)
    check_finite(vector, name, present)
    return vector


def read_errors(errors: Data, present: np.ndarray, gaps: np.ndarray, dtype: DTypeLike) -> Array:
    """Read covariances, (n, d, d), or variances, (n, d). At the `gaps` of x, any value will do."""
    array, (n, d) = as_type(as_numeric(errors, "errors"), dtype), gaps.shape
    array = array[:, None] if array.ndim == 1 and d == 1 else array
    if array.shape not in ((n, d), (n, d, d)):
        raise ValueError(
            f"errors has shape {array.shape}, but must hold a covariance matrix for each row, "
            f"{(n, d, d)}, or variances, {(n, d)}. Square any standard deviations."
        )
    if not is_readable(array):
        return array
    known = np.asarray(array)
    if gaps.any():
        known = np.where(gaps if known.ndim == 2 else gaps[:, :, None] | gaps[:, None], 0, known)
    check_finite(known, "errors", present)
    index = np.flatnonzero(present)
    for row in index[_are_not_covariances(known if present.all() else known[index])][:1]:
        raise ValueError(
            f"errors is {known[row].tolist()!r:.200} at row {row}. Variances must not be negative, "
            "and matrices must be symmetric and positive semi-definite."
        )
    return array


def read_groups(groups: Data, present: np.ndarray) -> tuple[HostArray, int]:
    """Number the groups from 0, and return each row's number, (n,), and a bound on the numbers.

    The bound is rounded up, so that one program serves many tables.
    """
    n = len(present)
    if not is_readable(groups):
        values = gathered(as_per_row(groups, "groups", n))
        numbers = jnp.unique(values, return_inverse=True, size=n)[1].astype(jnp.int32)
        return jnp.where(jnp.isnan(values), -1, numbers), n
    table = np.asarray(groups) if is_numeric(groups, "groups") else groups
    series = split(table, "groups", parses=False).series
    if len(series) != 1:
        raise ValueError(
            f"groups has {len(series)} columns, but must be one, with each row's group."
        )
    check_length(series[0].values, "groups", n)
    codes, _ = series[0].factors
    for row in np.flatnonzero(present & (codes < 0))[:1]:
        raise ValueError(
            f"groups has a gap at row {row}. Give that row a group of its own, or sample_weight 0."
        )
    return codes.astype(np.int32), rounded_up(max(int(codes.max()) + 1, 1))


def check_constant_in_groups(
    values: HostArray, name: str, groups: HostArray, counted: np.ndarray
) -> None:
    """Refuse values, (n, ...), that differ between the `counted` rows of one group."""
    if not is_readable((values, groups)):
        return
    index = np.flatnonzero(counted)
    table, codes = np.asarray(values).reshape(len(counted), -1), np.asarray(groups)[index]
    firsts = np.zeros(codes.max(initial=0) + 1, int)
    firsts[codes[::-1]] = index[::-1]
    for place in np.flatnonzero((table[index] != table[firsts[codes]]).any(1))[:1]:
        raise ValueError(
            f"{name} differs between the rows {firsts[codes[place]]} and {index[place]}, which are "
            "in one group. A group has one component, so give all its rows the same values."
        )


def _are_not_covariances(errors: np.ndarray) -> np.ndarray:
    if errors.ndim == 2:
        return np.asarray((errors < 0).any(1))
    # With the rows along the last axis, elimination is many times faster than LAPACK's.
    table = errors.transpose(1, 2, 0).copy()
    variances = table.diagonal().T
    deviations = np.sqrt(np.where(variances > 0, variances, 1))
    with np.errstate(all="ignore"):  # a flawed matrix may overflow
        table /= deviations[:, None] * deviations[None]
        flawed = (table.diagonal().T < 0).any(0) | (
            abs(table - table.swapaxes(0, 1)) > _ROUNDING
        ).any((0, 1))
        table += _ROUNDING * np.eye(len(table), dtype=table.dtype)[:, :, None]
        while len(table):
            flawed |= ~(table[0, 0] > 0)
            table = table[1:, 1:] - table[1:, :1] * (table[:1, 1:] / table[0, 0])
    return np.asarray(flawed)
