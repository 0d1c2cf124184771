"""DBSCAN, HDBSCAN, OPTICS and mean shift. Runners return labels."""

from collections.abc import Iterator
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from bench.data import from_folder, noise, overlapping, photo_patches, some_patches
from bench.harness import Workload
from bench.run import Run
from bench.suites.others import blobs, cluster_count, runners

MIN_CLUSTER_SIZE, MIN_SAMPLES = 15, 10
_NUMBA = 300  # The seconds that compiling fast-hdbscan may take.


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


def density(library: str, eps: float, x: np.ndarray) -> Any:
    if library == "emjax":
        return import_module("emjax.dbscan").fit(x, eps, 10).labels
    return import_module("sklearn.cluster").DBSCAN(eps, min_samples=10, n_jobs=-1).fit_predict(x)


def noise_share(x: np.ndarray, labels: np.ndarray) -> float:
    return float(np.mean(labels < 0))


def workloads(run: Run) -> Iterator[Workload]:
    both = {"emjax": "emjax", "scikit-learn": "sklearn"}
    sets = [
        ("blobs (50,000, 16)", partial(blobs, 50_000, 16, 10, 1), 3.5),
        ("overlapping (50,000, 16)", partial(overlapping, 50_000, 16, 10), 3.2),
    ]
    sets += [("birch1 (10⁵, 2)", partial(from_folder, run.data, "birch1"), 5000)] * bool(run.data)
    for name, data, eps in sets:
        yield Workload(f"DBSCAN, {name}", data, runners(density, both, eps), noise_share, "4x")

    # The two slow peers are timed only on the table where they are quickest.
    fast = {"emjax": "emjax", "fast-hdbscan": "fast_hdbscan"}
    libraries = runners(hierarchy, fast | both | {"hdbscan": "hdbscan"})
    data = partial(patch_components, 50_000, 32)
    yield Workload(
        "HDBSCAN, patches (50,000, 32)", data, libraries, noise_share, "10x", compiling=_NUMBA
    )
    for name, data in [
        ("blobs (50,000, 32)", partial(blobs, 50_000, 32, 30, 3)),
        ("patches (20,000, 384)", partial(wide_patches, 20_000)),
        ("round clusters of unit vectors (20,000, 384)", partial(embeddings, 20_000, 384, 50)),
        ("blobs (10⁵, 2)", partial(blobs, 10**5, 2, 50, 0.4)),
        ("pixels (20,000, 5)", partial(placed_pixels, 20_000)),
        ("pixels (200,000, 5)", partial(placed_pixels, 200_000)),
    ]:
        libraries = runners(hierarchy, fast)
        yield Workload(f"HDBSCAN, {name}", data, libraries, noise_share, "1x", compiling=_NUMBA)
    # The smaller table of blobs has left nothing to compile.
    data = partial(blobs, 10**6, 2, 50, 0.4)
    yield Workload("HDBSCAN, blobs (10⁶, 2)", data, libraries, noise_share, "1x")

    tables = {
        "pixels (20,000, 5)": partial(placed_pixels, 20_000),
        "blobs (20,000, 16)": partial(blobs, 20_000, 16, 3, 3),
    }
    for method, fit, objective in [
        ("OPTICS", ordering, noise_share),
        ("Mean shift", peaks, cluster_count),
    ]:
        for name, data in tables.items():
            yield Workload(f"{method}, {name}", data, runners(fit, both), objective, "20x")
