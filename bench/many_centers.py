"""Thousands of centres, beside superkmeans and faiss.

Each time includes the labels of all rows.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from bench.data import BANKING, FASHION, fashion_mnist, from_file, some_patches
from bench.harness import Workload
from bench.run import Run

Call = Callable[[], tuple[np.ndarray, np.ndarray]]  # it gives the centres and the labels

_MORE = 25  # iterations


def drawn(n: int, d: int) -> np.ndarray:
    """Rows from 3000 groups. The variances of the columns fall as 1/i, as in embeddings."""
    rng, scales = np.random.default_rng(0), np.float32(np.arange(1, d + 1) ** -0.5)
    groups, x = rng.standard_normal((3000, d), np.float32), rng.standard_normal((n, d), np.float32)
    for part in np.array_split(x, 20):
        part[:] = scales * (0.6 * part + groups[rng.integers(3000, size=len(part))])
    return x


def by_emjax(k: int, x: np.ndarray, streams: bool = False, **options: Any) -> Call:
    import jax

    from emjax import kmeans

    def call() -> tuple[np.ndarray, np.ndarray]:
        fit = (kmeans.fit_stream if streams else kmeans.fit)(jax.random.key(0), x, k, **options)
        return np.asarray(fit.model.centers), np.asarray(fit.labels)

    return call


def by_superkmeans(k: int, x: np.ndarray, **options: Any) -> Call:
    from superkmeans import SuperKMeans

    def call() -> tuple[np.ndarray, np.ndarray]:
        model = SuperKMeans(k, x.shape[1], **options)
        centers = model.train(x)
        return centers, model.assign(x, centers)

    return call


def by_faiss(k: int, x: np.ndarray) -> Call:
    import faiss

    def call() -> tuple[np.ndarray, np.ndarray]:
        model = faiss.Kmeans(x.shape[1], k, niter=_MORE, min_points_per_centroid=1)
        model.train(x)
        return model.centroids, model.assign(x)[1]

    return call


LIBRARIES: dict[str, Callable[..., Call]] = {
    "emjax, two-level": partial(by_emjax, algorithm="two-level"),
    "superkmeans, hierarchical": partial(by_superkmeans, hierarchical=True),
    "emjax, two-level, streamed": partial(by_emjax, algorithm="two-level", streams=True),
    "emjax, two-level, `max_iter=25`": partial(by_emjax, algorithm="two-level", max_iter=_MORE),
    "superkmeans, flat": partial(
        by_superkmeans, hierarchical=False, iters=_MORE, sampling_fraction=1.0
    ),
    "faiss": by_faiss,
    "emjax, default": by_emjax,
    "emjax, Lloyd": partial(by_emjax, algorithm="lloyd"),
}


def mean_square(x: np.ndarray, found: tuple[np.ndarray, np.ndarray]) -> float:
    centers, labels = np.float64(found[0]), found[1]
    parts = (slice(start, start + 8192) for start in range(0, len(x), 8192))
    return sum(np.square(x[part] - centers[labels[part]]).sum() for part in parts) / len(x)


def largest_cluster(found: tuple[np.ndarray, np.ndarray]) -> dict[str, float]:
    centers, labels = found
    return {"largest": float(np.bincount(labels).max() * len(centers) / len(labels))}


def workloads(run: Run) -> Iterator[Workload]:
    def workload(name: str, data: Any, k: int, names: list[str], repeats: int = 3) -> Workload:
        runners = {library: partial(LIBRARIES[library], k) for library in names}
        options = {"slowness": 2, "repeats": repeats, "is_fresh": True}
        return Workload(name, data, runners, mean_square, describe=largest_cluster, **options)

    quick, streamed = list(LIBRARIES)[:2], "emjax, two-level, streamed"
    in_memory = [name for name in LIBRARIES if name != streamed]
    if FASHION.is_dir():
        yield workload("Fashion-MNIST (70,000, 784, 1024)", fashion_mnist, 1024, in_memory)
    if run.data:
        data = partial(from_file, run.data / BANKING)
        yield workload("Text embeddings (13,083, 384, 1000)", data, 1000, in_memory)
    data = partial(some_patches, 8, 200_000)
    yield workload("8 x 8 patches (200,000, 192, 4096)", data, 4096, [*quick, "emjax, default"])
    name, data = "Drawn (10⁶, 128, 10,000), first call", partial(drawn, 10**6, 128)
    yield workload(name, data, 10**4, [*quick, streamed], repeats=0)
