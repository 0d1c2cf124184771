"""A call of every native pass, on inputs that are large enough to be split into several chunks.

Each function takes `run(name, results, *arrays)`, which is `native.call` with NumPy's arrays. A
pass that is serial gets a batch, whose problems are what the threads share. As a script, this
prints the number of XLA's threads and a digest of each call's results.
"""

import hashlib
import json
from pathlib import Path

import jax
import numpy as np

from emjax._kernels import native

ONE, NOTHING = np.float32(1), np.zeros(0, np.float32)
NO, YES = np.int32(0), np.int32(1)


def floats(*shape):
    return native.shaped(np.float32, *shape)


def integers(*shape):
    return native.shaped(np.int32, *shape)


def clustered(rng, n, d, spread=1.0):
    centers = spread * rng.standard_normal((9, d))
    return np.float32(centers[rng.integers(9, size=n)] + rng.standard_normal((n, d)))


def weights_of(rng, n):
    """Every tenth row is absent."""
    return rng.uniform(0.5, 2, n).astype(np.float32) * (np.arange(n) % 10 > 0)


def labels_of(rng, k, *shape):
    return rng.integers(k, size=shape, dtype=np.int32)


def covariances_of(rng, k, d):
    roots = rng.standard_normal((k, d, d)) / np.sqrt(d)
    return np.float32(roots @ roots.mT + np.eye(d))


def centers(run, rng):
    # Narrow rows are searched by differences, and wide ones through the screen.
    for n, d, k in (60_011, 3, 20), (20_011, 64, 100):
        x = clustered(rng, n, d)
        rows, means = (x, weights_of(rng, n), ONE, NO), x[:k]
        (labels,) = run("nearest", [integers(n)], *rows, x.mean(0), means)
        run("offsets", [floats(k, d + 1)], *rows, means, labels)
        *_, costs = run("measure", [floats(), floats(k), floats(n)], *rows, means, labels)
        run("squares", [floats(d)] * 2, *rows, means, labels)
        run("rivals", [floats(n)], *rows, means, labels, NOTHING)
        run("survey", [floats()] * 3 + [integers()] * 2, *rows, ONE, NO)
        run("trial", [floats(5), floats(5, n)], *rows, x[-5:], costs)

        state = np.arange(k, dtype=np.int32), costs, labels
        step = np.int32(k - 1), rng.random((5, 2), np.float32)
        run("add_seed", [*state, floats(5, n)], *rows, *step, *state)

        near = labels_of(rng, k, k, 7), labels_of(rng, 2, k)
        run("nearest_listed", [labels], *rows, means, *near, labels)
        places = np.int32([0, 5, 6, 15, k]), np.arange(k, dtype=np.int32)
        cells = means[:4], labels % 4, *places, rng.random((k, 5), np.float32)
        state = np.full(k, -1, np.int32), np.full(n, np.inf, np.float32), np.full(n, -1, np.int32)
        run("seed_cells", state, *rows, *cells, *state)
        for is_fuzzy in NO, YES:
            run("soft_sums", [floats(k, d + 1), floats()], *rows, means, 1.5 * ONE, is_fuzzy)

        # The first step sums every row. The others skip rows, and transfer those that move.
        sums = [np.zeros((k, d + 1), np.float32)] * 2
        bounds = np.full(n, -1, np.int32), np.full(n, np.inf, np.float32), np.zeros(n, np.float32)
        old = means
        for _ in range(3):
            results = [*bounds, *sums, integers(), integers(n, 2)]
            found = run("reassign", results, *rows, x.mean(0), means, old, *sums, *bounds, kept=6)
            bounds, sums = found[:3], found[3:5]
            old, means = means, means + sums[0][:, :d] / np.maximum(sums[0][:, d:], 1)


def other_centers(run, rng):
    x = clustered(rng, 40_001, 1)
    run("intervals", [floats(6)], x, weights_of(rng, len(x)), ONE, NO)
    residuals = clustered(rng, 4000, 8).reshape(1000, 4, 8)
    run("beam", [integers(1000, 4)], residuals, np.int32(4), clustered(rng, 64, 8))

    n, sizes = 3001, np.int32([0, 3, 5, 0])
    x = np.where(sizes > 0, np.float32(labels_of(rng, 3, n, 4)), clustered(rng, n, 4))
    table = x, weights_of(rng, n), ONE, NO, sizes, ONE, x[:7]
    run("mismatches", [floats(7, n)], *table)
    batch = [array[None] for array in (*table, YES)]
    labels = labels_of(rng, 7, 4, n)
    run("prototypes", [floats(4, 7, 4), labels], *batch[:-1], labels, batch[-1])


def random_rows(run, rng):
    n, words = 400_003, np.uint32([7, 11])
    masses = weights_of(rng, n)
    run("threefry", [native.shaped(np.uint32, n, 2)], words, np.arange(n, dtype=np.uint32))
    run("draw", [integers(50)], masses, rng.random((50, 2), np.float32))
    odds = rng.random(n, np.float32), np.float32(0.01), np.float32([0, 0.01]), labels_of(rng, 2, n)
    run("toss", [integers(6000), floats(6000)], masses[:, None], masses, ONE, NO, *odds, words)


def gaussians(run, rng):
    n, d, k = 10_007, 9, 5
    x, weights = clustered(rng, n, d), weights_of(rng, n)
    holed = np.where(rng.random(x.shape) < 0.1, np.float32(np.nan), x)
    whiteners = np.linalg.inv(np.linalg.cholesky(covariances_of(rng, k, d)))
    dense = x[:k], whiteners, NOTHING.reshape(0, 0), np.zeros(k, np.float32)
    diagonal = x[:k], NOTHING.reshape(0, 0, 0), whiteners.diagonal(0, 1, 2), dense[-1]
    run("log_density", [floats(k, n)], x, *dense)
    shares = rng.random((k, n), np.float32)
    run("moments", [floats(k, d), floats(k, d, d), floats(0, 0)], x, x[:k], shares)
    dof, no_doubt, no_tails = np.full(k, 4, np.float32), floats(0, 0, 0), floats(0, 0)
    for table, model, gaps, kin, moments in (
        (x, dense, NO, (dof, NO), [floats(k, d, d), no_doubt, floats(k, 2)]),
        (x, diagonal, NO, (NOTHING, YES), [floats(k, d), no_doubt, no_tails]),
        (holed, dense, YES, (NOTHING, NO), [floats(k, d, d), floats(k, d, d), no_tails]),
    ):
        results = [floats(4), integers(0), floats(k), floats(k, d), *moments]
        given = *model, np.int32([]), NO, gaps, NOTHING, *kin
        run("expect", results, table, weights, ONE, NO, *given)

    codes = np.float32(labels_of(rng, 40, n, d))
    for kind, m in (1, 1), (4, 40):  # counts by products, and codes from a table
        slopes = rng.random((k, m, d), np.float32) / 40
        results = [floats(3), integers(0), floats(k), slopes, integers()]
        given = slopes, dense[-1], NOTHING, np.int32([]), NO, np.int32(kind), NO
        run("expect_linear", results, codes, weights, ONE, NO, *given)
    lines, units = rng.random((k, d), np.float32) / 40, np.ones(d, np.float32)
    results = [floats(3), integers(0), floats(k), floats(k), lines, floats(k, d, d)]
    for response in range(3):
        given = codes, NOTHING, units, units, lines, dense[-1], lines[:, 0], np.int32([]), NO
        run(
            "expect_regression", results, codes[:, :2], weights, ONE, NO, *given, np.int32(response)
        )


def matrices(run, rng):
    batch = covariances_of(rng, 64, 24)
    run("cholesky", [batch, batch], batch)
    batch, weights = batch.reshape(16, 4, 24, 24), rng.random((16, 4, 24), np.float32)
    start = np.eye(24, dtype=np.float32)[None]
    run("turn", [floats(16, 24, 24), weights], batch, weights, start, np.int32([3]))
    cells = rng.random((4, 80), np.float32), clustered(rng, 80, 3)[None]
    settings = covariances_of(rng, 80, 3)[None], np.float32([np.inf]), np.int32([5])
    run("agglomerate", [integers(4, 80)], *cells, *settings)


def close_pairs(run, rng):
    # On the grid, ties and copies are common. The wide tables reach the screen, the projections,
    # the comparison of all pairs, and the joining of a few large components.
    tables = np.round(20 * clustered(rng, 9001, 2)), clustered(rng, 4001, 70, 2)
    for x in (*tables, clustered(rng, 4001, 33, 0)):
        n, d = x.shape
        space = x.T, weights_of(rng, n)
        squares, index = run("neighbors", [floats(n, 8), integers(n, 8)], *space)
        cores, radius = squares[:, 3], np.median(squares[:, 3])
        run("spanning_tree", [integers(n - 1, 2), floats(n - 1)], *space, cores, squares, index)
        run("dbscan", [integers(n)] * 2, *space, radius, np.float32(5))
        run("optics_order", [integers(n), floats(n), integers(n)], *space, cores, 4 * radius, ONE)
        run("shift_sums", [floats(d + 1, n)], *space, *space, 2 * radius, 1 / radius)
        results = [floats(n, d), integers(), integers(n), floats(n), integers()]
        run("peaks", results, *space, *space, 2 * radius)
    run("neighbors", [floats(n, 60), integers(n, 60)], *space)  # long lists are heaps
    # The first rows of the second call only ask, and walk the graph of the others.
    x, half = clustered(rng, 28_000, 12, 2), np.float32(np.arange(28_000) >= 14_000)
    for q, weights in (len(x), weights_of(rng, len(x))), (14_000, half):
        run("approximate_neighbors", [floats(q, 5), integers(q, 5)], x, weights)


def merges(run, rng):
    n = 2001
    x = clustered(rng, n, 400)
    run("ward", [integers(n - 1, 2), floats(n - 1)], x.T, weights_of(rng, n))
    points, weights = x.T[None, :3], np.ones((1, n), np.float32)
    edges, lengths = labels_of(rng, n, 1, 9 * n, 2), rng.random((1, 9 * n), np.float32)
    results, methods = [integers(7, n - 1, 2), floats(7, n - 1)], np.arange(7, dtype=np.int32)
    pairs, heights = run("linked_merges", results, points, weights, edges, lengths, methods)
    run("dendrogram", [pairs, integers(7, n - 1), heights], weights, pairs)


def graphs(run, rng):
    n = 20_011
    links = *labels_of(rng, n, 2, 500), rng.random(500, np.float32), np.int32(500)
    graph = rng.random((n, 6), np.float32), labels_of(rng, n, n, 6), *links
    vectors, settings = clustered(rng, n, 19), (weights_of(rng, n), np.float32(0.1), np.int32(2))
    run("graph_product", [vectors], vectors, *graph)
    run("chebyshev", [vectors], vectors, *settings, *graph)
    run("components", [integers(4, n)], labels_of(rng, n, 4, n // 2, 2))

    starts, z = 6 * np.arange(n, dtype=np.int32), 12 * n
    near = np.int32(np.arange(n)[:, None] + rng.integers(-50, 50, (n, 6))) % n
    half = graph[0].ravel(), near.ravel(), starts, starts + 6, weights_of(rng, n)
    results = [integers(n), integers(n + 1), integers(z), floats(z), floats(n)]
    _, *lists, degrees = run("adjacency", results, *half)
    labels, goal = np.arange(n, dtype=np.int32), (degrees, 1 / degrees.sum())
    for seed in np.uint32([1, 2]):
        labels, _ = run("leiden", [labels, floats()], *goal, labels, NO, seed, *lists)


def sparse_rows(run, rng):
    n, d, k = 5003, 3000, 40
    columns = labels_of(rng, 100, n, 30) + 100 * np.arange(30, dtype=np.int32)
    starts, values = 30 * np.arange(n, dtype=np.int32), rng.random(30 * n, np.float32)
    rows = values, columns.ravel(), starts, starts + 30, np.ones(n, np.float32)
    table = rng.random((k, d), np.float32)
    run("sparse_product", [floats(n, k)], *rows, table)
    run("sparse_distances", [floats(n, k)], *rows, table)
    run("sparse_nearest", [integers(n)], *rows, table)
    labels = labels_of(rng, k, n)
    run("sparse_own_distances", [floats(n)], *rows, table, labels)
    run("sparse_offsets", [floats(k, d + 1)], *rows, weights_of(rng, n), table, labels)
    run("sparse_sums", [table], *rows, rng.random((k, n), np.float32))
    run("sparse_sizes", [floats(n)] * 3, *rows)


def checkpoints(run, rng):
    steps = labels_of(rng, 9, 200_000)
    run("checkpoint", [steps], steps, np.int32([9]))


GROUPS = (
    *(centers, other_centers, random_rows, gaussians, matrices),
    *(close_pairs, merges, graphs, sparse_rows, checkpoints),
)


def call(name, results, *arrays):
    return jax.device_get(jax.jit(lambda *given: native.call(name, results, *given))(*arrays))


def digests():
    """For each pass, a digest of the results of each call. Those after `kept` are scratch."""
    found = {}

    def run(name, results, *arrays, kept=None):
        outputs = call(name, results, *arrays)[:kept]
        assert not any(np.isnan(output).any() for output in outputs), name
        digest = hashlib.sha256(b"".join(output.tobytes() for output in outputs))
        found.setdefault(name, []).append(digest.hexdigest())
        return outputs

    for group in GROUPS:
        group(run, np.random.default_rng(0))
    return found


if __name__ == "__main__":
    passes = digests()
    names = [path.read_text() for path in Path("/proc/self/task").glob("*/comm")]
    print(json.dumps({"threads": sum("XLAEigen" in name for name in names), "passes": passes}))
