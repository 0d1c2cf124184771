"""Mean shift: clusters are the peaks of a kernel density estimate (Comaniciu and Meer, 2002)."""

from emjax.mean_shift._bandwidth import estimate_bandwidth
from emjax.mean_shift._fit import MeanShift, MeanShiftFit, assign, fit

__all__ = ["MeanShift", "MeanShiftFit", "assign", "estimate_bandwidth", "fit"]
