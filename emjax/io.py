"""Saving and loading models and fits. docs/saving.md gives the format."""

import dataclasses
import functools
import json
import math
import os
from collections.abc import Callable, Iterable
from importlib import import_module
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax import engine, kprototypes, mixture, pairwise
from emjax._base.records import carried_names, is_concrete, is_readable
from emjax._engine import storage

__all__ = ["load", "save"]

_HOMES = """affinity_propagation classify dbscan engine features fuzzy_cmeans gmm hdbscan itvq
kernel_kmeans kmeans kmedoids kprototypes leader leiden mean_shift metrics mixture optics pairwise
select soft_kmeans spectral vq"""
_MODULES = [import_module(f"emjax.{name}") for name in _HOMES.split()]
_PUBLIC = [getattr(module, name) for module in _MODULES for name in module.__all__]
# No model holds one of these.
_NOT_SAVED = (
    mixture.ConditionalFamily,
    mixture.Constraints,
    mixture.Given,
    mixture.Statistics,
    pairwise.Mahalanobis,
    pairwise.Gower,
    engine.Model,
    engine.Problem,
    engine.Rows,
    engine.Run,
)

# The names of these classes and of their fields are part of the format.
_TYPES = {
    kind.__name__: kind
    for kind in _PUBLIC
    if isinstance(kind, type) and dataclasses.is_dataclass(kind) and kind not in _NOT_SAVED
}

# The fields that earlier formats lack, and what they are given. So are all carried fields: None.
_ADDED: dict[type, dict[str, Any]] = {
    mixture.Mixture: {"noise": None, "membership": None},  # from formats 3 and 6 on
    mixture.MixtureFit: {"undetermined": None},  # from 6 on
    mixture.Unconstrained: {"membership": None},  # from 6 on; the others from 5
    mixture.Categorical: {"unused": ()},
    engine.Columns: {"ordered": ()},
    kprototypes.KPrototypes: {"scales": None},
}

_LOCATIONS, _MATRICES = ("centers", "loadings", "means"), ("covariances", "scales")
_MOST_TEXT_PADDING = 2**26  # characters


def save(path: str | os.PathLike[str], value: Any) -> None:
    """Write a model, a fit or a tree, or a tuple, list or dictionary of them, as safetensors.

    A file that is already at `path` is replaced in one step, and stays whole if the save fails. Of
    your own families, records and metric functions, only the name and the attributes are written.

    Examples:
        >>> import tempfile
        >>> import emjax
        >>> model = emjax.gmm.from_parameters([1], [[3]], [1], covariance="spherical")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     emjax.save(f"{folder}/model.safetensors", model)
        ...     emjax.load(f"{folder}/model.safetensors").components.means.tolist()
        [[3.0]]
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, but got {path!r:.60}. The path comes first.")
    if not is_concrete(value):
        raise TypeError("A traced value cannot be saved. Return it from jit or vmap first.")
    if not is_readable(value):
        raise ValueError("Part of the value is in another process. Save fit.model, which is whole.")
    if callable(value) or value is None:
        raise TypeError(f"Cannot save {value!r:.60}. Pass a model, a fit or a tree.")
    describer = _Describer()
    storage.write(path, describer.describe(value, "value", in_record=False), describer.arrays)


def load(
    path: str | os.PathLike[str], *, custom: Iterable[Callable] = (), narrow: bool = False
) -> Any:
    """Read what `save` wrote. Nothing in the file is ever run or imported.

    Args:
        path: The file.
        custom: Your own classes and functions that the value refers to, matched by name.
        narrow: Whether float64 may become float32 when `jax_enable_x64` is off.

    Raises:
        ValueError: For a file that is truncated, damaged, foreign or of a newer format, and for
            float64 that would be narrowed.
    """
    description, arrays = storage.read(path)
    named: dict[str, Callable] = {}
    for item in custom:
        _enter(named, item)
    try:
        return _Builder(arrays, named, narrow).build(description)
    except RecursionError:
        raise ValueError(f"Cannot load {path}: its tree is too deep.") from None
    except ValueError as error:
        raise ValueError(f"Cannot load {path}: {error}") from None


def _enter(named: dict[str, Callable], item: Callable) -> str:
    if named.setdefault(item.__name__, item) != item:
        raise ValueError(
            f"Two different classes or functions are called {item.__name__}, and a file knows "
            "them by name alone. Rename one."
        )
    return item.__name__


@dataclasses.dataclass
class _Describer:
    """This turns a value into a JSON tree, and collects its arrays in `arrays`, by path."""

    arrays: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    custom: dict[str, Callable] = dataclasses.field(default_factory=dict)

    def describe(self, value: Any, name: str, in_record: bool) -> Any:
        kind = type(value)
        if kind is float and not math.isfinite(value):  # JSON has no such number
            return {"float": repr(value)}
        if value is None or kind in (bool, int, float, str):
            return value
        if isinstance(value, jax.Array | np.ndarray | np.generic) and kind is not np.ma.MaskedArray:
            return self._array(value, name, in_record)
        if kind in (tuple, list):
            return {kind.__name__: list(self._fields(enumerate(value), name, in_record).values())}
        if kind is dict and all(isinstance(key, str) for key in value):
            return {"dict": self._fields(value.items(), name, in_record)}
        ours = kind.__module__.split(".")[0] == "emjax"
        value = value.plain() if kind is engine.Columns else value
        if ours and _TYPES.get(kind.__name__) is kind:
            return {"type": kind.__name__, "fields": self._fields(_fields_of(value), name, True)}
        if not ours and (dataclasses.is_dataclass(value) or hasattr(value, "_asdict")):
            return {
                "custom": _enter(self.custom, kind),
                "fields": self._fields(_fields_of(value), name, True),
                "attributes": self._fields(_attributes_of(value, name), name, False),
            }
        if callable(value) and hasattr(value, "__name__"):
            return {"function": _enter(self.custom, value)}
        raise TypeError(
            f"Cannot save {name}, which is a {kind.__name__}. Save models, fits and arrays, in "
            "tuples, lists or dictionaries with text keys; give a metric as a named function."
        )

    def _fields(self, pairs: Iterable[tuple[int | str, Any]], name: str, in_record: bool) -> dict:
        return {str(key): self.describe(item, f"{name}.{key}", in_record) for key, item in pairs}

    def _array(self, value: object, name: str, in_record: bool) -> dict[str, Any]:
        array = np.asarray(value)
        if array.dtype.kind in "OUST" and all(isinstance(item, str) for item in array.flat):
            # Text goes into a tensor, since safetensors limits the metadata to 100 MB.
            if array.size and _text(array).tolist() == array.tolist():
                encoded = np.frombuffer(json.dumps(array.tolist()).encode(), np.uint8)
                return {"json": self._array(encoded, name, False)["numpy"]}
            if not array.size and array.ndim == 1:
                return {"text": []}
        if not storage.holds(array.dtype):
            what = "objects" if array.dtype == object else array.dtype
            raise TypeError(
                f"Cannot save {name}, which holds {what}. Make it float32, float64, integers or "
                "plain text."
            )
        while name in self.arrays:
            name += "'"
        self.arrays[name] = array
        on_host = not isinstance(value, jax.Array) and not (in_record and array.dtype.kind == "f")
        return {"numpy" if on_host else "array": name}


def _text(items: Any) -> np.ndarray:
    """Make an array of text, unless it would be far larger than the text itself.

    NumPy pads each string to the longest, so a small file could ask for a huge array.
    """
    lengths = [len(str(item)) for item in np.asarray(items, object).flat]
    if len(lengths) * max(lengths, default=0) > _MOST_TEXT_PADDING + 100 * sum(lengths):
        raise ValueError("an array of text would be huge, for one very long entry. Use a list.")
    return np.array(np.asarray(items, object).tolist(), str)


def _attributes_of(value: Any, name: str) -> Iterable[tuple[str, Any]]:
    """Yield an object's attributes that are not fields, such as `__post_init__` may set.

    Cached properties are left out, since they are computed again when they are needed.
    """
    fields = dict(_fields_of(value))
    for key, item in getattr(value, "__dict__", {}).items():
        if key in fields or isinstance(getattr(type(value), key, None), functools.cached_property):
            continue
        if callable(item) and not dataclasses.is_dataclass(item):
            raise TypeError(f"Cannot save {name}.{key}, a function. Make it a method or a field.")
        yield key, item


def _fields_of(value: Any) -> Iterable[tuple[str, Any]]:
    if hasattr(value, "_asdict"):
        return value._asdict().items()
    return [(field.name, getattr(value, field.name)) for field in dataclasses.fields(value)]


@dataclasses.dataclass
class _Builder:
    arrays: dict[str, np.ndarray]
    custom: dict[str, Callable]
    narrow: bool

    def build(self, node: Any) -> Any:
        match node:
            case {"array": str(name)}:
                return self._on_device(self._take(name), name.rstrip("'").rpartition(".")[2])
            case {"numpy": str(name)}:
                return self._take(name)
            case {"text": items}:
                return _text(items)
            case {"json": str(name)}:
                return _text(json.loads(self._take(name).tobytes()))
            case {"float": "inf" | "-inf" | "nan" as text}:
                return float(text)
            case {"tuple": list(items)}:
                return tuple(map(self.build, items))
            case {"list": list(items)}:
                return list(map(self.build, items))
            case {"dict": dict(items)}:
                return {key: self.build(item) for key, item in items.items()}
            case {"function": str(name)}:
                return self._own(name)
            case {"custom": str(name), "fields": dict(fields)}:
                attributes = self.build({"dict": node.get("attributes", {})})
                return self._record(self._own(name), fields, attributes)
            case {"type": str(name), "fields": dict(fields)} if name in _TYPES:
                return self._record(_TYPES[name], fields, {})
            case dict() | list():
                raise ValueError(f"it holds {node!r:.40}, which this emjax lacks. Upgrade emjax.")
        return node

    def _take(self, name: str) -> np.ndarray:
        if name not in self.arrays:
            raise ValueError(f"it is damaged, and lacks the array {name}. Restore it from a copy.")
        return self.arrays[name]

    def _own(self, name: str) -> Callable:
        if name not in self.custom:
            raise ValueError(f"it refers to {name}, which is not emjax's. Pass custom=[{name}].")
        return self.custom[name]

    def _record(self, kind: Any, fields: dict[str, Any], attributes: dict[str, Any]) -> Any:
        values = {name: self.build(item) for name, item in fields.items()}
        for base in kind.__mro__:
            values = _ADDED.get(base, {}) | dict.fromkeys(carried_names(base)) | values
        names = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
        if set(names) != set(values):
            raise ValueError(f"its {kind.__name__} has the fields {list(values)}, not {names}.")
        # A family's constructor need not take its fields.
        is_tuple = hasattr(kind, "_fields")
        instance = kind(**values) if is_tuple else object.__new__(kind)
        for name, value in (attributes if is_tuple else values | attributes).items():
            object.__setattr__(instance, name, value)
        return instance

    def _on_device(self, array: np.ndarray, field: str) -> jax.Array:
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        if dtype == array.dtype:
            return jnp.asarray(array)
        with np.errstate(over="ignore", under="ignore"):
            narrowed = array.astype(dtype)
        is_float = array.dtype.kind == "f"
        lost = is_float and _is_out_of_range(array, narrowed, field)
        if (is_float or (narrowed != array).any()) and (lost or not self.narrow):
            advice = f'it holds {array.dtype}. Call jax.config.update("jax_enable_x64", True)'
            if lost:
                raise ValueError(f"{advice}, since {field} is beyond the range of {dtype}.")
            raise ValueError(f"{advice}, or pass narrow=True to round it to {dtype}.")
        return jnp.asarray(narrowed)


def _is_out_of_range(array: np.ndarray, narrowed: np.ndarray, field: str) -> bool:
    """Tell whether narrowing an array's type makes it overflow, or underflow where that harms.

    A coordinate or a covariance may vanish beside larger ones, but a variance or a rate may not.
    """
    if (np.isfinite(narrowed) != np.isfinite(array)).any():
        return True
    sizes = np.abs(array)
    if field in _LOCATIONS:
        sizes = sizes.max(initial=0)
    elif field in _MATRICES and array.ndim > 1 and np.array_equal(array, array.mT):
        sizes = sizes.diagonal(0, -2, -1)
    return bool(np.any((sizes > 0) & (sizes < np.finfo(narrowed.dtype).tiny)))
