"""A warning for when narrowing the rows to float32 moves them by a visible part of eps."""

from typing import Any

import jax
import numpy as np
from jax import Array

from emjax._base.records import is_concrete
from emjax._base.rows import Rows
from emjax._base.status import PrecisionWarning, warn
from emjax._inputs.arrays import Data, as_numeric
from emjax._kernels.pairs.metric import Metric

# The metrics whose distances are in the units of x, or their squares.
_LENGTHS = ("euclidean", "sqeuclidean", "cityblock", "minkowski", "chebyshev", "haversine")
_SAMPLED_ROWS = 64  # how many rows are measured, at most
_TOLERATED = 0.01  # the fraction of eps by which the median row may move


def warn_if_eps_is_lost(x: Data, rows: Rows, metric: Metric, eps: Array) -> None:
    if not ((callable(metric.kind) or metric.kind in _LENGTHS) and is_concrete((rows, eps))):
        return
    given: Any = as_numeric(x, "x")
    if isinstance(given, Array) or np.can_cast(given.dtype, rows.dtype):
        return
    index = np.arange(rows.n) if rows.weight is None else np.flatnonzero(np.asarray(rows.weight))
    exact = given[index[:: 1 + len(index) // _SAMPLED_ROWS]].reshape(-1, rows.d)
    rounded = exact.astype(rows.dtype)
    if callable(metric.kind):
        # A user's metric has units of its own, so it is asked to measure one step between
        # neighbouring floats. Rounding moves a row by up to half of that.
        beside = np.where(rounded == exact, rounded, np.nextafter(rounded, np.inf))
        with jax.ensure_compile_time_eval():
            far, near = (
                np.asarray(jax.vmap(metric.kind)(rounded, others)) for others in (beside, rounded)
            )
        moves = np.abs(far.astype(float) - near) / 2
    else:
        moves = np.linalg.norm(rounded - exact, axis=1)
    move = float(np.median(moves))
    if move > _TOLERATED * float(eps) ** (0.5 if metric.kind == "sqeuclidean" else 1):
        warn(
            f"Rounding x to {rows.dtype} moves its rows by about {move:.3g}, which is visible "
            f'beside eps={float(eps):.3g}. Use float64: jax.config.update("jax_enable_x64", True).',
            PrecisionWarning,
        )
