"""Components for columns of categories: latent class analysis."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from emjax._base.linalg import matmul
from emjax._base.records import is_readable, quotient
from emjax._base.rows import Rows
from emjax._inputs.arguments import as_count
from emjax._inputs.arrays import present_rows
from emjax._kernels.linear import Linear
from emjax.mixture._divergence import jeffreys
from emjax.mixture._family import Constraints
from emjax.mixture._priors import Dirichlet
from emjax.mixture._readers import NativeStep, StartsFromFeatures
from emjax.mixture._shortcuts import PriorLimits, with_settings
from emjax.mixture.families._columnwise import ProbabilityComponents, loosened
from emjax.mixture.families._counts import OfCounts, at_least_tiny

MOST_INFERRED = 10_000


@dataclasses.dataclass(frozen=True)
class Categorical(OfCounts, StartsFromFeatures):
    """Independent columns of codes 0, 1, ...: p(x) = Πₐ θ[a, xₐ].

    Its parameters are `ProbabilityComponents`, (k, d, m), with zeros beyond a column's own
    categories. Its prior is a `Dirichlet`, by default one more of each category, or a
    fraction of one if a component has few rows for the categories.

    A frame may hold text and categories as well. Their levels get the codes, and the model keeps
    them in `columns.levels`.

    Attributes:
        n_categories: How many categories all columns have, or each one. None reads that from the
            data, which must then be concrete.
        unused: For each column, the codes below its `n_categories` that never occur, such as 0
            where codes start at 1. They are not counted as parameters, and a prior gives them
            nothing. A fit that reads `n_categories` from the data finds these too.

    Examples:
        >>> from emjax import mixture
        >>> mixture.Categorical([2, 5]).n_parameters(k=3, d=2)
        15
    """

    n_categories: int | Sequence[int] | None = None
    unused: tuple[tuple[int, ...], ...] = dataclasses.field(default=(), kw_only=True, repr=False)

    marginalizes = True

    def __post_init__(self) -> None:
        if self.n_categories is not None:
            sizes = [as_count(m, "n_categories") for m in np.ravel(self.n_categories).tolist()]
            whole = tuple(sizes) if np.ndim(self.n_categories) else sizes[0]
            object.__setattr__(self, "n_categories", whole)

    def supports(self, x: Array) -> Array:
        return super().supports(x) & (x < self._sizes(x.shape[1])[None].astype(x.dtype))

    def describe_support(self, column: int) -> str:
        sizes = np.ravel(np.asarray(self.n_categories))
        return f"the whole numbers from 0 to {sizes[column % len(sizes)] - 1}"

    def around(self, centers: Array, variances: Array) -> ProbabilityComponents:
        occurs = self._occurs(centers.shape[1], centers.dtype)
        uniform = occurs / occurs.sum(1, keepdims=True)
        return ProbabilityComponents(jnp.broadcast_to(uniform, (len(centers), *uniform.shape)))

    def centers(self, components: ProbabilityComponents) -> Array:
        """The most probable category."""
        return components.probabilities.argmax(2).astype(components.probabilities.dtype)

    def log_density(self, components: ProbabilityComponents, x: Array) -> Array:
        logs = jnp.log(at_least_tiny(components.probabilities))
        return matmul(logs.reshape(len(logs), -1), self._one_hot(x).T)

    def statistics(
        self, components: ProbabilityComponents, x: Array, responsibilities: Array
    ) -> Array:
        return matmul(responsibilities, self._one_hot(x)).reshape(components.probabilities.shape)

    def maximize(
        self,
        components: ProbabilityComponents,
        sums: Array,
        counts: Array,
        constraints: Constraints,
    ) -> ProbabilityComponents:
        exists = self._exists(sums.shape[1], sums.dtype)[None]
        if constraints.prior is not None:
            occurs = self._occurs(sums.shape[1], sums.dtype)
            sums += (occurs * (constraints.prior.concentration - 1))[None]
        shares = quotient(sums, sums.sum(2), components.probabilities)
        return ProbabilityComponents(exists * at_least_tiny(shares))

    def sample(self, key: Array, components: ProbabilityComponents, labels: Array) -> Array:
        logs = jnp.log(components.probabilities)[labels]
        return jax.random.categorical(key, logs).astype(logs.dtype)

    def n_parameters(self, k: int, d: int) -> int:
        return k * int(self._occurs(d, int).sum() - d)

    def default_prior(self, k: int, means: Array, variances: Array) -> Dirichlet:
        return Dirichlet(1 + jnp.asarray(self._occurs(len(means), means.dtype)))

    def log_prior(self, components: ProbabilityComponents, prior: Dirichlet) -> Array:
        p = components.probabilities
        extra = self._occurs(p.shape[1], p.dtype) * (prior.concentration - 1)
        return (extra[None] * jnp.log(at_least_tiny(p))).sum()

    def expected_statistics(self, components: ProbabilityComponents, counts: Array) -> Array:
        return counts[:, None, None] * components.probabilities

    def unconstrain(self, components: ProbabilityComponents) -> dict[str, Array]:
        return {"logits": jnp.log(at_least_tiny(components.probabilities))}

    def constrain(self, free: dict[str, Array]) -> ProbabilityComponents:
        exists = self._exists(free["logits"].shape[1], bool)[None]
        return ProbabilityComponents(jax.nn.softmax(jnp.where(exists, free["logits"], -jnp.inf)))

    def _weakened_prior(
        self, k: int, means: Array, variances: Array, limits: PriorLimits
    ) -> Dirichlet:
        occurs = jnp.asarray(self._occurs(len(means), means.dtype))
        return Dirichlet(1 + occurs * jnp.minimum(limits.worth / occurs.sum(1), 1)[:, None])

    def _divergence(self, old: ProbabilityComponents, new: ProbabilityComponents) -> Array:
        return jeffreys(old.probabilities, new.probabilities)

    def _native_step(self, components: ProbabilityComponents, gaps: bool) -> NativeStep:
        logs = jnp.log(at_least_tiny(components.probabilities)).mT
        return NativeStep(
            Linear(logs, jnp.zeros_like(logs[:, 0, 0]), "codes"), lambda sums, _: sums.mT
        )

    def _settled_for(self, rows: Rows) -> "Categorical":
        if self.n_categories is not None:
            self._sizes(rows.d)
            return self
        if not is_readable(rows):
            raise TypeError(
                "The categories of traced or distributed rows are unknown. Pass n_categories."
            )
        x = present_rows(rows)
        largest = np.where(np.isfinite(x), x, 0).max(0, initial=0)
        if largest.max() >= MOST_INFERRED:
            raise ValueError(
                f"x holds the category {largest.max():g}. Number each column's categories from 0, "
                "as numpy.unique(column, return_inverse=True) does, or pass n_categories."
            )
        sizes = tuple((largest.astype(int) + 1).tolist())
        unused = tuple(map(_unused_codes, x.T, sizes))
        return with_settings(self, n_categories=sizes, unused=unused if any(unused) else ())

    def _without_notes(self) -> "Categorical":
        return with_settings(self, unused=())

    def _start_features(self, rows: Rows) -> Array:
        columns, codes = np.nonzero(self._occurs(rows.d, bool))
        x = rows.x[:, columns]
        return jnp.where(jnp.isnan(x), x, (x == codes.astype(x.dtype)[None]).astype(x.dtype))

    def soften_start(self, components: ProbabilityComponents) -> ProbabilityComponents:
        return ProbabilityComponents(loosened(components.probabilities))

    def _sizes(self, d: int) -> np.ndarray:
        sizes = np.asarray(self.n_categories)
        if self.n_categories is None or sizes.shape not in ((), (d,)):
            raise ValueError(
                f"n_categories is {self.n_categories}, but must be a number, or one for each of "
                f"the {d} columns."
            )
        return np.broadcast_to(sizes, (d,))

    def _exists(self, d: int, dtype: DTypeLike) -> np.ndarray:
        """Return 1 for the categories that each column has, and 0 beyond them, (d, m)."""
        sizes = self._sizes(d)
        return (np.arange(sizes.max()) < sizes[:, None]).astype(dtype)

    def _occurs(self, d: int, dtype: DTypeLike) -> np.ndarray:
        """Do as `_exists` does, but with 0 for the unused codes too."""
        flags = self._exists(d, dtype)
        for column, codes in zip(flags, self.unused, strict=False):
            column[list(codes)] = 0
        return flags

    def _one_hot(self, x: Array) -> Array:
        """Return indicators of the categories, (b, d·m). A missing value matches none."""
        codes = jnp.arange(self._sizes(x.shape[1]).max(), dtype=x.dtype)
        return (x[:, :, None] == codes[None, None]).astype(x.dtype).reshape(len(x), -1)


def _unused_codes(column: np.ndarray, size: int) -> tuple[int, ...]:
    counts = np.bincount(column[(column >= 0) & (column < size)].astype(int), minlength=size)
    return tuple(np.flatnonzero(counts == 0).tolist()) if counts.any() else ()
