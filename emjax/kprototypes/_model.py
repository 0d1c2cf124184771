"""The model and the result of k-prototypes."""

from jax import Array

from emjax._base.fits import Restarted
from emjax._base.printing import brief
from emjax._base.records import axes, carried, per_row, record
from emjax._inputs.columns import Columns, DecodedTable, without_names


@record
class KPrototypes:
    """A k-prototypes model.

    Attributes:
        centers: The prototypes as numbers, (k, d): a category is the place of its level.
        counts: The total weight of the rows in each cluster, (k,).
        gamma: The cost of a category that differs.
        columns: The table's names and levels. Only the levels are part of the tree's structure.
        scales: With `standardize=True`, what each column is divided by in a cost, (d,).
    """

    centers: Array = axes("k")
    counts: Array = axes("k")
    gamma: Array
    columns: Columns = carried(without_names, default=None)
    scales: Array | None = None

    @property
    def prototypes(self) -> DecodedTable:
        """The k prototypes in the table's own values: a frame or an array, as the table was."""
        return self.columns.decode(self.centers)


@record
class KPrototypesFit(Restarted):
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

    def _facts(self) -> dict[str, str]:
        units = "" if self.model.scales is None else ", on standardised numbers"
        return super()._facts() | {"gamma": brief(float(self.model.gamma)) + units}
