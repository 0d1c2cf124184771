"""Waiting for a program on CPU, so that Ctrl-C stops it and a bar can follow it.

XLA runs a program on its own threads, and cannot cancel one. But a native pass can fail, which ends
the program. So a program is traced with the number of a slot, which its passes check and report
their progress to. Python interrupts only the main thread, whose programs have a slot to themselves.
"""

import contextlib
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from emjax._engine import progress
from emjax._kernels import native
from emjax._kernels.hardware import has_native_passes

T = TypeVar("T")

_UNWATCHED, _MAIN_THREAD, _OTHER_THREADS = 0, 1, 2

# The result of the program that was stopped last, until it is known to have ended.
_stopped: list[Any] = []


def run_watched(start: Callable[[], T], shows_progress: bool, is_sharded: bool) -> T:
    """Call `start`, which launches a program, and wait until its result is ready."""
    is_main = threading.current_thread() is threading.main_thread()
    slot = _MAIN_THREAD if is_main else _OTHER_THREADS if shows_progress else _UNWATCHED
    # If one device stopped, the others would wait for it for ever at their next sum.
    if is_sharded or not has_native_passes():
        slot = _UNWATCHED
    if slot == _MAIN_THREAD and _stopped:
        with contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):
            _wait(_stopped[0])
        native.set_stopped(slot, False)
        _stopped.clear()
    result = None
    try:
        with native.WATCH(slot), progress.following(slot, shows_progress):
            result = start()
            _wait(result)
    except BaseException as error:
        # An error of the call itself leaves nothing running. Any other came from a signal.
        is_own = result is None or isinstance(error, jax.errors.JaxRuntimeError)
        if slot == _MAIN_THREAD and not (is_own and isinstance(error, Exception)):
            _stopped.append(result)
            native.set_stopped(slot, True)
        progress.abandon()
        raise
    return result


def _wait(result: Any) -> None:
    """Wait for the largest array, since if that could not be allocated, the others never arrive."""
    if leaves := jax.tree.leaves(result):
        jax.block_until_ready(max(leaves, key=lambda leaf: leaf.size))
