"""Checks of the arguments that are not data: keys, counts, tolerances and named options."""

import difflib
import functools
import operator
from collections.abc import Collection
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from emjax._base.linalg import MANTISSAS
from emjax._base.records import is_concrete

_THREEFRY = "threefry2x32"

MAX_MEMORY = 2**31


def as_key(key: Any) -> Array:
    """Check a random key of any kind, and return it as a single typed Threefry key."""
    dtype = key.dtype if isinstance(key, jax.Array | np.ndarray) else None
    if dtype == np.uint32 and key.shape == jax.eval_shape(jax.random.PRNGKey, 0).shape:
        return as_threefry(jax.random.wrap_key_data(key))
    if dtype is None or not jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        got = f"data of shape {key.shape}" if getattr(key, "shape", ()) else f"{key!r:.40}"
        raise TypeError(
            f"key must be a JAX random key, but got {got}. Pass jax.random.key(seed) as the "
            "first argument."
        )
    if key.shape:
        raise ValueError(
            f"key holds {key.size} keys, but must be a single one. Use jax.vmap over the keys."
        )
    return as_threefry(key)


def as_count(value: Any, name: str, least: int = 1) -> int:
    """Check a whole number that fixes a shape, and so cannot be traced."""
    if not is_concrete(value):
        raise TypeError(
            f"{name} fixes a shape, so it cannot be traced. Mark it static (static_argnames) or "
            "close over it."
        )
    try:
        count = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        count = None
    if count is None:
        raise TypeError(f"{name} must be an integer, but got {value!r:.40}. Pass an int.")
    if count < least:
        raise ValueError(f"{name} must be at least {least}, but got {count}.")
    return count


def as_cluster_count(k: Any, n: int) -> int:
    k = as_count(k, "k")
    if k > n:
        raise ValueError(f"k={k} is more than the {n} rows of x. Lower k or pass more rows.")
    return k


def as_amount(value: Any, name: str, dtype: DTypeLike) -> Array:
    """Check a number that must not be negative, and may be traced.

    It is returned in the given type, so that a new value does not compile a new program.
    """
    if not is_concrete(value):
        return _traced_scalar(value, name).astype(dtype)
    amount = np.asarray(value)
    if amount.ndim or amount.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a single number, but got {value!r:.40}.")
    if not 0 <= amount < np.inf:
        raise ValueError(f"{name} must be finite and not negative, but got {value}.")
    return cast(Array, amount.astype(dtype))  # JAX takes a NumPy array in place of its own


def as_limit(value: Any, name: str) -> Array:
    """Check a whole number that fixes no shape, and so may be traced; return it as int32."""
    if is_concrete(value):
        return cast(Array, np.int32(min(as_count(value, name, 0), np.iinfo(np.int32).max)))
    return _traced_scalar(value, name).astype(jnp.int32)


def as_option(value: object, name: str, options: Collection[str]) -> str:
    """Check that a value is one of the named options, and suggest the closest if it is not."""
    if isinstance(value, str) and value in options:
        return value
    close = difflib.get_close_matches(str(value).lower(), options, 1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(
        f"{name}={value!r:.40} is unknown.{hint} Choose from {', '.join(map(repr, options))}."
    )


def as_precision(precision: object) -> str:
    return as_option(precision, "precision", MANTISSAS)


def as_columns(columns: Any, d: int | None = None) -> tuple[int, ...]:
    """Check one column number or several, which must be distinct, and below d if it is given."""
    numbers = tuple(as_count(column, "A column number", 0) for column in np.ravel(columns).tolist())
    if not numbers or len(set(numbers)) < len(numbers):
        raise ValueError(f"columns must name one or more columns, each once, but got {columns}.")
    if d is not None and max(numbers) >= d:
        raise ValueError(f"columns names column {max(numbers)}, but they run from 0 to {d - 1}.")
    return numbers


def check_model(model: object, *kinds: type) -> None:
    if not isinstance(model, kinds):
        remedy = "Pass fit.model." if hasattr(model, "model") else "The model precedes the data."
        *others, last = (f"a {kind.__name__}" for kind in kinds)
        wanted = f"{', '.join(others)} or {last}" if others else last
        raise TypeError(f"model must be {wanted}, but got {type(model).__name__}. {remedy}")


def check_fit(fit: object, kind: type) -> None:
    if not isinstance(fit, kind):
        got = type(fit).__name__
        raise TypeError(f"fit must be a {kind.__name__}, but got {got}. Pass the result of fit.")


def _traced_scalar(value: Array, name: str) -> Array:
    if jnp.ndim(value):
        raise TypeError(f"{name} must be a single number, but has shape {jnp.shape(value)}.")
    return value


def as_positive(value: Any, name: str, dtype: DTypeLike) -> Array:
    amount = as_amount(value, name, dtype)
    if is_concrete(amount) and not 0 < amount < np.inf:
        raise ValueError(f"{name} must be positive and finite in {dtype}, but got {value}.")
    return amount


def as_setting(value: Any, name: str) -> float:
    """Check a positive number that will be static, and return it as a Python float."""
    if not is_concrete(value):
        raise TypeError(f"{name} is static, so it cannot be traced. Pass a Python number.")
    return float(as_positive(value, name, np.float64))


class OverMemoryLimit(ValueError):
    """An array would take more than `max_memory`."""

    def advising(self, alternative: str) -> "OverMemoryLimit":
        """Return the same error with another alternative, for a caller whose arguments differ."""
        return OverMemoryLimit(f"{str(self).partition(', or ')[0]}, or {alternative}.")


def check_memory(
    shape: tuple[int, int], dtype: DTypeLike, max_memory: int, alternative: str
) -> None:
    """Refuse an array over the limit before any work is done."""
    needed = shape[0] * shape[1] * np.dtype(dtype).itemsize
    if needed > as_amount(max_memory, "max_memory", np.float64):
        raise OverMemoryLimit(
            f"This needs a {shape[0]} x {shape[1]} array of {needed:,} bytes, over the memory "
            f"limit max_memory={max_memory:,}. Raise that limit, or {alternative}."
        )


def key_of(words: ArrayLike) -> Array:
    """Make a Threefry key from its two 32-bit words."""
    return jax.random.wrap_key_data(cast(Array, words), impl=_THREEFRY)


def as_threefry(key: Array) -> Array:
    """Return a Threefry key as it is, or derive one from a key of another generator."""
    if str(jax.random.key_impl(key)) == _THREEFRY:
        return key
    # Other generators may give different random bits under `vmap`.
    zero = key_of(np.zeros(2, np.uint32))
    return functools.reduce(jax.random.fold_in, jax.random.key_data(key), zero)
