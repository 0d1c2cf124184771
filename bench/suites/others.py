"""Scores, density, trees, graphs and a sweep of k. Runners return what the objective reads."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from bench.data import from_folder, overlapping
from bench.harness import Workload


def blobs(n: int, d: int, k: int, spread: float) -> np.ndarray:
    from sklearn.datasets import make_blobs

    return np.float32(make_blobs(n, d, centers=k, cluster_std=spread, random_state=0)[0])


def moons(n: int) -> np.ndarray:
    from sklearn.datasets import make_moons

    return np.float32(make_moons(n, noise=0.1, random_state=0)[0])


def deferred(function: Callable[..., Any], library: str, *arguments: Any) -> Callable[[], Any]:
    if "emjax" not in library:  # a slow peer is timed only once, which must not include its imports
        function(library, *arguments[:-1], arguments[-1][:200])
    return lambda: np.asarray(function(library, *arguments))


def silhouette(library: str, x: np.ndarray) -> Any:
    module = import_module(f"{library}.metrics")
    score = module.silhouette if library == "emjax" else module.silhouette_score
    return score(x, np.arange(len(x)) % 10)


def density(library: str, eps: float, x: np.ndarray) -> Any:
    if library == "emjax":
        return import_module("emjax.dbscan").fit(x, eps, 10).labels
    return import_module("sklearn.cluster").DBSCAN(eps, min_samples=10, n_jobs=-1).fit_predict(x)


def tree(module: str, method: str, x: np.ndarray) -> Any:
    return import_module(module).linkage(x, method)


def graph_cut(solver: str, k: int, x: np.ndarray) -> Any:
    if solver == "emjax":
        key, spectral = import_module("jax.random").key(0), import_module("emjax.spectral")
        return spectral.fit(key, x, k, affinity="nearest_neighbors", n_neighbors=9).labels
    options = {"affinity": "nearest_neighbors", "eigen_solver": solver, "random_state": 0}
    return import_module("sklearn.cluster").SpectralClustering(k, **options).fit_predict(x)


def sweep(library: str, x: np.ndarray) -> Any:
    options = {"n_init": 1, "tol": 1e-3, "max_iter": 100, "reg_covar": 1e-6}
    if library == "emjax":
        key, select = import_module("jax.random").key(0), import_module("emjax.select")
        return select.gmm(key, x, range(1, 11), **options).scores
    mixture = import_module("sklearn.mixture").GaussianMixture
    return [mixture(k, random_state=0, **options).fit(x).bic(x) for k in range(1, 11)]


def least(x: np.ndarray, result: np.ndarray) -> float:
    return float(result.min())


def noise_share(x: np.ndarray, labels: np.ndarray) -> float:
    return float(np.mean(labels < 0))


def total_height(x: np.ndarray, tree: np.ndarray) -> float:
    return float(tree[:, 2].sum())


def normalized_cut(x: np.ndarray, labels: np.ndarray) -> float:
    links = import_module("sklearn.neighbors").kneighbors_graph(x, 9)
    members = np.eye(labels.max() + 1)[labels]
    between = members.T @ ((links + links.T) @ members)
    return float((1 - np.diag(between) / between.sum(1)).sum())


def runners(function: Any, libraries: dict[str, str], *arguments: Any) -> dict[str, Any]:
    return {name: partial(deferred, function, own, *arguments) for name, own in libraries.items()}


def workloads(folder: Path | None) -> Iterator[Workload]:
    both = {"emjax": "emjax", "scikit-learn": "sklearn"}
    data = partial(overlapping, 20_000, 16, 10)
    yield Workload("silhouette 20000x16", data, runners(silhouette, both), least, "10x")

    sets = [
        ("50000x16 blobs", partial(blobs, 50_000, 16, 10, 1), 3.5, "4x"),
        ("50000x16 overlapping", partial(overlapping, 50_000, 16, 10), 3.2, "4x"),
    ]
    sets += [("birch1", partial(from_folder, folder, "birch1"), 5000, "4x")] if folder else []
    for name, data, eps, target in sets:
        yield Workload(f"DBSCAN {name}", data, runners(density, both, eps), noise_share, target)

    modules = {
        "emjax": "emjax.hierarchical",
        "SciPy": "scipy.cluster.hierarchy",
        "fastcluster": "fastcluster",
    }
    for method in ("ward", "average", "single"):
        data, libraries = partial(overlapping, 10_000, 16, 10), runners(tree, modules, method)
        yield Workload(f"linkage {method} 10000x16", data, libraries, total_height, "1.5x")
    data, libraries = partial(overlapping, 10_000, 384, 10), runners(tree, modules, "ward")
    yield Workload("linkage ward 10000x384", data, libraries, total_height, "6x")

    for name, data, k, solver, target in [
        ("10000x2 moons", partial(moons, 10_000), 2, "arpack", "3x"),
        ("10000x2", partial(overlapping, 10_000, 2, 8), 8, "arpack", "3x"),
        ("10000x64", partial(blobs, 10_000, 64, 8, 14), 8, "lobpcg", "3x"),
    ]:
        libraries = runners(graph_cut, {"emjax": "emjax", f"scikit-learn, {solver}": solver}, k)
        yield Workload(f"spectral {name} k={k}", data, libraries, normalized_cut, target)

    data = partial(blobs, 20_000, 8, 5, 3)
    yield Workload("BIC sweep 20000x8 k=1..10", data, runners(sweep, both), least, "5x")
