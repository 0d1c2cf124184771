"""Components that are generalised linear models of one response."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from emjax._base.given import Given
from emjax._base.linalg import diagonal, matmul
from emjax._base.records import choose, quotient, record
from emjax._base.rows import Rows
from emjax._inputs.arguments import as_option
from emjax._inputs.columns import as_choices, places_of
from emjax._inputs.covariates import INTERCEPT
from emjax._kernels.centers.missing import observed
from emjax._kernels.predictors import Predictors
from emjax.mixture._conditional.design import (
    Units,
    are_vague,
    damping,
    inverse_among,
    mean_gram,
    times_vectors,
)
from emjax.mixture._conditional.family import ConditionalFamily
from emjax.mixture._family import Constraints, Estimate
from emjax.mixture._gaussian.floors import least_variance
from emjax.mixture._readers import NativeStep
from emjax.mixture._shortcuts import unit_steps, with_settings
from emjax.mixture.families._responses import RESPONSES, Response

_CANCELLATION = 32  # ulps of the old squares, below which the new ones are only rounding


@record
class RegressionComponents:
    """The parameters of k regressions with m coefficients each.

    Attributes:
        coefficients: (k, m): any intercept, and then the covariates in order, with one for each
            level of a category but the first. A shared coefficient is the same in every row.
        variances: Of a Gaussian response, (k,); otherwise None.
        origin, reach: The centre and the half-width of each covariate, (m,). They are not
            parameters, and only keep the arithmetic accurate. `from_parameters` fills them in.
    """

    coefficients: Array
    variances: Any = None
    origin: Any = None
    reach: Any = None


class RegressionSums(NamedTuple):
    """Sums over the rows whose response was observed, for responsibilities r and the design z.

    Attributes:
        gradient: Σ r residual z, (k, m).
        information: Σ r curvature z zᵀ, (k, m, m).
        squares: Σ r residual², (k,).
        counts: Σ r, (k,).
    """

    gradient: Array
    information: Array
    squares: Array
    counts: Array


@dataclasses.dataclass(frozen=True, repr=False)
class Regression(ConditionalFamily):
    """A response y that follows the linear predictor η = βⱼ · (1, covariates) + offset.

    Its parameters are `RegressionComponents`. The rows of a fit are the responses, and the
    covariates are passed beside them, as `covariates=`.

    Attributes:
        response: "gaussian", y ~ N(η, σⱼ²); "poisson", with the rate exp η; or "binomial", with the
            log-odds η. A binomial y is 0 or 1, or two columns of successes and failures.
        shared: The covariates whose coefficients all components have in common, by name or by
            number in their table. A category shares all of its own. "intercept" names that.
        tied_variance: Whether Gaussian components have one variance.
        intercept: Whether to add an intercept.
        paired: Whether a binomial y has two columns. A fit fills this in.
        has_offset: Whether the fit had an offset, which a query of responses then needs too.

    Examples:
        >>> import jax, numpy as np
        >>> from emjax import mixture
        >>> x = np.linspace(1, 2, 40)
        >>> y = np.where(np.arange(40) % 2, 3 * x, -x) + np.sin(np.arange(40)) / 100
        >>> fit = mixture.fit(jax.random.key(0), y, 2, family=mixture.Regression(), covariates=x)
        >>> sorted(fit.model.components.coefficients[:, 1].round().tolist())
        [-1.0, 3.0]
    """

    response: str = "gaussian"
    shared: Sequence[Any] = dataclasses.field(default=(), kw_only=True)
    tied_variance: bool = dataclasses.field(default=False, kw_only=True)
    paired: bool = dataclasses.field(default=False, kw_only=True, repr=False)
    has_offset: bool = dataclasses.field(default=False, kw_only=True, repr=False)

    marginalizes = True

    def __post_init__(self) -> None:
        as_option(self.response, "response", RESPONSES)
        object.__setattr__(self, "shared", tuple(as_choices(self.shared)))
        if self.tied_variance and not self._has_variance:
            raise ValueError(
                f"A {self.response} response has no variance for tied_variance to tie."
            )

    def __repr__(self) -> str:
        defaults = {"shared": (), "tied_variance": False, "intercept": True}
        values = {name: getattr(self, name) for name in defaults}
        changed = [f"{name}={value!r}" for name, value in values.items() if value != defaults[name]]
        return f"{type(self).__name__}({', '.join([repr(self.response), *changed])})"

    def supports(self, x: Array) -> Array:
        if self._has_variance:
            return jnp.ones(x.shape, bool)
        is_count = (x >= 0) & (x == jnp.floor(x))
        return is_count & (x <= 1) if self.response == "binomial" and not self.paired else is_count

    def describe_support(self, column: int) -> str:
        if self.response == "binomial":
            return "0 or 1, or two columns that count the successes and the failures"
        return "whole numbers that are not negative"

    def around(self, centers: Array, variances: Array) -> RegressionComponents:
        m = self.n_covariates + self.intercept
        intercepts = self._response.link(centers)[:, None] * int(self.intercept)
        spreads = jnp.broadcast_to(variances, len(centers)) if self._has_variance else None
        coefficients = self._pooled(jnp.pad(intercepts, ((0, 0), (0, m - 1))))
        return RegressionComponents(coefficients, spreads, *Units.plain(m, centers.dtype))

    def centers(self, components: RegressionComponents) -> Array:
        """The mean response at the centre of the covariates; for two columns, of one trial."""
        eta = _units(components).standardized(components.coefficients)[:, :1] * int(self.intercept)
        means = self._response.mean(eta)
        return jnp.hstack([means, 1 - means]) if self.paired else means

    def log_density(self, components: RegressionComponents, x: Array, given: Given) -> Array:  # type: ignore[override]
        (y, seen), eta = _responses(x), self._predictors(components, given)
        return jnp.where(seen, self._response.log_density(y, eta, components.variances), 0)

    def statistics(  # type: ignore[override]
        self, components: RegressionComponents, x: Array, responsibilities: Array, given: Given
    ) -> RegressionSums:
        (y, seen), design = _responses(x), _units(components).design(given.covariates)
        residuals, curvatures = self._response.slopes(y, self._predictors(components, given))
        shares, (m, b) = jnp.where(seen, responsibilities, 0), design.shape
        weighted = ((shares * curvatures)[:, None] * design[None]).reshape(-1, b)
        information = matmul(weighted, design.T).reshape(-1, m, m)
        gradient, counts = matmul(shares * residuals, design.T), shares.sum(1)
        squares = (shares * residuals * residuals).sum(1) if self._has_variance else 0 * counts
        return RegressionSums(gradient, information, squares, counts)

    def maximize(
        self,
        components: RegressionComponents,
        sums: RegressionSums,
        counts: Array,
        constraints: Constraints,
    ) -> Estimate:
        """Take one step of Newton's method, which is exact for a Gaussian, and else cannot lose."""
        units, old = _units(components), components.coefficients
        step = self._newton_step(self._scaled(components, sums))
        step = constraints.hold("coefficients", jnp.zeros_like(step), units.stored(old, step))
        if not self._has_variance:
            change = jnp.abs(step).sum(1, keepdims=True)
            step *= damping(change.max() if self._is_shared.any() else change)
            return Estimate(
                dataclasses.replace(components, coefficients=old + units.original(step))
            )
        # A power of two, so that the floor stays put while the coefficients move.
        resolution = jnp.exp2(jnp.ceil(jnp.log2(units.resolution(old).max())))
        floor = resolution**2 + least_variance(old.dtype)
        # Where the rows lie on the line to rounding, a further step only shakes the likelihood.
        is_exact = self._mean_squares(sums.squares, sums.counts, components) <= floor
        step = jnp.where(is_exact[:, None] & ~self._is_shared[None], 0, step)
        explained = (step * (2 * sums.gradient - times_vectors(sums.information, step))).sum(1)
        noise = _CANCELLATION * jnp.finfo(old.dtype).eps * sums.squares
        squares = jnp.maximum(sums.squares - explained, noise)
        unfloored = self._mean_squares(squares, sums.counts, components)
        variances = jnp.maximum(unfloored + constraints.reg_covar, floor)
        collapsed = (4 * unfloored < variances) | (variances <= floor)
        collapsed = constraints.hold("variances", jnp.zeros_like(collapsed), collapsed)
        new = RegressionComponents(old + units.original(step), variances, *units)
        return Estimate(new, collapsed.astype(jnp.int32))

    def sample(  # type: ignore[override]
        self, key: Array, components: RegressionComponents, labels: Array, given: Given
    ) -> Array:
        if self.paired != (given.trials is not None):
            raise ValueError(
                "Pass trials=, the total of each row, if and only if the model is of successes "
                "and failures in two columns."
            )
        eta = jnp.take_along_axis(self._predictors(components, given), labels[None], 0)[0]
        variances: Any = components.variances[labels] if self._has_variance else None
        return self._response.sample(key, eta, variances, given.trials)

    def means(self, components: RegressionComponents, given: Given) -> Array:
        """The mean of y, (k, b, 1). For a binomial it is the probability of a success."""
        return self._response.mean(self._predictors(components, given))[:, :, None]

    def residuals(self, components: RegressionComponents, x: Array, given: Given) -> Array:
        """Pearson's residuals, (b, 1)."""
        (y, seen), eta = _responses(x), self._predictors(components, given)[:1]
        residuals, curvatures = self._response.slopes(y, eta)
        return jnp.where(seen, quotient(residuals, jnp.sqrt(curvatures)), 0).T

    def n_parameters(self, k: int, d: int) -> int:
        variances = self._has_variance * (1 if self.tied_variance else k)
        return int(np.where(self._is_shared, 1, k).sum()) + variances

    def unconstrain(self, components: RegressionComponents) -> dict[str, Array]:
        units = _units(components)
        free = {"coefficients": units.standardized(components.coefficients), **units._asdict()}
        if self._has_variance:
            free["log_deviations"] = jnp.log(components.variances) / 2
        return free

    def constrain(self, free: dict[str, Array]) -> RegressionComponents:
        units, variances = lax.stop_gradient(Units(free["origin"], free["reach"])), None
        if self._has_variance:
            logs = free["log_deviations"]
            variances = jnp.exp(2 * (logs[:1] + 0 * logs if self.tied_variance else logs))
        coefficients = units.original(self._pooled(free["coefficients"]))
        return RegressionComponents(coefficients, variances, *units)

    def shared_parameter_names(self) -> tuple[str, ...]:
        return "origin", "reach"

    @property
    def _response(self) -> Response:
        return RESPONSES[self.response]

    @property
    def _has_variance(self) -> bool:
        return self.response == "gaussian"

    @property
    def _is_shared(self) -> np.ndarray:
        """Flag the coefficients that all components have in common, (m,)."""
        terms = [INTERCEPT] * self.intercept + list(self.sources or ())
        return np.array([term in self.shared for term in terms], bool)

    def _placed(self, names: tuple[Any, ...] | None) -> "Regression":
        """Check the family against its `sources`, and put numbers for the names in `shared`."""
        if not (self.intercept or self.sources):
            raise ValueError("A Regression with no intercept needs covariates.")
        has_intercept = INTERCEPT in self.shared and INTERCEPT not in (names or ())
        if has_intercept and not self.intercept:
            raise ValueError("shared names the intercept, but the Regression has none.")
        others = [one for one in self.shared if not (has_intercept and one == INTERCEPT)]
        places = places_of(others, names)
        for place in (place for place in places if place not in (self.sources or ())):
            raise ValueError(f"shared names {place!r}, but the covariates have no such column.")
        return with_settings(self, shared=(*[INTERCEPT] * has_intercept, *sorted(set(places))))

    def _settled_for(self, rows: Rows) -> "Regression":
        if rows.d > 1 + (self.response == "binomial"):
            raise ValueError(
                f"The rows of a Regression are its response alone, but x has {rows.d} columns. "
                "Pass the others as covariates=."
            )
        return with_settings(self, paired=rows.d == 2)

    def _in_units_of(self, components: RegressionComponents, rows: Rows) -> RegressionComponents:
        assert rows.given is not None
        centers = self.intercept and not self._is_shared[0]
        units = Units.of(rows, rows.given.covariates, self.intercept, centers)
        return dataclasses.replace(components, **units._asdict())

    def _native_step(self, components: RegressionComponents, gaps: bool) -> NativeStep:
        units = _units(components)
        coefficients = units.standardized(components.coefficients)
        predictors = Predictors(coefficients, *units, components.variances, self.response)
        return NativeStep(predictors, lambda sums, counts: RegressionSums._make([*sums, counts]))

    def _without_notes(self) -> "Regression":
        return with_settings(self, has_offset=False)

    def _coupled_names(self) -> tuple[str, ...]:
        return ("coefficients",) * bool(self.shared) + ("variances",) * self.tied_variance

    def _extra_first_steps(self) -> int:
        return 0 if self._has_variance else 2

    def _step_sizes(self, components: RegressionComponents) -> dict[str, Array]:
        steps = unit_steps(self, components)
        if self._has_variance:
            steps["coefficients"] *= jnp.sqrt(components.variances)[:, None]
        return steps

    def _gain(
        self, old: RegressionComponents, new: RegressionComponents, sums: RegressionSums
    ) -> Array:
        step = _units(old).step_between(old.coefficients, new.coefficients)
        gain = (step * times_vectors(self._scaled(old, sums).information, step)).sum()
        if self._has_variance:
            # Residuals that are rounded to the resolution leave the variance this uncertain.
            noise = _units(old).resolution(old.coefficients) / jnp.sqrt(old.variances)
            change = jnp.abs(jnp.log(new.variances / old.variances))
            gain += (sums.counts * jnp.where(change > noise, change, 0) ** 2).sum() / 2
        return gain

    def _least_rows(self) -> int:
        """Count the rows that a component needs for its own parameters."""
        return int((~self._is_shared).sum()) + (self._has_variance and not self.tied_variance)

    def _are_vague(
        self, components: RegressionComponents, sums: RegressionSums, rows: Rows
    ) -> Array:
        """Tell for each component whether the rows fail to determine its predictions, (k,)."""
        assert rows.given is not None
        gram = mean_gram(_units(components), rows.given.covariates, rows)
        own, common = self._inverses(sums.information)
        scales = diagonal(sums.information)
        is_blind = ((scales <= 0) & ~self._is_shared[None]).any(1)
        is_vague = are_vague(own, scales, gram) | is_blind
        if common is None:
            return is_vague
        return is_vague | are_vague(common, scales.sum(0, keepdims=True), gram)

    def _predictors(self, components: RegressionComponents, given: Given) -> Array:
        units = _units(components)
        eta = matmul(units.standardized(components.coefficients), units.design(given.covariates))
        return eta if given.offset is None else eta + given.offset[None]

    def _pooled(self, coefficients: Array) -> Array:
        """Give every component the first one's shared coefficients."""
        return jnp.where(self._is_shared[None], coefficients[:1], coefficients)

    def _scaled(self, components: RegressionComponents, sums: RegressionSums) -> RegressionSums:
        """Make the sums those of the log-likelihood, by dividing by any variances."""
        if not self._has_variance:
            return sums
        gradient, information = (quotient(part, components.variances) for part in sums[:2])
        return sums._replace(gradient=gradient, information=information)

    def _inverses(self, information: Array) -> tuple[Array, Array | None]:
        """Invert each component's own block, (k, m, m), and then the shared one, (1, m, m)."""
        own = inverse_among(information, jnp.asarray(~self._is_shared))
        if not self._is_shared.any():
            return own, None
        left = (information - matmul(information, matmul(own, information))).sum(0, keepdims=True)
        scales = diagonal(information).sum(0, keepdims=True)
        return own, inverse_among((left + left.mT) / 2, jnp.asarray(self._is_shared), scales)

    def _newton_step(self, sums: RegressionSums) -> Array:
        """Solve for the shared coefficients by their Schur complement, and then for the others."""
        (own, common), gradient = self._inverses(sums.information), sums.gradient
        step = times_vectors(own, gradient)
        if common is None:
            return step
        unexplained = (gradient - times_vectors(sums.information, step)).sum(0, keepdims=True)
        shared = times_vectors(common, unexplained)
        return shared + times_vectors(own, gradient - times_vectors(sums.information, shared))

    def _mean_squares(self, squares: Array, counts: Array, old: RegressionComponents) -> Array:
        if self.tied_variance:
            return jnp.full_like(squares, quotient(squares.sum(), counts.sum()))
        return choose(counts > 0, quotient(squares, counts), old.variances)


def with_units(family: Regression, components: RegressionComponents) -> tuple[Regression, Any]:
    """Complete the family and the parameters that a user wrote, from the coefficients' shape."""
    if jnp.ndim(components.coefficients) != 2:
        raise ValueError(
            f"coefficients has shape {jnp.shape(components.coefficients)}, but must have a row for "
            "each component: any intercept, and then a number for each covariate."
        )
    m, dtype = components.coefficients.shape[1], components.coefficients.dtype
    if family.sources is None:
        family = with_settings(family, sources=tuple(range(m - family.intercept)))._placed(None)
    if components.origin is None or components.reach is None:
        components = dataclasses.replace(
            components, origin=np.zeros(m, dtype), reach=np.ones(m, dtype)
        )
    return family, components


def _units(components: RegressionComponents) -> Units:
    return Units(components.origin, components.reach)


def _responses(x: Array) -> tuple[Array, Array]:
    """Return the responses, (d, b), with 0 in a gap, and whether each row has none, (1, b)."""
    return observed(x.T)[0], ~jnp.isnan(x.T).any(0, keepdims=True)
