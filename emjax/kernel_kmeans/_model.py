"""The model and the result of kernel k-means."""

from jax import Array

from emjax._base.fits import Restarted
from emjax._base.records import axes, per_row, record
from emjax._inputs.columns import Model
from emjax.kernel_kmeans._kernels import Kernel


@record
class KernelKMeans(Model):
    """Centres in the kernel's space: cⱼ = Σₗ coefficientsⱼₗ φ(landmarksₗ).

    Attributes:
        landmarks: (m, d): all the fitted rows, or Nyström's sample; None for a precomputed kernel.
        coefficients: (k, m).
        norms: ‖cⱼ‖², (k,).
        counts: The total weight of the rows in each cluster, (k,).
        whitener: For Nyström, W with WᵀW = kernel(landmarks, landmarks)⁻¹, (m, m); else None.
        kernel: The kernel, with its `gamma`.
    """

    landmarks: Array | None = axes(lambda model: "n" if model.whitener is None else "")
    coefficients: Array = axes(lambda model: ".n" if model.whitener is None else "")
    norms: Array
    counts: Array
    whitener: Array | None
    kernel: Kernel


@record
class KernelKMeansFit(Restarted):
    """The result of `kernel_kmeans.fit`; as `KMeansFit`, with `inertia` in the kernel's space."""

    model: KernelKMeans
    labels: Array = per_row()
    inertia: Array
    n_iter: Array
    status: Array
    history: Array | None = None

    @property
    def objective(self) -> Array:
        """The `inertia`, which the fit minimised. Lower is better."""
        return self.inertia
