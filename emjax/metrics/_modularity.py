"""The modularity of a clustering of a graph (Newman and Girvan, 2004)."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from emjax._base.control import jit
from emjax._base.records import nan_unless
from emjax._base.rows import lookup, put
from emjax._engine.compile.launch import launch
from emjax._inputs.arguments import as_amount
from emjax._inputs.arrays import Data
from emjax._inputs.labels import Groups, as_groups
from emjax._kernels.pairs.graph import Graph
from emjax.leiden.internal import Objective
from emjax.spectral.internal import GraphSource, as_graph_source


def modularity(
    graph: Data | Graph,
    labels: Data,
    *,
    resolution: ArrayLike = 1.0,
    sample_weight: Data | None = None,
) -> Array:
    """1 / 2m · Σᵢⱼ (Aᵢⱼ - γ kᵢkⱼ / 2m) over the pairs that share a label; higher is better.

    k holds the row sums of A, and 2m is their total. A graph without links scores 0.

    Args:
        graph: A `spectral.Graph`, or a dense or sparse matrix of similarities, (n, n). That is
            averaged with its transpose, and its diagonal is left out.
        labels: The cluster of each node, (n,).
        resolution: γ.
        sample_weight: Weights for a matrix, (n,). Aᵢⱼ is multiplied by wᵢwⱼ.

    Examples:
        >>> from emjax import metrics
        >>> pairs = [[0, 1, 0, 0], [1, 0, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]]
        >>> float(metrics.modularity(pairs, [0, 0, 1, 1]))
        0.5
    """
    source = as_graph_source(graph, sample_weight, "precomputed")
    groups, _ = as_groups(labels, "labels", source.n, source.weight)
    resolution = as_amount(resolution, "resolution", source.dtype)
    score, valid = launch(_modularity, source.work, source, groups, resolution)
    source.raise_unless(valid)
    return score


@jit
def _modularity(source: GraphSource, groups: Groups, resolution: Array) -> tuple[Array, Array]:
    links, _, _, valid = source.build()
    labels = put(groups.codes, links.places, groups.codes)
    is_cut = lookup(labels, links.sources) != lookup(labels, links.targets)
    cut = jnp.where(is_cut, links.strengths, 0).sum()
    valid &= groups.valid & (resolution >= 0)
    return nan_unless(valid, Objective.modularity(links, resolution).value(labels, cut)), valid
