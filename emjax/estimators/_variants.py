"""Mini-batch and bisecting k-means."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from sklearn.utils import check_random_state

from emjax import kmeans
from emjax._base.sparse import Sparse
from emjax._inputs.arguments import as_amount, as_count, as_option
from emjax._inputs.arrays import Data, HostArray
from emjax._inputs.sparse import as_sparse, is_sparse
from emjax.estimators._base import Seed, as_scikit_learn, as_weights, dense
from emjax.estimators._partitions import KMeans
from emjax.kmeans.internal import BATCHES_IN_A_ROUND

_PATIENCE = 10  # `partial_fit` looks for neglected centres after this many rows for each centre
_SHRINKAGE, _SHORTEST = 16, 4096  # between the lengths of sparse parts, and the least of those


def _costs(x: Any, centers: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return the squared distance from each row to its centre, (n,), in float64 on the host."""
    if not is_sparse(x):
        return ((x - centers[labels]) ** 2).sum(1, dtype=float)
    x = x.astype(float).tocoo()
    x.sum_duplicates()
    center_values = centers[labels[x.row], x.col].astype(float)
    stored = np.bincount(x.row, (x.data - center_values) ** 2 - center_values**2, x.shape[0])
    return np.maximum(stored + np.square(centers, dtype=float).sum(1)[labels], 0)


class MiniBatchKMeans(KMeans):
    """`kmeans.fit(algorithm="minibatch")` and `kmeans.update`, as scikit-learn's `MiniBatchKMeans`.

    `fit` chooses its own sample for the seeds, whatever `init_size` is, and stops when the inertia
    levels off, unless `max_no_improvement` is None. `reassignment_ratio` acts in `partial_fit`.

    Examples:
        >>> from emjax.estimators import MiniBatchKMeans
        >>> model = MiniBatchKMeans(2, init=[[0], [9]])
        >>> model.partial_fit([[1], [8]]).partial_fit([[2], [9]]).cluster_centers_.tolist()
        [[1.5], [8.5]]
    """

    _counts: np.ndarray

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: str | Data | Callable[..., Data] = "k-means++",
        max_iter: int = 100,
        batch_size: int = 1024,
        verbose: int = 0,
        compute_labels: bool = True,
        random_state: Seed = None,
        tol: float = 0.0,
        max_no_improvement: int | None = 10,
        init_size: int | None = None,
        n_init: int | str = "auto",
        reassignment_ratio: float = 0.01,
    ) -> None:
        self.n_clusters, self.init, self.max_iter = n_clusters, init, max_iter
        self.batch_size, self.verbose, self.compute_labels = batch_size, verbose, compute_labels
        self.random_state, self.tol, self.max_no_improvement = random_state, tol, max_no_improvement
        self.init_size, self.n_init, self.reassignment_ratio = init_size, n_init, reassignment_ratio

    def fit(self, X: Data, y: Data | None = None, sample_weight: Data | None = None) -> Self:
        x = self._rows(X, fitting=True, sample_weight=sample_weight)
        size = as_count(self.batch_size, "batch_size")
        passes = BATCHES_IN_A_ROUND * size / x.shape[0]  # how often one update reads each row
        tol = float(as_amount(self.tol, "tol", float))
        options = self._limits() | {"algorithm": "minibatch", "batch_size": size}
        options["max_iter"] = math.ceil(as_count(self.max_iter, "max_iter") / passes)
        options["tol"] = tol if self.max_no_improvement is None else max(tol, 1e-12)
        fit = self._best_fit(x, sample_weight, options, quiet=True)
        self.n_steps_ = BATCHES_IN_A_ROUND * self.n_iter_
        self.n_iter_ = min(math.ceil(self.n_iter_ * passes), self.max_iter)
        self._start_learning(fit.model)
        return self

    def partial_fit(
        self, X: Data, y: Data | None = None, sample_weight: Data | None = None
    ) -> Self:
        """Learn from one more batch. The first gives the seeds, and needs a row for each."""
        is_first = not hasattr(self, "cluster_centers_")
        x = self._rows(X, fitting=is_first, sample_weight=sample_weight)
        weight = as_weights(sample_weight, x)
        if is_first:
            k = self._count("n_clusters", x)
            seed = partial(kmeans.init, self._key(), k=k, init=next(self._starts(x, k)))
            self._start_learning(self._call(seed, x, weight))
            self.n_steps_ = 0
        parts: Iterator[HostArray] = (
            part.astype(x.dtype) for part in (self.cluster_centers_, self._counts)
        )
        model = self._call(partial(kmeans.update, kmeans.KMeans(*parts)), x, weight)
        self.cluster_centers_, self._counts = model.centers, model.counts
        self._revive(x, np.ones(x.shape[0]) if weight is None else weight.astype(float))
        self.n_steps_ += 1
        if self.compute_labels:
            self.labels_ = self._call(partial(kmeans.assign, model), x)
            costs = _costs(x, self.cluster_centers_, self.labels_)
            self.inertia_ = float(costs.sum() if weight is None else costs @ weight)
        return self

    def _start_learning(self, model: Any) -> None:
        self.cluster_centers_, self._counts = model.centers, model.counts
        self._random, self._waited = check_random_state(self.random_state), 0

    def _revive(self, x: np.ndarray, weight: np.ndarray) -> None:
        """Move the centres that have had few rows to rows of the batch."""
        counts, ratio = (
            self._counts,
            as_amount(self.reassignment_ratio, "reassignment_ratio", float),
        )
        self._waited += x.shape[0]
        if self._waited < _PATIENCE * len(counts) and counts.all():
            return
        self._waited, order = 0, np.argsort(counts)
        neglected = order[counts[order] < min(ratio, 1) * counts.max()]
        neglected = neglected[: np.count_nonzero(weight) // 2]
        if len(neglected):
            chosen = self._random.choice(x.shape[0], len(neglected), False, weight / weight.sum())
            self.cluster_centers_[neglected] = dense(x[chosen])
            counts[neglected] = counts[order[len(neglected)]]


class _Split(NamedTuple):
    """One bisection: the rows of `cluster` nearer to the second centre form a new cluster."""

    cluster: int
    centers: np.ndarray


class _Table(NamedTuple):
    """Rows of which many parts are fitted. `stored` is the same as `Sparse` rows, if they are."""

    x: Any
    stored: Sparse | None

    @classmethod
    def of(cls, x: Any) -> "_Table":
        if not is_sparse(x):
            return cls(x, None)
        with as_scikit_learn(x.dtype):
            return cls(x, jax.device_put(as_sparse(x, "X", x.dtype)))

    def part(self, index: np.ndarray, weight: np.ndarray | None) -> tuple[Any, np.ndarray | None]:
        """Return the rows at `index` and their weights, perhaps followed by absent rows.

        A sparse part shares all the entries, and has one of very few lengths. Its own sizes would
        pick a new program at almost every split.
        """
        if self.stored is None:
            return self.x[index], weight
        length = len(self.stored)
        while length // _SHRINKAGE >= max(len(index), _SHORTEST):
            length //= _SHRINKAGE
        room = 0, length - len(index)
        names = "starts", "ends", "factors"
        own = {name: np.pad(np.asarray(getattr(self.stored, name))[index], room) for name in names}
        weight = np.ones(len(index)) if weight is None else weight
        return dataclasses.replace(self.stored, **own), np.pad(weight, room)  # type: ignore[arg-type]


class BisectingKMeans(KMeans):
    """Split one cluster after another by `kmeans.fit`, as `sklearn.cluster.BisectingKMeans` does.

    `predict` follows the splits, and so need not give the nearest centre.

    Examples:
        >>> from emjax.estimators import BisectingKMeans
        >>> model = BisectingKMeans(3, init="k-means++").fit([[0], [1], [50], [90]])
        >>> sorted(model.cluster_centers_.tolist())
        [[0.5], [50.0], [90.0]]
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: str | Callable[..., Data] = "random",
        n_init: int = 1,
        random_state: Seed = None,
        max_iter: int = 300,
        verbose: int = 0,
        tol: float = 1e-4,
        copy_x: bool = True,
        algorithm: str = "lloyd",
        bisecting_strategy: str = "biggest_inertia",
    ) -> None:
        self.n_clusters, self.init, self.n_init = n_clusters, init, n_init
        self.random_state, self.max_iter, self.verbose = random_state, max_iter, verbose
        self.tol, self.copy_x, self.algorithm = tol, copy_x, algorithm
        self.bisecting_strategy = bisecting_strategy

    def fit(self, X: Data, y: Data | None = None, sample_weight: Data | None = None) -> Self:
        x = self._rows(X, fitting=True, sample_weight=sample_weight)
        k, weight = self._count("n_clusters", x), as_weights(sample_weight, x)
        strategies = "biggest_inertia", "largest_cluster"
        by_size = (
            as_option(self.bisecting_strategy, "bisecting_strategy", strategies) != strategies[0]
        )
        weights = np.ones(x.shape[0]) if weight is None else weight.astype(float)
        if np.count_nonzero(weights) < k:
            raise ValueError(f"sample_weight is zero for all but fewer than n_clusters={k} rows.")
        members, self._splits = [np.flatnonzero(weights)], []
        centers = [(x.T @ weights / weights.sum()).astype(x.dtype)]

        def inertia(j: int) -> float:
            index = members[j]
            return float(_costs(x[index], centers[j][None], np.zeros_like(index)) @ weights[index])

        def urgency(j: int) -> tuple[bool, bool, float]:
            index = members[j]
            return len(index) > 1, inertias[j] > 0, weights[index].sum() if by_size else inertias[j]

        inertias, random, self.n_iter_ = [inertia(0)], check_random_state(self.random_state), 0
        table = _Table.of(x)
        for new in range(1, k):
            j = max(range(new), key=urgency)
            index = members[j]
            fit = self._bisect(table, index, None if weight is None else weight[index], random)
            sides = fit.labels[: len(index)]
            members[j], centers[j] = index[sides == 0], fit.model.centers[0]
            members.append(index[sides == 1])
            centers.append(fit.model.centers[1])
            inertias[j], self.n_iter_ = inertia(j), max(self.n_iter_, int(fit.n_iter))
            inertias.append(inertia(new))
            self._splits.append(_Split(j, fit.model.centers))
        self.cluster_centers_, self.inertia_ = np.stack(centers), sum(inertias)
        self.labels_ = self._descend(x)
        return self

    def predict(self, X: Data) -> np.ndarray:
        """The cluster that each row reaches, (n,), by the nearer centre at each split."""
        return self._descend(self._rows(X, fitting=False))

    def _bisect(
        self,
        table: _Table,
        index: np.ndarray,
        weight: np.ndarray | None,
        random: np.random.RandomState,
    ) -> Any:
        rows, row_weights = table.part(index, weight)

        def attempt(key: Any) -> Any:
            init: str | Data | Callable[..., Data] = self.init
            if callable(init):
                init = init(table.x[index], 2, random_state=random)
            elif as_option(init, "init", ("k-means++", "random")) == "random":
                odds = None if weight is None else weight / weight.sum(dtype=float)
                init = dense(table.x[index[random.choice(len(index), 2, False, odds)]])
            options: dict[str, Any] = {
                "init": init,
                "n_init": 1,
                "max_iter": self.max_iter,
                "tol": self.tol,
            }
            fit_to = partial(kmeans.fit, key, k=2, algorithm=self._algorithm, **options)
            return self._call(fit_to, rows, row_weights, quiet=True)

        keys = self._keys(random)
        fits = (attempt(next(keys)) for _ in range(as_count(self.n_init, "n_init")))
        return min(fits, key=lambda fit: fit.inertia)

    def _descend(self, x: np.ndarray) -> np.ndarray:
        """Label the rows by replaying the splits in order."""
        labels, table = np.zeros(x.shape[0], np.int32), _Table.of(x)
        for new, split in enumerate(self._splits, 1):
            if len(index := np.flatnonzero(labels == split.cluster)):
                centers: HostArray = split.centers.astype(x.dtype)
                model = kmeans.KMeans(centers, 0 * centers[:, 0])
                sides = self._call(partial(kmeans.assign, model), *table.part(index, None))
                labels[index[sides[: len(index)] == 1]] = new
        return labels
