"""Labelled documents, as sparse tables without empty rows."""

import csv
import gzip
from pathlib import Path
from typing import Any

import numpy as np


def corpus(folder: Path, name: str, vectorizer: Any) -> tuple[Any, np.ndarray]:
    """Read `text/NAME.gz`, a CSV with a header or a TSV without, from text to class."""
    with gzip.open(folder / "text" / f"{name}.gz", "rt", newline="") as file:
        is_csv = name.endswith("csv")
        lines = list(csv.reader(file))[1:] if is_csv else list(csv.reader(file, "excel-tab"))
    x = vectorizer.fit_transform(line[0] for line in lines)
    kept = np.diff(x.indptr) > 0
    return x[kept], np.unique([line[-1] for line in lines], return_inverse=True)[1][kept]


def drawn_counts(rng: np.random.Generator, shared: float) -> tuple[np.ndarray, np.ndarray]:
    """Draw 3000 texts of 7 words from 6 topics, in each of which 2000 words follow Zipf's law.

    A share of the words is drawn in an order that all topics have in common.
    """
    zipf = 1 / np.arange(1, 2001)
    topics = np.array([(1 - shared) * rng.permutation(zipf) + shared * zipf for _ in range(6)])
    classes = rng.integers(6, size=3000)
    return rng.multinomial(7, topics[classes] / zipf.sum()), classes
