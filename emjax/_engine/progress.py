"""Progress bars, on standard error."""

import threading
from typing import Any

from jax import Array

_LOCK = threading.Lock()
_OPEN: list[Any] = []  # a compiled program can only call back to something global


def bar(shown: bool | None, **options: Any) -> Any:
    """A bar that clears itself; with `shown` None, only on a terminal."""
    from tqdm.auto import tqdm

    return tqdm(disable=None if shown is None else not shown, leave=False, **options)


def tick(n_iter: Array, max_iter: Array) -> None:
    with _LOCK:
        if not _OPEN:
            _OPEN.append(bar(True, total=int(max_iter), desc="emjax", unit="update"))
        _OPEN[0].update(max(0, int(n_iter) - _OPEN[0].n))


def finish(_: Array) -> None:
    with _LOCK:
        if _OPEN:
            _OPEN.pop().close()
