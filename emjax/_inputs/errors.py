"""Errors and warnings that explain what a compiled program found wrong.

The program returns only a flag or a status. The code here looks for the cause, on the host.
"""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.records import is_concrete, is_float, is_readable
from emjax._base.rows import Rows
from emjax._base.scaling import underflows
from emjax._base.sparse import Sparse
from emjax._base.status import ConvergenceWarning, Status, warn
from emjax._inputs.arrays import present_rows
from emjax._inputs.columns import name_of
from emjax._inputs.sparse import stored_entries


def raise_unless(
    valid: Array, rows: Rows, least_rows: int = 1, name: str = "x", **others: Any
) -> None:
    """Call `raise_invalid` if `valid` is false. Under a trace, do nothing."""
    if is_concrete((valid, rows, others)) and not valid:
        raise_invalid(rows, least_rows, name=name, **others)


def raise_invalid(
    rows: Rows, least_rows: int = 1, first_row: int = 0, name: str = "x", **others: Any
) -> NoReturn:
    """Raise the error for input that the compiled program found invalid, or could not handle.

    `least_rows` is the number of present rows that were needed, and `first_row` the index of this
    batch's first row in the whole table. `others` are further arguments that must be finite, by
    name.
    """
    if not is_readable(rows):
        raise ValueError(
            f"{name}, sample_weight or the start is invalid in some process, or the arithmetic "
            "overflowed. Fit each process's rows alone to find the first bad row."
        )
    weight = np.ones(rows.n) if rows.weight is None else np.asarray(rows.weight)
    check_weights(weight, first_row)
    tiny = np.finfo(rows.dtype).tiny
    present = weight >= tiny
    refused, sizes = _survey(rows, present)
    for row, column, value in refused:
        what = "NaN" if np.isnan(value) else f"{value:g}"
        what = f"infinity (or a value beyond {rows.dtype})" if np.isinf(value) else what
        advice = "" if rows.domain is None else rows.domain.advice(value, column)
        advice += "Drop or mend such rows, or give them sample_weight 0."
        if (
            not rows.is_sparse
            and present.sum() > 1
            and np.isnan(np.asarray(rows.x)[present, column]).all()
        ):
            advice = "That column has no observed value. Drop it."
        where = f"row {first_row + row}, column {name_of(rows.columns, column)}"
        raise ValueError(f"{name} holds {what} at {where}. {advice}")
    for row in np.flatnonzero(rows.directional & present & (sizes < tiny))[:1]:
        raise ValueError(
            f"{name} is all zeros at row {row}, which has no direction for a cosine. Drop such "
            "rows, or give them sample_weight 0."
        )
    for other, tree in others.items():
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree) if is_float(leaf)):
            raise_invalid_model(other)
    if not present.any():
        raise ValueError("sample_weight is zero for all rows. Give some rows a positive weight.")
    if present.sum() < least_rows:
        raise ValueError(
            f"k={least_rows} is more than the {present.sum()} rows of x with a positive "
            "sample_weight. Lower k or keep more rows."
        )
    for row in np.flatnonzero(underflows(sizes, sizes.max()))[:1]:
        raise ValueError(
            f"{name} holds {sizes.max():.3g} at row {sizes.argmax()}, too far above row {row} "
            f"({sizes[row]:.3g}) for {rows.dtype} to hold both distances. If it is a fill value, "
            "give its row sample_weight 0. Otherwise use float64 (jax_enable_x64)."
        )
    raise ValueError(
        f"The result is not finite in {rows.dtype}: {name} reaches {sizes.max():.3g} and "
        f"sample_weight {weight.max():.3g}, and their squares and sums must stay in range. "
        "Rescale the data, use float64 (jax_enable_x64), or check that "
        f"{' and '.join(others) or 'the start'} suits the data, and that any metric or kernel "
        "function is finite."
    )


def _survey(rows: Rows, present: np.ndarray) -> tuple[list[tuple[int, int, float]], np.ndarray]:
    """Find the first refused entry of the present rows, and each row's largest magnitude.

    The entry comes as (row, column, value), in a list that is empty if there is none.
    """
    if isinstance(rows.x, Sparse):
        owners, columns, values = stored_entries(rows.x)
        sizes = np.zeros(rows.n, rows.dtype)
        np.maximum.at(sizes, owners, np.abs(np.nan_to_num(values, posinf=0)))
        bad = ~np.asarray(rows.admits(jnp.asarray(values[:, None])))[:, 0] & present[owners]
        refused = [(owners[at], columns[at], values[at]) for at in np.flatnonzero(bad)[:1]]
    else:
        x = np.asarray(rows.x)
        sizes = np.abs(np.nan_to_num(x, posinf=0)).max(1)
        bad = ~np.asarray(rows.admits(jnp.asarray(x))) & present[:, None]
        refused = [(row, column, x[row, column]) for row, column in np.argwhere(bad)[:1]]
    return refused, np.where(present, sizes, 0)


def check_weights(weight: np.ndarray, first_row: int = 0) -> None:
    for row in np.flatnonzero(~(np.isfinite(weight) & (weight >= 0)))[:1]:
        raise ValueError(
            f"sample_weight is {weight[row]} at row {first_row + row}, but weights must be finite "
            "and not negative. Use 0 to leave a row out."
        )


def check_observed(rows: Rows) -> None:
    """Refuse a column that is missing in every row, if the rows can be read here."""
    if is_readable(rows) and rows.shards.mesh is None and len(x := present_rows(rows)):
        for column in np.flatnonzero(np.isnan(x).all(0))[:1].tolist():
            name = name_of(rows.columns, column)
            raise ValueError(f"Column {name} has no observed value. Drop that column.")


def check_min_samples(min_samples: int, rows: Rows) -> None:
    """Refuse rows that are too few, or too light, for any to have a core distance."""
    if rows.n < 2:
        raise ValueError("x has 1 row, but a density needs at least 2. Pass more rows.")
    if isinstance(rows.x, Sparse) and is_concrete(rows.x) and rows.weight is None:
        sources, targets, _ = stored_entries(rows.x)
        if (most := np.bincount(sources[sources != targets], minlength=1).max()) < min_samples - 1:
            raise ValueError(
                f"x stores at most {most} neighbours for a row, but min_samples needs "
                f"{min_samples - 1}. Store more distances, or lower min_samples."
            )
    if not is_concrete(rows.weight):
        return
    weight = np.ones(rows.n) if rows.weight is None else np.asarray(rows.weight, float)
    check_weights(weight)
    if isinstance(rows.x, Sparse) and is_concrete(rows.x) and weight.sum() >= min_samples:
        sources, targets, _ = stored_entries(rows.x)
        listed = np.bincount(sources, weight[targets] * (sources != targets), rows.n)
        if (most := (weight + listed)[weight > 0].max()) < min_samples * (1 - 1e-6):
            raise ValueError(
                f"No row of x and its stored neighbours weigh more than {most:g}, but min_samples "
                f"needs {min_samples}. Store more distances, or lower min_samples."
            )
    if 0 < weight.sum() < min_samples * (1 - 1e-7):
        raise ValueError(
            f"min_samples={min_samples} is more than the total weight of the rows, "
            f"{weight.sum():g}. Lower it, or pass more rows; a weight counts as so many copies."
        )


def raise_invalid_model(name: str) -> NoReturn:
    raise ValueError(
        f"{name} holds NaN, infinity or impossible parameters. Pass valid ones; if it comes from "
        "a traced fit, check that fit's status."
    )


def raise_or_warn(
    fit: Any,
    sizes: Array | np.ndarray,
    rows: Rows,
    init: Any,
    remedy: str = "Raise max_iter or tol",
) -> None:
    """Raise or warn about a concrete fit whose k clusters have the given `sizes`."""
    if not is_concrete((fit.status, sizes, rows, init)):
        return
    status, k = Status(int(fit.status)), len(sizes)
    if status in (Status.INVALID_INPUT, Status.NON_FINITE):
        raise_invalid(rows, k, init=init)
    if status == Status.MAX_ITER:
        warn(
            f"The fit did not converge in {int(fit.n_iter)} iterations. {remedy}.",
            ConvergenceWarning,
        )
    if (found := np.count_nonzero(np.asarray(sizes))) < k:
        warn(
            f"The fit found only {found} clusters, fewer than k={k}. x may have too few distinct "
            "rows: lower k, or try another start.",
            ConvergenceWarning,
        )
