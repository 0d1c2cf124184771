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
from emjax._inputs.columns import as_choices, places_of
from emjax._kernels.centers.missing import column_moments
from emjax.mixture._conditional.family import ConditionalFamily
from emjax.mixture._family import Constraints, Estimate, Family
from emjax.mixture._readers import BlockDensity, BlockReader, StartsFromFeatures
from emjax.mixture._shortcuts import (
    PriorLimits,
    aligned,
    block_reader,
    coupled_names,
    dense_side,
    extra_first_steps,
    has_free_form,
    sample_like,
    settled_for,
    start_features,
    step_sizes,
    weakened_prior,
    with_settings,
    without_notes,
)

ByPart = tuple[Any, ...]  # the parameters, statistics or prior of each part


@dataclasses.dataclass(frozen=True, init=False)
class Product(StartsFromFeatures):
    """Groups of columns that are independent within a component: p(x) = Π_g p_g(x_g).

    Its parameters are a tuple with those of each group, and so is its prior. A name in `fixed=`
    holds that parameter in every group that has it.

    Args:
        parts: Pairs of a family and its columns, by number or by a frame's names. Each column
            belongs to exactly one. A fitted model's family has numbers in place of the names.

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
        for family in (part[0] for part in parts if isinstance(part[0], ConditionalFamily)):
            raise TypeError(f"{family} depends on covariates, and cannot be a part of a Product.")
        given = tuple((family, tuple(as_choices(columns))) for family, columns in parts)
        object.__setattr__(self, "parts", given)
        if not self._has_names:
            object.__setattr__(self, "parts", tuple((f, as_columns(at)) for f, at in given))
            if sorted(self._order) != list(range(len(self._order))):
                raise ValueError(
                    f"The parts name the columns {sorted(self._order)}, but must name every "
                    "column from 0 on, once each."
                )

    @property
    def marginalizes(self) -> bool:  # type: ignore[override]
        return all(family.marginalizes for family, _ in self.parts)

    def supports(self, x: Array) -> Array:
        return self._join([family.supports(x[:, columns]) for family, columns in self._each()])

    def describe_support(self, column: int) -> str:
        family, columns = next(part for part in self.parts if column in part[1])
        return f"in this column, {family.describe_support(columns.index(column))}"

    def around(self, centers: Array, variances: Array) -> ByPart:
        return tuple(
            f.around(centers[:, columns], variances[columns]) for f, columns in self._each()
        )

    def centers(self, components: ByPart) -> Array:
        return self._join([family.centers(part) for family, _, part in self._each(components)])

    def log_density(self, components: ByPart, x: Array) -> Array:
        logs = [f.log_density(part, x[:, columns]) for f, columns, part in self._each(components)]
        return sum(logs[1:], logs[0])

    def statistics(self, components: ByPart, x: Array, responsibilities: Array) -> ByPart:
        return tuple(
            family.statistics(part, x[:, columns], responsibilities)
            for family, columns, part in self._each(components)
        )

    def maximize(
        self, components: ByPart, sums: ByPart, counts: Array, constraints: Constraints
    ) -> Estimate:
        priors, estimates = constraints.prior or [None] * len(self.parts), []
        for family, _, part, part_sums, prior in self._each(components, sums, priors):
            part_constraints = dataclasses.replace(constraints, prior=prior)
            new = family.maximize(part, part_sums, counts, part_constraints)
            estimates.append(new if isinstance(new, Estimate) else Estimate(new))
        parts, collapsed, penalties = zip(*estimates, strict=True)
        return Estimate(parts, sum(collapsed), sum(penalties))

    def sample(self, key: Array, components: ByPart, labels: Array) -> Array:
        parts = self._each(jax.random.split(key, len(self.parts)), components)
        return self._join([family.sample(key, part, labels) for family, _, key, part in parts])

    def n_parameters(self, k: int, d: int) -> int:
        return sum(family.n_parameters(k, len(columns)) for family, columns in self.parts)

    def default_prior(self, k: int, means: Array, variances: Array) -> ByPart:
        return tuple(
            family.default_prior(k, means[columns], variances[columns])
            for family, columns in self._each()
        )

    def log_prior(self, components: ByPart, prior: ByPart) -> Array:
        terms = [family.log_prior(*pair) for family, _, *pair in self._each(components, prior)]
        return sum(terms[1:], terms[0])

    def expected_statistics(self, components: ByPart, counts: Array) -> ByPart:
        return tuple(f.expected_statistics(part, counts) for f, _, part in self._each(components))

    def unconstrain(self, components: ByPart) -> ByPart:
        return tuple(family.unconstrain(part) for family, _, part in self._each(components))

    def constrain(self, free: ByPart) -> ByPart:
        return tuple(family.constrain(part) for family, _, part in self._each(free))

    def soften_start(self, components: ByPart) -> ByPart:
        return tuple(family.soften_start(part) for family, _, part in self._each(components))

    def shared_parameter_names(self) -> tuple[str, ...]:
        return tuple(name for family, _ in self.parts for name in family.shared_parameter_names())

    def _block_reader(self, weights: Array, components: ByPart, n: int, gaps: bool) -> BlockReader:
        readers = [block_reader(f, weights, part, n, gaps) for f, _, part in self._each(components)]

        def read(x: Array) -> BlockDensity:
            densities = [reader.read(x[:, columns]) for _, columns, reader in self._each(readers)]
            logs, statistics, _ = zip(*densities, strict=True)
            return BlockDensity(sum(logs[1:], logs[0]), lambda r: tuple(s(r) for s in statistics))

        return BlockReader(sum(reader.width for reader in readers), read)

    @property
    def _has_names(self) -> bool:
        return any(isinstance(column, str) for column in self._order)

    def _placed(self, names: tuple[Any, ...] | None) -> "Product":
        """Return the family with numbers for its columns, given the names of a table's."""
        parts = [(f, as_columns(places_of(columns, names))) for f, columns in self.parts]
        order = [place for _, places in parts for place in places]
        for place, name in enumerate(names or ()):
            if order.count(place) != 1:
                flaw = "several parts" if place in order else "no part"
                raise ValueError(
                    f"Column {name!r} is in {flaw} of the Product. Give every column one family, "
                    "and drop the others from x."
                )
        for number, (family, places) in enumerate(parts):
            if isinstance(family, Product):
                parts[number] = family._placed(names and tuple(names[at] for at in places)), places
        return with_settings(self, parts=tuple(parts))

    def _settled_for(self, rows: Rows) -> "Product":
        if rows.d != len(self._order):
            raise ValueError(
                f"x has {rows.d} columns, but the parts of the Product cover {len(self._order)}. "
                "Give every column a family."
            )
        parts = (
            (settled_for(f, part), as_columns(columns)) for f, columns, part in self._split(rows)
        )
        return with_settings(self, parts=tuple(parts))

    def _sample_like(self, key: Array, components: ByPart, labels: Array, like: Array) -> Array:
        parts = self._each(jax.random.split(key, len(self.parts)), components)
        return self._join(
            [sample_like(f, key, part, labels, like[:, at]) for f, at, key, part in parts]
        )

    def _without_notes(self) -> "Product":
        return with_settings(self, parts=tuple((without_notes(f), at) for f, at in self.parts))

    def _extra_first_steps(self) -> int:
        return max(map(extra_first_steps, self._part_families()))

    def _start_features(self, rows: Rows) -> Array:
        """Join the parts' features, each scaled to a variance of 1 for each column of its part."""
        groups = []
        for family, columns, part in self._split(rows):
            features = start_features(family, part)
            means, variances = column_moments(
                part if features is None else part.replace(x=features)
            )
            if len(means) > len(columns):
                variances = jnp.full_like(variances, variances.sum() / len(columns))
            features = (part.x if features is None else features) - means[None]
            groups.append(features * quotient(jnp.ones_like(means), jnp.sqrt(variances))[None])
        return jnp.hstack(groups)

    def _weakened_prior(
        self, k: int, means: Array, variances: Array, limits: PriorLimits
    ) -> ByPart:
        def of_part(family: Family, columns: np.ndarray) -> Any:
            moments = means[columns], variances[columns]
            part_limits = PriorLimits(*(limit[columns] for limit in limits))
            return weakened_prior(family, k, *moments, lambda: part_limits)

        return tuple(of_part(*part) for part in self._each())

    def _has_free_form(self) -> bool:
        return all(map(has_free_form, self._part_families()))

    def _step_sizes(self, components: ByPart) -> ByPart:
        return tuple(step_sizes(family, part) for family, _, part in self._each(components))

    def _aligned(self, components: ByPart, reference: ByPart) -> ByPart:
        return tuple(aligned(f, *pair) for f, _, *pair in self._each(components, reference))

    def _coupled_names(self) -> tuple[str, ...]:
        return tuple(name for family, _ in self.parts for name in coupled_names(family))

    def _dense_side(self, d: int) -> int:
        return max(dense_side(family, len(columns)) for family, columns in self.parts)

    def _part_families(self) -> list[Family]:
        return [family for family, _ in self.parts]

    @property
    def _order(self) -> list[int]:
        return [column for _, columns in self.parts for column in columns]

    def _each(self, *values: Iterable) -> Iterator[tuple]:
        """Yield the family and the columns of each part, and its item of each of `values`."""
        for (family, columns), *items in zip(self.parts, *values, strict=True):
            yield family, np.array(columns), *items

    def _split(self, rows: Rows) -> Iterator[tuple[Family, np.ndarray, Rows]]:
        for family, columns in self._each():
            x = np.asarray(rows.x) if is_readable(rows.x) else rows.x
            yield family, columns, rows.replace(x=x[:, columns], domain=None)

    def _join(self, groups: list[Array]) -> Array:
        return jnp.hstack(groups)[:, np.argsort(self._order)]
