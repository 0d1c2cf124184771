"""Progress bars, on standard error.

A loop that JAX drives calls back to Python, which works on any device and under `jit`. A long
native pass cannot do that, so it keeps a count, which a thread reads while the caller waits.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from emjax._base.control import scan
from emjax._kernels import native

T = TypeVar("T")

_REFRESH = 0.1  # seconds

_lock = threading.Lock()
_open: list[Any] = []  # a compiled program can only call back to something global


def bar(shown: bool | None, **options: Any) -> Any:
    """Make a bar that clears itself. If `shown` is None, it appears only on a terminal."""
    from tqdm.auto import tqdm

    return tqdm(disable=None if shown is None else not shown, leave=False, **options)


def report_progress(done: Array, total: Array | int, unit: str = "update") -> None:
    """Move the bar from inside a program."""
    jax.debug.callback(functools.partial(_move, unit), done, total)


def close_progress(after: Any) -> None:
    """Remove the bar from inside a program, once the values in `after` have been computed."""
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

    def counted(carry: T, numbered: tuple[Array, Any]) -> tuple[T, Any]:
        report_progress(numbered[0], total, unit)
        return step(carry, numbered[1])

    carry, results = scan(counted, start, (jnp.arange(total, dtype=jnp.int32), inputs))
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
        stage = None
        while not ended.wait(_REFRESH):
            if slot and (latest := native.progress(slot)):
                if (latest[0], latest[2]) != stage:
                    stage = latest[0], latest[2]
                    display.bar_format = "{l_bar}{bar}| {elapsed}"  # the counts are not all rows
                    display.set_description_str(f"emjax, {latest[0]}", refresh=False)
                    display.reset(latest[2])
                display.n = latest[1]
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
