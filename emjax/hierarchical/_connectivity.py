"""A connectivity graph, in any of its forms, as a list of edges."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.records import Size, is_concrete
from emjax._inputs.arrays import Data, HostArray, as_numeric
from emjax._inputs.padding import rounded_up
from emjax._kernels.pairs.graph import Graph
from emjax._kernels.pairs.union_find import components


def as_edges(graph: Any, n: int) -> Array:
    """Return the row and the column of each entry of the graph that is not 0, (edges, 2).

    An edge from a row to itself links nothing. Under a trace every stored entry gives an edge:
    (0, 0) if it is no link, and (-1, -1) if it is NaN.
    """
    if isinstance(graph, Graph) and graph.neighbors is None:
        graph = graph.values
    if hasattr(graph, "to_bcoo"):
        graph = graph.to_bcoo()
    is_sparse = isinstance(graph, Graph) or hasattr(graph, "todense")
    graph = graph if is_sparse else as_numeric(graph, "connectivity")
    shape = 2 * graph.weights.shape if isinstance(graph, Graph) else tuple(graph.shape)
    if shape != (n, n):
        raise ValueError(
            f"connectivity has shape {shape}, but x has {n} rows, so it must be {(n, n)}."
        )
    rows, columns, values = _entries(graph, n)
    if not is_concrete((rows, columns, values)):
        ends = jnp.stack([rows, columns], 1).astype(jnp.int32)
        ends = jnp.where((values.astype(bool) & (ends < n).all(1))[:, None], ends, 0)
        return jnp.where(jnp.isnan(values)[:, None], -1, ends)
    rows, columns, values = map(np.asarray, (rows, columns, values))
    for at in np.flatnonzero(np.isnan(values))[:1]:
        raise ValueError(
            f"connectivity holds NaN at row {rows[at]}, column {columns[at]}. Use 0 for no link."
        )
    linked = (values != 0) & (rows < n) & (columns < n)  # JAX pads with indices beyond the shape
    return np.stack([rows[linked], columns[linked]], 1).astype(np.int32)  # type: ignore[return-value]


def count_components(graph: Data | Graph, n: int) -> int:
    """Return the number of connected components of a graph that is not traced."""
    edges = as_edges(graph, n)
    # Round sizes share a program. The added edges join row 0 to itself, and the added rows nothing.
    edges = np.pad(edges, ((0, rounded_up(len(edges) + 1) - len(edges)), (0, 0)))  # type: ignore[assignment]
    roots = np.asarray(components(edges, Size(rounded_up(n))))
    return int((roots[:n] == np.arange(n)).sum())


def _entries(graph: Any, n: int) -> tuple[Array | HostArray, ...]:
    """Return the rows, columns and values of the entries of a graph in any format."""
    if isinstance(graph, Graph) and graph.neighbors is not None:
        owners = np.repeat(np.arange(n, dtype=np.int32), graph.neighbors.shape[1])
        return owners, graph.neighbors.ravel(), graph.values.ravel()
    if hasattr(graph, "tocoo"):
        entries = graph.tocoo()
        return entries.row, entries.col, entries.data
    if hasattr(graph, "todense"):
        if getattr(graph, "n_sparse", None) != 2:
            raise TypeError("connectivity must be SciPy's, or a BCOO or BCSR with two sparse axes.")
        return graph.indices[:, 0], graph.indices[:, 1], graph.data
    if is_concrete(graph):
        rows, columns = np.nonzero(np.asarray(graph))
        return rows, columns, np.asarray(graph)[rows, columns]
    return *jnp.indices((n, n), jnp.int32).reshape(2, -1), graph.ravel()
