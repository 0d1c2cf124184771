"""Checks of values. The compiled program finds whether they are valid; the host says why not."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._core.gaps import observed
from emjax._core.platform import Tuning, tuned
from emjax._core.pytree import all_finite, cast, is_concrete, is_float, is_readable
from emjax._core.rows import Rows, map_blocks
from emjax._core.shards import across
from emjax._core.status import ConvergenceWarning, Status, warn

T = TypeVar("T")

# Squares and long sums of values within 2^±20 of 1 stay far from the ends of float32's range.
_SAFE_EXPONENT = 20


def survey(rows: Rows, least_rows: int = 0, centers: Array | None = None) -> tuple[Array, Array]:
    """Whether the rows and weights are valid, and the largest magnitude in them and `centers`.

    The magnitude is NaN if no scale could serve both the largest rows and the ordinary ones.
    """
    rows, centers = lax.stop_gradient((rows, centers))
    sizes = rows.masked(_row_magnitudes(rows))
    finite = jnp.isfinite(sizes)
    sound, shards = finite, rows.shards
    if rows.weight is not None:
        sound &= jnp.isfinite(rows.weight) & (rows.weight >= 0)
    if rows.directional:
        sound &= (sizes > 0) == rows.present
    valid, largest = shards.all(sound), shards.max(jnp.where(finite, sizes, 0).max())
    if rows.weight is not None:
        valid &= shards.sum(rows.present.sum(dtype=jnp.int32)) >= least_rows
    if rows.directional:
        return valid, largest
    if centers is not None:
        largest = jnp.maximum(largest, jnp.abs(centers).max())
    crushed = shards.any(_is_crushed(sizes, largest))
    return valid & ~crushed, jnp.where(crushed, jnp.nan, largest)


def _is_crushed(sizes: Any, largest: Any) -> Any:
    """Which rows of ordinary size would underflow, in units in which the largest can be squared."""
    widest = 2.0 ** (jnp.finfo(sizes.dtype).maxexp // 2)
    return (sizes >= 2.0**-_SAFE_EXPONENT) & (sizes < largest / widest)


@tuned
def _row_magnitudes(tuning: Tuning, rows: Rows) -> Array:
    """The largest size in each row; infinity for a row that holds what it may not."""

    def visit(part: Rows) -> Array:
        sizes = jnp.abs(observed(part.x)[0] if rows.gaps else part.x)
        return jnp.where(rows.admits(part.x), sizes, jnp.inf).max(1)

    return map_blocks(visit, rows, block=tuning.block(rows.d))


def safe_scale(magnitude: Array) -> Array:
    """A power of two that brings `magnitude` into the safe range; multiplying by it is exact."""
    _, exponent = jnp.frexp(lax.stop_gradient(magnitude))
    shift = jnp.clip(exponent, -_SAFE_EXPONENT, _SAFE_EXPONENT) - exponent
    # Built from its bits: `exp2` and `pow` need not be exact.
    info = jnp.finfo(magnitude.dtype)
    biased = (shift + info.maxexp - 1).astype(f"int{info.bits}")
    scale = lax.bitcast_convert_type(biased << info.nmant, magnitude.dtype)
    return jnp.where(jnp.isnan(magnitude), jnp.nan, scale)


def readable(rows: Rows) -> tuple[Array, Array]:
    """A copy of x in which a usable row stands in for the others, and which rows are usable."""
    sizes = _row_magnitudes(lax.stop_gradient(rows))
    # A huge absent row would set the scale of all distances.
    usable = jnp.isfinite(sizes) & (sizes / 2**_SAFE_EXPONENT <= survey(rows)[1])
    if rows.directional:
        usable &= sizes > 0
    return jnp.where(
        usable[:, None], rows.x, rows.x[None, jnp.argmax(usable & rows.present)]
    ), usable


def with_safe_weights(rows: Rows) -> tuple[Rows, Array]:
    """Rescale very large or very small weights; divide totals by the returned factor."""
    if rows.weight is None:
        return rows, jnp.ones((), rows.dtype)
    factor = safe_scale(rows.shards.max(lax.stop_gradient(rows.weight).max()))
    return rows.replace(weight=rows.weight * factor), factor


def checked(kernel: Callable[..., tuple[T, Array]], by_row: bool = False) -> Callable[..., T]:
    """Jit `kernel(model, rows, ...) -> (result, valid)`, and raise for concrete invalid input."""
    name = "by_row" if by_row else "whole"

    def on_own_rows(model: Any, rows: Rows, *args: Any) -> tuple[dict[str, T], Array]:
        result, valid = kernel(cast(model, rows.dtype), rows, *args)
        return {name: result}, rows.shards.all(valid) & all_finite(model)

    @jax.jit
    @functools.wraps(kernel)
    def compiled(model: Any, rows: Rows, *args: Any) -> tuple[T, Array]:
        result, valid = across(rows.shards, on_own_rows, model, rows, *args)
        return result[name], valid

    def call(model: Any, rows: Rows, *args: Any) -> T:
        result, valid = compiled(model, rows, *args)
        raise_unless(valid, rows, model=model)
        return result

    return call


def checked_by_row(kernel: Callable[..., tuple[Array, Array]]) -> Callable[..., Array]:
    """`checked`, for a result with an entry for each row, which stays on that row's device."""
    return checked(kernel, by_row=True)


def raise_unless(valid: Array, rows: Rows, least_rows: int = 1, **others: Any) -> None:
    """Outside a trace, `explain` input that is not valid."""
    if is_concrete((valid, rows, others)) and not valid:
        explain(rows, least_rows, **others)


def explain(rows: Rows, least_rows: int = 1, first_row: int = 0, **others: Any) -> NoReturn:
    """Raise the error for input that the compiled program found invalid, or could not handle."""
    if not is_readable(rows):
        raise ValueError(
            "x, sample_weight or the start is invalid in some process, or the arithmetic "
            "overflowed. Fit each process's rows alone to find the first bad row."
        )
    x = np.asarray(rows.x)
    weight = np.ones(len(x)) if rows.weight is None else np.asarray(rows.weight)
    for row in np.flatnonzero(~(np.isfinite(weight) & (weight >= 0)))[:1]:
        raise ValueError(
            f"sample_weight is {weight[row]} at row {first_row + row}, but weights must be finite "
            "and not negative. Use 0 to leave a row out."
        )
    tiny = np.finfo(rows.dtype).tiny
    present = weight >= tiny
    admitted = np.asarray(rows.admits(jnp.asarray(x)))
    for row, column in np.argwhere(~admitted & present[:, None])[:1]:
        value = x[row, column]
        what = "NaN" if np.isnan(value) else f"{value:g}"
        what = f"infinity (or a value beyond {x.dtype})" if np.isinf(value) else what
        advice = "" if rows.domain is None else rows.domain.advice(value, column)
        raise ValueError(
            f"x holds {what} at row {first_row + row}, column {column}. {advice}Drop or mend such "
            "rows, or give them sample_weight 0."
        )
    x = np.nan_to_num(x)
    for row in np.flatnonzero(rows.directional & present & ~(np.abs(x) >= tiny).any(1))[:1]:
        raise ValueError(
            f"x is all zeros at row {row}, which has no direction for a cosine. Drop such rows, "
            "or give them sample_weight 0."
        )
    for name, tree in others.items():
        leaves = [leaf for leaf in jax.tree.leaves(tree) if is_float(leaf)]
        if not all(np.isfinite(leaf).all() for leaf in leaves):
            explain_model(name)
    if not present.any():
        raise ValueError("sample_weight is zero for all rows. Give some rows a positive weight.")
    if present.sum() < least_rows:
        raise ValueError(
            f"k={least_rows} is more than the {present.sum()} rows of x with a positive "
            "sample_weight. Lower k or keep more rows."
        )
    sizes = np.where(present, np.abs(x).max(1), 0)
    for row in np.flatnonzero(_is_crushed(sizes, sizes.max()))[:1]:
        raise ValueError(
            f"x holds {sizes.max():.3g} at row {sizes.argmax()}, too far above row {row} "
            f"({sizes[row]:.3g}) for {x.dtype} to hold both distances. If it is a fill value, give "
            "its row sample_weight 0. Otherwise use float64 (jax_enable_x64)."
        )
    raise ValueError(
        f"The result is not finite in {x.dtype}: x reaches {np.abs(x[present]).max():.3g} and "
        f"sample_weight {weight.max():.3g}, and their squares and sums must stay in range. "
        "Rescale the data, use float64 (jax_enable_x64), or check that "
        f"{' and '.join(others) or 'the start'} suits the data, and that any metric or kernel "
        "function is finite."
    )


def explain_model(name: str) -> NoReturn:
    raise ValueError(
        f"{name} holds NaN, infinity or impossible parameters. Pass valid ones; if it comes from "
        "a traced fit, check that fit's status."
    )


def report(fit: Any, sizes: Array, rows: Rows, init: Any) -> None:
    """Raise or warn about a concrete fit whose k clusters have the given `sizes`."""
    if not is_concrete((fit.status, sizes, rows, init)):
        return
    status, k = Status(int(fit.status)), len(sizes)
    if status in (Status.INVALID_INPUT, Status.NON_FINITE):
        explain(rows, k, init=init)
    if status == Status.MAX_ITER:
        warn(
            f"The fit did not converge in {int(fit.n_iter)} iterations. Raise max_iter or tol.",
            ConvergenceWarning,
        )
    if (found := np.count_nonzero(np.asarray(sizes))) < k:
        warn(
            f"The fit found only {found} clusters, fewer than k={k}. x may have too few distinct "
            "rows: lower k, or try another start.",
            ConvergenceWarning,
        )
