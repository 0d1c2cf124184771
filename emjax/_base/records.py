"""Immutable records that JAX can trace, and that print as a short summary."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Declare a field that picks code, and so belongs to the tree's structure."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that is a pytree."""
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    if cls.__repr__ is object.__repr__:
        cls.__repr__ = summary  # type: ignore[method-assign]
    return jax.tree_util.register_dataclass(cls)


def summary(instance: Any, **shown: str) -> str:
    """Show a record's scalars by value and its arrays by shape; `shown` overrides a field."""
    values = {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}
    parts = [
        f"{name}={shown.get(name) or _describe(value)}"
        for name, value in values.items()
        if value is not None
    ]
    return f"{type(instance).__name__}({', '.join(parts)})"


def _describe(value: Any) -> str:
    if not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    if value.ndim == 0 and is_concrete(value):
        return f"{value.item():.6g}" if value.dtype.kind == "f" else str(value.item())
    return f"{value.dtype}[{','.join(map(str, value.shape))}]"


def is_concrete(tree: Any) -> bool:
    """Whether every value can be read now, as opposed to being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_readable(tree: Any) -> bool:
    """Whether every value is concrete, and none is partly in another process."""
    return is_concrete(tree) and all(
        not isinstance(leaf, jax.Array) or leaf.is_fully_addressable or leaf.is_fully_replicated
        for leaf in jax.tree.leaves(tree)
    )


def is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def all_finite(tree: Any) -> Array:
    checks = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree) if is_float(leaf)]
    return jnp.all(jnp.array(checks, bool))


def quotient(totals: Array, counts: Array, default: Array | float = 0) -> Array:
    """`totals / counts`, or `default` where the count is 0; counts run along the leading axes."""
    counts = jnp.expand_dims(counts, range(counts.ndim, totals.ndim))
    return jnp.where(counts > 0, totals / jnp.where(counts > 0, counts, 1), default)


def cast(tree: T, dtype: DTypeLike) -> T:
    """Give every floating leaf the type `dtype`."""
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if is_float(leaf) else leaf, tree)


def zeros_like(shapes: T) -> T:
    return jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)


def choose(condition: Array, if_true: T, if_false: T) -> T:
    """Pick between two trees; `condition` runs along the leading axes of every leaf."""

    def pick(first: Array, second: Array) -> Array:
        flags = jnp.expand_dims(condition, range(condition.ndim, first.ndim))
        return jnp.where(flags, first, second)

    return jax.tree.map(pick, if_true, if_false)


def nan_unless(valid: Array, tree: T) -> T:
    """Replace an invalid result by NaN, -1 and False, so that it cannot pass for an answer."""

    def blank(leaf: Array) -> Array:
        return jnp.full_like(leaf, jnp.nan if is_float(leaf) else leaf.dtype != bool and -1)

    return choose(valid, tree, jax.tree.map(blank, tree))


@jax.tree_util.register_static
class Size(int):
    """A number that fixes a shape, and so stays static inside `jit` or any tree."""
