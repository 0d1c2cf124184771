"""Starting and fitting k-means."""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from emjax._base.shards import ALONE
from emjax._engine.driver import solve
from emjax._engine.loop import as_stopping
from emjax._engine.problem import Problem, Start
from emjax._inputs.arguments import as_count, as_option, as_precision
from emjax._inputs.arrays import Data
from emjax._inputs.sparse import is_sparse, refusal
from emjax.kmeans._model import KMeans, KMeansFit
from emjax.kmeans._overcluster import restarts_for
from emjax.kmeans._solver import CenterSolver, Init, as_problem, first_model
from emjax.kmeans.algorithms.hartigan import Hartigan
from emjax.kmeans.algorithms.lbg import LBG
from emjax.kmeans.algorithms.lloyd import Lloyd
from emjax.kmeans.algorithms.online import MacQueen, MiniBatch
from emjax.kmeans.algorithms.split_merge import SplitMerge
from emjax.kmeans.algorithms.two_level import IN_CELLS, TwoLevel

_ALGORITHMS = (
    *("auto", "lloyd", "two-level", "hartigan", "macqueen"),
    *("minibatch", "lbg", "split-merge", "exact"),
)
_MANY_CENTERS = 512  # from which the default is "two-level"
MAX_ITER = 300


def init(
    key: Array, x: Data, k: int, *, init: Init = "k-means++", sample_weight: Data | None = None
) -> KMeans:
    """Choose k starting centres: those of `fit` with the same key, `n_init=1` and "lloyd".

    Greedy k-means++ draws each centre with odds wᵢ minⱼ ‖xᵢ - cⱼ‖², keeping the best of
    2 + ln k draws. From 65,536 rows on, it does so on a weighted sample of about an eighth of
    them, and the centres then settle on that sample, by Lloyd's or by trials of split-merge.

    Args:
        key: A JAX random key.
        x: Rows, (n, d), dense or sparse; a vector is one feature.
        k: The number of clusters.
        init: As in `fit`.
        sample_weight: Weights, (n,). A row of weight 0 is absent.

    Returns:
        A model with centres of shape (k, d) and counts of 0. Under a trace, invalid input gives
        a model of NaN.

    Examples:
        >>> import jax
        >>> from emjax import kmeans
        >>> kmeans.init(jax.random.key(0), [[0, 0], [0, 1], [9, 9]], 2)
        KMeans(centers=float32[2,2], counts=float32[2])
    """
    return first_model(Lloyd(), as_problem(key, x, k, init, sample_weight, sparse=True))


def fit(
    key: Array,
    x: Data,
    k: int,
    *,
    init: Init = "auto",
    n_init: int | None = None,
    algorithm: str = "auto",
    sample_weight: Data | None = None,
    max_iter: ArrayLike | None = None,
    tol: ArrayLike = 1e-4,
    max_size: ArrayLike | None = None,
    batch_size: int = 1024,
    precision: str = "float32",
    history: bool = False,
    progress: bool = False,
) -> KMeansFit:
    """Find k centres that minimise the inertia, Σᵢ wᵢ minⱼ ‖xᵢ - cⱼ‖².

    It has derivatives in x and the weights, with the labels held. Lloyd's algorithm is
    data-parallel on rows that are sharded over a mesh.

    Args:
        key: A JAX random key.
        x: Rows, (n, d), dense or sparse; a vector is one feature.
        k: The number of clusters.
        init: "auto" is "k-means++", which "two-level" runs inside coarse cells; for "hartigan" it
            is "overcluster". That settles 2k centres by moves of single rows, and merges them down
            to k. It takes a few times as long, and finds lower optima, above all in short
            documents and among many clusters.
            The others are "random" (rows), "farthest" (each the row farthest from those before),
            "random-partition" (the means of random groups), "perturbed-mean", "pca" (the means
            of k equal intervals along the first principal component), centres of shape (k, d),
            a model, or a function `init(key, x, k)` that returns centres or a model. The
            function also gets `sample_weight` if it has a parameter of that name.
        n_init: How many restarts to run. None takes 10 for small problems, falling to 1 for
            large ones. Given centres or a model are run once.
        algorithm: One of these; each says what one update is.

            - "auto": "lloyd". From 512 centres on, with the default `init` and dense rows on one
              device, it is "two-level" with `max_iter=300`.
            - "lloyd": assign all rows, then refit all centres.
            - "two-level": the same, but a row is compared only with the centres near its own.
              The result's labels are exact. Without `max_iter` it is a quick fit, which stops at
              the first update that gains under 1%.
            - "hartigan": a sweep of single-row moves, from the means of the rows nearest to each
              seed, until no move lowers the inertia; no `tol`.
            - "macqueen": the one and only pass over the rows, in order.
            - "minibatch": a few random batches, until the inertia levels off. Seeds on a sample.
            - "lbg": Lloyd's, after growing k centres from the mean by splitting; no `init`.
            - "split-merge": a trial that splits costly clusters and removes the least useful.
              It ends with Hartigan's moves, and gives the lowest inertia.
            - "exact": for one column, the optimum itself, with ascending centres, in O(k·n log n)
              time and O(k·n) memory; no `init`, and one restart.
        sample_weight: Weights, (n,). Weight 0 means the row is absent, and 3 means three copies.
        max_iter: The most updates in a restart; by default 300.
        tol: Stop when the squared movements of the centres add up to at most `tol` times the mean
            variance of the columns. Unchanged labels stop the fit too. "two-level" stops when an
            update gains less than this share of the inertia.
        max_size: For "two-level": how many times the mean weight a cluster may have, such as 3.
            Centres then move to where the rows are dense; each row still has its nearest.
        batch_size: The rows in a batch of "minibatch".
        precision: "tf32" or "bfloat16" lets Lloyd's iterations on float32 rows round the factors
            of their products, for an accelerator's tensor cores. The result's labels and inertia
            are still exact for its centres.
        history: Whether to record the inertia at every update. `max_iter` is then static.
        progress: Whether to show a bar. Only then does the compiled program call back.

    Returns:
        The restart with the lowest inertia.

    Raises:
        ValueError, TypeError: For bad input. Under a trace, bad values set `status` instead.

    Examples:
        >>> import jax
        >>> from emjax import kmeans
        >>> fit = kmeans.fit(jax.random.key(0), [0, 1, 8, 9], 2)
        >>> sorted(fit.model.centers.tolist()), float(fit.inertia), bool(fit.converged)
        ([[0.5], [8.5]], 1.0, True)
    """
    as_option(algorithm, "algorithm", _ALGORITHMS)
    is_auto, starts_itself = algorithm == "auto", isinstance(init, str) and init == "auto"
    if is_auto:
        algorithm = "lloyd" if max_size is None else "two-level"
    check_options(algorithm, x, max_size)
    if starts_itself:
        init = "overcluster" if algorithm == "hartigan" else "k-means++"
    problem = as_problem(key, x, k, init, sample_weight, algorithm == "lloyd", sparse=True)
    if as_precision(precision) != "float32":
        if algorithm != "lloyd":
            raise ValueError(f"precision={precision!r} needs algorithm='lloyd'. Leave one out.")
        problem = problem.replace(rows=problem.rows.replace(precision=precision))
    if algorithm == "lbg":
        if problem.start.method != "k-means++":
            raise ValueError("algorithm='lbg' grows its own centres from the mean. Leave init out.")
        problem = problem.replace(start=Start(method="perturbed-mean"))
    if algorithm == "exact":
        problem, n_init = _as_exact(problem), 1
    limit = MAX_ITER if max_iter is None else max_iter
    stopping = as_stopping(limit, tol, history, problem.rows.dtype, progress)
    if algorithm == "two-level" or (is_auto and starts_itself and _has_many_centers(problem)):
        problem = problem.replace(start=Start(method=IN_CELLS)) if starts_itself else problem
        solver: CenterSolver = TwoLevel.of(problem, max_iter is None and not is_auto, max_size)
    else:
        solver = _solver_for(algorithm, problem, batch_size)
    return solve(solver, problem, stopping, restarts_for(problem, n_init))


def check_options(algorithm: str, x: Data, max_size: ArrayLike | None) -> None:
    """Refuse a sparse table, or a `max_size`, that the algorithm cannot take."""
    if is_sparse(x) and algorithm not in ("lloyd", "minibatch"):
        raise refusal("x", f"algorithm={algorithm!r}")
    if max_size is not None and algorithm != "two-level":
        raise ValueError("max_size needs algorithm='two-level'. Leave one out.")


def _has_many_centers(problem: Problem) -> bool:
    rows = problem.rows
    is_plain = not rows.is_sparse and rows.shards is ALONE and rows.precision == "float32"
    return is_plain and problem.k >= _MANY_CENTERS


def _as_exact(problem: Problem) -> Problem:
    if problem.rows.d != 1:
        raise ValueError(
            f"algorithm='exact' needs one column, but x has {problem.rows.d}. For more, "
            "'split-merge' comes closest to the optimum."
        )
    if problem.start.method != "k-means++":
        raise ValueError("algorithm='exact' needs no start. Leave init out.")
    return problem.replace(start=Start(method="exact"))


def _solver_for(algorithm: str, problem: Problem, batch_size: int) -> CenterSolver:
    if algorithm == "minibatch":
        return MiniBatch.for_problem(problem, as_count(batch_size, "batch_size"))
    if algorithm == "split-merge":
        return SplitMerge.for_problem(problem)
    # "exact" starts Lloyd's algorithm at the optimum, which that only confirms.
    kinds: dict[str, Any] = {"hartigan": Hartigan, "macqueen": MacQueen, "lbg": LBG}
    return kinds.get(algorithm, Lloyd)()
