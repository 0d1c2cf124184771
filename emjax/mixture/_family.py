"""What EM needs to know about a family of distributions."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from emjax._base.records import choose, record
from emjax._base.rows import Rows
from emjax._kernels.gaussians import Normals, normal_log_density, normal_moments


@record
class Constraints:
    """What an M-step must respect beside the statistics.

    Attributes:
        reg_covar: To add to every variance.
        prior: The prior on the components, complete, or None.
        fixed: For each parameter that is held, where: a flag, or one for each component.
    """

    reg_covar: Array
    prior: Any = None
    fixed: dict[str, Array] = dataclasses.field(default_factory=dict)
    _sharing: Any = None  # as in `Recipe`

    def hold(self, name: str, old: Array, new: Array) -> Array:
        """`old` where the parameter `name` is held, and `new` elsewhere."""
        return choose(self.fixed[name], old, new) if name in self.fixed else new


class Estimate(NamedTuple):
    """The outcome of an M-step that can meet a singularity.

    Attributes:
        components: The new parameters.
        collapsed: In how many directions each component has no spread of its own, (k,).
        penalty: What a numerical floor costs each component per unit of weight, (k,). The stopping
            rule watches the log-likelihood less this, which is what the floored step maximises.
    """

    components: Any
    collapsed: Array | int = 0
    penalty: Array | float = 0.0


class PriorLimits(NamedTuple):
    """How much a prior can add to each column, (d,), and hardly widen any large cluster.

    Attributes:
        squares: To a cluster's sum of squares.
        rows: Or so many rows, at the mean of the data.
    """

    squares: Array
    rows: Array


class BlockDensity(NamedTuple):
    """What k components make of one block of rows.

    Attributes:
        log_density: As from `Family.log_density`.
        statistics: `Family.statistics`, as a function of the responsibilities alone.
        expected: Gives each component's mean of each entry given the observed ones, (k, d, b).
    """

    log_density: Array
    statistics: Callable[[Array], Any]
    expected: Callable[[], Array] | None = None


class Kernel(NamedTuple):
    """One model, prepared for a pass: the scratch numbers that a row needs, and the reader."""

    width: int
    read: Callable[[Any], BlockDensity]

    @classmethod
    def of(cls, normals: Normals) -> "Kernel":
        def read(x: Array) -> BlockDensity:
            moments = functools.partial(normal_moments, normals, x)
            return BlockDensity(normal_log_density(normals, x), moments)

        return cls(2 * normals.means.size + 3 * len(normals.means), read)


class Family(abc.ABC):
    """A kind of component, p(x | θ). Subclass it as a frozen dataclass that holds no arrays.

    The parameters of k components, called `components`, are any pytree of float arrays whose first
    axis is k; a NamedTuple suits, and its field names are those that `fixed=` takes. Rows come in
    blocks, x of shape (b, d). The seven abstract methods give fits, restarts, weights and queries.
    Each of the others adds the feature that its docstring names.

    Attributes:
        marginalizes: Whether the methods take NaN in x as a value that was not observed, which
            allows `missing="marginalize"`.

    Examples:
        >>> from emjax import mixture
        >>> isinstance(mixture.Poisson(), mixture.Family)
        True
    """

    marginalizes: ClassVar[bool] = False

    @abc.abstractmethod
    def around(self, centers: Array, variances: Array) -> Any:
        """Rough components with means `centers`, (k, d), for the first M-step to improve.

        `variances`, (d,), are positive: those of the columns within the clusters.
        """

    @abc.abstractmethod
    def centers(self, components: Any) -> Array:
        """Where each component lies, such as its mean, (k, d)."""

    @abc.abstractmethod
    def log_density(self, components: Any, x: Array) -> Array:
        """log p(xᵢ | θⱼ), (k, b)."""

    @abc.abstractmethod
    def statistics(self, components: Any, x: Array, responsibilities: Array) -> Any:
        """A pytree of sums over the rows, from responsibilities times row weights, (k, b)."""

    @abc.abstractmethod
    def maximize(self, components: Any, sums: Any, counts: Array, constraints: Constraints) -> Any:
        """The M-step: new components, or an `Estimate`, from the statistics of all rows.

        `counts`, (k,), are the sums of the responsibilities. Afterwards the caller restores the
        parameters that are held, and any that are not finite in a component whose count is 0.
        """

    @abc.abstractmethod
    def sample(self, key: Array, components: Any, labels: Array) -> Array:
        """One row from the component that each label names, (n, d)."""

    @abc.abstractmethod
    def n_parameters(self, k: int, d: int) -> int:
        """The free parameters of k components, without their weights."""

    def supports(self, x: Array) -> Array:
        """Which finite entries of x, (b, d), the family can produce; any other is an error."""
        return jnp.ones(x.shape, bool)

    def describe_support(self, column: int) -> str:
        """The values that `supports` accepts in a column, in words, for that error."""
        return "the values that its `supports` method accepts"

    def default_prior(self, k: int, means: Array, variances: Array) -> Any:
        """For `prior=`: a weak prior, for columns with these means and positive variances, (d,)."""
        self._lacks("default_prior", "take a prior")

    def log_prior(self, components: Any, prior: Any) -> Array:
        """For `prior=`: the log-density of the components, up to a constant."""
        self._lacks("log_prior", "take a prior")

    def expected_statistics(self, components: Any, counts: Array) -> Any:
        """For `update`: the mean of `statistics` when component j itself produces countsⱼ rows."""
        self._lacks("expected_statistics", "be updated online")

    def unconstrain(self, components: Any) -> Any:
        """For gradients and `accelerate`: the components as a pytree of free real numbers."""
        self._lacks("unconstrain", "be accelerated or fitted by gradients")

    def constrain(self, free: Any) -> Any:
        """For gradients and `accelerate`: the inverse of `unconstrain`."""
        self._lacks("constrain", "be accelerated or fitted by gradients")

    # What follows tunes the built-in families. It is not part of the public protocol.

    def _kernel(self, weights: Array, components: Any, n: int, gaps: bool) -> Kernel:
        """Do the work that the blocks of a pass over n rows share."""

        def read(x: Array) -> BlockDensity:
            statistics = functools.partial(self.statistics, components, x)
            return BlockDensity(self.log_density(components, x), statistics)

        return Kernel(sum(leaf.size for leaf in jax.tree.leaves(components)), read)

    def _sparse_kernel(self, components: Any) -> Kernel:
        """For sparse rows, if the family takes them; its width is what a row needs."""
        self._lacks("_sparse_kernel", "take sparse rows")

    def _takes_sparse(self) -> bool:
        """Not a subclass of the user's, whose own density the sparse kernel would ignore."""
        return "_sparse_kernel" in vars(type(self))

    def _for_sparse(self, rows: Rows) -> Rows:
        """Sparse rows, whose stored entries `supports` judges one at a time."""
        return rows

    def _normals(self, components: Any) -> Normals | None:
        """If the `_kernel` for complete rows is that of some `Normals`, those."""
        return None

    def _for_data(self, rows: Rows) -> "Family":
        """Check the family against the shape of the data, and settle what it left open."""
        return self

    def _can_marginalize(self) -> bool:
        return self.marginalizes

    def _smallest_scale(self, dtype: DTypeLike) -> float:
        """Data that is all smaller than this, yet not all zero, cannot be fitted in `dtype`."""
        return 0.0

    def _extra_first_steps(self) -> int:
        """How many more M-steps the first model needs on its partition."""
        return 0

    def _embed(self, rows: Rows) -> Array | None:
        """Features, (n, m), in which k-means finds better groups than in the rows themselves."""
        return None

    def _ignores_units(self) -> bool:
        """Whether rescaling a column only rescales the best fit, though it misleads k-means."""
        return False

    def _gentle_prior(self, k: int, means: Array, variances: Array, limits: PriorLimits) -> Any:
        """`default_prior`, weakened to the allowance."""
        return self.default_prior(k, means, variances)

    def _loosen(self, components: Any) -> Any:
        """Move a first model off the zeros that EM could never leave."""
        return components

    def _units(self, components: Any) -> Any:
        """The size of a natural step in each leaf of `unconstrain(components)`."""
        return jax.tree.map(jnp.ones_like, self.unconstrain(components))

    def _aligned(self, components: Any, reference: Any) -> Any:
        """Parameters with the density of `components`: a smooth choice, near `reference`."""
        return components

    def _shared(self) -> tuple[str, ...]:
        """The parameters that all components have in common."""
        return ()

    def _linked(self) -> tuple[str, ...]:
        """Those, and any others that one component cannot hold while the rest move."""
        return self._shared()

    def _lacks(self, method: str, ability: str) -> NoReturn:
        raise NotImplementedError(f"{self} cannot {ability}: its class must define `{method}`.")


class KernelFamily(Family):
    """A family whose density and statistics share work, and so come from one `_kernel`."""

    marginalizes = True

    @abc.abstractmethod
    def _kernel(self, weights: Array, components: Any, n: int, gaps: bool) -> Kernel: ...

    def log_density(self, components: Any, x: Array) -> Array:
        return self._read(components, x).log_density

    def statistics(self, components: Any, x: Array, responsibilities: Array) -> Any:
        return self._read(components, x).statistics(responsibilities)

    def _read(self, components: Any, x: Array) -> BlockDensity:
        k = len(self.centers(components))
        kernel = self._kernel(jnp.full(k, 1 / k, x.dtype), components, len(x), self.marginalizes)
        return kernel.read(x)


@dataclasses.dataclass(frozen=True)
class Support:
    """The `Domain` of a family's rows."""

    family: Family
    gaps: bool

    @property
    def restricts(self) -> bool:
        return type(self.family).supports is not Family.supports

    def admits(self, x: Array) -> Array:
        x = jnp.asarray(x)
        return jnp.where(jnp.isnan(x), self.gaps, jnp.isfinite(x) & self.family.supports(x))

    def advice(self, value: float, column: int) -> str:
        if value != value:
            return (
                'If NaN means "not observed", pass missing="marginalize" to a function of '
                "`mixture` or `gmm`. "
            )
        if abs(value) == float("inf"):
            return ""
        allowed = self.family.describe_support(column)
        return f"That is outside the support of {self.family}: {allowed}. "
