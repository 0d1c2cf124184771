"""What the results of all fits share: a status, an account of the restarts, and their printing."""

import dataclasses
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from emjax._base.printing import brief, counted, exact, listed
from emjax._base.records import carried, is_readable, outline, record
from emjax._base.status import Status, succeeded

_OBJECTIVES = "inertia", "cost", "free_energy", "elbo", "cut_value", "log_likelihood", "objective"
_SAME_OPTIMUM = 1e-4  # of the objective; or for a log-likelihood, for each row
_ROUNDING = 1e-6


class HasStatus:
    """The result of every fit derives from this, which gives it `converged` and its printing."""

    status: Array

    @property
    def converged(self) -> Array:
        """Whether `status` is `Status.CONVERGED`."""
        return self.status == Status.CONVERGED.value

    def __repr__(self) -> str:
        if not is_one_fit(self):
            return outline(self)
        if not succeeded(np.asarray(self.status)) or np.ndim(getattr(self, "labels", 0)) == 0:
            return outline(self, status=Status(int(self.status)).name)
        facts = [f"  {name}: {text}" for name, text in (self._sizes() | self._facts()).items()]
        return "\n".join([self._headline(), *facts])

    # The methods below serve printing and `emjax.summary`, for one concrete fit that succeeded.

    def _counts(self) -> np.ndarray:
        """Return the weight of each cluster if the model has it, and else its number of rows."""
        labels, counts = np.asarray(self.labels), getattr(self._model, "counts", 0)  # type: ignore[attr-defined]
        if labels.ndim > 1:  # a quantiser's codes are not clusters
            return np.zeros(0)
        if np.ndim(counts) == 1:
            return np.asarray(counts)[: getattr(self, "n_clusters", None)]
        return np.bincount(labels[labels >= 0])

    def _headline(self) -> str:
        labels: Any = np.asarray(self.labels)  # type: ignore[attr-defined]
        found = counted(len(self._counts()), "cluster")
        found = counted(labels.shape[1], "codebook") if labels.ndim > 1 else found
        ending = Status(int(self.status)).name
        if (n_iter := getattr(self, "n_iter", None)) is not None:
            ending += f" after {counted(int(n_iter), 'iteration')}"
        return f"{type(self).__name__}: {found} of {counted(len(labels), 'row')}, {ending}"

    def _sizes(self) -> dict[str, str]:
        sizes = {"sizes": listed(list(map(brief, counts)))} if len(counts := self._counts()) else {}
        return sizes | self._unlabelled()

    def _unlabelled(self) -> dict[str, str]:
        count = int((np.asarray(self.labels) < 0).sum())  # type: ignore[attr-defined]
        return {"labelled -1": counted(count, "row")} if count else {}

    def _facts(self) -> dict[str, str]:
        """Return the objective, and whatever else a reader should know."""
        return {name: exact(value) for name, value in self._objectives().items()}

    def _objectives(self) -> dict[str, np.ndarray]:
        """Return the objective under its own name, beside any likelihood that differs from it."""
        fields = {field.name for field in dataclasses.fields(self)}  # type: ignore[arg-type]
        values = {name: getattr(self, name) for name in _OBJECTIVES if name in fields}
        found = {name: np.asarray(value) for name, value in values.items() if value is not None}
        if len(found) > 1 and found.get("objective") == found.get("log_likelihood"):
            found.pop("objective", None)
        return found

    @property
    def _model(self) -> Any:
        return getattr(self, "model", None)


@dataclasses.dataclass(frozen=True)
class RestartLog:
    """How the restarts of a fit ended. If few reached the best, more may find a better one.

    Attributes:
        objectives: That of each restart, up to the first 256; None for one that failed.
        n_best: How many of them are the fit's own: within 1e-4 of it, or for a log-likelihood,
            within 1e-4 for each row.
        total_weight: That of the rows.

    Examples:
        >>> import jax
        >>> from emjax import kmeans
        >>> kmeans.fit(jax.random.key(0), [0, 1, 8, 9], 2, n_init=3).restarts
        RestartLog(objectives=(1.0, 1.0, 1.0), n_best=3, total_weight=4.0)
    """

    objectives: tuple[float | None, ...]
    n_best: int
    total_weight: float


@record
class Restarted(HasStatus):
    """The result of a fit that keeps the best of its restarts.

    Attributes:
        restarts: Their `RestartLog`; None under a trace. It is no leaf of the tree.
    """

    restarts: RestartLog | None = carried(default=None, kw_only=True)
    _is_likelihood: ClassVar[bool] = False

    def _facts(self) -> dict[str, str]:
        facts, log = super()._facts(), self.restarts
        if log is not None and len(log.objectives) > 1:
            facts["restarts"] = f"{log.n_best} of {len(log.objectives)} reached this optimum"
        return facts


def with_log(fit: Any, objectives: ArrayLike, count: int, weight: Array | None, n: int) -> Any:
    """Note in a concrete fit the first `count` objectives of its restarts, on n weighted rows."""
    if not (isinstance(fit, Restarted) and is_readable((fit, objectives, weight))):
        return fit
    total = float(n if weight is None else np.asarray(weight).sum(dtype=float))
    best, found = np.asarray(fit.objective).item(), np.asarray(objectives)[:count].tolist()  # type: ignore[attr-defined]
    margin = _SAME_OPTIMUM * (total if fit._is_likelihood else abs(best)) + _ROUNDING * abs(best)
    n_best = max(1, sum(abs(value - best) <= margin for value in found))
    log = RestartLog(tuple(value if value == value else None for value in found), n_best, total)
    return dataclasses.replace(fit, restarts=log)


def is_one_fit(fit: HasStatus) -> bool:
    """Tell whether a fit is a single one with values, and neither a batch nor traced."""
    is_array = isinstance(fit.status, jax.Array | np.ndarray | np.generic)
    if not (is_array and fit.status.shape == () and fit.status.dtype.kind == "i"):
        return False
    return is_readable(fit) and int(fit.status) in set(Status)


def check_one_fit(fit: HasStatus) -> None:
    """Raise unless this is a single fit with values, which succeeded."""
    if not is_one_fit(fit):
        raise TypeError("fit is traced, or a batch of fits. Pass a single one, outside jit.")
    if not succeeded(np.asarray(fit.status)):
        raise ValueError(f"The fit failed, with the status {Status(int(fit.status)).name}.")
