"""How a fit ended, and the warnings that emjax gives."""

import contextlib
import contextvars
import enum
import inspect
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import FrameType

import jax.numpy as jnp
import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """Why a fit stopped. `fit.status` is an integer array that holds one of these values.

    Attributes:
        CONVERGED: A stopping rule was met.
        MAX_ITER: The iterations ran out first. The model is usable.
        INVALID_INPUT: The input would have raised an error outside a trace.
        NON_FINITE: The arithmetic overflowed.
        CAP_REACHED: Leader clustering or mean shift found more clusters than `max_clusters`.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> from emjax import Status, kmeans
        >>> x = jnp.array([0.0, 1.0, jnp.nan])
        >>> fit = jax.jit(kmeans.fit, static_argnums=2)(jax.random.key(0), x, 2)
        >>> Status(int(fit.status)).name
        'INVALID_INPUT'
    """

    CONVERGED = 0
    MAX_ITER = 1
    INVALID_INPUT = 2
    NON_FINITE = 3
    CAP_REACHED = 4


class ConvergenceWarning(UserWarning):
    """A fit ran out of iterations or found too few clusters, or a sweep ran out of values of k."""


class PrecisionWarning(UserWarning):
    """Converting the data to float32 loses a visible part of its spread."""


class TableWarning(UserWarning):
    """A table was read, but a column may not mean what it was taken for."""


def set_status(status: Array, condition: Array, new: Status) -> Array:
    """Return `new` where the condition holds, and the old status elsewhere."""
    return jnp.where(condition, jnp.int32(new.value), status)


def succeeded(status: Array | np.ndarray) -> Array:
    """Tell whether a fit with this status holds a usable model."""
    return (status != Status.INVALID_INPUT.value) & (status != Status.NON_FINITE.value)


# This maps a category of warning to the one to use instead, or to None for silence. Unlike a filter
# of warnings, it affects only the current thread.
CATEGORIES = contextvars.ContextVar[dict[type[Warning], type[Warning] | None]]("categories")


@contextlib.contextmanager
def silenced(category: type[Warning]) -> Iterator[None]:
    """Give no warning of this category, in the current thread."""
    token = CATEGORIES.set(CATEGORIES.get({}) | {category: None})
    try:
        yield
    finally:
        CATEGORIES.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that made the call, outside this package and scikit-learn's wrappers."""
    if (chosen := CATEGORIES.get({}).get(category, category)) is None:
        return
    level, frame = 1, inspect.currentframe()
    while frame is not None and _is_inside(frame):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, chosen, stacklevel=level)


def _is_inside(frame: FrameType) -> bool:
    is_ours = Path(frame.f_code.co_filename).is_relative_to(Path(__file__).parents[1])
    return is_ours or frame.f_globals.get("__name__", "").startswith("sklearn.")
