"""Saving and loading models and fits. docs/saving.md gives the format."""

import dataclasses
import os
from collections.abc import Iterable
from importlib import import_module
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from emjax import mixture, pairwise
from emjax._core import storage
from emjax._core.pytree import is_concrete, is_readable

__all__ = ["load", "save"]

_HOMES = """classify dbscan features gmm itvq kernel_kmeans kmeans kmedoids leader metrics mixture
pairwise select soft_kmeans spectral vq"""
_MODULES = [import_module(f"emjax.{name}") for name in _HOMES.split()]
_PUBLIC = [getattr(module, name) for module in _MODULES for name in module.__all__]
_NOT_SAVED = mixture.Constraints, mixture.Statistics, pairwise.Mahalanobis  # no model holds one

# The names of these classes and of their fields are part of the format.
_TYPES = {
    kind.__name__: kind
    for kind in _PUBLIC
    if isinstance(kind, type) and dataclasses.is_dataclass(kind) and kind not in _NOT_SAVED
}


def save(path: str | os.PathLike[str], value: Any) -> None:
    """Write a model, a fit or a tree, or a tuple, list or dictionary of them, as safetensors.

    A file that is already at `path` is replaced in one step, and stays whole if the save fails. Of
    your own families, records and metric functions, only the name and the fields are written.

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
    arrays: dict[str, np.ndarray] = {}
    storage.write(path, _describe(value, "value", arrays, in_record=False), arrays)


def load(path: str | os.PathLike[str], *, custom: Iterable[Any] = (), narrow: bool = False) -> Any:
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
    try:
        return _Builder(arrays, {item.__name__: item for item in custom}, narrow).build(description)
    except ValueError as error:
        raise ValueError(f"Cannot load {path}: {error}") from None


def _describe(value: Any, name: str, arrays: dict[str, np.ndarray], in_record: bool) -> Any:
    """A JSON tree; its arrays go into `arrays`, named by their paths."""

    def fields(pairs: Iterable[tuple[Any, Any]], in_record: bool) -> dict[str, Any]:
        return {
            str(key): _describe(item, f"{name}.{key}", arrays, in_record) for key, item in pairs
        }

    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        array = np.asarray(value)
        if array.dtype.kind in "OUST":
            if not all(isinstance(item, str) for item in array.flat):
                raise TypeError(
                    f"Cannot save {name}, which holds objects. Make it numbers or text."
                )
            return {"text": array.astype(str).tolist()}
        name += "'" * sum(taken.rstrip("'") == name for taken in arrays)
        arrays[name] = array
        on_host = not isinstance(value, jax.Array) and not (in_record and array.dtype.kind == "f")
        return {"numpy" if on_host else "array": name}
    if kind in (tuple, list):
        return {kind.__name__: list(fields(enumerate(value), in_record).values())}
    if kind is dict and all(isinstance(key, str) for key in value):
        return {"dict": fields(value.items(), in_record)}
    ours = kind.__module__.split(".")[0] == "emjax"
    if ours and _TYPES.get(kind.__name__) is kind:
        return {"type": kind.__name__, "fields": fields(_fields_of(value), True)}
    if not ours and (dataclasses.is_dataclass(value) or hasattr(value, "_asdict")):
        return {"custom": kind.__name__, "fields": fields(_fields_of(value), True)}
    if callable(value) and hasattr(value, "__name__"):
        return {"function": value.__name__}
    raise TypeError(
        f"Cannot save {name}, which is a {kind.__name__}. Save models, fits and arrays, in tuples, "
        "lists or dictionaries with text keys; give a metric as a named function."
    )


def _fields_of(value: Any) -> Iterable[tuple[str, Any]]:
    if hasattr(value, "_asdict"):
        return value._asdict().items()
    return [(field.name, getattr(value, field.name)) for field in dataclasses.fields(value)]


@dataclasses.dataclass
class _Builder:
    arrays: dict[str, np.ndarray]
    custom: dict[str, Any]
    narrow: bool

    def build(self, node: Any) -> Any:
        match node:
            case {"array": name}:
                return self._on_device(self.arrays[name])
            case {"numpy": name}:
                return self.arrays[name]
            case {"text": items}:
                return np.array(items, str)
            case {"tuple": items}:
                return tuple(map(self.build, items))
            case {"list": items}:
                return list(map(self.build, items))
            case {"dict": items}:
                return {key: self.build(item) for key, item in items.items()}
            case {"function": name}:
                return self._own(name)
            case {"custom": name, "fields": fields}:
                return self._record(self._own(name), fields)
            case {"type": name, "fields": fields} if name in _TYPES:
                return self._record(_TYPES[name], fields)
            case dict():
                raise ValueError(f"it holds {node!r:.40}, which this emjax lacks. Upgrade emjax.")
        return node

    def _own(self, name: str) -> Any:
        if name not in self.custom:
            raise ValueError(f"it refers to {name}, which is not emjax's. Pass custom=[{name}].")
        return self.custom[name]

    def _record(self, kind: Any, fields: dict[str, Any]) -> Any:
        values = {name: self.build(item) for name, item in fields.items()}
        names = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
        if set(names) != set(values):
            raise ValueError(f"its {kind.__name__} has the fields {list(values)}, not {names}.")
        if hasattr(kind, "_fields"):
            return kind(**values)
        # A family's constructor need not take its fields.
        instance = object.__new__(kind)
        for name in names:
            object.__setattr__(instance, name, values[name])
        return instance

    def _on_device(self, array: np.ndarray) -> Any:
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        with np.errstate(over="ignore"):
            narrowed = array.astype(dtype)
        lossy = array.dtype.kind == "f" or (narrowed != array).any()
        overflows = (np.isfinite(narrowed) != np.isfinite(array)).any()
        if dtype != array.dtype and lossy and (overflows or not self.narrow):
            raise ValueError(
                f'it holds {array.dtype}. Call jax.config.update("jax_enable_x64", True)'
                + ("." if overflows else f", or pass narrow=True to round it to {dtype}.")
            )
        return jnp.asarray(narrowed)
