"""Documents, tables with categories, and single columns. Runners return labels."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from bench.data import tf_idf
from bench.harness import Workload
from bench.run import Run

_NUMBERS = 4


def documents(library: str, k: int, kind: str, x: Any) -> Callable[[], Any]:
    options = {"init": x[:k].toarray(), "max_iter": 8, "tol": 0} if kind == "8 updates" else {}
    if library == "emjax":
        key, kmeans = import_module("jax.random").key(0), import_module("emjax.kmeans")
        options |= {"algorithm": "minibatch"} if kind == "mini-batch" else {}
        return lambda: np.asarray(kmeans.fit(key, x, k, **options).labels)
    cluster = import_module("sklearn.cluster")
    model = cluster.MiniBatchKMeans if kind == "mini-batch" else cluster.KMeans
    return lambda: model(k, random_state=0, **options).fit(x).labels_


def silhouette(library: str, metric: str, x: Any) -> Callable[[], Any]:
    module = import_module(f"{library}.metrics")
    score = module.silhouette if library == "emjax" else module.silhouette_score
    return lambda: float(score(x, np.arange(x.shape[0]) % 20, metric=metric))


def inertia(x: Any, labels: np.ndarray) -> float:
    from scipy.sparse import csr_array

    members = csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
    x = csr_array(x.reshape(len(labels), -1), dtype=float)
    between = ((members @ x) ** 2).sum(1) / np.maximum(members.sum(1), 1)
    return float((x**2).sum() - between.sum())


def itself(x: Any, result: float) -> float:
    return result


def survey(n: int, numbers: int) -> Any:
    """Some numbers, and ten answers in words, from eight groups."""
    rng, pandas = np.random.default_rng(0), import_module("pandas")
    groups, words = rng.integers(8, size=n), np.array(list("abcdef"))
    values = rng.standard_normal((8, numbers))[groups] + rng.standard_normal((n, numbers))
    usual = rng.integers(6, size=(8, 10))[groups]
    answers = words[np.where(rng.random((n, 10)) < 0.5, usual, rng.integers(6, size=(n, 10)))]
    return pandas.DataFrame(dict(enumerate([*values.T, *answers.T])))


def prototypes(library: str, numbers: int, table: Any) -> Callable[[], Any]:
    if library == "emjax":
        key, module = import_module("jax.random").key(0), import_module("emjax.kprototypes")
        return lambda: float(module.fit(key, table, 8, init=table[:8]).cost)
    codes = table.iloc[:, numbers:].apply(lambda own: own.factorize(sort=True)[0]).to_numpy()[:8]
    if not numbers:
        model = import_module("kmodes.kmodes").KModes(8, init=codes, n_init=1)
        return lambda: model.fit(table).cost_
    start = [table.iloc[:8, :numbers].to_numpy(copy=True), codes]
    model = import_module("kmodes.kprototypes").KPrototypes(8, init=start, n_init=1)
    return lambda: model.fit(table, categorical=list(range(numbers, table.shape[1]))).cost_


def column(n: int) -> np.ndarray:
    return np.random.default_rng(0).lognormal(size=n).astype(np.float32)


def exact(library: str, k: int, x: np.ndarray) -> Callable[[], Any]:
    if library == "emjax":
        key, kmeans = import_module("jax.random").key(0), import_module("emjax.kmeans")
        return lambda: np.asarray(kmeans.fit(key, x, k, algorithm="exact").labels)
    return partial(lambda ckwrap: ckwrap.ckmeans(x, k).labels, import_module("ckwrap"))


def against(peer: str, runner: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
    module = {"scikit-learn": "sklearn"}.get(peer, peer)
    return {
        "emjax": partial(runner, "emjax", *arguments),
        peer: partial(runner, module, *arguments),
    }


def sparse(run: Run) -> Iterator[Workload]:
    for k in (20, 200):
        data = partial(tf_idf, 10**5, 10**5, k)
        for kind in ("8 updates", "defaults", "mini-batch"):
            runners = against("scikit-learn", documents, k, kind)
            yield Workload(f"k-means, k = {k}, {kind}", data, runners, inertia, "2x", slowness=2)
    data = partial(tf_idf, 20_000, 10**5, 20)
    for metric in ("euclidean", "cosine"):
        runners = against("scikit-learn", silhouette, metric)
        yield Workload(f"Silhouette, 20,000 documents, {metric}", data, runners, itself)


def frames(run: Run) -> Iterator[Workload]:
    for name, numbers in [("k-modes", 0), ("k-prototypes", _NUMBERS)]:
        for n in (2000, 50_000):
            data, runners = partial(survey, n, numbers), against("kmodes", prototypes, numbers)
            yield Workload(f"{name}, {n:,} rows", data, runners, itself, "30x", slowness=2)
    for k in (3, 16, 64):
        runners = against("ckwrap", exact, k)
        yield Workload(
            f"Exact, 10⁶ values, k = {k}", partial(column, 10**6), runners, inertia, "1x"
        )
