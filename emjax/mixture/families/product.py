"""Components for tables whose columns are of different kinds."""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from emjax._base.records import is_readable, quotient
from emjax._base.rows import Rows
from emjax._inputs.arguments import as_columns
from emjax._inputs.arrays import Data
from emjax._kernels.centers.missing import column_moments
from emjax.mixture._family import (
    BlockDensity,
    Constraints,
    Estimate,
    Family,
    Kernel,
    KernelFamily,
    PriorLimits,
)

ByPart = tuple[Any, ...]  # each part's own parameters, statistics or prior


@dataclasses.dataclass(frozen=True, init=False)
class Product(KernelFamily):
    """Groups of columns that are independent within a component: p(x) = Π_g p_g(x_g).

    Its parameters are a tuple with those of each group, and so is its prior. A name in `fixed=`
    holds that parameter in every group that has it.

    Args:
        parts: Pairs of a family and its column numbers. Each column belongs to exactly one.

    Examples:
        >>> from emjax import mixture
        >>> family = mixture.Product((mixture.Gaussian(), [0, 2]), (mixture.Bernoulli(), [1]))
        >>> family.n_parameters(k=1, d=3)
        6
    """

    parts: tuple[tuple[Family, tuple[int, ...]], ...]

    def __init__(self, *parts: tuple[Family, Data]) -> None:
        pairs = all(isinstance(part, tuple | list) and len(part) == 2 for part in parts)
        if not (parts and pairs and all(isinstance(part[0], Family) for part in parts)):
            raise TypeError(
                "Product takes pairs of a family and its columns, such as "
                f"Product((Gaussian(), [0, 1]), (Poisson(), [2])), but got {parts!r:.80}."
            )
        checked = tuple((family, as_columns(columns)) for family, columns in parts)
        object.__setattr__(self, "parts", checked)
        if sorted(self._order) != list(range(len(self._order))):
            raise ValueError(
                f"The parts name the columns {sorted(self._order)}, but must name every column "
                "from 0 on, once each."
            )

    def supports(self, x: Array) -> Array:
        return self._join([family.supports(x[:, columns]) for family, columns in self._each()])

    def describe_support(self, column: int) -> str:
        family, columns = next(part for part in self.parts if column in part[1])
        return f"in this column, {family.describe_support(columns.index(column))}"

    def around(self, centers: Array, variances: Array) -> ByPart:
        return tuple(f.around(centers[:, own], variances[own]) for f, own in self._each())

    def centers(self, components: ByPart) -> Array:
        return self._join([family.centers(own) for family, _, own in self._each(components)])

    def maximize(
        self, components: ByPart, sums: ByPart, counts: Array, constraints: Constraints
    ) -> Estimate:
        priors, estimates = constraints.prior or [None] * len(self.parts), []
        for family, _, own, own_sums, prior in self._each(components, sums, priors):
            own_constraints = dataclasses.replace(constraints, prior=prior)
            new = family.maximize(own, own_sums, counts, own_constraints)
            estimates.append(new if isinstance(new, Estimate) else Estimate(new))
        parts, collapsed, penalties = zip(*estimates, strict=True)
        return Estimate(parts, sum(collapsed), sum(penalties))

    def sample(self, key: Array, components: ByPart, labels: Array) -> Array:
        parts = self._each(jax.random.split(key, len(self.parts)), components)
        return self._join([family.sample(key, own, labels) for family, _, key, own in parts])

    def n_parameters(self, k: int, d: int) -> int:
        return sum(family.n_parameters(k, len(columns)) for family, columns in self.parts)

    def default_prior(self, k: int, means: Array, variances: Array) -> ByPart:
        return tuple(f.default_prior(k, means[own], variances[own]) for f, own in self._each())

    def log_prior(self, components: ByPart, prior: ByPart) -> Array:
        terms = [family.log_prior(*own) for family, _, *own in self._each(components, prior)]
        return sum(terms[1:], terms[0])

    def expected_statistics(self, components: ByPart, counts: Array) -> ByPart:
        return tuple(f.expected_statistics(own, counts) for f, _, own in self._each(components))

    def unconstrain(self, components: ByPart) -> ByPart:
        return tuple(family.unconstrain(own) for family, _, own in self._each(components))

    def constrain(self, free: ByPart) -> ByPart:
        return tuple(family.constrain(own) for family, _, own in self._each(free))

    def _kernel(self, weights: Array, components: ByPart, n: int, gaps: bool) -> Kernel:
        kernels = [f._kernel(weights, own, n, gaps) for f, _, own in self._each(components)]

        def read(x: Array) -> BlockDensity:
            densities = [kernel.read(x[:, columns]) for _, columns, kernel in self._each(kernels)]
            logs, statistics, _ = zip(*densities, strict=True)
            return BlockDensity(sum(logs[1:], logs[0]), lambda r: tuple(s(r) for s in statistics))

        return Kernel(sum(kernel.width for kernel in kernels), read)

    def _for_data(self, rows: Rows) -> "Product":
        if rows.d != len(self._order):
            raise ValueError(
                f"x has {rows.d} columns, but the parts of the Product cover {len(self._order)}. "
                "Give every column a family."
            )
        return Product(*((f._for_data(own), columns) for f, columns, own in self._split(rows)))

    def _can_marginalize(self) -> bool:
        return all(family._can_marginalize() for family, _ in self.parts)

    def _extra_first_steps(self) -> int:
        return max(family._extra_first_steps() for family, _ in self.parts)

    def _embed(self, rows: Rows) -> Array:
        """Each group's features, scaled to a variance of 1 for each of its columns."""
        groups = []
        for family, columns, own in self._split(rows):
            features = family._embed(own)
            means, variances = column_moments(own if features is None else own.replace(x=features))
            if len(means) > len(columns):
                variances = jnp.full_like(variances, variances.sum() / len(columns))
            features = (own.x if features is None else features) - means[None]
            groups.append(features * quotient(jnp.ones_like(means), jnp.sqrt(variances))[None])
        return jnp.hstack(groups)

    def _gentle_prior(self, k: int, means: Array, variances: Array, limits: PriorLimits) -> ByPart:
        return tuple(
            f._gentle_prior(k, means[own], variances[own], PriorLimits(*(a[own] for a in limits)))
            for f, own in self._each()
        )

    def _loosen(self, components: ByPart) -> ByPart:
        return tuple(family._loosen(own) for family, _, own in self._each(components))

    def _units(self, components: ByPart) -> ByPart:
        return tuple(family._units(own) for family, _, own in self._each(components))

    def _aligned(self, components: ByPart, reference: ByPart) -> ByPart:
        return tuple(f._aligned(*own) for f, _, *own in self._each(components, reference))

    def _shared(self) -> tuple[str, ...]:
        return tuple(name for family, _ in self.parts for name in family._shared())

    def _linked(self) -> tuple[str, ...]:
        return tuple(name for family, _ in self.parts for name in family._linked())

    @property
    def _order(self) -> list[int]:
        return [column for _, columns in self.parts for column in columns]

    def _each(self, *values: Iterable) -> Iterator[tuple]:
        """Each part's family and columns, and its own item of each of `values`."""
        for (family, columns), *own in zip(self.parts, *values, strict=True):
            yield family, np.array(columns), *own

    def _split(self, rows: Rows) -> Iterator[tuple[Family, np.ndarray, Rows]]:
        for family, columns in self._each():
            x = np.asarray(rows.x) if is_readable(rows.x) else rows.x
            yield family, columns, rows.replace(x=x[:, columns], domain=None)

    def _join(self, groups: list[Array]) -> Array:
        return jnp.hstack(groups)[:, np.argsort(self._order)]
