"""Putting rows on a mesh of devices, for a data-parallel fit."""

import math

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from emjax._inputs.arguments import as_option
from emjax._inputs.arrays import Data, as_rows

__all__ = ["shard_rows"]


def shard_rows(
    x: Data, mesh: Mesh, *, axis: str | None = None, sample_weight: Data | None = None
) -> tuple[Array, Array]:
    """Split any number of rows over a mesh, padded with rows of weight 0 to equal shards.

    Under `jax.distributed`, every process calls this with its own rows, however many.

    Args:
        x: Rows, (n, d), on the host.
        mesh: The devices.
        axis: The axis of the mesh that splits the rows; by default all of them. A fit spreads its
            restarts over the others.
        sample_weight: Weights, (n,).

    Returns:
        The rows and the weights to pass to a fit. A process's padding follows its rows.

    Examples:
        >>> import jax
        >>> from emjax import sharding
        >>> mesh = jax.make_mesh((jax.device_count(),), ("rows",))
        >>> x, weight = sharding.shard_rows([0, 1, 8], mesh)
        >>> float(weight.sum())
        3.0
    """
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must come from jax.make_mesh, but got {mesh!r:.60}.")
    axes = mesh.axis_names if axis is None else (as_option(axis, "axis", mesh.axis_names),)
    others = [name for name in mesh.axis_names if name not in axes]
    if any(mesh.local_mesh.shape[name] != mesh.shape[name] for name in others):
        raise ValueError(
            f"Each process has rows of its own, so only the axis {axis!r} may run across "
            "processes. Make it the first axis of the mesh."
        )
    rows = as_rows(x, sample_weight)
    parts = math.prod(mesh.local_mesh.shape[name] for name in axes)
    size = np.int32(-(-rows.n // parts))
    if mesh.is_multi_process:
        size = multihost_utils.process_allgather(size).max()
    n_padding, layout = int(size) * parts - rows.n, NamedSharding(mesh, PartitionSpec(axes))
    weight = np.ones(rows.n, rows.dtype) if rows.weight is None else np.asarray(rows.weight)
    padded = np.pad(np.asarray(rows.x), ((0, n_padding), (0, 0))), np.pad(weight, (0, n_padding))
    table, weights = (jax.make_array_from_process_local_data(layout, part) for part in padded)
    return table, weights
