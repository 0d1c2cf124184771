"""Neighbours, Leiden and layouts beside their peers: `python -m bench.embeddings`.

It uses Fashion-MNIST. Pass .npz files with rows `x`, and labels `y` if there are any, to add
embeddings of your own, which are compared by the cosine.
"""

import argparse
import gzip
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bench.harness import Workers, Workload
from bench.many_centers import FASHION, fashion_mnist

Call = Callable[[], Any]
Labelled = tuple[np.ndarray, np.ndarray]

_NEIGHBORS = 15


def pixels() -> Labelled:
    labels = gzip.decompress((FASHION / "train-labels-idx1-ubyte.gz").read_bytes())
    return fashion_mnist()[:20_000], np.frombuffer(labels, np.uint8, offset=8)[:20_000]


def components(n: int) -> np.ndarray:
    """50 principal components of the images, and beyond 70,000 of copies that are shifted."""
    x = fashion_mnist()
    basis = np.float32(np.linalg.eigh(np.cov(x[:20_000].T))[1][:, -50:])
    shifts = sorted(np.ndindex(5, 5), key=lambda at: abs(at[0] - 2) + abs(at[1] - 2))
    images = x.reshape(-1, 28, 28)
    copies = (np.roll(images, np.subtract(at, 2), (1, 2)) for at in shifts[: -(-n // len(x))])
    return np.vstack([copy.reshape(x.shape) @ basis for copy in copies])[:n]


def from_file(path: Path, labelled: bool = True) -> Any:
    file = np.load(path)
    return (np.float32(file["x"]), file["y"]) if labelled else np.float32(file["x"])


def graph_of(n: int, cache: Path) -> Any:
    """The graph of `components`, which is built once for all libraries."""
    from scipy import sparse

    if not (path := cache / f"graph-{n}.npz").exists():
        from emjax import spectral

        options: dict[str, Any] = {"affinity": "exponential", "n_neighbors": _NEIGHBORS}
        graph = spectral.graph(components(n), approximate=True, **options)
        cache.mkdir(parents=True, exist_ok=True)
        sparse.save_npz(path, graph.to_scipy(), compressed=False)
    return sparse.load_npz(path)


def our_neighbors(metric: str, x: np.ndarray) -> Call:
    from emjax import pairwise

    options: dict[str, Any] = {"metric": metric, "approximate": True}
    return lambda: np.asarray(pairwise.nearest_neighbors(x, _NEIGHBORS, **options)[1])


def by_pynndescent(metric: str, width: int, x: np.ndarray) -> Call:
    from pynndescent import NNDescent

    search = partial(NNDescent, x, metric=metric, n_neighbors=width, n_jobs=-1)
    return lambda: search().neighbor_graph[0][:, : _NEIGHBORS + 1]


def recall(metric: str, x: np.ndarray, index: np.ndarray) -> float:
    from sklearn.metrics import pairwise_distances

    shares = []
    for some in np.array_split(np.random.default_rng(0).choice(len(x), 2000, replace=False), 20):
        table = pairwise_distances(x[some], x, metric)
        table[np.arange(len(some)), some] = np.inf
        radii = np.partition(table, _NEIGHBORS - 1)[:, _NEIGHBORS - 1, None]
        shares.append((np.take_along_axis(table, index[some], 1) <= radii).sum(1) / _NEIGHBORS)
    return float(np.minimum(shares, 1).mean())


def our_leiden(graph: Any) -> Call:
    import jax

    from emjax import leiden

    return lambda: np.asarray(leiden.fit(jax.random.key(0), graph, affinity="precomputed").labels)


def by_igraph(graph: Any) -> Call:
    import igraph
    from scipy import sparse

    half = sparse.triu(graph).tocoo()
    built, weights = igraph.Graph(half.shape[0], np.c_[half.row, half.col]), half.data.tolist()
    return lambda: np.array(
        built.community_leiden("modularity", weights, n_iterations=2).membership
    )


def modularity(graph: Any, labels: np.ndarray) -> float:
    links = graph.tocoo().astype(float)
    inside, total = links.data[labels[links.row] == labels[links.col]].sum(), links.data.sum()
    return inside / total - ((np.bincount(labels[links.row], links.data) / total) ** 2).sum()


def our_choice(data: Labelled) -> Call:
    import jax

    from emjax import select

    return lambda: np.asarray(
        select.leiden(jax.random.key(0), data[0], metric="cosine").best.labels
    )


def by_evoc(data: Labelled) -> Call:
    from evoc import EVoC

    return lambda: EVoC().fit_predict(data[0] / np.linalg.norm(data[0], axis=1, keepdims=True))


def adjusted_rand(data: Labelled, labels: np.ndarray) -> float:
    from sklearn.metrics import adjusted_rand_score

    return adjusted_rand_score(data[1], labels)


def our_layout(data: Labelled) -> Call:
    import jax

    from emjax import features

    return lambda: np.asarray(features.layout(jax.random.key(0), data[0], metric="cosine"))


def by_umap(data: Labelled) -> Call:
    from umap import UMAP

    return lambda: UMAP(metric="cosine").fit_transform(data[0])


def accuracy(data: Labelled, places: np.ndarray) -> float:
    """How often the ten nearest others in the plane vote for a row's own label."""
    from scipy.spatial import KDTree
    from scipy.stats import mode

    return float(
        (mode(data[1][KDTree(places).query(places, 11)[1][:, 1:]], 1)[0] == data[1]).mean()
    )


def searches(name: str, data: Call, metric: str, widths: list[int]) -> Workload:
    runners = {"emjax": partial(our_neighbors, metric)}
    runners |= {f"pynndescent, {w}": partial(by_pynndescent, metric, w) for w in widths}
    return Workload(f"Neighbours, {name}", data, runners, partial(recall, metric))


def workloads(files: list[Path], cache: Path) -> Iterator[Workload]:
    for n in (35_000, 350_000):
        yield searches(f"({n}, 50)", partial(components, n), "euclidean", [16])
    for n in (70_000, 350_000, 10**6):
        runners = {"emjax": our_leiden, "igraph": by_igraph}
        yield Workload(f"Leiden, {n} nodes", partial(graph_of, n, cache), runners, modularity)
    labelled: dict[str, Call] = {"Fashion-MNIST": pixels}
    for path in files:
        if "y" in np.load(path):
            labelled[path.stem] = partial(from_file, path)
        else:
            yield searches(path.stem, partial(from_file, path, False), "cosine", [24])
    for name, data in labelled.items():
        yield Workload(
            f"Choice, {name}", data, {"emjax": our_choice, "evoc": by_evoc}, adjusted_rand
        )
        yield Workload(f"Layout, {name}", data, {"emjax": our_layout, "umap": by_umap}, accuracy)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.embeddings", description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--only", default="", help="run the workloads that match")
    parser.add_argument("--libraries", default="", help="run the libraries that match")
    parser.add_argument("--cache", type=Path, default=Path("build/graphs"))
    options = parser.parse_args()
    print("| Work | Library | Warm, s | First call, s | Quality |\n|---|---|--:|--:|--:|")
    with Workers(3, 600) as workers:
        for work in workloads(options.files, options.cache):
            if not re.search(options.only, work.name):
                continue
            data = work.data()
            for name, timing in workers.measure(work.with_libraries(options.libraries)).items():
                figures = timing.failure or (
                    f"{timing.warm:.3g} | {timing.seconds[0]:.3g} | "
                    f"{work.objective(data, timing.result):.4f}"
                )
                print(f"| {work.name} | {name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
