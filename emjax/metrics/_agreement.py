"""How well two clusterings agree. Every sum here is of terms that are not negative."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from emjax import kmeans
from emjax._base.control import jit
from emjax._base.records import is_concrete, nan_unless, quotient, record
from emjax._base.rows import Rows
from emjax._base.shards import gathered
from emjax._inputs.arguments import as_amount, as_option
from emjax._inputs.arrays import Data, as_per_row, as_rows, as_type, float_type
from emjax._inputs.columns import columns_of
from emjax._inputs.doubts import index_of, warn_if_reordered
from emjax._inputs.errors import raise_invalid
from emjax._inputs.labels import Groups, as_groups
from emjax._kernels.centers.sums import average, group_sizes
from emjax._kernels.validity import check_values
from emjax.kmeans.internal import at_centers
from emjax.metrics._chance import expected_conditional_entropy
from emjax.metrics._checks import padded_with

_AVERAGES: dict[str, Callable[[Array, Array], Array]] = {
    "arithmetic": lambda a, b: (a + b) / 2,
    "geometric": lambda a, b: jnp.sqrt(a * b),
    "min": jnp.minimum,
    "max": jnp.maximum,
}
_MOST_CELLS = 256  # up to so many pairs of groups, or one a row, each pair gets a slot of its own


def adjusted_rand(a: Data, b: Data, *, sample_weight: Data | None = None) -> Array:
    """The share of pairs of rows on which labels a and b, (n,), agree: (RI - E[RI]) / (1 - E[RI]).

    It is 1 for the same partition, and about 0 by chance. Weights, (n,), count as copies.

    Examples:
        >>> from emjax import metrics
        >>> float(metrics.adjusted_rand([0, 0, 1, 1], ["b", "b", "a", "a"]))
        1.0
    """
    return _adjusted_rand(_as_pair(a, b, sample_weight))


def normalized_mutual_info(
    a: Data, b: Data, *, average_method: str = "arithmetic", sample_weight: Data | None = None
) -> Array:
    """I(a; b) / mean(H(a), H(b)), from 0 to 1, for labels a and b, (n,).

    The mean is "arithmetic", "geometric", "min" or "max".

    Examples:
        >>> from emjax import metrics
        >>> round(float(metrics.normalized_mutual_info([0, 0, 1, 1], [0, 0, 1, 2])), 3)
        0.8
    """
    method = as_option(average_method, "average_method", _AVERAGES)
    return _information(_as_pair(a, b, sample_weight), 1.0)[method]


def adjusted_mutual_info(
    a: Data, b: Data, *, average_method: str = "arithmetic", sample_weight: Data | None = None
) -> Array:
    """(I - E[I]) / (mean(H(a), H(b)) - E[I]), which is about 0 by chance (Vinh et al., 2010).

    The arguments are those of `normalized_mutual_info`. Weights must be whole numbers.

    Examples:
        >>> from emjax import metrics
        >>> round(float(metrics.adjusted_mutual_info([0, 0, 1, 1], [0, 0, 1, 2])), 3)
        0.571
    """
    method = as_option(average_method, "average_method", _AVERAGES)
    pair = _as_pair(a, b, sample_weight)
    if is_concrete(pair.weights) and (np.asarray(pair.weights) % 1).any():
        raise ValueError("sample_weight must be whole numbers of copies here. Round it.")
    return _adjusted_mutual_info(pair, method)


def homogeneity(truth: Data, labels: Data, *, sample_weight: Data | None = None) -> Array:
    """1 - H(truth | labels) / H(truth), for labels, (n,): 1 if no cluster mixes classes.

    Examples:
        >>> from emjax import metrics
        >>> float(metrics.homogeneity([0, 0, 1, 1], [0, 0, 1, 2]))
        1.0
    """
    return _information(_as_pair(truth, labels, sample_weight), 1.0)["homogeneity"]


def completeness(truth: Data, labels: Data, *, sample_weight: Data | None = None) -> Array:
    """1 - H(labels | truth) / H(labels), for labels, (n,): 1 if no class is split.

    Examples:
        >>> from emjax import metrics
        >>> round(float(metrics.completeness([0, 0, 1, 1], [0, 0, 1, 2])), 3)
        0.667
    """
    return _information(_as_pair(truth, labels, sample_weight), 1.0)["completeness"]


def v_measure(
    truth: Data, labels: Data, *, beta: ArrayLike = 1, sample_weight: Data | None = None
) -> Array:
    """(1 + β) h c / (β h + c), of the homogeneity h and completeness c of labels, (n,).

    Examples:
        >>> from emjax import metrics
        >>> round(float(metrics.v_measure([0, 0, 1, 1], [0, 0, 1, 2])), 3)
        0.8
    """
    pair = _as_pair(truth, labels, sample_weight)
    return _information(pair, as_amount(beta, "beta", pair.weights.dtype))["v_measure"]


def centroid_index(a: Data, b: Data) -> Array:
    """How many clusters two sets of centres, (k, d) and (m, d), differ in (Fränti et al., 2014).

    Each centre points to its nearest in the other set. The index is the number of centres that none
    points to, in whichever set has more of them; under a trace, -1 for invalid input.

    Examples:
        >>> from emjax import metrics
        >>> int(metrics.centroid_index([0, 10, 20], [0, 1, 15]))
        1
    """
    rows = as_rows(getattr(a, "centers", a), columns=columns_of(a))
    first, second = rows.x, as_rows(getattr(b, "centers", b), columns=rows.columns).x
    forth, back = kmeans.assign(at_centers(second), first), kmeans.assign(at_centers(first), second)
    return _orphans(forth, back)


@record
class Pair:
    """Two labellings of the same rows, and the rows' weights, (n,)."""

    first: Groups
    second: Groups
    weights: Array

    @property
    def valid(self) -> Array:
        return self.first.valid & self.second.valid & check_values(self.rows, least_rows=1)[0]

    @property
    def rows(self) -> Rows:
        return Rows(jnp.ones_like(self.weights)[:, None], self.weights)

    def mean(self, values: Array) -> Array:
        return average(self.rows, values)

    def sizes(self) -> tuple[Array, Array, Array, Array]:
        """Return the weights of each row's groups, each (n,), and the total weight.

        The groups are the row's cluster in `first`, that in `second`, and their intersection.
        """
        groupings = self.first, self.second, crossed(self.first, self.second)
        totals = [group_sizes(groups, self.weights) for groups in groupings]
        a, b, both = (
            groups.per_row(total) for groups, total in zip(groupings, totals, strict=True)
        )
        # A cluster with as many rows as the intersection is the intersection. It takes the same
        # sum, since one in another order could differ by rounding.
        counts = [g.per_row(group_sizes(g, jnp.sign(self.weights))) for g in groupings]
        a = jnp.where(counts[0] == counts[2], both, a)
        b = jnp.where(counts[1] == counts[2], both, b)
        return a, b, both, totals[0].sum()


class _Entropies(NamedTuple):
    """H(first), H(second), H(first | second) and H(second | first)."""

    first: Array
    second: Array
    first_given: Array
    second_given: Array


def _as_pair(a: Data, b: Data, sample_weight: Data | None) -> Pair:
    return as_named_pair(a, b, sample_weight)[0]


def as_named_pair(
    a: Any, b: Data, sample_weight: Any, k: int | None = None
) -> tuple[Pair, Any, Any]:
    """Check two labellings, and return them, perhaps padded, with their distinct labels."""
    n = np.shape(a)[0] if np.ndim(a) else None
    weights = np.ones(n or 1, bool) if sample_weight is None else gathered(sample_weight)
    weights = as_per_row(weights, "sample_weight", n or len(weights))
    weights = as_type(weights, float_type(weights))
    given = None if sample_weight is None else weights
    if is_concrete(given) and given is not None:
        values = np.asarray(given)
        if not (np.isfinite(values).all() and values.min() >= 0 and values.any()):
            raise_invalid(Rows(np.zeros((len(values), 1), values.dtype), given))  # type: ignore[arg-type]
    first, first_names = as_groups(a, "The first labelling", None, given, k)
    second, second_names = as_groups(b, "The second labelling", n, given, k, index_of(a))
    warn_if_reordered(index_of(b if index_of(a) is None else a), sample_weight, "sample_weight")
    rows = Rows(np.empty((len(weights), 0), weights.dtype), weights)  # type: ignore[arg-type]
    rows, (first, second) = padded_with(rows, first, second, width=32)
    pair = Pair(first, second, weights if rows.weight is None else rows.weight)
    return pair, first_names, second_names


def agreement(first: Groups, second: Groups, weights: Array) -> Array:
    """Return the adjusted Rand index of two partitions, inside a program."""
    return _adjusted_rand(Pair(first, second, weights))


def _entropies(pair: Pair) -> _Entropies:
    def surprise(whole: Array, part: Array) -> Array:
        return pair.mean(jnp.log1p(jnp.maximum(whole - part, 0) / part))

    def alone(groups: Groups) -> Array:
        sizes = group_sizes(groups, pair.weights)
        largest = jnp.arange(groups.slots) == jnp.argmax(sizes)
        rest = jnp.where(largest, jnp.where(largest, 0, sizes).sum(), sizes.sum() - sizes)
        return (sizes * jnp.log1p(quotient(rest, sizes))).sum() / sizes.sum()

    a, b, both, _ = pair.sizes()
    return _Entropies(alone(pair.first), alone(pair.second), surprise(b, both), surprise(a, both))


@jit
def _adjusted_rand(pair: Pair) -> Array:
    a, b, both, n = pair.sizes()
    pairs = both - jnp.minimum(pair.weights, 1), a - both, b - both, (n - a) - (b - both)
    tp, fn, fp, tn = (pair.mean(count) / n for count in pairs)
    score = quotient(2 * (tp * tn - fn * fp), (tp + fn) * (fn + tn) + (tp + fp) * (fp + tn))
    return nan_unless(pair.valid, jnp.where((fn == 0) & (fp == 0), 1, score))


@jit
def _information(pair: Pair, beta: Array) -> dict[str, Array]:
    """Return the normalised mutual information under each average, and the V-measure's scores."""
    h = _entropies(pair)
    mutual = jnp.where(h.first < h.second, h.first - h.first_given, h.second - h.second_given)
    mutual = jnp.maximum(mutual, 0)
    trivial = (h.first == 0) & (h.second == 0)
    scores = {
        name: jnp.where(trivial, 1, jnp.minimum(quotient(mutual, mean(h.first, h.second)), 1))
        for name, mean in _AVERAGES.items()
    }
    homogeneous, complete = (
        jnp.minimum(quotient(mutual, entropy, 1), 1) for entropy in (h.first, h.second)
    )
    v = quotient((1 + beta) * homogeneous * complete, beta * homogeneous + complete)
    scores |= {"homogeneity": homogeneous, "completeness": complete, "v_measure": v}
    return nan_unless(pair.valid & (beta >= 0), scores)


@functools.partial(jit, static_argnames="method")
def _adjusted_mutual_info(pair: Pair, method: str) -> Array:
    valid = pair.valid & (pair.weights % 1 == 0).all()
    h, weights = _entropies(pair), jnp.where(valid, pair.weights, 1)
    slots = max(pair.first.slots, pair.second.slots)
    sizes = group_sizes(pair.first, weights), group_sizes(pair.second, weights)
    a, b = (jnp.pad(totals, (0, slots - len(totals))) for totals in sizes)
    # I = H(coarse) - H(coarse | fine), where "coarse" is the clustering of less entropy. H(coarse)
    # cancels from the score, so only conditional entropies are subtracted.
    swap = h.second_given < h.first_given
    expected = expected_conditional_entropy(jnp.where(swap, b, a), jnp.where(swap, a, b))
    found, difference = (
        jnp.minimum(h.first_given, h.second_given),
        jnp.abs(h.first_given - h.second_given),
    )
    coarse = jnp.minimum(h.first, h.second)
    geometric = quotient(coarse * difference, _AVERAGES["geometric"](h.first, h.second) + coarse)
    excess = {
        "arithmetic": difference / 2,
        "geometric": geometric,
        "min": 0 * difference,
        "max": difference,
    }[method]
    score = quotient(expected - found, expected + excess)
    return nan_unless(valid, jnp.where((h.first_given == 0) & (h.second_given == 0), 1, score))


@jit
def _orphans(forth: Array, back: Array) -> Array:
    """Count the centres that are nearest to none of the other set, and return the larger count.

    `forth` holds each first centre's nearest in the second set, and `back` the reverse.
    """
    ways = (forth, back), (back, forth)
    counts = [
        (jnp.bincount(nearest, length=len(others)) == 0).sum(dtype=jnp.int32)
        for nearest, others in ways
    ]
    return nan_unless((forth >= 0).all() & (back >= 0).all(), jnp.maximum(*counts))


def crossed(first: Groups, second: Groups) -> Groups:
    """Return the intersection of two partitions: rows share a group if they do in both."""
    n = len(first.codes)
    if first.slots * second.slots <= max(n, _MOST_CELLS):
        return Groups(first.codes * second.slots + second.codes, first.slots * second.slots)
    a, b, rows = jax.lax.sort((first.codes, second.codes, jnp.arange(n)), num_keys=2)
    starts = jnp.pad((a[1:] != a[:-1]) | (b[1:] != b[:-1]), (1, 0))
    return Groups(jnp.zeros(n, jnp.int32).at[rows].set(jnp.cumsum(starts, dtype=jnp.int32)), n)
