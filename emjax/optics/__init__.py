"""OPTICS: an order of the rows in which clusters are valleys (Ankerst et al., 1999)."""

from emjax.optics._fit import OPTICSFit, cut, fit

__all__ = ["OPTICSFit", "cut", "fit"]
