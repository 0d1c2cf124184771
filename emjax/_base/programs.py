"""The cache of compiled programs, which bounds the memory that they hold.

JAX keeps a program for as long as its function lives. On CPU each one holds some megabytes and
hundreds of memory mappings, and Linux ends a process that has too many of those. So here every
shape of the arguments gets a function of its own, and dropping that frees the program. Nothing else
in JAX's caches is touched.
"""

import collections
import contextvars
import functools
import inspect
import threading
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax

from emjax._base.carried import SetAside, call_without_values
from emjax._base.machine import OutOfMemory, free_memory, share_of_mappings
from emjax._base.process import refuse_if_forked, runs_at_once

MOST_PROGRAMS = 128
_FEWEST_PROGRAMS, _MOST_MAPPINGS = 8, 0.5  # the latter is a share of the system's limit
_UNCHECKED_BYTES = 2**27  # asking the system what is free would slow down a smaller call

# What the caller could do instead, if the program that it is about to run is too large.
REMEDY = contextvars.ContextVar("remedy", default="")

_is_nested = contextvars.ContextVar("is_nested", default=False)
_lock = threading.Lock()
_programs: collections.OrderedDict[Hashable, "_Program"] = collections.OrderedDict()


class Jitted:
    """A function under `jax.jit`, whose least recently used programs are dropped."""

    def __init__(
        self,
        function: Callable[..., Any],
        static_argnames: str | Iterable[str] = (),
        static_argnums: Iterable[int] = (),
        compiler_options: dict[str, Any] | None = None,
    ) -> None:
        names = (static_argnames,) if isinstance(static_argnames, str) else tuple(static_argnames)
        places = tuple(static_argnums)
        if names or places:
            parameters = list(inspect.signature(function).parameters)
            places, names = (
                (*places, *map(parameters.index, names)),
                (*names, *(parameters[place] for place in places)),
            )
        self.function, self._static = function, (*places, *names)
        self._options: dict[str, Any] = {"static_argnames": names or None}
        if compiler_options:
            self._options["compiler_options"] = compiler_options
        # Inside one of emjax's programs a function is only traced, and all of them share the trace.
        self._nested = jax.jit(function, **self._options)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        if _is_nested.get():
            return self._nested(*arguments, **named)
        refuse_if_forked()
        with SetAside() as carried:
            carried.is_collecting = True
            key = self._key(arguments, named)
            carried.is_collecting = False
            with _lock:
                if (program := _programs.get(key)) is None:
                    _make_room()
                    program = _programs[key] = _Program(self.function, self._options)
                _programs.move_to_end(key)
            return program(arguments, named)

    def _key(self, arguments: tuple[Any, ...], named: dict[str, Any]) -> Hashable:
        given = [*enumerate(arguments), *named.items()]
        static = tuple((name, value) for name, value in given if name in self._static)
        leaves, tree = jax.tree.flatten([v for name, v in given if name not in self._static])
        types = [(getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves]
        return self, static, tree, *types


class _Program:
    """One function for one shape of its arguments. JAX forgets it once this object has gone."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        @functools.wraps(function)
        def outermost(*arguments: Any, **named: Any) -> Any:
            token = _is_nested.set(True)
            try:
                return call_without_values(function, *arguments, **named)
            finally:
                _is_nested.reset(token)

        self._jitted = jax.jit(outermost, **options)
        self._bytes: int | None = None
        self._compiling = threading.Lock()  # threads that come at once share one compilation

    def __call__(self, arguments: tuple[Any, ...], named: dict[str, Any]) -> Any:
        if self._bytes is None and runs_at_once() and jax.default_backend() == "cpu":
            with self._compiling:
                if self._bytes is None:
                    self._bytes = self._measure(arguments, named)
        # A failed allocation on CPU can leave the caller waiting for ever, or end the process.
        if (self._bytes or 0) > _UNCHECKED_BYTES and runs_at_once():
            require_memory(self._bytes or 0, REMEDY.get())
        return self._jitted(*arguments, **named)

    def _measure(self, arguments: tuple[Any, ...], named: dict[str, Any]) -> int:
        """Compile the program, which the call then reuses, and count the bytes that it takes."""
        token = _is_nested.set(True)  # the array bodies are traced while the program is lowered
        try:
            sizes = self._jitted.lower(*arguments, **named).compile().memory_analysis()
        finally:
            _is_nested.reset(token)
        return 0 if sizes is None else sizes.output_size_in_bytes + sizes.temp_size_in_bytes


def require_memory(needed: int, remedy: str = "") -> None:
    if needed > (free := free_memory()):
        remedy = remedy or "Pass fewer rows at a time, or ask for fewer clusters or columns"
        raise OutOfMemory(
            f"This call needs {needed / 1e9:,.1f} GB of memory, but only {free / 1e9:,.1f} GB is "
            f"free. {remedy}."
        )


def _make_room() -> None:
    while len(_programs) >= MOST_PROGRAMS:
        _programs.popitem(last=False)
    if len(_programs) > _FEWEST_PROGRAMS and share_of_mappings() > _MOST_MAPPINGS:
        for _ in range(len(_programs) // 4):
            _programs.popitem(last=False)
