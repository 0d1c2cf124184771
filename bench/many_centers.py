"""Thousands of centres, beside superkmeans and faiss: `python -m bench.many_centers`.

Each time includes the labels of all rows. Pass .npy files, as FILE:K, to add tables of your own.
"""

import argparse
import gzip
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bench.data import some_patches
from bench.harness import Workers, Workload

Call = Callable[[], tuple[np.ndarray, np.ndarray]]  # it gives the centres and the labels

FASHION = Path("/usr/share/datasets/fashion-mnist")  # Debian's dataset-fashion-mnist
_MORE = 25  # iterations


def fashion_mnist() -> np.ndarray:
    files = sorted(FASHION.glob("*images*"), reverse=True)
    pixels = [np.frombuffer(gzip.decompress(f.read_bytes()), np.uint8, offset=16) for f in files]
    return np.float32(np.concatenate(pixels).reshape(-1, 784))


def drawn(n: int, d: int) -> np.ndarray:
    """Rows from 3000 groups. The variances of the columns fall as 1/i, as in embeddings."""
    rng, scales = np.random.default_rng(0), np.float32(np.arange(1, d + 1) ** -0.5)
    groups, x = rng.standard_normal((3000, d), np.float32), rng.standard_normal((n, d), np.float32)
    for part in np.array_split(x, 20):
        part[:] = scales * (0.6 * part + groups[rng.integers(3000, size=len(part))])
    return x


def from_file(path: str) -> np.ndarray:
    return np.float32(np.load(path))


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
    "two-level": partial(by_emjax, algorithm="two-level"),
    "superkmeans, hierarchical": partial(by_superkmeans, hierarchical=True),
    "two-level, streamed": partial(by_emjax, algorithm="two-level", streams=True),
    "two-level, 25 updates": partial(by_emjax, algorithm="two-level", max_iter=_MORE),
    "superkmeans, flat": partial(
        by_superkmeans, hierarchical=False, iters=_MORE, sampling_fraction=1.0
    ),
    "faiss": by_faiss,
    "default": by_emjax,
    "lloyd": partial(by_emjax, algorithm="lloyd"),
}


def mean_square(x: np.ndarray, found: tuple[np.ndarray, np.ndarray]) -> float:
    centers, labels = np.float64(found[0]), found[1]
    parts = (slice(start, start + 8192) for start in range(0, len(x), 8192))
    return sum(np.square(x[part] - centers[labels[part]]).sum() for part in parts) / len(x)


def tables(files: list[str]) -> Iterator[tuple[str, Callable[[], np.ndarray], int]]:
    yield "8 x 8 patches", partial(some_patches, 8, 200_000), 4096
    if FASHION.is_dir():
        yield "Fashion-MNIST", fashion_mnist, 1024
    for path, k in (file.rsplit(":", 1) for file in files):
        yield Path(path).stem, partial(from_file, path), int(k)
    yield from (("A million drawn rows", partial(drawn, 10**6, 128), k) for k in (10**4, 10**5))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.many_centers", description=__doc__)
    parser.add_argument("files", nargs="*", metavar="FILE:K")
    parser.add_argument("--tables", default="", help="run the tables that match")
    parser.add_argument("--libraries", default="", help="run the libraries that match")
    parser.add_argument("--repeats", type=int, default=1, help="warm runs; 0 times the first call")
    parser.add_argument("--limit", type=float, default=400, help="seconds that one run may take")
    options = parser.parse_args()
    print("| Work | Library | s | Mean square | Largest cluster, over the mean | Peak, MiB |")
    print("|---|---|--:|--:|--:|--:|")
    for name, data, k in tables(options.files):
        if not re.search(options.tables, name := f"{name}, k={k}"):
            continue
        runners = {library: partial(run, k) for library, run in LIBRARIES.items()}
        work = Workload(name, data, runners, mean_square).with_libraries(options.libraries)
        with Workers(options.repeats, options.limit) as workers:
            timings, x = workers.measure(work), data()
        for library, timing in timings.items():
            cells = [timing.failure]
            if not timing.failure:
                largest = np.bincount(timing.result[1]).max() * k / len(x)
                cells = [f"{timing.warm:.3g}", f"{mean_square(x, timing.result):.5g}"]
                cells += [f"{largest:.1f}", f"{timing.peak_bytes / 2**20:.0f}"]
            print("|", " | ".join([name, library, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
