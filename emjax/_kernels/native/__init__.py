"""Loading the C++ bodies, and calling them from a JAX program."""

import ctypes
import functools
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from emjax._base.control import varying_like
from emjax._base.rows import Rows

INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
_INTERFACE = 9  # the twin of `emjax_interface` in runtime/library.cc

# In place of EMJAX_KERNELS, for comparing bodies. It is part of the key of JAX's caches.
REQUESTED = jax.make_user_context(None)

# The watch of the passes that are traced: the slot through which they are stopped, and report their
# progress. 0 means that nobody watches; 1 and 2 are independent. It is part of the same key.
WATCH = jax.make_user_context(0)

# By instruction set. There are several only where bodies are compared, and each has its watches.
_REGISTERED: dict[str, ctypes.CDLL] = {}


class Bodies(NamedTuple):
    """The instruction set of the native bodies; or None, and the reason unless that was asked."""

    instructions: str | None
    failure: str = ""


def bodies() -> Bodies:
    return _load(REQUESTED.value or _from_environment())


def call(
    name: str, results: Sequence[Any], *arrays: Any, in_place: dict[int, int] | None = None
) -> Sequence[Array]:
    """Run the pass of that name. `results` have a shape and a dtype; see runtime/call.h.

    `in_place` maps the places of some `arrays` to those of the results that overwrite them.
    """
    found = jax.ffi.ffi_call(
        f"emjax_{bodies().instructions}",
        [jax.ShapeDtypeStruct(like.shape, like.dtype) for like in results],
        vmap_method="expand_dims",  # so that restarts share one copy of the data
        input_output_aliases=in_place,
    )(*arrays, name=name, watch=np.int32(WATCH.value))
    return varying_like(found, arrays)


def set_stopped(watch: int, stopped: bool) -> None:
    """While a watch is stopped, its passes fail with an error that says "interrupted"."""
    for library in _libraries_in_use():
        library.emjax_set_stopped(watch, int(stopped))


def progress(watch: int) -> tuple[str, int, int] | None:
    """Return a watch's last report, if any: the stage, how much of it is done, and its total."""
    done, total = ctypes.c_int64(), ctypes.c_int64()
    for library in _libraries_in_use():
        if stage := library.emjax_progress(watch, ctypes.byref(done), ctypes.byref(total)):
            return stage.decode(), done.value, total.value
    return None


def reset_progress(watch: int) -> None:
    """Forget a watch's last report."""
    for library in _libraries_in_use():
        library.emjax_reset_progress(watch)


def operands(rows: Rows) -> tuple[Array | np.ndarray | np.int32, ...]:
    """x, the weights, the scale and the count, as a native pass takes them."""
    scale = np.ones((), rows.dtype) if rows.scale is None else rows.scale
    count = np.int32(0) if rows.count is None else rows.count
    return rows.x, optional(rows.weight if rows.is_weighted else None, rows.dtype), scale, count


def shaped(dtype: DTypeLike, *shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, dtype)


def optional(array: Array | None, dtype: DTypeLike, ndim: int = 1) -> Any:
    """An empty array stands for one that is left out."""
    return np.zeros((0,) * ndim, dtype) if array is None else array


def _libraries_in_use() -> list[ctypes.CDLL]:
    return list(_REGISTERED.values()) if bodies().instructions else []


@functools.cache
def _from_environment() -> str:
    requested = os.environ.get("EMJAX_KERNELS", "").strip().lower() or "native"
    if requested not in ("native", "jax", *INSTRUCTION_SETS):
        raise ValueError(
            f"EMJAX_KERNELS is {requested!r}. Unset it, or make it 'native', 'jax', or the widest "
            f"instruction set to use: one of {', '.join(map(repr, INSTRUCTION_SETS))}."
        )
    return requested


def runnable_sets() -> tuple[str, ...]:
    """Name the instruction sets that were built and that this processor has, narrowest first."""
    if (probe := _path("probe")) is None:
        return ()
    usable = INSTRUCTION_SETS[: ctypes.CDLL(probe).emjax_widest() + 1]
    return tuple(instructions for instructions in usable if _path(instructions))


@functools.cache
def _load(requested: str) -> Bodies:
    if requested == "jax":
        return Bodies(None)
    if _path("probe") is None:
        return Bodies(None, "they were not built when emjax was installed")
    widest = INSTRUCTION_SETS.index(requested) if requested in INSTRUCTION_SETS else None
    allowed = INSTRUCTION_SETS if widest is None else INSTRUCTION_SETS[: widest + 1]
    try:
        if not (usable := [name for name in runnable_sets() if name in allowed]):
            limit = "this processor has" if widest is None else "EMJAX_KERNELS allows"
            return Bodies(None, f"they were built only for wider vectors than {limit}")
        _register(usable[-1])
    except (OSError, jax.errors.JaxRuntimeError) as error:
        return Bodies(None, str(error))
    return Bodies(usable[-1])


@functools.cache
def _register(instructions: str) -> None:
    library = ctypes.CDLL(path := _path(instructions))
    if library.emjax_interface() != _INTERFACE:
        raise OSError(f"{path} is from another version of emjax")
    library.emjax_progress.restype = ctypes.c_char_p
    handler = jax.ffi.pycapsule(library.emjax_run)
    jax.ffi.register_ffi_target(f"emjax_{instructions}", handler, platform="cpu")
    _REGISTERED[instructions] = library


def _path(name: str) -> str | None:
    folders = [Path(__file__).parent]
    if (folders[0] / "runtime/library.cc").is_file():  # a clone; its build is installed elsewhere
        folders += [Path(entry, *__name__.split(".")) for entry in sys.path]
    paths = (folder / f"libemjax_{name}.so" for folder in folders)
    return next((str(path.resolve()) for path in paths if path.is_file()), None)
