"""The model and the result of k-prototypes."""

from jax import Array

from emjax._base.records import per_row, record, static
from emjax._base.status import HasStatus
from emjax._inputs.tables import Columns, DecodedTable


@record
class KPrototypes:
    """A k-prototypes model.

    Attributes:
        centers: The prototypes as numbers, (k, d): a category is the place of its level.
        counts: The total weight of the rows in each cluster, (k,).
        gamma: The cost of a category that differs.
        columns: How the table was read; static.
    """

    centers: Array
    counts: Array
    gamma: Array
    columns: Columns = static()

    @property
    def prototypes(self) -> DecodedTable:
        """The k prototypes in the table's own values: a frame or an array, as the table was."""
        return self.columns.decode(self.centers)


@record
class KPrototypesFit(HasStatus):
    """The result of `kprototypes.fit`; as `KMeansFit`, with `cost` for the inertia.

    Attributes:
        cost: The weighted sum of each row's cost from its prototype.
    """

    model: KPrototypes
    labels: Array = per_row()
    cost: Array
    n_iter: Array
    status: Array
    history: Array | None = None

    @property
    def prototypes(self) -> DecodedTable:
        """The prototypes of the model, in the table's own values."""
        return self.model.prototypes

    @property
    def objective(self) -> Array:
        """The `cost`, which the fit minimised. Lower is better."""
        return self.cost
