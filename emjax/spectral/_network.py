"""The input of the methods that follow the links of a graph: rows, neighbours, or the graph."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from emjax._base.records import is_concrete, record, static
from emjax._base.rows import lookup
from emjax._engine.compile.policy import Work
from emjax._inputs.arguments import as_count, as_option
from emjax._inputs.arrays import Data
from emjax._inputs.errors import raise_invalid_model, raise_unless
from emjax._inputs.neighbors import Neighbors, is_neighbors
from emjax._inputs.sparse import is_sparse
from emjax._kernels.pairs.adjacency import Adjacency, adjacency_of, as_similarities
from emjax._kernels.pairs.graph import Graph
from emjax._kernels.pairs.metric import Distance, Metric
from emjax._kernels.pairs.space import as_metric_rows, is_precomputed, space_of
from emjax.spectral._linking import OF_NEIGHBORS, Linking, Near, weighted

_NEIGHBORS = 15


class Network(NamedTuple):
    """The links of a graph, in which the copies of a row are one node.

    Attributes:
        links: In these, a row that repeats an earlier one is absent.
        present: Whether each row has weight, (n,).
        near: The neighbours that the links were made from, or None if the graph was given.
        valid: Whether the input is valid. If not, there are no links.
    """

    links: Adjacency
    present: Array
    near: Near | None
    valid: Array

    @property
    def row_weights(self) -> Array:
        """The weight of each row in the links, (n,): 0 if it repeats an earlier one."""
        return lookup(self.links.weights, self.links.places)

    def by_row(self, values: Array) -> Array:
        """Give each row the entry of `values`, (n, ...), that belongs to its node."""
        places = self.links.places
        return lookup(values, places if self.near is None else lookup(places, self.near.firsts))


@record
class GraphSource:
    """Checked input from which a program builds a `Network`. The engine may pad it.

    Attributes:
        table: A `Graph`, similarities, or rows with a `metric` and a plan for `linking` them.
    """

    table: Any
    metric: Metric | None = None
    linking: Linking | None = static(default=None)

    @property
    def n(self) -> int:
        return len(self._values)

    @property
    def dtype(self) -> np.dtype:
        return self._values.dtype

    @property
    def weight(self) -> Array | None:
        return self.table.weights if isinstance(self.table, Graph) else self.table.weight

    @property
    def entries(self) -> int:
        """A bound on the number of links that the rows make."""
        if self.linking is not None:
            return self.n * self.linking.m
        return getattr(self._values, "entries", None) or self._values.size

    @property
    def work(self) -> Work:
        return Work.on_links(self.table, self.metric, self.entries)

    @property
    def _values(self) -> Any:
        return self.table.values if isinstance(self.table, Graph) else self.table.x

    def build(self) -> Network:
        table, metric = lax.stop_gradient((self.table, self.metric))
        if self.linking is None or metric is None:
            links, valid = adjacency_of(table)
            return Network(links, table.weights > 0, None, valid)
        space, valid = space_of(table, metric)
        near = self.linking.search(space)
        # Of equal rows, the first takes the weight of the heaviest.
        weights = jnp.zeros_like(space.weights).at[near.firsts].max(space.weights)
        graph, valid = weighted(self.linking.strengths(near) / 2, near.neighbors, weights, valid)
        return Network(adjacency_of(graph)[0], space.present, near, valid)

    def raise_unless(self, valid: Array) -> None:
        if not isinstance(self.table, Graph):
            raise_unless(valid, self.table)
        elif is_concrete(valid) and not valid:
            raise_invalid_model("The graph")


def as_graph_source(
    x: Data | Neighbors | Graph,
    sample_weight: Data | None,
    affinity: str = "exponential",
    n_neighbors: int | None = None,
    metric: Distance = "euclidean",
    p: ArrayLike | None = None,
    approximate: bool = True,
) -> GraphSource:
    """Check the arguments that `leiden.fit` describes."""
    affinity = as_option(affinity, "affinity", (*OF_NEIGHBORS, "precomputed"))
    is_given = isinstance(x, Graph) or affinity == "precomputed"
    if is_given and (n_neighbors is not None or p is not None or is_precomputed(metric)):
        raise TypeError("x is already a graph, so n_neighbors, metric and p can have no effect.")
    if isinstance(x, Graph):
        if sample_weight is not None:
            raise TypeError("A Graph has its weights already. Pass sample_weight to graph.")
        return GraphSource(x)
    if is_neighbors(x):
        if is_given:
            raise TypeError("Neighbours hold distances, not similarities. Leave affinity out.")
        n_neighbors = x[1].shape[1] if n_neighbors is None else n_neighbors  # type: ignore[index]
    if is_given:
        return GraphSource(as_similarities(x, sample_weight))
    if is_sparse(x) and not is_precomputed(metric):
        raise TypeError(
            "x is a sparse matrix. If it is a graph, pass affinity='precomputed'; if it holds "
            "distances, metric='precomputed'. If it holds rows, such as counts or TF-IDF, reduce "
            "them first: features.project(features.fit_pca(x, 50), x)."
        )
    m = as_count(_NEIGHBORS if n_neighbors is None else n_neighbors, "n_neighbors")
    rows, distance = as_metric_rows(x, sample_weight, metric, p, partial=True)
    return GraphSource(rows, distance, Linking.of(rows, m, affinity, approximate))
