"""What EM needs to know about a family of distributions."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, NoReturn

import jax.numpy as jnp
from jax import Array

from emjax._base.records import choose, record
from emjax.mixture._sparse_rows import SparseRows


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
    _sharing: Any = None  # mclust's constraints on a Gaussian, when `select` makes them values

    def hold(self, name: str, old: Array, new: Array) -> Array:
        """Return `old` where the parameter `name` is held, and `new` elsewhere."""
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


class Family(abc.ABC):
    """A kind of component, p(x | θ). Subclass it as a frozen dataclass that holds no arrays.

    The parameters of k components, called `components`, are any pytree of float arrays whose first
    axis is k; a NamedTuple suits, and its field names are those that `fixed=` takes. Rows come in
    blocks, x of shape (b, d). The seven abstract methods give fits, restarts, weights and queries.
    Each of the others adds the feature that its docstring names.

    You may also subclass a built-in family. A method that you override is what runs, and a function
    whose formulas would ignore it, such as `gmm.condition`, raises a TypeError.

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
        _lacks(self, "default_prior", "take a prior")

    def log_prior(self, components: Any, prior: Any) -> Array:
        """For `prior=`: the log-density of the components, up to a constant."""
        _lacks(self, "log_prior", "take a prior")

    def expected_statistics(self, components: Any, counts: Array) -> Any:
        """For `update`: the mean of `statistics` when component j itself produces countsⱼ rows."""
        _lacks(self, "expected_statistics", "be updated online")

    def unconstrain(self, components: Any) -> Any:
        """For gradients and `accelerate`: the components as a pytree of free real numbers."""
        _lacks(self, "unconstrain", "be accelerated or fitted by gradients")

    def constrain(self, free: Any) -> Any:
        """For gradients and `accelerate`: the inverse of `unconstrain`."""
        _lacks(self, "constrain", "be accelerated or fitted by gradients")

    def start_features(self, x: Any, sample_weight: Array) -> Any:
        """Return the features, (n, m), in which k-means finds the groups that a fit starts from.

        The default is x itself, (n, d). Override it if Euclidean distance does not suit the rows.
        The features must be finite, except that NaN may stand for a missing value. Rows whose
        `sample_weight`, (n,), is 0 are not part of the data. On a mesh, x holds the rows of one
        device. If the data is sparse, x is a `SparseRows`, and the result may be one too.
        """
        return x

    def soften_start(self, components: Any) -> Any:
        """Move the first components of a fit off any values that EM could never leave.

        They come from one M-step on a hard partition, and so may hold probabilities of exactly 0.
        The result has the same shapes. The default changes nothing.
        """
        return components

    def sparse_log_density(self, components: Any, x: SparseRows) -> Array:
        """For sparse data: return `log_density`, (k, b), of the sparse rows x, (b, d).

        The family must support 0 and the same values in every column, since `supports` sees only
        the stored entries, as one column. A row that is not part of the data comes as zeros.
        """
        _lacks(self, "sparse_log_density", "take sparse rows")

    def sparse_statistics(self, components: Any, x: SparseRows, responsibilities: Array) -> Any:
        """For sparse data: return `statistics` of the sparse rows x, (b, d), as the same pytree."""
        _lacks(self, "sparse_statistics", "take sparse rows")

    def shared_parameter_names(self) -> tuple[str, ...]:
        """Name the fields of `components` that are stored once for all components.

        Such a field has no axis of length k, and `maximize` estimates it from all components
        together. Code that splits, merges or drops components then leaves it whole.
        """
        return ()


def _lacks(family: Family, method: str, ability: str) -> NoReturn:
    raise NotImplementedError(f"{family} cannot {ability}: its class must define `{method}`.")


@dataclasses.dataclass(frozen=True)
class Support:
    """The values that a family's rows may hold, as a `Domain`. With `gaps`, NaN is one of them."""

    family: Family
    gaps: bool

    @property
    def restricts(self) -> bool:
        return getattr(self.family.supports, "__func__", None) is not Family.supports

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
