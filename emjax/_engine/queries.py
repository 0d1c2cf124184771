"""Running a step or a query on a model: compiled, on the rows' devices, with errors raised."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from jax import Array

from emjax._base.control import jit
from emjax._base.records import all_finite, cast
from emjax._base.rows import Rows
from emjax._base.shards import across
from emjax._engine.compile.launch import launch
from emjax._inputs.errors import raise_unless
from emjax._inputs.padding import trimmed
from emjax._kernels.hardware import Effort

T = TypeVar("T")


def checked(kernel: Callable[..., tuple[T, Array]], by_row: bool = False) -> Callable[..., T]:
    """Jit `kernel(model, rows, ...) -> (result, valid)`, and raise for concrete invalid input."""
    name = "by_row" if by_row else "whole"

    def on_own_rows(model: Any, rows: Rows, *args: Any) -> tuple[dict[str, T], Array]:
        result, valid = kernel(cast(model, rows.dtype), rows, *args)
        return {name: result}, rows.shards.all(valid) & all_finite(_numbers_of(model))

    @jit
    @functools.wraps(kernel)
    def compiled(model: Any, rows: Rows, *args: Any) -> tuple[T, Array]:
        result, valid = across(rows.shards, on_own_rows, model, rows, *args)
        return result[name], valid

    def call(model: Any, rows: Rows, *args: Any) -> T:
        result, valid = launch(compiled, Effort.FULL, model, rows, *args)
        raise_unless(valid, rows, model=_numbers_of(model))
        return trimmed(result, int(rows.count)) if by_row and rows.count is not None else result

    return call


def checked_by_row(kernel: Callable[..., tuple[Array, Array]]) -> Callable[..., Array]:
    """`checked`, for a result with an entry for each row, which stays on that row's device.

    Rows that `as_rows` has padded get no entry.
    """
    return checked(kernel, by_row=True)


def _numbers_of(model: Any) -> Any:
    """What must be finite in a model. The rows that it keeps for Gower's distance may have gaps."""
    metric = getattr(model, "metric", None)
    return model if getattr(metric, "columns", None) is None else metric
