"""Lloyd's algorithm."""

from collections.abc import Callable
from typing import Any

from jax import Array

from emjax._core import platform
from emjax._core.loop import Run, Stopping, iterate
from emjax._core.reductions import average
from emjax._core.rows import Rows
from emjax.kmeans._model import KMeans
from emjax.kmeans._partition import Partition, TrackedPartition
from emjax.kmeans._passes import measure

Solution = tuple[Run[KMeans, Any], Array]


def settling_rule(rows: Rows, stopping: Stopping) -> Callable[[Any, Any], Array]:
    """Whether the centres of two models are within `tol` times the mean variance of a column."""
    limit = stopping.tol * average(rows, rows.norms) / rows.d
    return lambda old, new: ((new.centers - old.centers) ** 2).sum() <= limit


def lloyd(model: KMeans, rows: Rows, stopping: Stopping, valid: Array) -> Solution:
    tracked = rows.n >= platform.TRACKING_ROWS and rows.d > platform.DIRECT_FEATURES
    start = (TrackedPartition if tracked else Partition).blank(rows, len(model.centers))
    return alternate(
        lambda model, partition: partition.assign(model, rows),
        lambda model, partition: partition.refit(model, rows),
        model,
        start,
        rows,
        stopping,
        valid,
    )


def alternate(
    assign: Callable[[KMeans, Any], Any],
    refit: Callable[[KMeans, Any], tuple[KMeans, Any]],
    model: KMeans,
    partition: Any,
    rows: Rows,
    stopping: Stopping,
    valid: Array,
) -> Solution:
    """Assign and refit, until no label changes or the centres move less than `tol` allows.

    A partition is anything with `labels`. Returns the run and the labels of its final model.
    """
    settled = settling_rule(rows, stopping)

    def step(model: KMeans, previous: Any) -> tuple[KMeans, Any, Array, Array]:
        moved, partition = refit(model, assign(model, previous))
        unchanged = ~rows.shards.any((partition.labels != previous.labels) & rows.present)
        inertia, _ = measure(rows, model.centers, partition.labels)  # compiled only for a history
        return moved, partition, inertia, unchanged | settled(model, moved)

    run = iterate(step, model, partition, stopping, valid)
    return run, assign(run.model, run.memory).labels
