"""Progress bars, on standard error.

A program that the engine watches keeps a count in the native library, which a thread reads while
the caller waits. Any other program calls back to Python, which works on any device and under `jit`.
A watched one must not do so, since XLA would then run it on the caller's thread, where Ctrl-C could
not reach it.
"""

import contextlib
import functools
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from emjax._base.control import scan
from emjax._kernels import native
from emjax._kernels.checkpoint import checkpoint

T = TypeVar("T")

_REFRESH = 0.1  # seconds

_lock = threading.Lock()
_open: list[Any] = []  # a compiled program can only call back to something global


def bar(shown: bool | None, **options: Any) -> Any:
    """Make a bar that clears itself. If `shown` is None, it appears only on a terminal."""
    if shown is False:  # importing tqdm would add to every first call
        return contextlib.nullcontext(types.SimpleNamespace(update=lambda count: None))
    from tqdm.auto import tqdm

    return tqdm(disable=None if shown is None else False, leave=False, **options)


def report_progress(done: Array, total: Array | int, unit: str = "update") -> Array:
    """Move the bar from inside a program. Returns `done`, which the program must go on to use."""
    if native.WATCH.value:
        return checkpoint(done, total)
    jax.debug.callback(functools.partial(_move, unit), done, total)
    return done


def close_progress(after: Any) -> None:
    """Remove the bar from inside a program, once the values in `after` have been computed."""
    if not native.WATCH.value:
        jax.debug.callback(lambda _: abandon(), after)


def abandon() -> None:
    """Remove the bar that a program has opened, if there is one."""
    with _lock:
        if _open:
            _open.pop().close()


def counted_scan(
    step: Callable[[T, Any], tuple[T, Any]], start: T, inputs: Any, unit: str, shown: bool
) -> tuple[T, Any]:
    """Run `scan(step, start, inputs)`, with a bar that counts the steps if it is `shown`."""
    if not shown:
        return scan(step, start, inputs)
    total = len(jax.tree.leaves(inputs)[0])

    def counted(carry: T, number: Array) -> tuple[T, Any]:
        number = report_progress(number, total, unit)
        return step(carry, jax.tree.map(lambda values: values[number], inputs))

    carry, results = scan(counted, start, jnp.arange(total, dtype=jnp.int32))
    close_progress(jax.tree.leaves(results)[-1])
    return carry, results


@contextlib.contextmanager
def following(slot: int, shown: bool) -> Iterator[None]:
    """Show the time that has passed, and the stage that the passes report to a slot."""
    if not shown:
        yield
        return
    native.reset_progress(slot)
    ended = threading.Event()

    def follow(display: Any) -> None:
        stage, is_last = None, False
        while not is_last:
            is_last = ended.wait(_REFRESH)
            if slot and (latest := native.progress(slot)):
                if (latest[0], latest[2]) != stage:
                    stage = latest[0], latest[2]
                    # The other stages count in units that would mean nothing to a user.
                    counts = "{n}/{total}, " if latest[0] == "steps" else ""
                    display.bar_format = "{l_bar}{bar}| " + counts + "{elapsed}"
                    display.set_description_str(f"emjax, {latest[0]}", refresh=False)
                    display.reset(latest[2])
                display.n = latest[1]
            if not _open:  # a program that calls back draws a bar of its own
                display.refresh()

    with bar(True, desc="emjax", bar_format="{desc}: {elapsed}") as display:
        thread = threading.Thread(target=follow, args=(display,), daemon=True)
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()


def _move(unit: str, done: Array, total: Array) -> None:
    with _lock:
        if not _open:
            _open.append(bar(True, total=int(total), desc="emjax", unit=unit))
        _open[0].update(max(0, int(done) - _open[0].n))
