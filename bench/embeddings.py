"""Neighbours, Leiden and layouts beside their peers, on images and on embeddings of texts."""

import csv
import gzip
import random
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bench.data import BANKING, FASHION, SENTENCES, fashion_mnist, from_file, shape
from bench.harness import Workload
from bench.machine import ROOT
from bench.run import Row, Run

Call = Callable[[], Any]
Labelled = tuple[np.ndarray, np.ndarray]

_NEIGHBORS, _KEYS = 15, 10
_GRAPHS = ROOT / "build" / "graphs"
# numba can take minutes to compile a peer.
_TIMING: dict[str, Any] = {"slowness": 4, "compiling": 600, "repeats": 3}
_NETWORKS = {
    "karate": "Zachary's karate club",
    "jazz": "Jazz musicians",
    "celegans_metabolic": "C. elegans",
    "polblogs": "Political blogs",
    "power": "The power grid",
    "pgpgiantcompo": "PGP",
}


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


def banking(folder: Path) -> Labelled:
    with gzip.open(folder / "text" / "banking77.csv.gz", "rt", newline="") as file:
        labels = [int(line["intent"]) for line in csv.DictReader(file)]
    return from_file(folder / BANKING), np.array(labels)


def graph_of(n: int) -> Any:
    """The graph of `components`, which is built once for all libraries."""
    from scipy import sparse

    if not (path := _GRAPHS / f"graph-{n}.npz").exists():
        from emjax import spectral

        options: dict[str, Any] = {"affinity": "exponential", "n_neighbors": _NEIGHBORS}
        graph = spectral.graph(components(n), approximate=True, **options)
        _GRAPHS.mkdir(parents=True, exist_ok=True)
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


def our_leiden(graph: Any, seed: int = 0, **options: Any) -> Call:
    import jax

    from emjax import leiden

    fit = partial(leiden.fit, jax.random.key(seed), graph, affinity="precomputed", **options)
    return lambda: np.asarray(fit().labels)


def by_igraph(graph: Any, iterations: int = 2) -> Call:
    import igraph
    from scipy import sparse

    half = sparse.triu(graph).tocoo()
    built, weights = igraph.Graph(half.shape[0], np.c_[half.row, half.col]), half.data.tolist()
    return lambda: np.array(
        built.community_leiden("modularity", weights, n_iterations=iterations).membership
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


def neighbors(run: Run) -> Iterator[Workload]:
    """pynndescent's lists are as long as it needs for a recall of 0.98."""
    sizes = (35_000, 350_000) if FASHION.is_dir() else ()
    sets = [(f"images {shape(n, 50)}", partial(components, n), "euclidean", 16) for n in sizes]
    if run.data and (run.data / SENTENCES).exists():
        sets.append(
            ("sentences (10⁵, 384)", partial(from_file, run.data / SENTENCES), "cosine", 24)
        )
    for name, data, metric, width in sets:
        runners = {
            "emjax": partial(our_neighbors, metric),
            "pynndescent": partial(by_pynndescent, metric, width),
        }
        yield Workload(f"Neighbours, {name}", data, runners, partial(recall, metric), **_TIMING)


def communities(run: Run) -> Iterator[Workload]:
    runners = {"emjax": our_leiden, "igraph": by_igraph}
    for n in (70_000, 350_000, 10**6) if FASHION.is_dir() else ():
        yield Workload(f"Leiden, {n:,} nodes", partial(graph_of, n), runners, modularity, **_TIMING)


def layouts(run: Run) -> Iterator[Workload]:
    sets = {"Banking77 (13,083, 384)": partial(banking, run.data)} if run.data else {}
    sets |= {"Fashion-MNIST (20,000, 784)": pixels} if FASHION.is_dir() else {}
    for method, runners, objective in [
        ("`select.leiden`", {"emjax": our_choice, "evoc": by_evoc}, adjusted_rand),
        ("`features.layout`", {"emjax": our_layout, "umap-learn": by_umap}, accuracy),
    ]:
        # Only a method's first row has new processes, so that numba compiles once.
        for index, (name, data) in enumerate(sets.items()):
            options = {"is_fresh": index == 0, **_TIMING}
            yield Workload(f"{method}, {name}", data, runners, objective, **options)


def networks(run: Run) -> Iterator[Row]:
    """The modularity of each key's fit. igraph runs until nothing changes."""
    from scipy import sparse

    for file, name in _NETWORKS.items() if run.data else ():
        if not run.wants(name):
            continue
        ends = np.loadtxt(run.data / "graphs" / f"{file}.edges.gz", np.int32).T
        half = sparse.coo_array((np.ones(ends.shape[1], np.float32), ends), (ends.max() + 1,) * 2)
        graph = sparse.csr_array(half + half.T).sign()
        random.seed(0)  # igraph draws from Python's generator.
        calls = {
            "default": [our_leiden(graph, seed) for seed in range(_KEYS)],
            "one start": [our_leiden(graph, seed, n_init=1) for seed in range(_KEYS)],
            "igraph": _KEYS * [by_igraph(graph, -1)],
        }
        found = {
            own: [float(modularity(graph, fit())) for fit in fits] for own, fits in calls.items()
        }
        yield {"work": name, "modularity": found}
