"""Immutable records that JAX can trace, and that print as a short summary."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from emjax._base.carried import loaded, rebuilt

T = TypeVar("T")


# For each kind of record: the names of the fields that hold leaves, and their declared axes.
_AXES: dict[type, list[tuple[str, Any]]] = {}


def static(**options: Any) -> Any:
    """Declare a field of a record that picks code or fixes a shape, and so is never traced.

    Its value must be hashable, and each new value compiles a new program. The options are those of
    `dataclasses.field`, such as `default`.

    Examples:
        >>> import jax
        >>> from emjax import engine
        >>> @engine.record
        ... class Options:
        ...     power: float
        ...     rule: str = engine.static(default="mean")
        >>> jax.tree.leaves(Options(2.0))
        [2.0]
    """
    return dataclasses.field(metadata={"static": True}, **options)


def carried(essence: Callable[[Any], Any] | None = None, **options: Any) -> Any:
    """Declare a field that is no leaf and picks no program; `_base/carried.py` says how.

    If some of its value must belong to the record's structure, `essence(value)` returns that part.
    The options are those of `dataclasses.field`, and the default must be None.
    """
    return dataclasses.field(metadata={"carried": essence}, **options)


def axes(letters: str | Callable[[Any], str | list[str]], **options: Any) -> Any:
    """Declare which leading axes of a field's arrays the engine may pad, trim or shard.

    The letter "n" stands for an axis with an entry for each row, "m" for one with an entry for each
    of the n - 1 merges of a tree, "k" for one with an entry for each cluster, and "." for any
    other. If the axes depend on the record, pass a function of it that returns the letters, or a
    list of them with an item for each array in the field.
    """
    return dataclasses.field(metadata={"axes": letters}, **options)


def per_row(**options: Any) -> Any:
    """Declare a field of a record whose first axis has an entry for each row of the table.

    The engine removes the entries of the rows that it added as padding, and leaves the entries of
    sharded rows on their devices. The options are those of `dataclasses.field`, such as `default`.

    Examples:
        >>> from emjax import engine
        >>> @engine.record
        ... class Depths:
        ...     depths: object = engine.per_row()
    """
    return axes("n", **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, axes, per_row, carried))
def record(cls: type[T]) -> type[T]:
    """Make a class into a frozen dataclass that is a pytree, and that prints as a short summary.

    Its fields hold arrays, numbers or other pytrees, unless they are declared `static`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from emjax import engine
        >>> @engine.record
        ... class Model:
        ...     centers: jnp.ndarray
        >>> Model(jnp.zeros((3, 2)))
        Model(centers=float32[3,2])
    """
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    if cls.__repr__ is object.__repr__:
        cls.__repr__ = outline  # type: ignore[method-assign]
    given = [field for field in dataclasses.fields(cls) if field.init]  # type: ignore[arg-type]
    loads = {
        field.name: field.metadata["carried"] for field in given if "carried" in field.metadata
    }
    given = [field for field in given if field.name not in loads]
    fields = [field for field in given if not field.metadata.get("static")]
    _AXES[cls] = [(field.name, field.metadata.get("axes")) for field in fields]
    _register(cls, [f.name for f in fields], [f.name for f in given if f not in fields], loads)
    return cls


def _register(cls: Any, traced: list[str], fixed: list[str], loads: dict[str, Any]) -> None:
    """Make a dataclass a pytree whose structure differs from that of every other class.

    With `register_dataclass`, JAX 0.10 finds two classes with the same fields equal, so `jit` can
    run the program of one solver or model on another.
    """
    names, keys = traced + fixed, [jax.tree_util.GetAttrKey(name) for name in traced]
    children, static_fields = _getter(traced), _getter(fixed)

    def flatten(node: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        leaves, kept = children(node), static_fields(node)
        return leaves, loaded(kept, leaves, node, loads) if loads else kept

    def flatten_with_keys(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        leaves, kept = flatten(node)
        return list(zip(keys, leaves, strict=True)), kept

    def rebuild(kept: tuple[Any, ...], leaves: Any) -> Any:
        fields = dict(zip(names, (*leaves, *kept), strict=False))  # any essences come last
        return rebuilt(functools.partial(cls, **fields), kept, loads) if loads else cls(**fields)

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, rebuild, flatten)


def _getter(names: list[str]) -> Callable[[Any], tuple[Any, ...]]:
    if len(names) > 1:
        return operator.attrgetter(*names)
    return lambda node: tuple([getattr(node, name) for name in names])


def carried_names(kind: type) -> list[str]:
    """Name the fields of a class that are declared `carried`, if it has any."""
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return [field.name for field in fields if "carried" in field.metadata]


def is_record(value: object) -> bool:
    return type(value) in _AXES


def axes_of(tree: Any) -> list[str]:
    """Return the letters that `axes` declared for each leaf of a tree, or "" if there are none."""
    found: list[str] = []
    for node in jax.tree.leaves(tree, is_leaf=is_record):
        if not is_record(node):
            found.append("")
        for name, declared in _AXES.get(type(node), ()):
            value = getattr(node, name)
            if declared is None:
                found += axes_of(value)
                continue
            letters = declared(node) if callable(declared) else declared
            is_common = isinstance(letters, str)
            found += [letters] * len(jax.tree.leaves(value)) if is_common else letters
    return found


def outline(instance: Any, **shown: str) -> str:
    """Show a record's scalars by value and its arrays by shape; `shown` overrides a field."""
    fields = sorted(dataclasses.fields(instance), key=lambda field: "carried" in field.metadata)
    values = {field.name: getattr(instance, field.name) for field in fields}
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
    """Tell whether every leaf of a tree has a value now, as opposed to being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_readable(tree: Any) -> bool:
    """Tell whether every leaf is concrete, and none is held partly by another process."""
    return is_concrete(tree) and all(
        not isinstance(leaf, jax.Array) or leaf.is_fully_addressable or leaf.is_fully_replicated
        for leaf in jax.tree.leaves(tree)
    )


def is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or jnp.issubdtype(getattr(leaf, "dtype", int), jnp.floating)


def all_finite(tree: Any) -> Array:
    checks = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree) if is_float(leaf)]
    return jnp.all(jnp.array(checks, bool))


def quotient(totals: Array, counts: Array, default: Array | float = 0) -> Array:
    """Return `totals / counts`, or `default` where a count is not positive.

    The axes of `counts` match the leading axes of `totals`.
    """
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
    """This integer fixes a shape, and so stays static inside `jit` or any tree."""


@record
class PerRow:
    """This marks arrays as having an entry for each row, where no other record holds them."""

    values: Any = per_row()
