"""Scores, trees, graphs and a sweep of k. Runners return what the objective reads."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from bench.data import overlapping, photo_patches
from bench.harness import Workload
from bench.run import Run
from bench.suites import factors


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


def segments(library: str, x: np.ndarray) -> Any:
    grid = import_module("sklearn.feature_extraction.image").grid_to_graph(len(x) // 40, 40)
    if library == "emjax":
        hierarchical = import_module("emjax.hierarchical")
        return hierarchical.cut(hierarchical.linkage(x, connectivity=grid), 20)
    model = import_module("sklearn.cluster").AgglomerativeClustering(20, connectivity=grid)
    return model.fit_predict(x)


def strip() -> np.ndarray:
    """The photograph, in columns of 40 pixels, one below the other."""
    return photo_patches(1).reshape(427, 16, 40, 3).swapaxes(0, 1).reshape(-1, 3)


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


def cluster_count(x: np.ndarray, labels: np.ndarray) -> float:
    return float(labels.max() + 1)


def total_height(x: np.ndarray, tree: np.ndarray) -> float:
    return float(tree[:, 2].sum())


def normalized_cut(x: np.ndarray, labels: np.ndarray) -> float:
    links = import_module("sklearn.neighbors").kneighbors_graph(x, 9)
    members = np.eye(labels.max() + 1)[labels]
    between = members.T @ ((links + links.T) @ members)
    return float((1 - np.diag(between) / between.sum(1)).sum())


def runners(function: Any, libraries: dict[str, str], *arguments: Any) -> dict[str, Any]:
    return {name: partial(deferred, function, own, *arguments) for name, own in libraries.items()}


def workloads(run: Run) -> Iterator[Workload]:
    yield from factors.workloads()
    both = {"emjax": "emjax", "scikit-learn": "sklearn"}
    data = partial(overlapping, 20_000, 16, 10)
    yield Workload("Silhouette (20,000, 16)", data, runners(silhouette, both), least, "10x")

    modules = {
        "emjax": "emjax.hierarchical",
        "SciPy": "scipy.cluster.hierarchy",
        "fastcluster": "fastcluster",
    }
    for method in ("ward", "average", "single"):
        data, libraries = partial(overlapping, 10_000, 16, 10), runners(tree, modules, method)
        yield Workload(
            f"{method.capitalize()} linkage (10,000, 16)", data, libraries, total_height, "1.5x"
        )
    data, libraries = partial(overlapping, 10_000, 384, 10), runners(tree, modules, "ward")
    yield Workload("Ward linkage (10,000, 384)", data, libraries, total_height, "6x")
    name, libraries = "Ward on a grid of pixels (273,280, 3)", runners(segments, both)
    yield Workload(name, strip, libraries, cluster_count, "1x", slowness=2)

    for name, data, k, solver, target in [
        ("Spectral, moons (10,000, 2)", partial(moons, 10_000), 2, "arpack", "3x"),
        ("Spectral (10,000, 2)", partial(overlapping, 10_000, 2, 8), 8, "arpack", "3x"),
        ("Spectral (10,000, 64)", partial(blobs, 10_000, 64, 8, 14), 8, "lobpcg", "3x"),
    ]:
        libraries = runners(
            graph_cut, {"emjax": "emjax", f"scikit-learn, {solver.upper()}": solver}, k
        )
        yield Workload(f"{name}, k = {k}", data, libraries, normalized_cut, target)

    data = partial(blobs, 20_000, 8, 5, 3)
    yield Workload("BIC sweep (20,000, 8), k = 1 to 10", data, runners(sweep, both), least, "5x")
