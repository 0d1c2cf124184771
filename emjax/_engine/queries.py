"""Questions to a fitted model: compiled, run on the devices of the rows, and checked."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from jax import Array

from emjax._base.control import jit
from emjax._base.records import PerRow, all_finite, cast
from emjax._base.rows import Rows
from emjax._base.shards import across
from emjax._engine.compile.launch import launch
from emjax._engine.compile.policy import Work
from emjax._inputs.errors import raise_unless
from emjax._inputs.padding import trimmed

T = TypeVar("T")

_WORK = Work(remedy="Pass the rows in batches, and keep only what you need of each result")


def checked(
    answer: Callable[..., tuple[T, Array]],
    by_row: bool = False,
    parameters: Callable[[Any], Any] = lambda model: model,
) -> Callable[..., T]:
    """Compile `answer(model, rows, ...) -> (result, valid)`, and raise for concrete bad input.

    `parameters(model)` is the part of the model that must be finite.
    """

    def on_one_device(model: Any, rows: Rows, *args: Any) -> tuple[Any, Array]:
        result, valid = answer(cast(model, rows.dtype), rows, *args)
        valid = rows.shards.all(valid) & all_finite(parameters(model))
        return PerRow(result) if by_row else result, valid

    @jit
    @functools.wraps(answer)
    def compiled(model: Any, rows: Rows, *args: Any) -> tuple[T, Array]:
        result, valid = across(rows.shards, on_one_device, model, rows, *args)
        return result.values if by_row else result, valid

    def call(model: Any, rows: Rows, *args: Any) -> T:
        result, valid = launch(compiled, _WORK, model, rows, *args)
        raise_unless(valid, rows, model=parameters(model))
        return trimmed(result, int(rows.count)) if by_row and rows.count is not None else result

    return call


def checked_by_row(
    answer: Callable[..., tuple[Array, Array]], **options: Any
) -> Callable[..., Array]:
    """Do as `checked` does, for a result with an entry for each row.

    Each entry stays on its row's device, and the rows that `as_rows` has padded get none.
    """
    return checked(answer, by_row=True, **options)
