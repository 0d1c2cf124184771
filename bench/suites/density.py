"""HDBSCAN, OPTICS, mean shift, and linkage along a graph. Runners return labels."""

from collections.abc import Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from bench.data import noise, photo_patches, some_patches
from bench.harness import Workload
from bench.suites.others import blobs, noise_share, runners

MIN_CLUSTER_SIZE, MIN_SAMPLES = 15, 10


def patch_components(n: int, d: int) -> np.ndarray:
    """The first principal components of 8 x 8 patches."""
    patches = some_patches(8, n)
    patches -= patches.mean(0)
    return patches @ np.linalg.eigh(patches.T @ patches)[1][:, : -d - 1 : -1]


def wide_patches(n: int) -> np.ndarray:
    """Of 8 x 16 pixels."""
    patches = photo_patches(16, stride=3)[:, :384]
    return patches[np.random.default_rng(0).choice(len(patches), n, replace=False)] / 255


def placed_pixels(n: int) -> np.ndarray:
    """Colour and place."""
    pixels = np.hstack([photo_patches(1), np.indices((427, 640), np.float32).reshape(2, -1).T])
    return pixels[np.random.default_rng(0).choice(len(pixels), n, replace=False)]


def embeddings(n: int, d: int, k: int) -> np.ndarray:
    """Unit vectors about k topics, in all d dimensions: no box rules anything out."""
    x = noise(n + k, d)
    x = x[k:] + x[np.arange(n) % k]
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def hierarchy(library: str, x: np.ndarray) -> Any:
    if library == "emjax":
        return import_module("emjax.hdbscan").fit(x, MIN_CLUSTER_SIZE, MIN_SAMPLES).labels
    if library == "sklearn":
        model = import_module("sklearn.cluster").HDBSCAN(n_jobs=-1, copy=True)
    else:
        model = import_module(library).HDBSCAN()
    # These two do not count the row itself.
    model.min_cluster_size, model.min_samples = (
        MIN_CLUSTER_SIZE,
        MIN_SAMPLES - (library != "sklearn"),
    )
    return model.fit_predict(x)


def ordering(library: str, x: np.ndarray) -> Any:
    if library == "emjax":
        return import_module("emjax.optics").fit(x, MIN_SAMPLES).labels
    return import_module("sklearn.cluster").OPTICS(min_samples=MIN_SAMPLES).fit_predict(x)


def peaks(library: str, x: np.ndarray) -> Any:
    if library == "emjax":
        return import_module("emjax.mean_shift").fit(x).labels
    return import_module("sklearn.cluster").MeanShift(n_jobs=-1).fit_predict(x)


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


def cluster_count(x: np.ndarray, labels: np.ndarray) -> float:
    return float(labels.max() + 1)


def workloads(folder: Path | None) -> Iterator[Workload]:
    both, fast = {"emjax": "emjax", "scikit-learn": "sklearn"}, {"fast-hdbscan": "fast_hdbscan"}
    for name, data in [
        ("50000x32 patches", partial(patch_components, 50_000, 32)),
        ("50000x32 blobs", partial(blobs, 50_000, 32, 30, 3)),
        ("20000x384 patches", partial(wide_patches, 20_000)),
        ("20000x384 embeddings", partial(embeddings, 20_000, 384, 50)),
    ]:
        libraries = runners(hierarchy, both | fast | {"hdbscan": "hdbscan"})
        yield Workload(f"HDBSCAN {name}", data, libraries, noise_share, "10x")
    for name, data in [
        ("100000x2 blobs", partial(blobs, 10**5, 2, 50, 0.4)),
        ("1000000x2 blobs", partial(blobs, 10**6, 2, 50, 0.4)),
        ("20000x5 pixels", partial(placed_pixels, 20_000)),
        ("200000x5 pixels", partial(placed_pixels, 200_000)),
    ]:
        libraries = runners(hierarchy, {"emjax": "emjax"} | fast)
        yield Workload(f"HDBSCAN {name}", data, libraries, noise_share, "1x")

    sets = [
        ("20000x5 pixels", partial(placed_pixels, 20_000)),
        ("20000x16", partial(blobs, 20_000, 16, 3, 3)),
    ]
    for name, data in sets:
        yield Workload(f"OPTICS {name}", data, runners(ordering, both), noise_share, "20x", 4)
        yield Workload(f"mean shift {name}", data, runners(peaks, both), cluster_count, "20x", 4)
    yield Workload(
        "linkage ward on a grid 273280x3", strip, runners(segments, both), cluster_count, "1x"
    )
