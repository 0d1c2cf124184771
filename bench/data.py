"""Inputs for the benchmarks."""

import gzip
from pathlib import Path
from typing import Any

import numpy as np

ITERATIONS = 20

FASHION = Path("/usr/share/datasets/fashion-mnist")  # Debian's dataset-fashion-mnist puts it here.
# Embeddings by all-MiniLM-L6-v2, in the folder of data sets.
BANKING, SENTENCES = "text/banking77_minilm.npy", "text/sentences_minilm.npy"


def shape(*sizes: int) -> str:
    """The sizes as the manual writes them, such as (10⁵, 3, 20,000)."""
    powers = {10**5: "10⁵", 10**6: "10⁶"}
    written = (powers.get(size, f"{size:,}" if size >= 10**4 else str(size)) for size in sizes)
    return f"({', '.join(written)})"


def fashion_mnist() -> np.ndarray:
    files = sorted(FASHION.glob("*images*"), reverse=True)
    pixels = [np.frombuffer(gzip.decompress(f.read_bytes()), np.uint8, offset=16) for f in files]
    return np.float32(np.concatenate(pixels).reshape(-1, 784))


def from_file(path: Path) -> np.ndarray:
    return np.float32(np.load(path))


def overlapping(n: int, d: int, k: int) -> np.ndarray:
    """Unit Gaussians around k centres that overlap so much that no fit ends early."""
    rng = np.random.default_rng(0)
    centers = rng.standard_normal((k, d), np.float32) * np.float32((4 / d) ** 0.25)
    x = rng.standard_normal((n, d), np.float32)
    x += centers[rng.integers(k, size=n)]
    return x


def noise(n: int, d: int, dtype: str = "float32") -> np.ndarray:
    return np.random.default_rng(0).standard_normal((n, d), dtype)


def far_apart(n: int, d: int, k: int) -> np.ndarray:
    """Unit Gaussians, hundreds of deviations apart. The first k rows are one from each."""
    return noise(n, d) + 30 * noise(k, d)[np.arange(n) % k]


def batch(sets: int, n: int, d: int, k: int) -> np.ndarray:
    return overlapping(sets * n, d, k).reshape(sets, n, d)


def photo_patches(size: int, stride: int = 1) -> np.ndarray:
    """Square patches, `stride` apart, of a photograph that scikit-learn ships."""
    from sklearn.datasets import load_sample_image

    windows = np.lib.stride_tricks.sliding_window_view(
        load_sample_image("china.jpg"), (size, size, 3)
    )
    return np.float32(windows[::stride, ::stride].reshape(-1, size * size * 3))


def some_patches(size: int, n: int) -> np.ndarray:
    """n of them, in random order, with values from 0 to 1."""
    patches = photo_patches(size)
    return patches[np.random.default_rng(0).choice(len(patches), n, replace=False)] / 255


def from_folder(folder: Path, name: str) -> np.ndarray:
    """A set of the clustering-data-v1 collection, from a file such as sipu_jain.data.gz."""
    for path in sorted(folder.rglob(f"*{name}.data*")):
        return np.loadtxt(path, np.float32)
    raise FileNotFoundError(f"{folder} holds no file like {name}.data.gz")


def word_counts(n: int, d: int, topics: int, length: int = 150, seed: int = 0) -> Any:
    """Sparse documents of uneven lengths. Words follow Zipf's law; a third come from a topic."""
    from scipy.sparse import csr_array

    rng = np.random.default_rng(seed)
    rows = np.repeat(np.arange(n), 1 + rng.lognormal(np.log(length) - 0.25, 0.7, n).astype(int))
    ranks = np.minimum((d + 1) ** rng.random(len(rows)), d).astype(int) - 1
    shifts = rng.integers(d, size=topics)[rng.integers(topics, size=n)]
    ranks += shifts[rows] * (rng.random(len(rows)) < 1 / 3)
    places = np.int32(rows), np.int32(rng.permutation(d)[ranks % d])
    return csr_array((np.ones(len(rows), np.float32), places), (n, d))


def tf_idf(n: int, d: int, topics: int) -> Any:
    from sklearn.feature_extraction.text import TfidfTransformer

    return TfidfTransformer().fit_transform(word_counts(n, d, topics))
