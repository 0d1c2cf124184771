"""Values that travel with a record, but are neither leaves nor part of its structure.

The names of a model's columns are such a value. They must not pick a program, or keep two models
apart in `tree.map`, so JAX is told that two records which differ only in them are alike. But JAX
then reuses a program for both, and would give its result the values of the call that it was traced
for. So emjax's own programs see no such values, and their results get those of their arguments. A
user's program keeps them until it is called with others, and from then on its results have none.
"""

import contextvars
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

Values = dict[str, Any]  # by the name of their field

# By `id`: the values that a user's program may hold, and those among them that it may give to the
# wrong record.
_traced: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_doubtful: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
# The records that a user's program returned. JAX flattens its first results once more, and builds
# the later ones from that, so they count as traced although their leaves have values.
_returned: weakref.WeakSet[Any] = weakref.WeakSet()


class SetAside:
    """In this context, records are flattened without their values, and rebuilt with `values`.

    Attributes:
        values: The first value of each name that was met while `is_collecting`.
    """

    def __init__(self) -> None:
        self.values: Values = {}
        self.is_collecting = False

    def __enter__(self) -> "SetAside":
        self._token = _set_aside.set(self)
        return self

    def __exit__(self, *_: object) -> None:
        _set_aside.reset(self._token)


_set_aside = contextvars.ContextVar[SetAside | None]("set_aside", default=None)


def call_without_values(function: Callable[..., T], *arguments: Any, **named: Any) -> T:
    """Call the function of a program, inside `SetAside`, on records that carry nothing."""
    if (outer := _set_aside.get()) is not None and outer.values:
        with SetAside():
            arguments, named = jax.tree.map(lambda leaf: leaf, (arguments, named))
    token = _set_aside.set(None)
    try:
        return function(*arguments, **named)
    finally:
        _set_aside.reset(token)


class _Loaded(tuple):
    """A record's static fields, as JAX compares them, with the values that it carries."""

    values: Values
    essences: Values
    is_traced: bool

    def __eq__(self, other: object) -> bool:
        if not tuple.__eq__(self, other):
            return False
        others = getattr(other, "values", {})
        for name in self.values.keys() | others.keys():
            pair = self.values.get(name), others.get(name)
            if not _are_same(*pair):
                _doubtful.update({id(value): value for value in pair if id(value) in _traced})
        return True

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__


def _are_same(first: Any, second: Any) -> bool:
    comparable = isinstance(first, Hashable) and isinstance(second, Hashable)
    return first is second or (comparable and first == second)


def _has_value(leaf: Any) -> bool:
    """Tell an array from a tracer, and from the stand-ins with which JAX rebuilds a traced tree."""
    return isinstance(leaf, jax.Array | np.ndarray) and not isinstance(leaf, jax.core.Tracer)


def loaded(
    static: tuple[Any, ...], children: tuple[Any, ...], record: Any, fields: dict[str, Any]
) -> tuple[Any, ...]:
    """Return what JAX keeps of a flattened record: its static fields, and what it carries.

    `fields` maps the name of each carried field to its `essence`, as `records.carried` has it.
    """
    values = {name: value for name in fields if (value := getattr(record, name)) is not None}
    if not values:
        return static
    if (set_aside := _set_aside.get()) is not None:
        if set_aside.is_collecting:
            set_aside.values = values | set_aside.values
        return static
    found = ((name, fields[name](value)) for name, value in values.items() if fields[name])
    essences = {name: essence for name, essence in found if essence is not None}
    kept = _Loaded((*static, *essences.values()))
    kept.values, kept.essences = values, essences
    kept.is_traced = record in _returned or not all(map(_has_value, jax.tree.leaves(children)))
    if kept.is_traced:
        _traced.update({id(value): value for value in values.values()})
    return kept


def rebuilt(build: Callable[..., T], kept: tuple[Any, ...], fields: dict[str, Any]) -> T:
    """Call `build` with the carried fields of a record that `loaded` flattened to `kept`."""
    if not isinstance(kept, _Loaded):
        set_aside = _set_aside.get()
        values = {} if set_aside is None else set_aside.values
        return build(**{name: values.get(name) for name in fields})
    if not kept.is_traced:
        return build(**kept.values)
    sure = {name: value for name, value in kept.values.items() if id(value) not in _doubtful}
    record = build(**kept.essences | sure)
    _returned.add(record)
    return record
