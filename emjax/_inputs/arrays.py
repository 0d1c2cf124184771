"""Turn data, as people hold it, into arrays of the right type and shape.

Everything here reads shapes and types alone, or host arrays: it compiles nothing. So a result that
is typed `Array` may be a NumPy array, which JAX takes in place of its own.
"""

from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from emjax._base.process import refuse_if_forked
from emjax._base.records import is_readable
from emjax._base.rows import Rows
from emjax._base.shards import ALONE, gathered, shards_of
from emjax._base.status import PrecisionWarning, warn
from emjax._inputs.columns import Columns, matched, name_of
from emjax._inputs.doubts import index_of, warn_about_rows, warn_if_reordered
from emjax._inputs.frames import frame_of, numbers_of
from emjax._inputs.padding import LARGE_BYTES, aligned_copy, can_pad, is_aligned, padded, rounded_up
from emjax._inputs.series import Series, series_of, without_mask
from emjax._inputs.sparse import SparseMatrix, as_sparse, is_sparse, refusal


class SupportsArray(Protocol):
    """NumPy can convert this to an array, as it can a data frame or a torch tensor."""

    def __array__(self) -> np.ndarray: ...


# What a user may pass as rows, weights or labels: a JAX or NumPy array or a number; a sequence,
# which may be nested, and may hold None or text where a function allows it; anything that has
# `__array__`, such as a data frame; or a sparse matrix of SciPy or JAX. Each function checks the
# shape and the values when it is called, and only those that say so take a sparse matrix.
Data: TypeAlias = ArrayLike | Sequence[Any] | SupportsArray | SparseMatrix

# An array, or only its shape and type, whose columns and floating type new rows must match.
Template: TypeAlias = Array | jax.ShapeDtypeStruct

# A NumPy array that is put where a JAX array is declared. JAX takes it in place of its own, but a
# type checker has no way to say so.
HostArray: TypeAlias = Any

AnyArray = TypeVar("AnyArray", Array, np.ndarray)

_SAMPLED_ROWS = 1024
_TOLERATED_ROUNDING = 0.01  # of a column's standard deviation


def as_rows(
    x: Data,
    sample_weight: Data | None = None,
    *,
    like: Template | None = None,
    columns: Columns | None = None,
    parallel: bool = False,
    pad: int = 0,
    sparse: bool = False,
    name: str = "x",
) -> Rows:
    """Check the shapes of data and weights, and return them as `Rows`.

    `like` is an array of a model, (k, d), whose width the rows must have, and `columns` are the
    model's, to which a frame's are matched by name. Rows on a mesh stay there if the caller is
    `parallel`, and are gathered otherwise. A positive `pad` allows padding, and says how many
    operations each added row costs the caller. A sparse matrix is refused unless `sparse` is true.
    `name` is the argument's name in messages.
    """
    refuse_if_forked()
    if sparse and is_sparse(x):
        return _as_sparse_rows(x, sample_weight, like, name)
    given, columns = read_numbers(x, name, columns, is_new=like is None)
    warn_if_reordered(index := index_of(x), sample_weight, "sample_weight")
    shards = shards_of(given) if parallel else ALONE
    if shards is ALONE:
        given, sample_weight = gathered(given), gathered(sample_weight)
    pads = pad > 0 and can_pad(given, sample_weight)
    on_host = np.asarray if pads else lambda array: array
    table: Array | HostArray = as_table(on_host(given), name)
    if like is not None:
        _check_columns(table.shape[1], like.shape, name, was_vector=given.ndim == 1)
    dtype = float_type(table) if like is None else float_type(table, like)
    weight = None
    if sample_weight is not None:
        weight = as_per_row(sample_weight, "sample_weight", len(table))
        weight = as_type(on_host(weight), dtype)
    if isinstance(table, np.ndarray) and not np.can_cast(table.dtype, dtype):
        _warn_if_spread_is_lost(table, weight, dtype, columns)
    rows = Rows(table, weight, shards=shards, columns=columns, index=index)
    if pads:
        return padded(rows, rounded_up(rows.n, pad), dtype, like=given)
    return rows.replace(x=_in_place_for_xla(table, dtype))


def _as_sparse_rows(x: Any, sample_weight: Data | None, like: Template | None, name: str) -> Rows:
    shape = as_table(np.broadcast_to(False, x.shape), name).shape
    _check_type(x.dtype, name)
    if like is not None:
        _check_columns(shape[1], like.shape, name, was_vector=len(x.shape) == 1)
    dtype = float_type(x) if like is None else float_type(x, like)
    weight = None
    if sample_weight is not None:
        weight = as_type(gathered(as_per_row(sample_weight, "sample_weight", shape[0])), dtype)
    x = x if x.shape == shape else x.reshape(shape)
    table: Any = as_sparse(x, name, dtype)
    if hasattr(x, "tocsr") and not np.can_cast(x.dtype, dtype):
        _warn_if_sparse_spread_is_lost(x.tocsr(), weight, dtype)
    return Rows(table, weight)


def read_numbers(
    x: Data, name: str, columns: Columns | None = None, is_new: bool = True
) -> tuple[Array, Columns | None]:
    """Convert a table of numbers to an array, and return that with the table's columns, if any.

    A frame is matched to a model's `columns`. A table that `is_new`, and so not read for a model,
    gets a warning for a column that numbers its rows.
    """
    if isinstance(x, np.ndarray | jax.Array) or (frame := frame_of(x, name)) is None:
        if columns is None and series_of(x) is not None and getattr(x, "name", None):
            library = "pandas" if hasattr(x, "iloc") else "polars"
            columns = Columns.of_numbers((x.name,), library)  # type: ignore[union-attr]
        return as_numeric(x, name), columns
    frame = matched(columns, frame, name)
    array: HostArray = frame.numbers(name)
    if columns is None or columns.names is None:
        columns = Columns.of_numbers(frame.names, frame.library)
        if is_new:
            warn_about_rows(array, frame.names)
    return array, columns


def as_numeric(value: Data, name: str) -> Array:
    """Convert data to a JAX or NumPy array of real numbers, with NaN for anything missing."""
    if is_sparse(value):
        raise refusal(name)
    if not isinstance(value, np.ndarray | jax.Array):
        if (frame := frame_of(value, name)) is not None:
            return frame.numbers(name)  # type: ignore[return-value]
        if (column := series_of(value, getattr(value, "name", None) or None)) is not None:
            return numbers_of(column, name)  # type: ignore[return-value]
    try:
        array = _as_array(value)
    except ValueError as error:
        raise ValueError(
            f"{name} has rows of different lengths. Give every row the same columns."
        ) from error
    if isinstance(array, np.ndarray) and array.dtype.kind in "OUST":
        is_list = isinstance(value, list | tuple)  # NumPy has turned its numbers into text too
        array = _from_objects(stacked(value, object) if is_list else array, name)
    _check_type(array.dtype, name)
    return array


def as_table(array: AnyArray, name: str) -> AnyArray:
    """Read a vector as one feature; refuse anything else that is not rows by columns."""
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{name} has shape {array.shape}, but must be (rows, columns). Reshape it, "
            "or use jax.vmap for a batch."
        )
    if array.size == 0:
        lacking = "columns" if len(array) else "rows"
        raise ValueError(f"{name} is empty: it has no {lacking}. Pass at least one.")
    return array[:, None] if array.ndim == 1 else array


def as_per_row(value: Data, name: str, n: int) -> Array:
    """Convert data to a vector of numbers, and check that it has one for each of n rows."""
    array = as_numeric(value, name)
    if array.shape != (n,):
        raise ValueError(
            f"{name} has shape {array.shape}, but x has {n} rows. Pass one value for each row."
        )
    return array


def as_labels(labels: Data, rows: Rows, k: int, least: int = 0) -> Array:
    """Check that each present row has an integer label from `least` to k - 1, if readable."""
    warn_if_reordered(rows.index, labels, "labels")
    labels = as_per_row(labels, "labels", rows.n)
    if not jnp.issubdtype(labels.dtype, jnp.integer):
        raise TypeError(f"labels has type {labels.dtype}. Pass integers, such as assign gives.")
    labels = gathered(labels) if rows.shards is ALONE else labels
    if is_readable((labels, rows.weight)):
        values = np.asarray(labels)
        present = present_mask(rows.weight, rows.n)
        for row in np.flatnonzero(((values < least) | (values >= k)) & present)[:1]:
            raise ValueError(
                f"labels is {values[row]} at row {row}, but must be from {least} to {k - 1}. To "
                "leave a row out, give it sample_weight 0."
            )
    return as_type(labels, np.int32)


def present_mask(weight: Array | np.ndarray | None, n: int) -> np.ndarray:
    """Flag the present rows, (n,), on the host, given concrete weights or None."""
    return np.ones(n, bool) if weight is None else np.asarray(weight) > 0


def present_rows(rows: Rows) -> np.ndarray:
    """Return the present rows of a concrete table, as a NumPy array.

    NumPy does the indexing, since an outer `jit` would trace JAX's.
    """
    x = np.asarray(rows.x)
    return x if rows.weight is None else x[present_mask(rows.weight, rows.n)]


def labels_in_range(labels: Array, rows: Rows, k: int, least: int = 0) -> Array:
    """Tell, inside a compiled program, whether all present rows have labels in [least, k)."""
    return ~rows.shards.any(rows.present & ((labels < least) | (labels >= k)))


def as_square(rows: Rows, name: str) -> Rows:
    """Check that a precomputed matrix is square, and zero the columns of absent rows."""
    if rows.n != rows.d:
        raise ValueError(
            f"x has shape {rows.x.shape}, but {name}='precomputed' needs a square matrix with an "
            "entry for each pair of rows."
        )
    if rows.weight is None or rows.is_sparse:
        return rows
    on_host = isinstance(rows.x, np.ndarray) and isinstance(rows.weight, np.ndarray)
    return rows.replace(x=(np if on_host else jnp).where(rows.weight[None] > 0, rows.x, 0))


def float_type(*arrays: Array | np.ndarray | jax.ShapeDtypeStruct) -> np.dtype:
    """Choose the widest floating type among `arrays`, and at least float32.

    If none of them holds floats, choose JAX's default.
    """
    sizes = [array.dtype.itemsize for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]
    return jax.dtypes.canonicalize_dtype(np.float32 if max(sizes, default=8) <= 4 else np.float64)


def as_type(array: Array | HostArray, dtype: DTypeLike) -> Array:
    if array.dtype == dtype:
        return array
    with np.errstate(over="ignore"):  # the check of values reports the infinity, with its row
        return array.astype(dtype)


def stacked(items: Any, dtype: DTypeLike | None = None) -> np.ndarray:
    """Convert a list to an array. NumPy alone would drop the masks of masked rows."""
    if any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, items))):
        items = [without_mask(item) if np.ma.isMaskedArray(item) else item for item in items]
    return np.asarray(items, dtype)


def _in_place_for_xla(table: Array, dtype: np.dtype) -> Array:
    """Convert a table to `dtype`, aligning a large one so that XLA need not copy it on CPU."""
    if isinstance(table, np.ndarray) and table.nbytes >= LARGE_BYTES:
        is_ready = table.dtype == dtype and is_aligned(table)
        if not is_ready and jax.default_backend() == "cpu":
            return aligned_copy(table, dtype, len(table))
    return as_type(table, dtype)


def _as_array(value: Data) -> Array | HostArray:
    if isinstance(value, jax.Array):
        return value
    if isinstance(value, np.ma.MaskedArray):
        return without_mask(value)
    try:
        return stacked(value) if isinstance(value, list | tuple) else np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)


def _from_objects(objects: np.ndarray, name: str) -> np.ndarray:
    """Convert an array of Python objects to floats, or raise at a column that holds no numbers."""
    if objects.ndim == 0:
        raise TypeError(f"{name} must be an array of numbers, not {objects.item()!r}.")
    kinds = set(map(type, objects.flat))
    if kinds <= {bool, int, float}:
        return objects.astype(np.float64)
    table = objects.reshape(len(objects), -1)
    names = range(table.shape[1]) if objects.ndim == 2 else [None] * table.shape[1]
    columns = [numbers_of(Series(*pair), name) for pair in zip(table.T, names, strict=True)]
    return np.array(columns, np.float64).T.reshape(objects.shape)


def _check_type(dtype: np.dtype, name: str) -> None:
    is_real = any(jnp.issubdtype(dtype, real) for real in (jnp.floating, jnp.integer, bool))
    if not is_real or dtype.kind == "m":  # NumPy counts durations as integers
        raise TypeError(
            f"{name} has type {dtype}, but must hold real numbers. Convert it to floats."
        )


def _check_columns(d: int, shape: tuple[int, ...], name: str, was_vector: bool) -> None:
    if len(shape) != 2:
        raise ValueError(
            f"model has centres of shape {shape}, but they must be (k, features). "
            "Use jax.vmap for a batch of models."
        )
    if d != shape[1]:
        remedy = f"For a single row, pass {name}[None]." if was_vector else "Pass the same columns."
        raise ValueError(f"{name} has {d} columns, but the model has {shape[1]} features. {remedy}")


def _sampled_rows(n: int, weight: Array | None) -> np.ndarray | slice:
    if weight is None or not is_readable(weight):
        return slice(None, None, 1 + n // _SAMPLED_ROWS)
    index = np.flatnonzero(present_mask(weight, n))
    return index[:: 1 + len(index) // _SAMPLED_ROWS]


def _warn_if_sparse_spread_is_lost(x: Any, weight: Array | None, dtype: np.dtype) -> None:
    """Do as `_warn_if_spread_is_lost` does. A column with a zero in it has spread enough."""
    sample = x[_sampled_rows(x.shape[0], weight)]
    if sample.shape[0] > 1:
        full = np.flatnonzero(np.bincount(sample.indices, minlength=1) >= sample.shape[0])
        names = Columns.of_numbers(tuple(full.tolist()))
        _warn_if_spread_is_lost(sample[:, full].toarray(), None, dtype, names)


def _warn_if_spread_is_lost(
    table: np.ndarray, weight: Array | None, dtype: np.dtype, columns: Columns | None
) -> None:
    """Warn if, in a sample of rows, rounding to `dtype` is large beside a column's spread."""
    sample = table[_sampled_rows(len(table), weight)]
    sample = sample[np.isfinite(as_type(sample, dtype)).all(1)].astype(np.float64)
    if len(sample) < 2:
        return
    spread = (sample - sample[0]).std(0)
    rounding = np.abs(sample.astype(dtype) - sample).max(0)
    for column in np.flatnonzero((rounding > _TOLERATED_ROUNDING * spread) & (spread > 0))[:1]:
        warn(
            f"{dtype} cannot hold the spread of column {name_of(columns, column)} of x: values "
            f"near {sample[0, column]:.3g} are rounded by up to {rounding[column]:.3g}, and their "
            f"standard deviation is {spread[column]:.3g}. Centre the data first (subtract its "
            'mean), or use float64: jax.config.update("jax_enable_x64", True).',
            PrecisionWarning,
        )
